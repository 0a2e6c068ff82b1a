//! Sentence embeddings for Tidings: text in, unit vector out, from a BERT model that runs on the CPU.
//!
//! - [`hub`] loads a model from a folder, or downloads it from Hugging Face.
//! - [`Embedder`] runs the model.
//! - [`LoadError`] and [`ModelError`] say why a model cannot be used.
//!
//! This crate does not choose a cryptography provider for rustls. The caller must install one, with
//! `CryptoProvider::install_default`, before [`hub::load`] downloads anything.
//!
//! The interface is not stable: any release may change it. The crate depends on no other Tidings crate.

mod error;
pub mod hub;

use std::sync::Arc;

use candle_core::{DType, Device, Tensor};
use candle_nn::VarBuilder;
use candle_transformers::models::bert::{BertModel, Config};
use tokenizers::{Tokenizer, TruncationParams};

pub use self::error::{LoadError, ModelError};

/// Only this many tokens are embedded, which covers a title and a lead. The time grows faster than the length.
const MAX_TOKENS: usize = 128;
/// Text is cut to this length before it is tokenized.
const MAX_BYTES: usize = 16 * MAX_TOKENS;

/// A BERT sentence model, run in process on the CPU.
pub struct Embedder {
    /// The model's name. It is stored with each vector, since vectors from different models cannot be compared.
    pub name: String,
    tokenizer: Tokenizer,
    model: BertModel,
}

impl Embedder {
    /// Takes the contents of `config.json`, `tokenizer.json` and `model.safetensors`.
    fn new(name: &str, [config, tokenizer, weights]: [Vec<u8>; 3]) -> Result<Self, ModelError> {
        let config: serde_json::Value = serde_json::from_slice(&config)?;
        if config["model_type"] != "bert" {
            return Err(ModelError::NotBert { model_type: config["model_type"].clone() });
        }
        let config: Config = serde_json::from_value(config)?;
        let mut tokenizer = Tokenizer::from_bytes(tokenizer).map_err(ModelError::Tokenizer)?;
        let truncation = TruncationParams {
            max_length: MAX_TOKENS.min(config.max_position_embeddings),
            ..TruncationParams::default()
        };
        tokenizer.with_padding(None).with_truncation(Some(truncation)).map_err(ModelError::Tokenizer)?;
        let model =
            BertModel::load(VarBuilder::from_buffered_safetensors(weights, DType::F32, &Device::Cpu)?, &config)?;
        let embedder = Self { name: name.to_owned(), tokenizer, model };
        embedder.vector("A model that cannot embed this is refused now, not at the first item.")?;
        Ok(embedder)
    }

    /// Returns the mean of the tokens' vectors, scaled to length 1.
    fn vector(&self, text: &str) -> Result<Arc<[f32]>, ModelError> {
        let encoding = self
            .tokenizer
            .encode_fast(&text[..text.floor_char_boundary(MAX_BYTES)], true)
            .map_err(ModelError::Tokenizer)?;
        let tokens = Tensor::new(encoding.get_ids(), &Device::Cpu)?.unsqueeze(0)?;
        let mean: Vec<f32> =
            self.model.forward(&tokens, &tokens.zeros_like()?, None)?.mean(1)?.squeeze(0)?.to_vec1()?;
        let length = mean.iter().map(|value| value * value).sum::<f32>().sqrt();
        if !length.is_normal() {
            return Err(ModelError::UnusableVector);
        }
        Ok(mean.into_iter().map(|value| value / length).collect::<Arc<_>>())
    }

    /// Returns the embedding of `text` as a unit vector, or `None` if the text is blank or the model fails on it.
    pub fn embed(&self, text: &str) -> Option<Arc<[f32]>> {
        let text = text.trim();
        if text.is_empty() {
            return None;
        }
        self.vector(text).ok()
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
