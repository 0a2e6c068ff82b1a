//! HMAC signatures: for webhooks, as the Standard Webhooks specification defines them, and for the links in messages.

use std::fs::{self, OpenOptions};
use std::io::Write;
use std::os::unix::fs::OpenOptionsExt;
use std::path::{Path, PathBuf};
use std::sync::{Arc, PoisonError, RwLock, RwLockReadGuard};

use anyhow::{Context, Result};
use base64::Engine;
use base64::prelude::{BASE64_STANDARD, BASE64_URL_SAFE_NO_PAD};
use hmac::{Hmac, KeyInit, Mac};
use serde::Deserialize;
use sha2::Sha256;

/// A link's signature is the HMAC truncated to this length.
const LINK_SIGNATURE_BYTES: usize = 16;

/// A signing key, shared by its clones. It has no `Debug` or `Display`, so that it cannot reach a log by accident.
#[derive(Clone, Deserialize)]
#[serde(try_from = "String")]
#[cfg_attr(test, derive(Debug))]
pub struct Secret(Arc<RwLock<Vec<u8>>>);

/// The text is not a valid `whsec_` key. The message leaves the text out, because it may be sensitive.
#[derive(Debug, thiserror::Error)]
#[error("a webhook secret is `whsec_` and at least 16 bytes in base64")]
pub struct InvalidSecret;

impl TryFrom<String> for Secret {
    type Error = InvalidSecret;

    fn try_from(text: String) -> Result<Self, Self::Error> {
        let key = text.trim().strip_prefix("whsec_").and_then(|key| BASE64_STANDARD.decode(key).ok());
        key.filter(|key| key.len() >= 16).map(Self::from_key).ok_or(InvalidSecret)
    }
}

impl Secret {
    /// The data folder holds one secret for each of these purposes.
    pub const PURPOSES: [&str; 2] = ["webhook", "link"];

    fn from_key(key: Vec<u8>) -> Self {
        Self(Arc::new(RwLock::new(key)))
    }

    fn key(&self) -> RwLockReadGuard<'_, Vec<u8>> {
        self.0.read().unwrap_or_else(PoisonError::into_inner)
    }

    /// Replaces the key of this secret, and of every clone of it, with the key of `other`.
    pub fn replace_key(&self, other: &Self) {
        let key = other.key().clone();
        *self.0.write().unwrap_or_else(PoisonError::into_inner) = key;
    }

    pub fn path_in(folder: &Path, purpose: &str) -> PathBuf {
        folder.join(format!("{purpose}-secret"))
    }

    /// Writes the secret to its file in the data folder, atomically and readable only by its owner.
    pub fn save(&self, folder: &Path, purpose: &str) -> Result<()> {
        let path = Self::path_in(folder, purpose);
        let draft = path.with_extension("new");
        let file = OpenOptions::new().write(true).create(true).truncate(true).mode(0o600).open(&draft);
        let mut file = file.with_context(|| format!("cannot write to the data folder {}", folder.display()))?;
        writeln!(file, "{}", self.reveal())?;
        file.sync_all()?;
        Ok(fs::rename(draft, &path)?)
    }

    /// Loads the secret for `purpose` from the data folder, generating it on first use.
    pub fn load_or_create(folder: &Path, purpose: &str) -> Result<Self> {
        let path = Self::path_in(folder, purpose);
        if !path.exists() {
            let mut key = vec![0; 32];
            getrandom::fill(&mut key).map_err(anyhow::Error::msg)?;
            Self::from_key(key).save(folder, purpose)?;
        }
        let text = fs::read_to_string(&path).with_context(|| path.display().to_string())?;
        Self::try_from(text).with_context(|| path.display().to_string())
    }

    pub fn reveal(&self) -> String {
        format!("whsec_{}", BASE64_STANDARD.encode(&*self.key()))
    }

    fn mac(&self, parts: &[&str]) -> Hmac<Sha256> {
        let mut mac = Hmac::<Sha256>::new_from_slice(&self.key()).expect("HMAC takes a key of any length");
        for part in parts {
            mac.update(part.as_bytes());
        }
        mac
    }

    fn digest(&self, parts: &[&str]) -> Vec<u8> {
        self.mac(parts).finalize().into_bytes().to_vec()
    }

    /// Returns a short, URL-safe signature of `text`.
    pub fn sign_link(&self, text: &str) -> String {
        BASE64_URL_SAFE_NO_PAD.encode(&self.digest(&[text])[..LINK_SIGNATURE_BYTES])
    }

    /// Verifies, in constant time, a signature from [`Self::sign_link`].
    pub fn verify_link(&self, text: &str, signature: &str) -> bool {
        let signature = BASE64_URL_SAFE_NO_PAD.decode(signature);
        signature.is_ok_and(|signature| {
            signature.len() == LINK_SIGNATURE_BYTES && self.mac(&[text]).verify_truncated_left(&signature).is_ok()
        })
    }

    /// Derives the secret for one destination of a profile that was created through the API. Its holder cannot sign for
    /// any other destination.
    pub fn for_destination(&self, profile: &str, destination: &str) -> Self {
        Self::from_key(self.digest(&["destination\n", profile, "\n", destination]))
    }

    /// Returns the value of the `webhook-signature` header. `seconds` is the Unix time in `webhook-timestamp`.
    pub fn sign_webhook(&self, id: &str, seconds: i64, body: &str) -> String {
        format!("v1,{}", BASE64_STANDARD.encode(self.digest(&[id, ".", &seconds.to_string(), ".", body])))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_signature_is_the_one_that_python_computes() {
        // base64.b64encode(hmac.digest(b"0123456789abcdef", b'a1.1700000000.{"x":1}', "sha256"))
        let secret = Secret::try_from("whsec_MDEyMzQ1Njc4OWFiY2RlZg==".to_owned()).unwrap();
        assert_eq!(
            secret.sign_webhook("a1", 1_700_000_000, "{\"x\":1}"),
            "v1,oaoqXhND7fuO6fwcqkhFVvzItn2jKE1jxIS3e9HDdTA="
        );
    }
}
