//! Correcting stored times after the system clock has been set back.

use std::time::Duration;

use anyhow::Result;
use jiff::Timestamp;

use super::Store;

impl Store {
    /// Resets to `now` every time of a past event that is later than `now`, and every due time that is more than
    /// `horizon` after `now`.
    pub fn clamp_future_times(&self, now: Timestamp, horizon: Duration) -> Result<()> {
        let times = [now.as_millisecond(), now.saturating_add(horizon)?.as_millisecond()];
        self.transaction(|| {
            for sql in [
                "UPDATE deliveries SET due = min(due, ?1), queued = min(queued, ?1) WHERE queued > ?1 OR due > ?2",
                "UPDATE feeds SET due = ?1 WHERE due > ?2",
                "UPDATE destinations SET busy_until = ?1 WHERE busy_until > ?2",
            ] {
                self.execute(sql, times)?;
            }
            for (table, column) in [("notices", "queued"), ("held", "time"), ("sources", "last")] {
                self.execute(&format!("UPDATE {table} SET {column} = ?1 WHERE {column} > ?1"), [times[0]])?;
            }
            Ok(())
        })
    }
}
