//! Sentence embeddings: what a text is about, apart from the words that it uses.

pub mod hub;

use std::sync::Arc;

use anyhow::{Result, anyhow, ensure};
use candle_core::{DType, Device, Tensor};
use candle_nn::VarBuilder;
use candle_transformers::models::bert::{BertModel, Config};
use tokenizers::{Tokenizer, TruncationParams};

/// The title and the lead. The time to embed grows faster than the length.
const MAX_TOKENS: usize = 128;
const MAX_BYTES: usize = 16 * MAX_TOKENS;

/// A BERT sentence model, run in process on the CPU.
pub struct Embedder {
    /// Stored with each vector, since those of different models cannot be compared.
    pub name: String,
    tokenizer: Tokenizer,
    model: BertModel,
}

impl Embedder {
    /// From the contents of `config.json`, `tokenizer.json` and `model.safetensors`.
    fn new(name: &str, [config, tokenizer, weights]: [Vec<u8>; 3]) -> Result<Self> {
        let kind: serde_json::Value = serde_json::from_slice(&config)?;
        ensure!(kind["model_type"] == "bert", "it is a {} model, and only BERT models can be used", kind["model_type"]);
        let config: Config = serde_json::from_value(kind)?;
        let mut tokenizer = Tokenizer::from_bytes(tokenizer).map_err(|error| anyhow!(error))?;
        let truncation = TruncationParams {
            max_length: MAX_TOKENS.min(config.max_position_embeddings),
            ..TruncationParams::default()
        };
        tokenizer.with_padding(None).with_truncation(Some(truncation)).map_err(|error| anyhow!(error))?;
        let model =
            BertModel::load(VarBuilder::from_buffered_safetensors(weights, DType::F32, &Device::Cpu)?, &config)?;
        let embedder = Self { name: name.to_owned(), tokenizer, model };
        embedder.vector("A model that cannot embed this is refused now, not at the first item.")?;
        Ok(embedder)
    }

    /// The mean of the tokens' vectors, at length 1.
    fn vector(&self, text: &str) -> Result<Arc<[f32]>> {
        let encoding = self
            .tokenizer
            .encode_fast(&text[..text.floor_char_boundary(MAX_BYTES)], true)
            .map_err(|error| anyhow!(error))?;
        let tokens = Tensor::new(encoding.get_ids(), &Device::Cpu)?.unsqueeze(0)?;
        let mean: Vec<f32> =
            self.model.forward(&tokens, &tokens.zeros_like()?, None)?.mean(1)?.squeeze(0)?.to_vec1()?;
        let length = mean.iter().map(|value| value * value).sum::<f32>().sqrt();
        ensure!(length.is_normal(), "the model gave no usable vector");
        Ok(mean.into_iter().map(|value| value / length).collect::<Arc<_>>())
    }

    /// `None` for a text with nothing in it, or that the model fails on; such an item goes by its words alone.
    pub fn embed(&self, text: &str) -> Option<Arc<[f32]>> {
        Some(text.trim()).filter(|text| !text.is_empty()).and_then(|text| self.vector(text).ok())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    #[expect(deprecated, reason = "the daemon uses the ring provider, because async-nats is built on it")]
    fn the_real_model_gives_the_vector_that_onnx_runtime_does() {
        rustls::crypto::ring::default_provider().install_default().unwrap();
        let embedder = hub::load("sentence-transformers/all-MiniLM-L6-v2", |_| ()).unwrap();
        let vector = embedder.embed("Crude oil prices fell on Monday.").unwrap();
        assert_eq!(vector.len(), 384);
        for (ours, theirs) in vector.iter().zip([-0.03643, -0.01345, 0.12919, 0.03865]) {
            assert!((ours - theirs).abs() < 1e-4, "{ours} against {theirs}");
        }
        assert!(embedder.embed(" \n").is_none());
    }
}
