//! Change capture on a cluster's coordinator.
//!
//! Triggers record each change to a replicated table in the `journal` table. They run in the transaction that makes the
//! change, whichever process makes it. The daemon publishes the journal on NATS, and `replica` applies it on other
//! nodes.

use anyhow::{Context, Result};
use serde::{Deserialize, Serialize};
use serde_json::{Map, Value};

use super::{Store, json};

const ROW_TOO_LARGE: &str =
    "it is too large for a NATS message, and so for the cluster; raise the server's max_payload";

/// A stream or bucket on NATS that holds the latest version of each row of a group of tables.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum ReplicatedLog {
    Profiles,
    Accounts,
    Judgements,
    /// The state that only the coordinator uses, such as feeds, destinations, read marks and queued deliveries.
    Coordinator,
}

impl ReplicatedLog {
    pub const ALL: [Self; 4] = [Self::Profiles, Self::Accounts, Self::Judgements, Self::Coordinator];
}

/// A replicated table.
pub(super) struct Table {
    pub name: &'static str,
    /// The columns, or SQL expressions, that identify a row on every node.
    pub key: &'static [&'static str],
    log: ReplicatedLog,
}

const fn table(log: ReplicatedLog, name: &'static str, key: &'static [&'static str]) -> Table {
    Table { name, key, log }
}

pub(super) const REPLICATED_TABLES: [Table; 16] = [
    table(ReplicatedLog::Accounts, "users", &["id"]),
    table(ReplicatedLog::Accounts, "tokens", &["id"]),
    table(ReplicatedLog::Accounts, "atom_keys", &["profile"]),
    table(ReplicatedLog::Profiles, "lists", &["name"]),
    table(ReplicatedLog::Profiles, "profiles", &["id"]),
    table(ReplicatedLog::Judgements, "judgements", &["profile", "id", "source"]),
    table(ReplicatedLog::Coordinator, "destinations", &["id"]),
    table(ReplicatedLog::Coordinator, "feeds", &["id"]),
    table(ReplicatedLog::Coordinator, "feed_entries", &["feed", "key"]),
    table(ReplicatedLog::Coordinator, "profile_starts", &["profile"]),
    table(ReplicatedLog::Coordinator, "marks", &["alert"]),
    table(ReplicatedLog::Coordinator, "caught_up", &["owner", "profile"]),
    table(ReplicatedLog::Coordinator, "deliveries", &["seq"]),
    table(ReplicatedLog::Coordinator, "notices", &["destination", "alert"]),
    table(ReplicatedLog::Coordinator, "held", &["profile", "json ->> 'id'"]),
    table(ReplicatedLog::Coordinator, "wordings", &["owner", "text"]),
];

/// The new state of one replicated row. If `row` is `None`, the row was deleted.
#[derive(Serialize, Deserialize)]
pub struct RowChange {
    pub table: String,
    pub key: Vec<Value>,
    pub row: Option<Map<String, Value>>,
}

impl RowChange {
    pub(super) fn table(&self) -> Result<&'static Table> {
        let known = REPLICATED_TABLES.iter().find(|table| table.name == self.table);
        known.with_context(|| format!("NATS holds rows of the table `{}`, from a newer version of Tidings", self.table))
    }

    pub fn log(&self) -> Result<ReplicatedLog> {
        Ok(self.table()?.log)
    }

    /// Returns one part of the key, or an empty string if that part is missing or is not text.
    pub fn key_text(&self, part: usize) -> &str {
        self.key.get(part).and_then(Value::as_str).unwrap_or_default()
    }
}

/// Returns a message for the user if a write failed because its row would not fit in a NATS message.
pub fn row_too_large(error: &anyhow::Error) -> Option<&'static str> {
    // `journal_limit` is the only trigger that raises an error, so the code identifies it.
    let failure = error.downcast_ref::<rusqlite::Error>()?.sqlite_error()?;
    (failure.extended_code == rusqlite::ffi::SQLITE_CONSTRAINT_TRIGGER).then_some(ROW_TOO_LARGE)
}

impl Store {
    /// Returns the name of each column, and whether its type is `TEXT`.
    pub(super) fn columns(&self, table: &str) -> Result<Vec<(String, bool)>> {
        self.query_all("SELECT name, type = 'TEXT' FROM pragma_table_info(?)", [table], |row| {
            Ok((row.get(0)?, row.get(1)?))
        })
    }

    /// Returns an SQL expression that renders the row called `alias` as a JSON object.
    ///
    /// Item numbers differ between nodes, so a profile also carries the time of its start item (the column `born`).
    /// An alert may expire from NATS before it is delivered, so a delivery or a pending notification carries its alert.
    fn row_json_sql(&self, table: &str, alias: &str) -> Result<String> {
        // Appending '' keeps text a string. SQLite would otherwise embed the output of a JSON function as JSON.
        let member = |(column, is_text): (String, bool)| {
            format!("'{column}', {alias}.{column}{}", if is_text { " || ''" } else { "" })
        };
        let mut members: Vec<_> = self.columns(table)?.into_iter().map(member).collect();
        match table {
            "profiles" => members.push(format!(
                "'born_at', (SELECT arrived FROM items WHERE seq <= {alias}.born ORDER BY seq DESC LIMIT 1)"
            )),
            "deliveries" | "notices" => members.push(format!(
                "'its_alert', json((SELECT {} FROM alerts AS own WHERE own.seq = {alias}.alert))",
                self.row_json_sql("alerts", "own")?
            )),
            _ => {}
        }
        Ok(format!("json_object({})", members.join(", ")))
    }

