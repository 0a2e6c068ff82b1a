//! The inbox: pages of alerts with their read state and judgements. Alerts for near-duplicates are listed under the
//! original alert.
//!
//! In this file's public types and parameters, `story` means a thread (a running story), as it does in the HTTP API.

use std::collections::hash_map::Entry;

use anyhow::Result;
use foldhash::HashMap;
use jiff::Timestamp;
use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use super::alerts::{AlertFilter, BY_ITEM, since_profile_start};
use super::{Store, json, time};
use crate::account::UserId;
use crate::alert::Alert;

/// One call scans at most this many alerts, so that a page is fast however many alerts are stored.
const MAX_SCANNED_ALERTS: usize = 5000;
const MAX_COPIES_LISTED: usize = 20;
/// The count of a thread's alerts is capped at this.
pub const MAX_THREAD_ALERTS_COUNTED: u64 = 200;

const IS_READ: &str =
    "coalesce((SELECT read FROM marks WHERE alert = alerts.seq), seq <= (SELECT coalesce(max(through), 0)
    FROM caught_up WHERE caught_up.owner = alerts.owner AND caught_up.profile IN ('', alerts.profile)))";
const IS_RELEVANT: &str = "(SELECT verdict = 'relevant' FROM items CROSS JOIN judgements USING (id, source)
    WHERE items.seq = alerts.item AND judgements.profile = alerts.profile AND verdict != 'opened')";

#[derive(Clone, Copy, Default, PartialEq, Deserialize, ToSchema)]
#[serde(rename_all = "lowercase")]
pub enum Show {
    #[default]
    Unread,
    All,
    /// The alerts whose items were judged relevant.
    Liked,
}

#[derive(Clone, Copy, Default, PartialEq, Deserialize, ToSchema)]
#[serde(rename_all = "lowercase")]
pub enum Order {
    #[default]
    Newest,
    Best,
}

#[derive(Serialize, ToSchema)]
pub struct InboxEntry {
    /// The alert's number, which is used to mark it as read.
    pub number: u64,
    #[schema(value_type = String, format = DateTime)]
    pub raised: Timestamp,
    pub read: bool,
    /// Whether the alert's item was judged relevant. Null if it has not been judged.
    pub relevant: Option<bool>,
    pub alert: Alert,
    /// How many later alerts were for near-duplicates of this item.
    pub copy_count: u64,
    /// The first 20 of the alerts that `copy_count` counts.
    pub copies: Vec<Alert>,
    /// The number of the thread (running story) that the item belongs to.
    pub story: u64,
    /// How many alerts the profile has raised in that thread, counted up to 200.
    pub story_alerts: u64,
}

/// Which alerts an inbox page shows, and in what order.
#[derive(Clone, Copy)]
pub struct InboxView {
    pub show: Show,
    pub order: Order,
    /// Limits the page to one thread.
    pub story: Option<i64>,
}

#[derive(Serialize, ToSchema)]
pub struct InboxPage {
    pub entries: Vec<InboxEntry>,
    /// The cursor to send as `after` for the next page.
    pub next: String,
    pub more: bool,
}

/// A cache, for one page, of the number of alerts by thread and profile.
type ThreadSizes = HashMap<(u64, String), u64>;

/// Returns an SQL query for the first 1,000 items of the thread that the SQL parameter `parameter` identifies.
fn thread_items_sql(parameter: &str) -> String {
    format!("SELECT {parameter} AS member UNION ALL SELECT item FROM threads WHERE thread = {parameter} LIMIT 1000")
}

