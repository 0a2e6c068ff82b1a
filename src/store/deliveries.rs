use anyhow::Result;
use jiff::Timestamp;
use rusqlite::Row;

use super::{Store, json, time};
use crate::account::UserId;
use crate::delivery::channel::Message;
use crate::engine::Audience;

const COLUMNS: &str =
    "SELECT deliveries.seq, destination, trusted, attempts, queued, error, json ->> 'profile', json ->> 'id', json, message, deliveries.owner
    FROM deliveries CROSS JOIN alerts ON alerts.seq = alert";

/// A condition that takes a user as `?1`, or NULL for everyone, worded so that an index serves it.
fn is_theirs(owner: Option<UserId>) -> &'static str {
    if owner.is_some() { "deliveries.owner = ?1" } else { "?1 IS NULL" }
}

/// One alert on its way to a webhook, or one message on its way to a person.
pub struct Delivery {
    pub seq: u64,
    pub destination: String,
    pub trusted: bool,
    pub attempts: u32,
    pub queued: Timestamp,
    pub error: Option<String>,
    pub profile: String,
    pub alert_id: String,
    /// For a message, its first.
    pub alert: String,
    pub message: Option<Message>,
    pub owner: UserId,
}

/// A destination that has refused a delivery for good, and gets nothing until one is retried.
pub struct Stop {
    /// The dead letter that stopped it.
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
    pub fn queue_delivery(&self, alert: u64, destination: &str, by: Audience, now: Timestamp) -> Result<()> {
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

    /// Each destination that has something waiting, and when its first delivery is due.
    pub fn waiting_destinations(&self) -> Result<Vec<(String, Timestamp)>> {
        // Hops from one destination to the next in the index, so that a long queue costs no more than a short one.
        let sql = "SELECT destination, due FROM deliveries WHERE due IS NOT NULL AND destination > ? ORDER BY destination, due LIMIT 1";
        let mut found: Vec<(String, Timestamp)> = Vec::new();
        let read = |row: &Row| Ok((row.get(0)?, time(row, 1)?));
        while let Some(next) = self.one(sql, [found.last().map_or("", |(destination, _)| destination)], read)? {
            found.push(next);
        }
        Ok(found)
    }

    pub fn due_deliveries(&self, destination: &str, now: Timestamp, limit: usize) -> Result<Vec<Delivery>> {
        let sql = format!("{COLUMNS} WHERE destination = ? AND due <= ? ORDER BY due, deliveries.seq LIMIT ?");
        self.all(&sql, (destination, now.as_millisecond(), limit), delivery)
    }

    pub fn finish_delivery(&self, seq: u64) -> Result<()> {
        self.execute("DELETE FROM deliveries WHERE seq = ?", [seq]).map(drop)
    }

    /// With no `due`, the delivery becomes a dead letter.
    pub fn fail_delivery(&self, seq: u64, error: &str, due: Option<Timestamp>) -> Result<()> {
        let sql = "UPDATE deliveries SET attempts = attempts + 1, error = ?, due = ? WHERE seq = ?";
        self.execute(sql, (error, due.map(Timestamp::as_millisecond), seq)).map(drop)
    }

    /// Sends nothing that is waiting for `destination` before `until`.
    pub fn hold_deliveries(&self, destination: &str, until: Timestamp) -> Result<()> {
        self.execute(
            "UPDATE deliveries SET due = ?2 WHERE destination = ?1 AND due < ?2",
            (destination, until.as_millisecond()),
        )
        .map(drop)
    }

    /// Makes dead letters of what has waited for `destination` since before `queued`, and counts them.
    pub fn expire_deliveries(&self, destination: &str, queued: Timestamp, error: &str) -> Result<usize> {
        let sql = "UPDATE deliveries SET due = NULL, error = coalesce(error, ?) WHERE destination = ? AND due IS NOT NULL AND queued < ?";
        self.execute(sql, (error, destination, queued.as_millisecond()))
    }

    pub fn deliveries(&self, owner: Option<UserId>, dead: bool, after: u64, limit: usize) -> Result<Vec<Delivery>> {
        let (state, index) = if dead { ("IS NULL", "deliveries_dead") } else { ("IS NOT NULL", "deliveries_owed") };
        let sql = format!(
            "{COLUMNS} WHERE deliveries.seq IN (SELECT seq FROM deliveries INDEXED BY {index}{}
            WHERE {} AND due {state} AND seq > ?2 ORDER BY seq LIMIT ?3) ORDER BY deliveries.seq",
            if owner.is_some() { "_by_owner" } else { "" },
            is_theirs(owner)
        );
        self.all(&sql, (owner, after, limit), delivery)
    }

