//! How a cluster's first shard learns what to put on NATS: triggers note each change to the tables that matter,
//! in the transaction that makes it, whichever process that is.

use anyhow::{Context, Result};
use serde::{Deserialize, Serialize};
use serde_json::{Map, Value};

use super::{Store, json};

const TOO_LARGE: &str = "it is too large for a NATS message, and so for the cluster; raise the server's max_payload";

/// Where on NATS a table's rows are kept, the latest version of each.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Ledger {
    Profiles,
    Accounts,
    Judgements,
    /// Feeds, destinations, what is read, and what is waiting to go out.
    Desk,
}

impl Ledger {
    pub const ALL: [Self; 4] = [Self::Profiles, Self::Accounts, Self::Judgements, Self::Desk];
}

pub(super) struct Table {
    pub name: &'static str,
    pub key: &'static [&'static str],
    ledger: Ledger,
}

const fn table(ledger: Ledger, name: &'static str, key: &'static [&'static str]) -> Table {
    Table { name, key, ledger }
}

pub(super) const TABLES: [Table; 16] = [
    table(Ledger::Accounts, "users", &["id"]),
    table(Ledger::Accounts, "tokens", &["id"]),
    table(Ledger::Accounts, "atom_keys", &["profile"]),
    table(Ledger::Profiles, "lists", &["name"]),
    table(Ledger::Profiles, "profiles", &["id"]),
    table(Ledger::Judgements, "judgements", &["profile", "id", "source"]),
    table(Ledger::Desk, "destinations", &["id"]),
    table(Ledger::Desk, "feeds", &["id"]),
    table(Ledger::Desk, "feed_entries", &["feed", "key"]),
    table(Ledger::Desk, "profile_starts", &["profile"]),
    table(Ledger::Desk, "marks", &["alert"]),
    table(Ledger::Desk, "caught_up", &["owner", "profile"]),
    table(Ledger::Desk, "deliveries", &["seq"]),
    table(Ledger::Desk, "notices", &["destination", "alert"]),
    table(Ledger::Desk, "held", &["profile", "json ->> 'id'"]),
    table(Ledger::Desk, "wordings", &["owner", "text"]),
];

/// A row as it now stands, or with no `row` its deletion.
#[derive(Serialize, Deserialize)]
pub struct Change {
    pub table: String,
    pub key: Vec<Value>,
    pub row: Option<Map<String, Value>>,
}

impl Change {
    pub(super) fn table(&self) -> Result<&'static Table> {
        let known = TABLES.iter().find(|table| table.name == self.table);
        known.with_context(|| format!("NATS holds rows of the table `{}`, from a newer version of Tidings", self.table))
    }

    pub fn ledger(&self) -> Result<Ledger> {
        Ok(self.table()?.ledger)
    }

    /// A part of the key that is text.
    pub fn name(&self, part: usize) -> &str {
        self.key.get(part).and_then(Value::as_str).unwrap_or_default()
    }
}

/// Why a write was refused, if that was for its size.
pub fn too_large(error: &anyhow::Error) -> Option<&'static str> {
    error.downcast_ref::<rusqlite::Error>().filter(|error| error.to_string() == TOO_LARGE).map(|_| TOO_LARGE)
}

impl Store {
    /// Each column, and whether it is of text.
    pub(super) fn columns(&self, table: &str) -> Result<Vec<(String, bool)>> {
        self.all("SELECT name, type = 'TEXT' FROM pragma_table_info(?)", [table], |row| Ok((row.get(0)?, row.get(1)?)))
    }

    /// SQL for the row called `alias` as a JSON object. Items' numbers differ from node to node, and an alert may
    /// be gone from NATS before its delivery is, so each row brings what it needs of those.
    fn as_object(&self, table: &str, alias: &str) -> Result<String> {
        // Text that a JSON function made would otherwise go in as JSON.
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
                self.as_object("alerts", "own")?
            )),
            _ => {}
        }
        Ok(format!("json_object({})", members.join(", ")))
    }

    fn entry_of(&self, table: &Table, alias: &str) -> Result<String> {
        let key: Vec<_> = table.key.iter().map(|part| format!("{alias}.{part}")).collect();
        let value = if alias == "OLD" { "NULL".into() } else { self.as_object(table.name, alias)? };
        Ok(format!(
            "INSERT INTO journal (name, key, value) SELECT '{}', json_array({}), {value}",
            table.name,
            key.join(", ")
        ))
    }

    /// From now on a write fails if its row would take over `room` bytes.
    pub fn start_journal(&self, room: usize) -> Result<()> {
        self.transaction(|| {
            self.stop_journal()?;
            let mut sql = format!(
                "CREATE TRIGGER journal_limit BEFORE INSERT ON journal
                 WHEN octet_length(NEW.key) + octet_length(NEW.value) > {room} BEGIN SELECT RAISE(ABORT, '{}'); END;",
                TOO_LARGE.replace('\'', "''")
            );
            for table in &TABLES {
                for (event, alias) in [("INSERT", "NEW"), ("UPDATE", "NEW"), ("DELETE", "OLD")] {
                    let (name, entry) = (table.name, self.entry_of(table, alias)?);
                    // A destination that asks for a pause moves its whole queue, which a new node can learn of by asking.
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
        for name in self.all(sql, [], |row| row.get::<_, String>(0))? {
            self.connection.execute_batch(&format!("DROP TRIGGER {name}"))?;
        }
        Ok(())
    }

    /// Notes every row, as if it had just been written.
    pub fn journal_everything(&self) -> Result<()> {
        for table in &TABLES {
            let order = if table.name == "judgements" { "ORDER BY seq" } else { "" };
            self.connection.execute_batch(&format!(
                "{} FROM {} AS it {order}",
                self.entry_of(table, "it")?,
                table.name
            ))?;
        }
        Ok(())
    }

    pub(super) fn journal_deletion(&self, change: &Change) -> Result<()> {
        let values = (&change.table, serde_json::to_string(&change.key)?);
        self.execute("INSERT INTO journal (name, key) VALUES (?, ?)", values).map(drop)
    }

    pub fn last_entry(&self) -> Result<u64> {
        self.last_number("journal")
    }

    /// In order: each row's last entry above `after` and up to `through`, with whether it is a deletion.
    /// A notice is written even if it is deleted too, since its message may not outlive a crash.
    pub fn entries(&self, after: u64, through: u64) -> Result<Vec<(u64, bool)>> {
        let sql = "SELECT max(seq), value IS NULL FROM journal WHERE seq > ? AND seq <= ?
            GROUP BY name, key, name = 'notices' AND value IS NULL ORDER BY 1";
        self.all(sql, [after, through], |row| Ok((row.get(0)?, row.get(1)?)))
    }

    pub fn change(&self, entry: u64) -> Result<Option<Change>> {
        self.one("SELECT name, key, value FROM journal WHERE seq = ?", [entry], |row| {
            Ok(Change { table: row.get(0)?, key: json(row, 1)?, row: json(row, 2)? })
        })
    }

    pub fn trim_journal(&self, through: u64) -> Result<()> {
        self.execute("DELETE FROM journal WHERE seq <= ?", [through]).map(drop)
    }
}
