//! The outbox for webhooks and messages.
//!
//! A delivery waits while it has a `due` time, and is deleted once it succeeds. A delivery with no `due` time is a dead
//! letter. Methods that take an `owner` cover every user when it is `None`.

use anyhow::Result;
use jiff::Timestamp;
use rusqlite::Row;

use super::{Store, json, time};
use crate::account::UserId;
use crate::delivery::channel::Message;
use crate::engine::Recipients;

const COLUMNS: &str =
    "SELECT deliveries.seq, destination, trusted, attempts, queued, error, json ->> 'profile', json ->> 'id', json, message, deliveries.owner
    FROM deliveries CROSS JOIN alerts ON alerts.seq = alert";

/// Returns an SQL condition whose parameter `?1` is a user, or NULL for all users. The two cases have different SQL so
/// that SQLite can use an index.
fn owner_condition(owner: Option<UserId>) -> &'static str {
    if owner.is_some() { "deliveries.owner = ?1" } else { "?1 IS NULL" }
}

/// One queued alert for a webhook, or one queued message for a person.
pub struct Delivery {
    pub seq: u64,
    pub destination: String,
    /// Whether the destination came from the operator's own files.
    pub trusted: bool,
    pub attempts: u32,
    pub queued: Timestamp,
    pub error: Option<String>,
    pub profile: String,
    pub alert_id: String,
    /// The alert as JSON. For a message, this is its first alert.
    pub alert: String,
    pub message: Option<Message>,
    pub owner: UserId,
}

/// A destination that has permanently refused a delivery. Nothing is sent to it until a delivery is retried.
pub struct DestinationStop {
    /// The number of the dead letter that stopped the destination.
    pub delivery: u64,
    pub destination: String,
    pub reason: String,
}

fn delivery(row: &Row) -> rusqlite::Result<Delivery> {
    Ok(Delivery {
        seq: row.get(0)?,
        destination: row.get(1)?,
        trusted: row.get(2)?,
        attempts: row.get(3)?,
        queued: time(row, 4)?,
        error: row.get(5)?,
        profile: row.get(6)?,
        alert_id: row.get(7)?,
        alert: row.get(8)?,
        message: json(row, 9)?,
        owner: row.get(10)?,
    })
}

impl Store {
    pub fn queue_delivery(&self, alert: u64, destination: &str, by: Recipients, now: Timestamp) -> Result<()> {
        let sql =
            "INSERT INTO deliveries (alert, destination, trusted, queued, due, owner) VALUES (?, ?, ?, ?4, ?4, ?)";
        self.execute(sql, (alert, destination, by.trusted, now.as_millisecond(), by.owner)).map(drop)
    }

    pub fn queue_message(&self, alert: u64, to: &super::Destination, message: &Message, now: Timestamp) -> Result<()> {
        let sql = "INSERT INTO deliveries (alert, destination, trusted, queued, due, owner, message)
            VALUES (?, ?, ?, ?4, ?4, ?, ?)";
        self.execute(
            sql,
            (alert, &to.address, to.trusted, now.as_millisecond(), to.owner, serde_json::to_string(message)?),
        )
        .map(drop)
    }

    /// Returns each destination that has waiting deliveries, with the time when the first is due.
    pub fn waiting_destinations(&self) -> Result<Vec<(String, Timestamp)>> {
        // Each query seeks to the next destination in the index, so a long queue costs no more than a short one.
        let sql = "SELECT destination, due FROM deliveries WHERE due IS NOT NULL AND destination > ? ORDER BY destination, due LIMIT 1";
        let mut found: Vec<(String, Timestamp)> = Vec::new();
        let read = |row: &Row| Ok((row.get(0)?, time(row, 1)?));
        while let Some(next) = self.query_one(sql, [found.last().map_or("", |(destination, _)| destination)], read)? {
            found.push(next);
        }
        Ok(found)
    }

    pub fn due_deliveries(&self, destination: &str, now: Timestamp, limit: usize) -> Result<Vec<Delivery>> {
        let sql = format!("{COLUMNS} WHERE destination = ? AND due <= ? ORDER BY due, deliveries.seq LIMIT ?");
        self.query_all(&sql, (destination, now.as_millisecond(), limit), delivery)
    }

    pub fn finish_delivery(&self, seq: u64) -> Result<()> {
        self.execute("DELETE FROM deliveries WHERE seq = ?", [seq]).map(drop)
    }

    /// Records a failed attempt, and retries at `due`. If `due` is `None`, the delivery becomes a dead letter.
    pub fn fail_delivery(&self, seq: u64, error: &str, due: Option<Timestamp>) -> Result<()> {
        let sql = "UPDATE deliveries SET attempts = attempts + 1, error = ?, due = ? WHERE seq = ?";
        self.execute(sql, (error, due.map(Timestamp::as_millisecond), seq)).map(drop)
    }

    /// Postpones the waiting deliveries for `destination`, so that none is due before `until`.
    pub fn postpone_deliveries(&self, destination: &str, until: Timestamp) -> Result<()> {
        self.execute(
            "UPDATE deliveries SET due = ?2 WHERE destination = ?1 AND due < ?2",
            (destination, until.as_millisecond()),
        )
        .map(drop)
    }

    /// Turns the deliveries for `destination` that were queued before `queued` into dead letters. Returns how many.
    pub fn expire_deliveries(&self, destination: &str, queued: Timestamp, error: &str) -> Result<usize> {
        let sql = "UPDATE deliveries SET due = NULL, error = coalesce(error, ?) WHERE destination = ? AND due IS NOT NULL AND queued < ?";
        self.execute(sql, (error, destination, queued.as_millisecond()))
    }

