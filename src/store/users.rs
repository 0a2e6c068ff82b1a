//! Accounts, browser sessions and API tokens. A session is a token with no name.

use anyhow::Result;
use jiff::{SignedDuration, Timestamp};
use rusqlite::Row;
use serde::Serialize;
use serde_json::to_string;
use utoipa::ToSchema;

use super::{Store, json, time};
use crate::account::{OPERATOR, Scope, User, UserId, generate_key, hash_key};
use crate::schedule::Preferences;

const COLUMNS: &str = "SELECT id, name, admin, preferences FROM users";
/// How long a browser stays signed in.
pub const SESSION_LIFETIME: SignedDuration = SignedDuration::from_hours(30 * 24);

#[derive(Clone, Serialize, ToSchema)]
pub struct Token {
    pub id: u64,
    #[serde(skip)]
    pub user: UserId,
    /// Null for a browser session.
    pub name: Option<String>,
    pub scopes: Vec<Scope>,
    #[schema(value_type = String, format = DateTime)]
    pub created: Timestamp,
}

fn user(row: &Row) -> rusqlite::Result<User> {
    Ok(User { id: row.get(0)?, name: row.get(1)?, admin: row.get(2)?, preferences: json(row, 3)? })
}

fn token(row: &Row) -> rusqlite::Result<Token> {
    Ok(Token { id: row.get(0)?, user: row.get(1)?, name: row.get(2)?, scopes: json(row, 3)?, created: time(row, 4)? })
}

impl Store {
    pub fn has_accounts(&self) -> Result<bool> {
        Ok(self.user(OPERATOR)?.is_none_or(|operator| operator.name.is_some()))
    }

    pub fn user(&self, id: UserId) -> Result<Option<User>> {
        self.query_one(&format!("{COLUMNS} WHERE id = ?"), [id], user)
    }

    pub fn user_by_name(&self, name: &str) -> Result<Option<User>> {
        self.query_one(&format!("{COLUMNS} WHERE name = ?"), [name.trim().to_lowercase()], user)
    }

    pub fn users(&self) -> Result<Vec<User>> {
        self.query_all(&format!("{COLUMNS} WHERE name IS NOT NULL ORDER BY name"), [], user)
    }

    /// Adds an account, or returns `None` if the name is taken. The first account becomes the operator, who is an admin
    /// regardless of `admin`.
    pub fn add_user(&self, name: &str, password_hash: &str, admin: bool) -> Result<Option<User>> {
        self.transaction(|| {
            if self.user_by_name(name)?.is_some() {
                return Ok(None);
            }
            let values = (name, password_hash);
            if self.execute("UPDATE users SET name = ?, password = ? WHERE name IS NULL", values)? == 0 {
                self.execute(
                    "INSERT INTO users (name, password, admin) VALUES (?, ?, ?)",
                    (name, password_hash, admin),
                )?;
            }
            self.user_by_name(name)
        })
    }

    pub fn password_hash(&self, user: UserId) -> Result<Option<String>> {
        Ok(self.query_one("SELECT password FROM users WHERE id = ?", [user], |row| row.get(0))?.flatten())
    }

    /// Sets the password, ends the user's sessions and, unless `keep_tokens`, revokes the user's API tokens. The
    /// session or token with the id `current` is kept. Returns how many API tokens were revoked.
    pub fn set_password(&self, user: UserId, hash: &str, current: Option<u64>, keep_tokens: bool) -> Result<usize> {
        self.transaction(|| {
            self.execute("UPDATE users SET password = ? WHERE id = ?", (hash, user))?;
            self.execute("DELETE FROM tokens WHERE user = ? AND name IS NULL AND id IS NOT ?", (user, current))?;
            self.execute("DELETE FROM tokens WHERE user = ? AND id IS NOT ? AND NOT ?", (user, current, keep_tokens))
        })
    }

    pub fn set_preferences(&self, user: UserId, preferences: &Preferences) -> Result<()> {
        self.execute("UPDATE users SET preferences = ? WHERE id = ?", (to_string(preferences)?, user)).map(drop)
    }

    /// Deletes a user. The user's feeds pass to the operator, because everyone's profiles match their items.
    pub fn delete_user(&self, user: UserId) -> Result<()> {
        self.execute("UPDATE feeds SET owner = ? WHERE owner = ?", [OPERATOR, user])?;
        self.execute("DELETE FROM tokens WHERE user = ?", [user])?;
        self.delete_query_history(user)?;
        self.execute("DELETE FROM users WHERE id = ?", [user]).map(drop)
    }

    /// Adds an API token, or a session if `name` is `None`. Returns its id and its key. Only a digest of the key is
    /// stored, so the key cannot be read again.
    pub fn add_token(
        &self,
        user: UserId,
        name: Option<&str>,
        scopes: &[Scope],
        now: Timestamp,
    ) -> Result<(u64, String)> {
        let key = generate_key()?;
        self.execute(
            "DELETE FROM tokens WHERE name IS NULL AND created < ?",
            [(now - SESSION_LIFETIME).as_millisecond()],
        )?;
        self.execute(
            "INSERT INTO tokens (user, digest, name, scopes, created) VALUES (?, ?, ?, ?, ?)",
            (user, hash_key(&key), name.map(str::trim), to_string(scopes)?, now.as_millisecond()),
        )?;
        Ok((self.connection.last_insert_rowid() as u64, key))
    }

    /// Returns the API token or unexpired session that has this key.
    pub fn token(&self, key: &str, now: Timestamp) -> Result<Option<Token>> {
        let found = self.query_one(
            "SELECT id, user, name, scopes, created FROM tokens WHERE digest = ?",
            [hash_key(key)],
            token,
        )?;
        Ok(found.filter(|token| token.name.is_some() || now < token.created + SESSION_LIFETIME))
    }

    pub fn tokens(&self, user: UserId) -> Result<Vec<Token>> {
        let sql = "SELECT id, user, name, scopes, created FROM tokens WHERE user = ? AND name IS NOT NULL ORDER BY id";
        self.query_all(sql, [user], token)
    }

    /// Returns whether the user had such a token.
    pub fn delete_token(&self, user: UserId, id: i64) -> Result<bool> {
        Ok(self.execute("DELETE FROM tokens WHERE user = ? AND id = ?", (user, id))? > 0)
    }
}
