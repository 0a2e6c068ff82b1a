//! Applying the rows and alerts that a cluster keeps on NATS to this node's store.

use std::collections::BTreeMap;

use anyhow::{Context, Result};
use jiff::Timestamp;
use serde_json::{Map, Value};

use super::journal::REPLICATED_TABLES;
use super::{AlertMetadata, RowChange, Store};
use crate::alert::Alert;

/// The tables whose row ids appear in messages or are shown to users, and so must never be reused.
const UNIQUE_ID_TABLES: [&str; 7] = ["users", "tokens", "destinations", "feeds", "deliveries", "alerts", "journal"];
/// How many alert numbers a new coordinator skips. This is more than the previous coordinator can have shown to users
/// without publishing them on NATS.
const ALERT_NUMBER_GAP: u64 = 1_000_000;

impl Store {
    /// Returns whether the store has an account, or a row in any other replicated table.
    pub fn has_user_data(&self) -> Result<bool> {
        let has_rows = |table: &str| self.query_u64(&format!("SELECT 1 FROM {table}"), []).map(|one| one > 0);
        let tables = REPLICATED_TABLES.iter().filter(|table| table.name != "users").map(|table| has_rows(table.name));
        Ok(self.has_accounts()? || tables.collect::<Result<Vec<_>>>()?.contains(&true))
    }

    /// Prepares for a rebuild from NATS. Deletes the replicated rows, the state derived from them, and the alerts
    /// numbered above `published`, which never reached NATS.
    pub fn clear_for_replica(&self, published: u64) -> Result<()> {
        self.stop_journal()?;
        let tables = REPLICATED_TABLES.iter().map(|table| table.name).filter(|name| *name != "users");
        for table in tables.chain(["models", "journal", "profile_faults"]) {
            self.execute(&format!("DELETE FROM {table}"), [])?;
        }
        self.execute("DELETE FROM users WHERE id != 0", [])?;
        self.execute("DELETE FROM alerts WHERE seq > ?", [published]).map(drop)
    }

    /// Returns the highest row id assigned in each table whose ids must never be reused.
    pub fn last_row_ids(&self) -> Result<BTreeMap<String, u64>> {
        UNIQUE_ID_TABLES.into_iter().map(|table| Ok((table.into(), self.last_row_id(table)?))).collect()
    }

    /// Advances each table's row id counter past any id that another node can have assigned. `last` is that node's
    /// [`Self::last_row_ids`].
    pub fn advance_row_ids(&self, last: &BTreeMap<String, u64>) -> Result<()> {
        for table in UNIQUE_ID_TABLES {
            let theirs = last.get(table).copied().unwrap_or(0);
            let next = theirs.max(self.last_row_id(table)?) + if table == "alerts" { ALERT_NUMBER_GAP } else { 0 };
            self.execute("DELETE FROM sqlite_sequence WHERE name = ?", [table])?;
            self.execute("INSERT INTO sqlite_sequence VALUES (?, ?)", (table, next))?;
        }
        Ok(())
    }

    /// Returns the local number of the item that an alert, given as JSON, refers to. If the item is not stored here, a
    /// placeholder is built from the alert and stored.
    fn item_for_alert(&self, alert: &str, time: Timestamp) -> Result<u64> {
        let alert: Alert = serde_json::from_str(alert)?;
        if let Some(number) = self.item_number(&alert.item, alert.source.as_deref().unwrap_or_default())? {
            return Ok(number);
        }
        let item = alert.placeholder_item().map_err(anyhow::Error::msg)?;
        let added = self.add_item(&item, &item.to_json(), time)?;
        added.or(self.item_number(item.id(), &item.source().unwrap_or_default())?).context("the item is gone")
    }

