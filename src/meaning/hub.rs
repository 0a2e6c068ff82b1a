//! A model's files: from a folder, or by name from Hugging Face, once.

use std::env::var_os;
use std::fs;
use std::path::{Path, PathBuf};
use std::time::Duration;

use anyhow::{Context, Result, ensure};

use super::Embedder;

const FILES: [&str; 3] = ["config.json", "tokenizer.json", "model.safetensors"];

/// `name` is a folder, or `owner/model`. `tell` hears of each download. Must not be called from async code.
pub fn load(name: &str, tell: impl Fn(String)) -> Result<Embedder> {
    let load = || {
        let folder = if Path::new(name).is_dir() { name.into() } else { download(name, tell)? };
        let [config, tokenizer, weights] =
            FILES.map(|file| fs::read(folder.join(file)).with_context(|| format!("cannot read {file}")));
        Embedder::new(name, [config?, tokenizer?, weights?])
    };
    load().with_context(|| format!("embeddings: cannot use the model `{name}`"))
}

fn cache() -> Result<PathBuf> {
    let users = || var_os("XDG_CACHE_HOME").map(PathBuf::from).or_else(|| Some(std::env::home_dir()?.join(".cache")));
    let folder = var_os("CACHE_DIRECTORY").map(PathBuf::from).or_else(|| Some(users()?.join("tidings")));
    Ok(folder.context("there is nowhere to keep it: set XDG_CACHE_HOME")?.join("models"))
}

fn download(name: &str, tell: impl Fn(String)) -> Result<PathBuf> {
    let is_part = |part: &str| {
        part.starts_with(|c: char| c.is_ascii_alphanumeric())
            && part.chars().all(|c| c.is_ascii_alphanumeric() || "-_.".contains(c))
    };
    ensure!(
        name.split_once('/').is_some_and(|(owner, model)| is_part(owner) && is_part(model)),
        "it is not a folder, nor a name such as sentence-transformers/all-MiniLM-L6-v2"
    );
    let (folder, hub) = (cache()?.join(name), std::env::var("HF_ENDPOINT").unwrap_or("https://huggingface.co".into()));
    for file in FILES.into_iter().filter(|file| !folder.join(file).exists()) {
        tell(format!("downloading {name}/{file} to {}", folder.display()));
        let client = reqwest::blocking::Client::builder().timeout(Duration::from_secs(600)).build()?;
        let mut answer = client.get(format!("{hub}/{name}/resolve/main/{file}")).send()?.error_for_status()?;
        fs::create_dir_all(&folder)?;
        // A download that is cut off leaves nothing behind.
        let mut draft = tempfile::NamedTempFile::new_in(&folder)?;
        answer.copy_to(&mut draft)?;
        draft.persist(folder.join(file))?;
    }
    Ok(folder)
}
