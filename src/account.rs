//! User accounts, password hashes, and the scopes of API tokens.

use anyhow::{Result, anyhow};
use argon2::Argon2;
use argon2::password_hash::phc::PasswordHash;
use argon2::password_hash::{PasswordHasher, PasswordVerifier};
use base64::prelude::*;
use serde::{Deserialize, Serialize};
use sha2::{Digest, Sha256};
use tidings_match::item::hex;
use utoipa::ToSchema;

use crate::schedule::Preferences;

pub type UserId = u32;

/// The user who owns the profile files and everything that is created while there are no accounts. The first account
/// gets this id.
pub const OPERATOR: UserId = 0;

const PASSWORD_LENGTH: std::ops::RangeInclusive<usize> = 8..=1024;

#[derive(Clone, Serialize, ToSchema)]
pub struct User {
    #[serde(skip)]
    pub id: UserId,
    /// Null while there are no accounts.
    pub name: Option<String>,
    pub admin: bool,
    #[serde(flatten)]
    pub preferences: Preferences,
}

impl User {
    /// Returns every scope that this user's tokens may have.
    pub fn scopes(&self) -> &'static [Scope] {
        if self.admin { &[Scope::Read, Scope::Write, Scope::Items, Scope::Admin] } else { &[Scope::Read, Scope::Write] }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize, ToSchema, clap::ValueEnum)]
#[serde(rename_all = "lowercase")]
pub enum Scope {
    /// Read profiles, alerts, feeds and destinations
    Read,
    /// Change profiles, feeds and destinations, and give feedback
    Write,
    /// Send items (admins only)
    Items,
    /// Change users and named lists (admins only)
    Admin,
}

impl std::fmt::Display for Scope {
    fn fmt(&self, f: &mut std::fmt::Formatter) -> std::fmt::Result {
        f.write_str(&format!("{self:?}").to_lowercase())
    }
}

/// Why a user name, a password or a token was refused.
#[derive(Debug, thiserror::Error)]
pub enum AccountError {
    #[error("a user's name is up to 64 of a-z, 0-9, and . _ - @, and starts with a letter or a digit")]
    UserName,
    #[error("a password has {} to {} characters", PASSWORD_LENGTH.start(), PASSWORD_LENGTH.end())]
    PasswordLength,
    #[error("{0}")]
    Hashing(argon2::password_hash::Error),
    #[error("only an admin's token may have the scope `{0}`")]
    AdminScope(Scope),
    #[error("a token needs at least one scope")]
    NoScope,
    #[error("a token needs a name of up to 100 characters, to say what it is for")]
    TokenName,
}

/// Validates a user name, and returns it as it is stored: trimmed and in lower case.
pub fn normalize_user_name(given: &str) -> Result<String, AccountError> {
    let name = given.trim().to_lowercase();
    let is_valid = name.len() <= 64
        && name.starts_with(|c: char| c.is_ascii_alphanumeric())
        && name.bytes().all(|b| b.is_ascii_alphanumeric() || b"._-@".contains(&b));
    if is_valid { Ok(name) } else { Err(AccountError::UserName) }
}

/// Checks that a new token has a name, at least one scope, and no scope that its user lacks.
pub fn check_token(user: &User, name: &str, scopes: &[Scope]) -> Result<(), AccountError> {
    if let Some(scope) = scopes.iter().find(|scope| !user.scopes().contains(scope)) {
        return Err(AccountError::AdminScope(*scope));
    }
    if scopes.is_empty() {
        return Err(AccountError::NoScope);
    }
    if !(1..=100).contains(&name.trim().chars().count()) {
        return Err(AccountError::TokenName);
    }
    Ok(())
}

/// Checks the password's length and returns a salted Argon2 hash, which is deliberately slow to compute.
pub fn hash_password(password: &str) -> Result<String, AccountError> {
    if !PASSWORD_LENGTH.contains(&password.chars().count()) {
        return Err(AccountError::PasswordLength);
    }
    Argon2::default().hash_password(password.as_bytes()).map(|hash| hash.to_string()).map_err(AccountError::Hashing)
}

/// Returns whether `password` matches `hash`. With no valid hash it still computes one, so that the response time does
/// not reveal which user names exist.
pub fn verify_password(password: &str, hash: Option<&str>) -> bool {
    match hash.and_then(|hash| PasswordHash::new(hash).ok()) {
        Some(hash) => Argon2::default().verify_password(password.as_bytes(), &hash).is_ok(),
        None => {
            _ = std::hint::black_box(Argon2::default().hash_password(password.as_bytes()));
            false
        }
    }
}

/// Generates a random secret, such as the key of an API token, a session or a private feed.
pub fn generate_key() -> Result<String> {
    let mut bytes = [0; 24];
    getrandom::fill(&mut bytes).map_err(|error| anyhow!("no random numbers: {error}"))?;
    Ok(format!("tdg_{}", BASE64_URL_SAFE_NO_PAD.encode(bytes)))
}

/// Returns the hash that is stored in place of a key. A fast unsalted hash is enough, because a key has 192 random
/// bits.
pub fn hash_key(key: &str) -> String {
    hex(&Sha256::digest(key))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_the_right_password_matches_its_salted_hash() {
        let hash = hash_password("correct horse").unwrap();
        assert!(hash.starts_with("$argon2id$") && hash != hash_password("correct horse").unwrap());
        assert!(verify_password("correct horse", Some(&hash)));
        assert!(!verify_password("Correct horse", Some(&hash)) && !verify_password("correct horse", None));
        assert!(hash_password("short").unwrap_err().to_string().contains("8 to 1024"));
    }
}