    /// Stores another node's alert under the number that it has on that node, unless it is already stored.
    pub fn import_alert(&self, json: &str, metadata: &AlertMetadata) -> Result<()> {
        let item = self.item_for_alert(json, metadata.raised)?;
        let sql = "INSERT OR IGNORE INTO alerts (seq, item, profile, owner, raised, reading, original, json)
            VALUES (?1, ?2, ?7 ->> 'profile', ?3, ?4, ?5, (SELECT seq FROM alerts WHERE seq = ?6), ?7)";
        let raised = metadata.raised.as_millisecond();
        let normalized_score = metadata.normalized_score.as_ref().map(serde_json::to_string).transpose()?;
        if self
            .execute(sql, (metadata.number, item, metadata.owner, raised, normalized_score, metadata.original, json))?
            > 0
        {
            self.increment_alert_count(&serde_json::from_str::<Alert>(json)?.profile, metadata.owner)?;
        }
        for (table, first) in [("copies", metadata.original), ("threads", metadata.thread)] {
            if let Some(first) = first {
                let sql = format!("INSERT OR IGNORE INTO {table} SELECT ?, item FROM alerts WHERE seq = ?");
                self.execute(&sql, (item, first))?;
            }
        }
        Ok(())
    }

    /// Replaces the writer's item numbers in `row` with this node's. Returns false if the row must be dropped, because
    /// the alert that it refers to is not stored here.
    fn translate_item_numbers(&self, change: &RowChange, row: &mut Map<String, Value>, published: u64) -> Result<bool> {
        let original = Value::Object(row.clone());
        let time = |value: &Value| Timestamp::from_millisecond(value.as_i64().unwrap_or(0));
        let mut set = |column: &str, value: Value| {
            row.insert(column.into(), value);
        };
        match change.table.as_str() {
            "profiles" => {
                set("born", original["born_at"].as_i64().map_or(Ok(0), |time| self.last_item_at(time))?.into())
            }
            "judgements" => {
                set("seq", Value::Null);
                set("arrival", self.item_number(change.key_text(1), change.key_text(2))?.unwrap_or(0).into());
            }
            "held" => set(
                "item",
                self.item_for_alert(original["json"].as_str().unwrap_or_default(), time(&original["time"])?)?.into(),
            ),
            "deliveries" | "notices" => {
                let number = original["alert"].as_u64().unwrap_or(0);
                let alert = &original["its_alert"];
                if let Some(json) = alert["json"].as_str().filter(|_| number <= published) {
                    let normalized_score = serde_json::from_str(alert["reading"].as_str().unwrap_or("null"))?;
                    let owner = serde_json::from_value(alert["owner"].clone())?;
                    let raised = time(&alert["raised"])?;
                    self.import_alert(
                        json,
                        &AlertMetadata {
                            number,
                            owner,
                            raised,
                            normalized_score,
                            original: alert["original"].as_u64(),
                            thread: None,
                        },
                    )?;
                }
                // An alert that never reached NATS will be raised again and queue its deliveries again, so its rows can
                // be dropped.
                let item = self.query_u64("SELECT item FROM alerts WHERE seq = ?", [number])?;
                set("item", item.into());
                set("story", self.story_of(item)?.into());
                return Ok(item > 0);
            }
            _ => {}
        }
        Ok(true)
    }

    /// Applies another node's change. That node's alerts up to the number `published` are known to have reached NATS.
    pub fn apply_change(&self, change: &RowChange, published: u64) -> Result<()> {
        let table = change.table()?;
        if matches!(table.name, "profiles" | "judgements") {
            self.drop_model(change.key_text(0))?;
        }
        if table.name == "profiles" {
            self.clear_fault(change.key_text(0))?;
        }
        let Some(mut row) = change.row.clone() else {
            if table.name == "profiles" {
                self.start_new_alert_history(change.key_text(0))?;
            }
            let parts: Vec<_> =
                table.key.iter().enumerate().map(|(at, part)| format!("{part} = ?1 ->> {at}")).collect();
            let sql = format!("DELETE FROM {} WHERE {}", table.name, parts.join(" AND "));
            return self.execute(&sql, [serde_json::to_string(&change.key)?]).map(drop);
        };
        if !self.translate_item_numbers(change, &mut row, published)? {
            return self.journal_deletion(change);
        }
        let columns = self.columns(table.name)?.into_iter().map(|(column, _)| column);
        let columns: Vec<_> = columns.filter(|column| row.contains_key(column)).collect();
        let values: Vec<_> = columns.iter().map(|column| format!("?1 ->> '{column}'")).collect();
        let sql = format!("REPLACE INTO {} ({}) VALUES ({})", table.name, columns.join(", "), values.join(", "));
        self.execute(&sql, [serde_json::to_string(&row)?]).map(drop)
    }
}
