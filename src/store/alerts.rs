use anyhow::Result;
use jiff::Timestamp;

use super::{Store, json};
use crate::learn::Reading;

pub struct StoredAlert {
    pub seq: u64,
    pub profile: String,
    pub id: String,
    pub json: String,
}

impl Store {
    /// Gives the alert's number, or `None` if the item has alerted this profile already.
    pub fn add_alert(
        &self,
        item: u64,
        profile: &str,
        raised: Timestamp,
        reading: Option<&Reading>,
        json: &str,
    ) -> Result<Option<u64>> {
        let sql = "INSERT OR IGNORE INTO alerts (item, profile, raised, reading, json) VALUES (?, ?, ?, ?, ?)";
        let reading = reading.map(serde_json::to_string).transpose()?;
        let added = self.execute(sql, (item, profile, raised.as_millisecond(), reading, json))?;
        Ok((added > 0).then(|| self.connection.last_insert_rowid() as u64))
    }

    /// Oldest first.
    pub fn alerts_after(&self, seq: u64, profile: Option<&str>, limit: usize) -> Result<Vec<StoredAlert>> {
        let filter = if profile.is_some() { "profile = ?3" } else { "?3 IS NULL" };
        // An alert's JSON starts with its id, which spares parsing the rest.
        let sql = format!(
            "SELECT seq, profile, substr(json, 8, 32), json FROM alerts WHERE {filter} AND seq > ?1 ORDER BY seq LIMIT ?2"
        );
        self.all(&sql, (seq, limit, profile), |row| {
            Ok(StoredAlert { seq: row.get(0)?, profile: row.get(1)?, id: row.get(2)?, json: row.get(3)? })
        })
    }

    /// The cursor from which the last `count` alerts follow.
    pub fn cursor_before_last(&self, count: usize, profile: Option<&str>) -> Result<u64> {
        let filter = if profile.is_some() { "profile = ?2" } else { "?2 IS NULL" };
        self.number(
            &format!("SELECT seq FROM alerts WHERE {filter} ORDER BY seq DESC LIMIT 1 OFFSET ?1"),
            (count, profile),
        )
    }

    /// `None` if the item raised no alert for this profile, and `Some(None)` if a rule alone raised it.
    pub fn reading(&self, item: u64, profile: &str) -> Result<Option<Option<Reading>>> {
        self.one("SELECT reading FROM alerts WHERE item = ? AND profile = ?", (item, profile), |row| json(row, 0))
    }

    /// How many alerts a profile has had for items after the one numbered `item`.
    pub fn alert_count(&self, profile: &str, item: u64) -> Result<u64> {
        self.number(
            "SELECT count(*) FROM alerts INDEXED BY alerts_by_profile WHERE profile = ? AND item > ?",
            (profile, item),
        )
    }

    /// The item number and time of a profile's latest alerts, newest first.
    pub fn latest_alerts(&self, profile: &str, limit: usize) -> Result<Vec<(u64, Timestamp)>> {
        let sql = "SELECT item, raised FROM alerts WHERE profile = ? ORDER BY seq DESC LIMIT ?";
        self.all(sql, (profile, limit), |row| {
            Ok((row.get(0)?, Timestamp::from_millisecond(row.get(1)?).unwrap_or_default()))
        })
    }
}
