//! Profiles that failed on items, and input that could not be processed. Both are recorded so that they can be reported
//! and are not retried for ever.

use anyhow::Result;
use jiff::Timestamp;
use rusqlite::Row;
use serde::Serialize;
use utoipa::ToSchema;

use super::{Store, time};
use crate::account::{UserId, hash_key};

/// A profile is set aside once it has failed this many times within [`STRIKE_WINDOW`] items of the stream.
const MAX_STRIKES: u64 = 10;
const STRIKE_WINDOW: u64 = 1000;
/// Refused NATS messages are kept only among this many of the latest rejects. Items that triggered a bug are all kept.
const MAX_REJECTED_MESSAGES: u64 = 1000;

const COLUMNS: &str = "SELECT profile, reason, item, items, time, set_aside FROM profile_faults";

#[derive(Serialize, ToSchema)]
pub struct ProfileFault {
    pub profile: String,
    pub reason: String,
    /// The id of the latest item on which the profile could not be evaluated.
    pub item: Option<String>,
    /// On how many items the profile could not be evaluated.
    pub items: u64,
    #[schema(value_type = String, format = DateTime)]
    pub time: Timestamp,
    /// Whether the profile is set aside. It then matches nothing until it is changed or retried.
    pub set_aside: bool,
}

#[derive(Serialize, ToSchema)]
pub struct Reject {
    pub id: u64,
    /// The NATS subject of a refused message. Null for an item that triggered a bug.
    pub subject: Option<String>,
    pub reason: String,
    #[schema(value_type = String, format = DateTime)]
    pub time: Timestamp,
}

fn read_fault(row: &Row) -> rusqlite::Result<ProfileFault> {
    Ok(ProfileFault {
        profile: row.get(0)?,
        reason: row.get(1)?,
        item: row.get(2)?,
        items: row.get(3)?,
        time: time(row, 4)?,
        set_aside: row.get(5)?,
    })
}

impl Store {
    /// Records that a profile could not be evaluated on an item. `is_strike` is false when the item is to blame, and
    /// the failure then does not count towards setting the profile aside.
    ///
    /// Returns the fault only if it is the profile's first, or if this failure set the profile aside.
    pub fn record_profile_fault(
        &self,
        profile: &str,
        item: &str,
        reason: &str,
        is_strike: bool,
    ) -> Result<Option<ProfileFault>> {
        let sql = "INSERT INTO profile_faults VALUES (?1, ?2, ?3, 1, ?4, ?5, ?6, 0) ON CONFLICT DO UPDATE
            SET reason = ?2, item = ?3, items = items + 1, time = ?6, strikes = iif(?5 > since + ?7, 0, strikes) + ?4,
                since = iif(?5 > since + ?7, ?5, since)";
        let now = Timestamp::now().as_millisecond();
        self.execute(sql, (profile, reason, item, is_strike, self.last_item()?, now, STRIKE_WINDOW))?;
        let sql = "UPDATE profile_faults SET set_aside = 1 WHERE profile = ? AND strikes >= ? AND NOT set_aside";
        let is_set_aside = self.execute(sql, (profile, MAX_STRIKES))? > 0;
        Ok(self.profile_fault(profile)?.filter(|read_fault| is_set_aside || read_fault.items == 1))
    }

    pub fn set_profile_aside(&self, profile: &str, reason: &str) -> Result<()> {
        let sql = "REPLACE INTO profile_faults VALUES (?, ?, NULL, 0, 0, 0, ?, 1)";
        self.execute(sql, (profile, reason, Timestamp::now().as_millisecond())).map(drop)
    }

    pub fn profile_fault(&self, profile: &str) -> Result<Option<ProfileFault>> {
        self.query_one(&format!("{COLUMNS} WHERE profile = ?"), [profile], read_fault)
    }

    /// Returns the faults of one user's profiles, or of all profiles if `owner` is `None`. Profiles that are set aside
    /// come first.
    pub fn profile_faults(&self, owner: Option<UserId>, limit: usize) -> Result<Vec<ProfileFault>> {
        let sql = format!(
            "{COLUMNS} CROSS JOIN profiles ON id = profile WHERE owner = coalesce(?, owner) ORDER BY set_aside DESC, time DESC LIMIT ?"
        );
        self.query_all(&sql, (owner, limit), read_fault)
    }

    pub fn faulty_profiles(&self) -> Result<u64> {
        self.query_u64("SELECT count(*) FROM profile_faults", [])
    }

    pub(super) fn clear_fault(&self, profile: &str) -> Result<()> {
        self.execute("DELETE FROM profile_faults WHERE profile = ?", [profile]).map(drop)
    }

    /// Stores rejected input. Returns false if the same payload is already stored.
    pub fn add_reject(&self, subject: Option<&str>, reason: &str, payload: &[u8]) -> Result<bool> {
        let sql = "INSERT OR IGNORE INTO rejects (digest, subject, reason, time, payload) VALUES (?, ?, ?, ?, ?)";
        let values =
            (hash_key(&String::from_utf8_lossy(payload)), subject, reason, Timestamp::now().as_millisecond(), payload);
        let is_new = self.execute(sql, values)? > 0;
        let oldest = self.last_row_id("rejects")?.saturating_sub(MAX_REJECTED_MESSAGES);
        self.execute("DELETE FROM rejects WHERE seq <= ? AND subject IS NOT NULL", [oldest])?;
        Ok(is_new)
    }

    /// Returns the latest rejects, newest first.
    pub fn rejects(&self, limit: usize) -> Result<Vec<Reject>> {
        self.query_all("SELECT seq, subject, reason, time FROM rejects ORDER BY seq DESC LIMIT ?", [limit], |row| {
            Ok(Reject { id: row.get(0)?, subject: row.get(1)?, reason: row.get(2)?, time: time(row, 3)? })
        })
    }

    pub fn reject_count(&self) -> Result<u64> {
        self.query_u64("SELECT count(*) FROM rejects", [])
    }

    pub fn reject_payload(&self, id: i64) -> Result<Option<Vec<u8>>> {
        self.query_one("SELECT payload FROM rejects WHERE seq = ?", [id], |row| row.get(0))
    }

    /// Returns whether the reject existed.
    pub fn delete_reject(&self, id: i64) -> Result<bool> {
        Ok(self.execute("DELETE FROM rejects WHERE seq = ?", [id])? > 0)
    }
}