    /// Those that have failed, and are being tried again.
    pub fn failing_deliveries(&self, owner: Option<UserId>, limit: usize) -> Result<Vec<Delivery>> {
        let sql = format!(
            "{COLUMNS} WHERE deliveries.seq IN (SELECT seq FROM deliveries INDEXED BY deliveries_failing
            WHERE {} AND due IS NOT NULL AND error IS NOT NULL LIMIT ?2) ORDER BY deliveries.seq",
            is_theirs(owner)
        );
        self.all(&sql, (owner, limit), delivery)
    }

    /// How many are waiting, and how many are dead letters.
    pub fn delivery_counts(&self) -> Result<(u64, u64)> {
        let count = |state: &str| self.number(&format!("SELECT count(*) FROM deliveries WHERE due {state}"), []);
        Ok((count("IS NOT NULL")?, count("IS NULL")?))
    }

    pub fn has_failing_delivery(&self, owner: Option<UserId>) -> Result<bool> {
        Ok(!self.failing_deliveries(owner, 1)?.is_empty() || !self.deliveries(owner, true, 0, 1)?.is_empty())
    }

    /// Queues one dead letter afresh, or all of them, and counts them.
    pub fn retry_dead_letters(&self, owner: Option<UserId>, seq: Option<i64>, now: Timestamp) -> Result<usize> {
        let sql = format!(
            "UPDATE deliveries SET due = ?2, queued = ?2, attempts = 0 WHERE due IS NULL AND {} AND {}",
            is_theirs(owner),
            if seq.is_some() { "seq = ?3" } else { "?3 IS NULL" }
        );
        self.execute(&sql, (owner, now.as_millisecond(), seq))
    }

    /// Makes one waiting delivery due now, and after it the rest that wait for its destination. Says whether there is one.
    pub fn hasten_delivery(&self, owner: Option<UserId>, seq: i64, now: Timestamp) -> Result<bool> {
        let sql = format!(
            "UPDATE deliveries SET due = min(due, ?2 - (seq = ?3)) WHERE due IS NOT NULL AND destination =
            (SELECT destination FROM deliveries WHERE {} AND seq = ?3 AND due IS NOT NULL)",
            is_theirs(owner)
        );
        Ok(self.execute(&sql, (owner, now.as_millisecond(), seq))? > 0)
    }

    /// The destinations of one delivery, or of all dead letters.
    pub fn destinations_of(&self, owner: Option<UserId>, seq: Option<i64>) -> Result<Vec<String>> {
        let which = if seq.is_some() { "seq = ?2" } else { "?2 IS NULL AND due IS NULL" };
        let sql = format!("SELECT DISTINCT destination FROM deliveries WHERE {} AND {which}", is_theirs(owner));
        self.all(&sql, (owner, seq), |row| row.get(0))
    }

    /// Makes a dead letter of a delivery, which then stops its destination.
    pub fn stop_destination(&self, seq: u64, error: &str) -> Result<()> {
        let sql = "UPDATE deliveries SET attempts = attempts + 1, error = ?, due = NULL, stops = 1 WHERE seq = ?";
        self.execute(sql, (error, seq)).map(drop)
    }

    pub fn resume_destination(&self, destination: &str) -> Result<()> {
        self.execute("UPDATE deliveries SET stops = 0 WHERE stops AND destination = ?", [destination]).map(drop)
    }

    /// Why nothing is sent to a destination, if it is stopped.
    pub fn stop_reason(&self, destination: &str) -> Result<Option<String>> {
        self.one("SELECT error FROM deliveries WHERE stops AND destination = ?", [destination], |row| row.get(0))
    }

    /// Those stopped by one owner's deliveries, or by anyone's.
    pub fn stops(&self, owner: Option<UserId>) -> Result<Vec<Stop>> {
        let sql = "SELECT min(seq), destination, error FROM deliveries INDEXED BY deliveries_stopping
            WHERE stops AND owner = coalesce(?, owner) GROUP BY destination LIMIT 1000";
        self.all(sql, [owner], |row| Ok(Stop { delivery: row.get(0)?, destination: row.get(1)?, reason: row.get(2)? }))
    }

    /// When the delivery that has waited longest was queued.
    pub fn oldest_waiting(&self) -> Result<Option<Timestamp>> {
        self.one(
            "SELECT queued FROM deliveries INDEXED BY deliveries_owed WHERE due IS NOT NULL ORDER BY seq",
            [],
            |row| time(row, 0),
        )
    }

    pub fn drop_dead_letter(&self, owner: Option<UserId>, seq: i64) -> Result<usize> {
        let sql = format!("DELETE FROM deliveries WHERE {} AND due IS NULL AND seq = ?2", is_theirs(owner));
        self.execute(&sql, (owner, seq))
    }
}