    /// Returns the SQL that journals the row called `alias`. The alias `OLD` journals a deletion.
    fn journal_insert_sql(&self, table: &Table, alias: &str) -> Result<String> {
        let key: Vec<_> = table.key.iter().map(|part| format!("{alias}.{part}")).collect();
        let value = if alias == "OLD" { "NULL".into() } else { self.row_json_sql(table.name, alias)? };
        Ok(format!(
            "INSERT INTO journal (name, key, value) SELECT '{}', json_array({}), {value}",
            table.name,
            key.join(", ")
        ))
    }

    /// Installs the journal's triggers. Afterwards, a write fails if its journal entry would exceed `max_bytes` bytes.
    pub fn start_journal(&self, max_bytes: usize) -> Result<()> {
        self.transaction(|| {
            self.stop_journal()?;
            let mut sql = format!(
                "CREATE TRIGGER journal_limit BEFORE INSERT ON journal
                 WHEN octet_length(NEW.key) + octet_length(NEW.value) > {max_bytes} BEGIN SELECT RAISE(ABORT, '{}'); END;",
                ROW_TOO_LARGE.replace('\'', "''")
            );
            for table in &REPLICATED_TABLES {
                for (event, alias) in [("INSERT", "NEW"), ("UPDATE", "NEW"), ("DELETE", "OLD")] {
                    let name = table.name;
                    let entry = self.journal_insert_sql(table, alias)?;
                    // An update that only postpones a delivery is not journaled. When a destination asks for a pause,
                    // its whole queue is postponed, and a new coordinator learns of the pause on its first attempt.
                    let is_retry = "WHEN NEW.attempts != OLD.attempts OR (NEW.due IS NULL) != (OLD.due IS NULL)";
                    let when = if (name, event) == ("deliveries", "UPDATE") { is_retry } else { "" };
                    sql += &format!(
                        "CREATE TRIGGER journal_{name}_{event} AFTER {event} ON {name} {when} BEGIN {entry}; END;"
                    );
                }
            }
            Ok(self.connection.execute_batch(&sql)?)
        })
    }

    pub(super) fn stop_journal(&self) -> Result<()> {
        let sql = "SELECT name FROM sqlite_schema WHERE type = 'trigger' AND name GLOB 'journal_*'";
        for name in self.query_all(sql, [], |row| row.get::<_, String>(0))? {
            self.connection.execute_batch(&format!("DROP TRIGGER {name}"))?;
        }
        Ok(())
    }

    /// Journals every row of every replicated table, as if it had just been written.
    pub fn journal_everything(&self) -> Result<()> {
        for table in &REPLICATED_TABLES {
            let order = if table.name == "judgements" { "ORDER BY seq" } else { "" };
            self.connection.execute_batch(&format!(
                "{} FROM {} AS it {order}",
                self.journal_insert_sql(table, "it")?,
                table.name
            ))?;
        }
        Ok(())
    }

    pub(super) fn journal_deletion(&self, change: &RowChange) -> Result<()> {
        let values = (&change.table, serde_json::to_string(&change.key)?);
        self.execute("INSERT INTO journal (name, key) VALUES (?, ?)", values).map(drop)
    }

    pub fn last_journal_entry(&self) -> Result<u64> {
        self.last_row_id("journal")
    }

    /// Returns the journal entries numbered above `after` and up to `through`, in order, keeping only the last for each
    /// row. Each is the entry's number and whether it is a deletion.
    ///
    /// A pending notification keeps its last write as well as its deletion, because the message that replaced it may
    /// not survive a crash.
    pub fn journal_entries(&self, after: u64, through: u64) -> Result<Vec<(u64, bool)>> {
        let sql = "SELECT max(seq), value IS NULL FROM journal WHERE seq > ? AND seq <= ?
            GROUP BY name, key, name = 'notices' AND value IS NULL ORDER BY 1";
        self.query_all(sql, [after, through], |row| Ok((row.get(0)?, row.get(1)?)))
    }

    pub fn journal_change(&self, entry: u64) -> Result<Option<RowChange>> {
        self.query_one("SELECT name, key, value FROM journal WHERE seq = ?", [entry], |row| {
            Ok(RowChange { table: row.get(0)?, key: json(row, 1)?, row: json(row, 2)? })
        })
    }

    /// Deletes the entries up to and including the one numbered `through`.
    pub fn trim_journal(&self, through: u64) -> Result<()> {
        self.execute("DELETE FROM journal WHERE seq <= ?", [through]).map(drop)
    }
}
