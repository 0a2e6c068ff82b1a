//! Matches that wait for their profile's next run.

use anyhow::Result;
use jiff::Timestamp;
use tidings_learn::topic::Reading;

use super::alerts::since_start;
use super::{Store, json, time};
use crate::alert::Alert;

/// An alert that has yet to be stored as one.
pub struct Pending {
    pub item: u64,
    pub alert: Alert,
    pub reading: Option<Reading>,
}

impl Store {
    /// Keeps the profile's `best` by merit, the newest of equals. An item that it has delivered is not held again.
    /// Every row takes the time of the first since the last run, so that pushing that one out does not put the run off.
    pub fn hold(&self, pending: &Pending, merit: f32, now: Timestamp, best: u32) -> Result<()> {
        let (Pending { item, alert, reading }, profile) = (pending, &pending.alert.profile);
        let sql = format!(
            "REPLACE INTO held SELECT ?1, ?2, ?3, coalesce((SELECT min(time) FROM held WHERE profile = ?1), ?4), ?5, ?6
            WHERE NOT EXISTS (SELECT 1 FROM alerts WHERE item = ?2 AND profile = ?1 AND {})",
            since_start("?1")
        );
        let (reading, json) = (reading.as_ref().map(serde_json::to_string).transpose()?, serde_json::to_string(alert)?);
        self.execute(&sql, (profile, item, merit, now.as_millisecond(), reading, json))?;
        let sql = "DELETE FROM held WHERE rowid IN
            (SELECT rowid FROM held WHERE profile = ? ORDER BY merit DESC, item DESC LIMIT -1 OFFSET ?)";
        self.execute(sql, (profile, best)).map(drop)
    }

    /// Each profile that holds any, and since when.
    pub fn holding_profiles(&self) -> Result<Vec<(String, Timestamp)>> {
        self.all("SELECT profile, min(time) FROM held GROUP BY profile", [], |row| Ok((row.get(0)?, time(row, 1)?)))
    }

    /// Empties a profile's hold, and gives what was in it, best first.
    pub fn release(&self, profile: &str) -> Result<Vec<Pending>> {
        let sql = "SELECT item, json, reading FROM held WHERE profile = ? ORDER BY merit DESC, item DESC";
        let read =
            |row: &rusqlite::Row| Ok(Pending { item: row.get(0)?, alert: json(row, 1)?, reading: json(row, 2)? });
        let held = self.all(sql, [profile], read)?;
        self.execute("DELETE FROM held WHERE profile = ?", [profile])?;
        Ok(held)
    }
}