impl Store {
    /// Returns one page. `after` is 0 for the first page, or else the previous page's `next`, which is an alert number.
    pub fn inbox(&self, filter: &AlertFilter, view: InboxView, after: u64, limit: usize) -> Result<InboxPage> {
        let InboxView { show, order, story } = view;
        let is_wanted = format!("{} AND seq < ?3", filter.filter_current_profile());
        let (index, is_within) = match story {
            Some(_) => {
                // The alerts of the thread's latest items are enough to fill the scan, so any alert older than all of
                // them need not be read and sorted.
                let is_member = format!("item IN ({})", thread_items_sql("?4"));
                let oldest = format!(
                    "SELECT min(seq) FROM (SELECT seq FROM alerts INDEXED BY {BY_ITEM}
                    WHERE {is_wanted} AND {is_member} ORDER BY item DESC LIMIT {MAX_SCANNED_ALERTS})"
                );
                (format!("INDEXED BY {BY_ITEM}"), format!("{is_member} AND seq >= ({oldest})"))
            }
            None => (String::new(), "?4 IS NULL".into()),
        };
        let is_shown = match show {
            Show::Unread => format!("NOT {IS_READ}"),
            Show::All => "true".into(),
            Show::Liked => format!("{IS_RELEVANT} IS true"),
        };
        let (score, before) = match order {
            Order::Best => ("json ->> 'score'", i64::MAX as u64),
            Order::Newest => ("0", if after == 0 { i64::MAX as u64 } else { after }),
        };
        let sql = format!(
            "SELECT seq, {score}, original IS NULL AND {is_shown} FROM alerts {index} WHERE {is_wanted}
            AND {is_within} ORDER BY seq DESC LIMIT {MAX_SCANNED_ALERTS}"
        );
        let mut statement = self.connection.prepare_cached(&sql)?;
        let mut rows = statement.query((filter.owner, &filter.profile, before, story))?;
        // The score and number of each alert to show. Pages are in descending order of that pair.
        let mut found = Vec::new();
        let mut scanned = 0;
        let mut last_scanned = after;
        let mut cursor = None;
        while (order == Order::Best || found.len() <= limit)
            && let Some(row) = rows.next()?
        {
            let score: f64 = row.get(1)?;
            let number: u64 = row.get(0)?;
            let is_shown: bool = row.get(2)?;
            if is_shown {
                found.push((score, number));
            }
            if number == after && cursor.is_none() {
                cursor = Some((score, number));
            }
            scanned += 1;
            last_scanned = number;
        }
        found.retain(|ranked| cursor.is_none_or(|cursor| *ranked < cursor));
        found.sort_by(|a, b| b.0.total_cmp(&a.0));
        let is_full = found.len() > limit;
        let is_cut = order == Order::Newest && scanned == MAX_SCANNED_ALERTS;
        found.truncate(limit);
        let next = match found.last() {
            Some((_, number)) if is_full || !is_cut => number.to_string(),
            _ => last_scanned.to_string(),
        };
        let mut entries = Vec::with_capacity(found.len());
        let mut sizes = ThreadSizes::default();
        for (_, number) in found {
            entries.extend(self.entry_with_cache(number, &mut sizes)?);
        }
        Ok(InboxPage { entries, next, more: is_full || is_cut })
    }

    pub fn inbox_entry(&self, number: u64) -> Result<Option<InboxEntry>> {
        self.entry_with_cache(number, &mut ThreadSizes::default())
    }

    fn entry_with_cache(&self, number: u64, sizes: &mut ThreadSizes) -> Result<Option<InboxEntry>> {
        let sql = format!("SELECT raised, {IS_READ}, {IS_RELEVANT}, json, item, owner FROM alerts WHERE seq = ?");
        let found = self.query_one(&sql, [number], |row| {
            Ok((time(row, 0)?, row.get(1)?, row.get(2)?, json::<Alert>(row, 3)?, row.get(4)?, row.get(5)?))
        })?;
        let Some((raised, read, relevant, alert, item, owner)) = found else { return Ok(None) };
        let sql = format!("SELECT json FROM alerts WHERE original = ? ORDER BY seq LIMIT {MAX_COPIES_LISTED}");
        let copies = self.query_all(&sql, [number], |row| json(row, 0))?;
        let copy_count = self.query_u64("SELECT count(*) FROM alerts WHERE original = ?", [number])?;
        let story = self.thread_of(item)?;
        let story_alerts = match sizes.entry((story, alert.profile.clone())) {
            Entry::Occupied(known) => *known.get(),
            Entry::Vacant(place) => *place.insert(self.thread_size(story, &alert.profile, owner)?.max(1)),
        };
        Ok(Some(InboxEntry { number, raised, read, relevant, alert, copy_count, copies, story, story_alerts }))
    }

    fn thread_size(&self, story: u64, profile: &str, owner: UserId) -> Result<u64> {
        let sql = format!(
            "SELECT count(*) FROM (SELECT 1 FROM ({}) AS story CROSS JOIN alerts INDEXED BY {BY_ITEM}
                ON alerts.item = story.member AND profile = ?2 WHERE owner = ?3 AND original IS NULL AND {} LIMIT {MAX_THREAD_ALERTS_COUNTED})",
            thread_items_sql("?1"),
            since_profile_start("?2")
        );
        self.query_u64(&sql, (story, profile, owner))
    }

    /// Counts the unread alerts among a profile's latest `window` alerts. The count is capped at `max_count`.
    pub fn unread_count(&self, profile: &str, owner: UserId, window: usize, max_count: usize) -> Result<u64> {
        let sql = "SELECT max(through) FROM caught_up WHERE owner = ? AND profile IN ('', ?)";
        let caught_up = self.query_u64(sql, (owner, profile))?;
        let sql = format!(
            "SELECT count(*) FROM (SELECT 1 FROM (SELECT seq, original FROM alerts INDEXED BY alerts_by_profile
                WHERE profile = ?1 AND owner = ?2 AND {} ORDER BY seq DESC LIMIT ?3)
            LEFT JOIN marks ON alert = seq WHERE original IS NULL AND NOT coalesce(read, seq <= ?4) LIMIT ?5)",
            since_profile_start("?1")
        );
        self.query_u64(&sql, (profile, owner, window, caught_up, max_count))
    }

    /// Marks an alert as read or unread. Returns false if there is no such alert, or if it does not belong to `owner`.
    pub fn set_read(&self, number: i64, owner: Option<UserId>, read: bool) -> Result<bool> {
        let sql = "REPLACE INTO marks SELECT seq, ? FROM alerts WHERE seq = ? AND owner = coalesce(?, owner)";
        Ok(self.execute(sql, (read, number, owner))? > 0)
    }

    /// Marks as read every alert up to the one numbered `through`, of one profile or of all.
    pub fn mark_read_through(&self, owner: UserId, profile: Option<&str>, through: u64) -> Result<()> {
        let values = (owner, profile.unwrap_or_default(), through.min(self.last_alert()?));
        self.transaction(|| {
            let sql = "DELETE FROM marks WHERE alert <= ?3
                AND EXISTS (SELECT 1 FROM alerts WHERE seq = alert AND owner = ?1 AND ?2 IN ('', profile))";
            self.execute(sql, values)?;
            let sql = "INSERT INTO caught_up VALUES (?1, ?2, ?3) ON CONFLICT DO UPDATE SET through = max(through, ?3)";
            self.execute(sql, values).map(drop)
        })
    }

    /// Returns the time of each of a profile's latest alerts, newest first, and whether it was judged relevant (`None`
    /// if it was not judged).
    pub fn alert_history(&self, profile: &str, owner: UserId, limit: usize) -> Result<Vec<(Timestamp, Option<bool>)>> {
        let sql = "SELECT items.seq, verdict = 'relevant' FROM judgements CROSS JOIN items USING (id, source)
            WHERE profile = ? AND verdict != 'opened'";
        let judged = self.query_all(sql, [profile], |row| Ok((row.get(0)?, row.get(1)?)))?;
        let judged: HashMap<u64, bool> = judged.into_iter().collect();
        let sql = format!(
            "SELECT raised, item FROM alerts INDEXED BY alerts_by_profile WHERE profile = ?1 AND owner = ?2 AND {}
            ORDER BY seq DESC LIMIT ?3",
            since_profile_start("?1")
        );
        self.query_all(&sql, (profile, owner, limit), |row| Ok((time(row, 0)?, judged.get(&row.get(1)?).copied())))
    }
}
