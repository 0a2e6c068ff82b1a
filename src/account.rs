//! People, their passwords, and what a token lets its holder do.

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

/// Owns the profile files, and whatever is made while there are no accounts. The first account is this user.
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
    /// Every scope that this user's tokens may have.
    pub fn scopes(&self) -> &'static [Scope] {
        &[Scope::Read, Scope::Write, Scope::Items, Scope::Admin][..if self.admin { 4 } else { 2 }]
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize, ToSchema, clap::ValueEnum)]
#[serde(rename_all = "lowercase")]
pub enum Scope {
    /// See profiles, alerts, feeds and destinations
    Read,
    /// Change them, and give feedback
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

/// A name as it is stored, in lower case.
pub fn user_name(given: &str) -> Result<String, AccountError> {
    let name = given.trim().to_lowercase();
    let fits = name.len() <= 64
        && name.starts_with(|c: char| c.is_ascii_alphanumeric())
        && name.bytes().all(|b| b.is_ascii_alphanumeric() || b"._-@".contains(&b));
    fits.then_some(name).ok_or(AccountError::UserName)
}

/// Refuses a token that would have no name or no scope, or a scope that its user lacks.
pub fn check_token(user: &User, name: &str, scopes: &[Scope]) -> Result<(), AccountError> {
    match scopes.iter().find(|scope| !user.scopes().contains(scope)) {
        Some(scope) => Err(AccountError::AdminScope(*scope)),
        None if scopes.is_empty() => Err(AccountError::NoScope),
        None if !(1..=100).contains(&name.trim().chars().count()) => Err(AccountError::TokenName),
        None => Ok(()),
    }
}

/// Slow on purpose.
pub fn hash_password(password: &str) -> Result<String, AccountError> {
    if !PASSWORD_LENGTH.contains(&password.chars().count()) {
        return Err(AccountError::PasswordLength);
    }
    Argon2::default().hash_password(password.as_bytes()).map(|hash| hash.to_string()).map_err(AccountError::Hashing)
}

/// Takes as long with no hash, so that the time does not tell which names exist.
pub fn is_password(password: &str, hash: Option<&str>) -> bool {
    match hash.and_then(|hash| PasswordHash::new(hash).ok()) {
        Some(hash) => Argon2::default().verify_password(password.as_bytes(), &hash).is_ok(),
        None => std::hint::black_box(Argon2::default().hash_password(password.as_bytes())).is_err_and(|_| false),
    }
}

/// A new secret for a token, a session or a private feed.
pub fn new_key() -> Result<String> {
    let mut bytes = [0; 24];
    getrandom::fill(&mut bytes).map_err(|error| anyhow!("no random numbers: {error}"))?;
    Ok(format!("tdg_{}", BASE64_URL_SAFE_NO_PAD.encode(bytes)))
}

/// What is stored in a key's place. A key is too random to be found from it.
pub fn digest(key: &str) -> String {
    hex(&Sha256::digest(key))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_the_password_fits_its_salted_hash() {
        let hash = hash_password("correct horse").unwrap();
        assert!(hash.starts_with("$argon2id$") && hash != hash_password("correct horse").unwrap());
        assert!(is_password("correct horse", Some(&hash)));
        assert!(!is_password("Correct horse", Some(&hash)) && !is_password("correct horse", None));
        assert!(hash_password("short").unwrap_err().to_string().contains("8 to 1024"));
    }
}
