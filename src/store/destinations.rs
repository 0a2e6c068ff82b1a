//! The destinations at which users receive messages, and the notifications pending for each.
//!
//! A pending notification is a row of `notices`. When a message is due, a destination's pending notifications become
//! one delivery. The table `told` remembers which stories each destination has recently been sent.

use anyhow::Result;
use jiff::Timestamp;
use rusqlite::Row;
use serde_json::to_string;
use tidings_learn::stats::STORY_LIFETIME;

use super::{Store, json, time};
use crate::account::UserId;
use crate::alert::Alert;
use crate::schedule::{DestinationPlan, RateLimiter};

const COLUMNS: &str = "SELECT id, owner, address, trusted, plan, busy_until FROM destinations";

/// An address at which a user receives messages, with its schedule.
#[derive(Clone)]
pub struct Destination {
    pub id: i64,
    pub owner: UserId,
    /// The address may contain a secret token.
    pub address: String,
    /// Whether the destination came from the operator's own files.
    pub trusted: bool,
    pub plan: DestinationPlan,
    pub pace: RateLimiter,
}

/// An alert that waits to be included in a destination's next message.
#[derive(Clone, Copy)]
pub struct PendingNotification {
    pub alert: u64,
    pub item: u64,
    pub story: u64,
    pub score: f32,
}

/// The pending notifications for one story at one destination.
pub struct PendingStory {
    /// The alerts for the story's earliest pending item, best first, each with its number.
    pub alerts: Vec<(u64, Alert)>,
    /// When the story's first pending notification was queued.
    pub time: Timestamp,
    /// How many of the story's items have pending notifications.
    pub items: usize,
    /// Whether the story is in the same thread as the one before it in the list.
    pub continues_thread: bool,
}

fn destination(row: &Row) -> rusqlite::Result<Destination> {
    Ok(Destination {
        id: row.get(0)?,
        owner: row.get(1)?,
        address: row.get(2)?,
        trusted: row.get(3)?,
        plan: json(row, 4)?,
        pace: RateLimiter(time(row, 5)?),
    })
}

impl Store {
    /// Returns `None` if the owner already has this destination.
    pub fn add_destination(
        &self,
        owner: UserId,
        address: &str,
        trusted: bool,
        plan: &DestinationPlan,
    ) -> Result<Option<Destination>> {
        let sql = "INSERT OR IGNORE INTO destinations (owner, address, trusted, plan) VALUES (?, ?, ?, ?)
            RETURNING id, owner, address, trusted, plan, busy_until";
        self.query_one(sql, (owner, address, trusted, to_string(plan)?), destination)
    }

    pub fn destination(&self, id: i64) -> Result<Option<Destination>> {
        self.query_one(&format!("{COLUMNS} WHERE id = ?"), [id], destination)
    }

    pub fn destination_by_address(&self, owner: UserId, address: &str) -> Result<Option<Destination>> {
        self.query_one(&format!("{COLUMNS} WHERE owner = ? AND address = ?"), (owner, address), destination)
    }

    /// Returns a user's destinations that select profiles in their own plan. The others receive alerts only from
    /// profiles that name them in `notify`.
    pub fn subscribing_destinations(&self, owner: UserId) -> Result<Vec<Destination>> {
        let sql =
            format!("{COLUMNS} INDEXED BY destinations_choosing WHERE owner = ? AND plan ->> 'profiles' IS NOT '[]'");
        self.query_all(&sql, [owner], destination)
    }

    /// Returns one user's destinations, or all of them if `owner` is `None`.
    pub fn destinations(&self, owner: Option<UserId>) -> Result<Vec<Destination>> {
        let filter = if owner.is_some() { "owner = ?" } else { "? IS NULL" };
        self.query_all(&format!("{COLUMNS} WHERE {filter} ORDER BY id"), [owner], destination)
    }

    /// Saves the plan and the pace. If the destination is paused, deletes its pending notifications and its queued
    /// messages, including dead letters.
    pub fn save_destination(&self, destination: &Destination) -> Result<()> {
        self.transaction(|| {
            self.execute(
                "UPDATE destinations SET plan = ?, busy_until = ? WHERE id = ?",
                (to_string(&destination.plan)?, destination.pace.0.as_millisecond(), destination.id),
            )?;
            if destination.plan.paused {
                self.delete_queued(destination)?;
            }
            Ok(())
        })
    }

    pub fn delete_destination(&self, destination: &Destination) -> Result<()> {
        self.transaction(|| {
            self.delete_queued(destination)?;
            self.execute("DELETE FROM told WHERE destination = ?", [destination.id])?;
            self.execute("DELETE FROM destinations WHERE id = ?", [destination.id]).map(drop)
        })
    }