    /// Returns a page of the dead letters if `dead`, or else of the waiting deliveries, numbered above `after`.
    pub fn deliveries(&self, owner: Option<UserId>, dead: bool, after: u64, limit: usize) -> Result<Vec<Delivery>> {
        let (state, index) = if dead { ("IS NULL", "deliveries_dead") } else { ("IS NOT NULL", "deliveries_owed") };
        let sql = format!(
            "{COLUMNS} WHERE deliveries.seq IN (SELECT seq FROM deliveries INDEXED BY {index}{}
            WHERE {} AND due {state} AND seq > ?2 ORDER BY seq LIMIT ?3) ORDER BY deliveries.seq",
            if owner.is_some() { "_by_owner" } else { "" },
            owner_condition(owner)
        );
        self.query_all(&sql, (owner, after, limit), delivery)
    }

    /// Returns the deliveries that have failed and will be retried.
    pub fn failing_deliveries(&self, owner: Option<UserId>, limit: usize) -> Result<Vec<Delivery>> {
        let sql = format!(
            "{COLUMNS} WHERE deliveries.seq IN (SELECT seq FROM deliveries INDEXED BY deliveries_failing
            WHERE {} AND due IS NOT NULL AND error IS NOT NULL LIMIT ?2) ORDER BY deliveries.seq",
            owner_condition(owner)
        );
        self.query_all(&sql, (owner, limit), delivery)
    }

    /// Returns the number of waiting deliveries, and the number of dead letters.
    pub fn delivery_counts(&self) -> Result<(u64, u64)> {
        let count = |state: &str| self.query_u64(&format!("SELECT count(*) FROM deliveries WHERE due {state}"), []);
        Ok((count("IS NOT NULL")?, count("IS NULL")?))
    }

    pub fn has_failing_delivery(&self, owner: Option<UserId>) -> Result<bool> {
        Ok(!self.failing_deliveries(owner, 1)?.is_empty() || !self.deliveries(owner, true, 0, 1)?.is_empty())
    }

    /// Requeues the dead letter numbered `seq`, or all dead letters if `seq` is `None`. Returns how many.
    pub fn retry_dead_letters(&self, owner: Option<UserId>, seq: Option<i64>, now: Timestamp) -> Result<usize> {
        let sql = format!(
            "UPDATE deliveries SET due = ?2, queued = ?2, attempts = 0 WHERE due IS NULL AND {} AND {}",
            owner_condition(owner),
            if seq.is_some() { "seq = ?3" } else { "?3 IS NULL" }
        );
        self.execute(&sql, (owner, now.as_millisecond(), seq))
    }

    /// Makes every waiting delivery for one destination due now, with the delivery numbered `seq` ahead of those that
    /// were not due yet. Returns false if no such delivery is waiting.
    pub fn retry_delivery_now(&self, owner: Option<UserId>, seq: i64, now: Timestamp) -> Result<bool> {
        let sql = format!(
            "UPDATE deliveries SET due = min(due, ?2 - (seq = ?3)) WHERE due IS NOT NULL AND destination =
            (SELECT destination FROM deliveries WHERE {} AND seq = ?3 AND due IS NOT NULL)",
            owner_condition(owner)
        );
        Ok(self.execute(&sql, (owner, now.as_millisecond(), seq))? > 0)
    }

    /// Returns the destination of the delivery numbered `seq`, or those of all dead letters if `seq` is `None`.
    pub fn delivery_destinations(&self, owner: Option<UserId>, seq: Option<i64>) -> Result<Vec<String>> {
        let which = if seq.is_some() { "seq = ?2" } else { "?2 IS NULL AND due IS NULL" };
        let sql = format!("SELECT DISTINCT destination FROM deliveries WHERE {} AND {which}", owner_condition(owner));
        self.query_all(&sql, (owner, seq), |row| row.get(0))
    }

    /// Turns a delivery into a dead letter that stops its destination.
    pub fn stop_destination(&self, seq: u64, error: &str) -> Result<()> {
        let sql = "UPDATE deliveries SET attempts = attempts + 1, error = ?, due = NULL, stops = 1 WHERE seq = ?";
        self.execute(sql, (error, seq)).map(drop)
    }

    pub fn resume_destination(&self, destination: &str) -> Result<()> {
        self.execute("UPDATE deliveries SET stops = 0 WHERE stops AND destination = ?", [destination]).map(drop)
    }

    /// Returns the error that stopped a destination, or `None` if it is not stopped.
    pub fn stop_reason(&self, destination: &str) -> Result<Option<String>> {
        self.query_one("SELECT error FROM deliveries WHERE stops AND destination = ?", [destination], |row| row.get(0))
    }

    /// Returns up to 1,000 destinations that `owner`'s deliveries have stopped.
    pub fn stopped_destinations(&self, owner: Option<UserId>) -> Result<Vec<DestinationStop>> {
        let sql = "SELECT min(seq), destination, error FROM deliveries INDEXED BY deliveries_stopping
            WHERE stops AND owner = coalesce(?, owner) GROUP BY destination LIMIT 1000";
        self.query_all(sql, [owner], |row| {
            Ok(DestinationStop { delivery: row.get(0)?, destination: row.get(1)?, reason: row.get(2)? })
        })
    }

    /// Returns when the first of the waiting deliveries was queued.
    pub fn oldest_waiting_delivery(&self) -> Result<Option<Timestamp>> {
        self.query_one(
            "SELECT queued FROM deliveries INDEXED BY deliveries_owed WHERE due IS NOT NULL ORDER BY seq",
            [],
            |row| time(row, 0),
        )
    }

    pub fn drop_dead_letter(&self, owner: Option<UserId>, seq: i64) -> Result<usize> {
        let sql = format!("DELETE FROM deliveries WHERE {} AND due IS NULL AND seq = ?2", owner_condition(owner));
        self.execute(&sql, (owner, seq))
    }
}
