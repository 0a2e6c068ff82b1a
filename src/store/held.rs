//! Matches that wait for a scheduled profile's next run.

use anyhow::Result;
use jiff::Timestamp;
use tidings_learn::topic::NormalizedScore;

use super::alerts::since_profile_start;
use super::{Store, json, time};
use crate::alert::Alert;

/// A match, with the alert that it becomes if it is delivered.
pub struct HeldMatch {
    pub item: u64,
    pub alert: Alert,
    pub normalized_score: Option<NormalizedScore>,
}

impl Store {
    /// Holds a match, and keeps only the profile's `best` matches by `rank`, preferring the newest on a tie. An item
    /// that has already alerted the profile is not held again.
    ///
    /// Every row stores the time of the first match since the last run, so that evicting that match does not postpone
    /// the run.
    pub fn hold_match(&self, held: &HeldMatch, rank: f32, now: Timestamp, best: u32) -> Result<()> {
        let HeldMatch { item, alert, normalized_score } = held;
        let profile = &alert.profile;
        let sql = format!(
            "REPLACE INTO held SELECT ?1, ?2, ?3, coalesce((SELECT min(time) FROM held WHERE profile = ?1), ?4), ?5, ?6
            WHERE NOT EXISTS (SELECT 1 FROM alerts WHERE item = ?2 AND profile = ?1 AND {})",
            since_profile_start("?1")
        );
        let normalized_score = normalized_score.as_ref().map(serde_json::to_string).transpose()?;
        let json = serde_json::to_string(alert)?;
        self.execute(&sql, (profile, item, rank, now.as_millisecond(), normalized_score, json))?;
        let sql = "DELETE FROM held WHERE rowid IN
            (SELECT rowid FROM held WHERE profile = ? ORDER BY merit DESC, item DESC LIMIT -1 OFFSET ?)";
        self.execute(sql, (profile, best)).map(drop)
    }

    /// Returns each profile that has held matches, with the time of its first match since its last run.
    pub fn profiles_with_held_matches(&self) -> Result<Vec<(String, Timestamp)>> {
        self.query_all("SELECT profile, min(time) FROM held GROUP BY profile", [], |row| {
            Ok((row.get(0)?, time(row, 1)?))
        })
    }

    /// Removes a profile's held matches and returns them, best first.
    pub fn take_held_matches(&self, profile: &str) -> Result<Vec<HeldMatch>> {
        let sql = "SELECT item, json, reading FROM held WHERE profile = ? ORDER BY merit DESC, item DESC";
        let read = |row: &rusqlite::Row| {
            Ok(HeldMatch { item: row.get(0)?, alert: json(row, 1)?, normalized_score: json(row, 2)? })
        };
        let held = self.query_all(sql, [profile], read)?;
        self.execute("DELETE FROM held WHERE profile = ?", [profile])?;
        Ok(held)
    }
}
