//! Everything that outlives the process, in one SQLite file. The schema is `migrations/`.

mod alerts;
mod backup;
mod clock;
mod deliveries;
mod destinations;
mod faults;
mod feeds;
mod file;
mod held;
mod inbox;
mod items;
mod journal;
mod learning;
mod membership;
mod profiles;
mod replica;
mod retention;
mod sources;
mod users;
mod wordings;

use std::cell::Cell;
use std::fs::File;

use anyhow::Result;
use jiff::Timestamp;
use rusqlite::{Connection, OptionalExtension, Params, Row, Transaction, TransactionBehavior};
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

pub use alerts::{AlertFacts, NewAlert, StoredAlert, Whose};
pub use backup::{back_up, check_backup, restore};
pub use deliveries::{Delivery, Stop};
pub use destinations::{Destination, Gathered, Notice};
pub use faults::{ProfileFault, Reject};
pub use feeds::{Feed, FeedPlan};
pub use file::{Durability, is_damage, outage, with_remedy};
pub use held::Pending;
pub use inbox::{InboxEntry, InboxPage, Order, STORY_COUNTED, Show, View};
pub use items::StoredItem;
pub use journal::{Change, Ledger, too_large};
pub use learning::StoredJudgement;
pub use membership::{Membership, REREAD, SETTLED};
pub use profiles::StoredProfile;
pub use sources::Quiet;
pub use users::{SESSION, Token};

/// How far a stream has been read.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Position {
    /// The stream's name and, for one that Tidings made, an `@` and what tells it from an earlier one of that name.
    pub epoch: String,
    pub sequence: u64,
    /// When the stream took that message, in nanoseconds. With a `sequence` of 0, the time to start from.
    #[serde(default)]
    pub time: Option<i64>,
}

impl Position {
    pub fn new(epoch: impl Into<String>, sequence: u64) -> Self {
        Self { epoch: epoch.into(), sequence, time: None }
    }

    /// Takes an epoch, or a stream's bare name to mean any of its epochs.
    pub fn is_in(&self, epoch: &str) -> bool {
        self.epoch.strip_prefix(epoch).is_some_and(|rest| rest.is_empty() || rest.starts_with('@'))
    }
}

pub struct Store {
    connection: Connection,
    /// Why the file could not be written, if that has happened since it was last asked.
    outage: Cell<Option<&'static str>>,
    _lock: Option<File>,
}

impl Store {
    /// Keeps all of what `work` writes, or none of it. Within another, it is just part of that one.
    pub fn transaction<T, E: From<rusqlite::Error>>(&self, work: impl FnOnce() -> Result<T, E>) -> Result<T, E> {
        if !self.connection.is_autocommit() {
            return work();
        }
        let transaction = self.watched(Transaction::new_unchecked(&self.connection, TransactionBehavior::Immediate))?;
        let result = work()?;
        self.watched(transaction.commit())?;
        Ok(result)
    }

    /// All that `work` reads is of one moment.
    pub fn snapshot<T>(&self, work: impl FnOnce() -> Result<T>) -> Result<T> {
        let _reading = self.connection.unchecked_transaction()?;
        work()
    }

    fn execute(&self, sql: &str, params: impl Params) -> Result<usize> {
        Ok(self.watched(self.connection.prepare_cached(sql)?.execute(params))?)
    }

    fn one<T>(
        &self,
        sql: &str,
        params: impl Params,
        read: impl FnOnce(&Row) -> rusqlite::Result<T>,
    ) -> Result<Option<T>> {
        Ok(self.connection.prepare_cached(sql)?.query_row(params, read).optional()?)
    }

    fn all<T>(&self, sql: &str, params: impl Params, read: impl FnMut(&Row) -> rusqlite::Result<T>) -> Result<Vec<T>> {
        Ok(self.connection.prepare_cached(sql)?.query_map(params, read)?.collect::<Result<_, _>>()?)
    }

    fn number(&self, sql: &str, params: impl Params) -> Result<u64> {
        Ok(self.one(sql, params, |row| row.get::<_, Option<u64>>(0))?.flatten().unwrap_or(0))
    }

    pub fn position(&self, name: &str) -> Result<Option<Position>> {
        // A backup also reads a database of format 4, which has no `time`.
        self.one("SELECT * FROM positions WHERE name = ?", [name], |row| {
            Ok(Position { epoch: row.get("epoch")?, sequence: row.get("sequence")?, time: row.get("time").ok() })
        })
    }

    pub fn forget_position(&self, name: &str) -> Result<()> {
        self.execute("DELETE FROM positions WHERE name = ?", [name]).map(drop)
    }

    /// The highest number that a table has ever given a row.
    fn last_number(&self, table: &str) -> Result<u64> {
        self.number("SELECT seq FROM sqlite_sequence WHERE name = ?", [table])
    }

    pub fn set_position(&self, name: &str, position: &Position) -> Result<()> {
        self.execute(
            "REPLACE INTO positions VALUES (?, ?, ?, ?)",
            (name, &position.epoch, position.sequence, position.time),
        )
        .map(drop)
    }
}

/// A column that holds milliseconds since 1970.
fn time(row: &Row, column: usize) -> rusqlite::Result<Timestamp> {
    Ok(Timestamp::from_millisecond(row.get(column)?).unwrap_or_default())
}

/// A column that holds JSON. NULL is read as `null`.
fn json<T: DeserializeOwned>(row: &Row, column: usize) -> rusqlite::Result<T> {
    let text = row.get_ref(column)?.as_str_or_null()?.unwrap_or("null");
    serde_json::from_str(text)
        .map_err(|error| rusqlite::Error::FromSqlConversionFailure(column, rusqlite::types::Type::Text, error.into()))
}
