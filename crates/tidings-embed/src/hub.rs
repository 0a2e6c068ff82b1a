//! A model's files: from a folder, or by name from Hugging Face, once.

use std::env::var_os;
use std::fs;
use std::path::{Path, PathBuf};
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use reqwest::blocking::Client;
use reqwest::redirect::Policy;
use sha2::{Digest, Sha256};

use super::Embedder;

const FILES: [&str; 3] = ["config.json", "tokenizer.json", "model.safetensors"];
const TIMEOUT: Duration = Duration::from_secs(600);

struct Release {
    name: &'static str,
    commit: &'static str,
    /// SHA-256, in the order of [`FILES`].
    checksums: [&'static str; 3],
}

/// The model that the manual recommends, as it was measured.
const PINNED: Release = Release {
    name: "sentence-transformers/all-MiniLM-L6-v2",
    commit: "1110a243fdf4706b3f48f1d95db1a4f5529b4d41",
    checksums: [
        "953f9c0d463486b10a6871cc2fd59f223b2c70184f49815e7efbcab5d8908b41",
        "be50c3628f2bf5bb5e3a7f17b1f74611b2561a3a27eeab05e5aa30f411572037",
        "53aa51172d142c89d9012cce15ae4d6cc0ca6895895114379cacb4fab128d9db",
    ],
};

/// `name` is a folder, `owner/model` or `owner/model@commit`. `tell` hears of each download. Must not be called from async code.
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
    let (model, commit) = name.split_once('@').map_or((name, None), |(model, commit)| (model, Some(commit)));
    ensure!(
        model.split_once('/').is_some_and(|(owner, model)| is_part(owner) && is_part(model)),
        "it is not a folder, nor a name such as {}",
        PINNED.name
    );
    ensure!(commit.is_none_or(|commit| is_hex(commit, 40)), "what follows the @ must be a commit's 40 hex digits");
    let hub = std::env::var("HF_ENDPOINT").unwrap_or("https://huggingface.co".into());
    let (folder, base) = (cache()?.join(name), format!("{hub}/{model}/resolve"));
    let is_pinned = model == PINNED.name && commit.is_none_or(|commit| commit == PINNED.commit);
    let mut commit = commit.or(is_pinned.then_some(PINNED.commit)).map(String::from);
    for (file, pinned) in FILES.into_iter().zip(PINNED.checksums) {
        let (path, mut checksum) = (folder.join(file), is_pinned.then(|| pinned.to_owned()));
        if path.exists() && (!is_pinned || sha256(&path)? == pinned) {
            continue;
        }
        if !is_pinned {
            let (latest, stated) = describe(&format!("{base}/{}/{file}", commit.as_deref().unwrap_or("main")))?;
            if commit.is_none() {
                tell(format!("`{model}` names no commit; to get the same files everywhere, write {model}@{latest}"));
                commit = Some(latest);
            }
            checksum = stated;
        }
        tell(format!("downloading {model}/{file} to {}", folder.display()));
        fs::create_dir_all(&folder)?;
        // A download that is cut off leaves nothing behind.
        let mut draft = tempfile::NamedTempFile::new_in(&folder)?;
        let url = format!("{base}/{}/{file}", commit.as_deref().unwrap_or("main"));
        Client::builder().timeout(TIMEOUT).build()?.get(url).send()?.error_for_status()?.copy_to(&mut draft)?;
        if let Some(expected) = checksum {
            let found = sha256(draft.path())?;
            ensure!(found == expected, "{file} came with the SHA-256 checksum {found}, and should have {expected}");
        }
        draft.persist(path)?;
    }
    Ok(folder)
}

/// The commit that the hub has a file at, and its SHA-256 checksum, which the hub states only for a large file.
fn describe(url: &str) -> Result<(String, Option<String>)> {
    let answer =
        Client::builder().timeout(TIMEOUT).redirect(Policy::none()).build()?.head(url).send()?.error_for_status()?;
    let header = |name: &str, digits: usize| {
        let value = answer.headers().get(name)?.to_str().ok()?.trim_matches('"');
        is_hex(value, digits).then(|| value.to_owned())
    };
    let commit = header("x-repo-commit", 40).context("the hub does not say which commit it serves")?;
    Ok((commit, header("x-linked-etag", 64).or_else(|| header("etag", 64))))
}

fn is_hex(text: &str, digits: usize) -> bool {
    text.len() == digits && text.bytes().all(|byte| byte.is_ascii_hexdigit())
}

fn sha256(path: &Path) -> Result<String> {
    Ok(Sha256::digest(fs::read(path)?).iter().map(|byte| format!("{byte:02x}")).collect())
}