    fn delete_queued(&self, destination: &Destination) -> Result<()> {
        self.execute("DELETE FROM notices WHERE destination = ?", [destination.id])?;
        let sql = "DELETE FROM deliveries WHERE message IS NOT NULL AND destination = ? AND trusted = ? AND owner = ?";
        self.execute(sql, (&destination.address, destination.trusted, destination.owner)).map(drop)
    }

    /// Adds a pending notification, unless the destination has already been sent the story.
    pub fn add_notification(&self, destination: i64, notification: PendingNotification, now: Timestamp) -> Result<()> {
        let sql = "INSERT OR IGNORE INTO notices SELECT ?1, ?2, ?3, ?4, ?5, ?6
            WHERE NOT EXISTS (SELECT 1 FROM told WHERE destination = ?1 AND story = ?4)";
        self.execute(
            sql,
            (
                destination,
                notification.alert,
                notification.item,
                notification.story,
                notification.score,
                now.as_millisecond(),
            ),
        )
        .map(drop)
    }

    /// Returns the id of each destination that has pending notifications, with the time when the oldest was queued.
    pub fn destinations_with_notifications(&self) -> Result<Vec<(i64, Timestamp)>> {
        let sql = "SELECT destination, queued FROM notices WHERE destination > ? ORDER BY destination, alert LIMIT 1";
        let mut found: Vec<(i64, Timestamp)> = Vec::new();
        let read = |row: &Row| Ok((row.get(0)?, time(row, 1)?));
        while let Some(next) = self.query_one(sql, [found.last().map_or(0, |(id, _)| *id)], read)? {
            found.push(next);
        }
        Ok(found)
    }

    pub fn oldest_notification(&self, destination: i64) -> Result<Option<Timestamp>> {
        self.query_one(
            "SELECT queued FROM notices WHERE destination = ? ORDER BY alert LIMIT 1",
            [destination],
            |row| time(row, 0),
        )
    }

    /// Counts the distinct stories among a destination's first `limit` pending notifications, or among all of them if
    /// that is `None`.
    pub fn count_pending_stories(&self, destination: i64, limit: Option<u32>) -> Result<usize> {
        let sql =
            "SELECT count(DISTINCT story) FROM (SELECT story FROM notices WHERE destination = ? LIMIT coalesce(?, -1))";
        Ok(self.query_u64(sql, (destination, limit))? as usize)
    }

    /// Returns a destination's best pending stories, ranked by score and then by number of alerts. The stories of one
    /// thread are placed directly after the best of them.
    pub fn pending_stories(&self, destination: i64, limit: usize) -> Result<Vec<PendingStory>> {
        let sql = "SELECT min(item), min(queued), count(DISTINCT item) FROM notices WHERE destination = ?
            GROUP BY story ORDER BY max(score) DESC, count(*) DESC, story DESC LIMIT ?";
        let stories =
            self.query_all(sql, (destination, limit), |row| Ok((row.get::<_, u64>(0)?, time(row, 1)?, row.get(2)?)))?;
        let threads = stories.iter().map(|(item, ..)| self.thread_of(*item)).collect::<Result<Vec<_>>>()?;
        let thread_start = |at: usize| threads.iter().position(|thread| *thread == threads[at]);
        let mut order: Vec<_> = (0..stories.len()).collect();
        order.sort_by_key(|at| thread_start(*at));
        let sql = "SELECT seq, json FROM alerts CROSS JOIN notices ON destination = ? AND alert = seq
            WHERE alerts.item = ? ORDER BY score DESC, seq";
        let pending_story = |at: usize| {
            let (item, time, items) = stories[at];
            let alerts = self.query_all(sql, (destination, item), |row| Ok((row.get(0)?, json(row, 1)?)))?;
            Ok(PendingStory { alerts, time, items, continues_thread: thread_start(at) != Some(at) })
        };
        order.into_iter().map(pending_story).collect()
    }

    /// Records every pending story as sent to the destination, and deletes the pending notifications.
    pub fn mark_notifications_sent(&self, destination: i64, now: Timestamp) -> Result<()> {
        let cutoff = (now - STORY_LIFETIME).as_millisecond();
        self.execute("DELETE FROM told WHERE destination = ? AND time < ?", (destination, cutoff))?;
        let sql = "INSERT OR IGNORE INTO told SELECT destination, story, ? FROM notices WHERE destination = ?";
        self.execute(sql, (now.as_millisecond(), destination))?;
        self.execute("DELETE FROM notices WHERE destination = ?", [destination]).map(drop)
    }
}
