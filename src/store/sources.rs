//! Tracks how often each source sends items, to detect a source that has gone quiet.
//!
//! Items that arrive close together count as one *visit*.

use std::time::Duration;

use anyhow::Result;
use jiff::Timestamp;

use super::{Store, time};

/// A source counts as regular once it has made this many visits.
const MIN_REGULAR_VISITS: u32 = 10;
/// A source's longest gap decays over this period, and a source that is silent for this long is forgotten.
const HISTORY_MILLISECONDS: i64 = 30 * 86_400_000;

/// A regular source that has stopped sending items.
#[derive(Clone, PartialEq)]
pub struct QuietSource {
    /// Empty for the items that have no source.
    pub source: String,
    pub since: Timestamp,
}

impl QuietSource {
    pub fn name(&self) -> String {
        if self.source.is_empty() {
            "(items with no source)".into()
        } else {
            tidings_match::text::shorten(&self.source, 100)
        }
    }
}

impl Store {
    /// Records an item's arrival. An item within a hundredth of `quiet_after` of a visit's start is part of that visit.
    pub fn record_source_arrival(&self, source: &str, time: Timestamp, quiet_after: Duration) -> Result<()> {
        let sql = "INSERT INTO sources VALUES (?1, 1, ?2, 0) ON CONFLICT DO UPDATE
            SET visits = visits + 1, last = ?2,
                longest = max(?2 - last, CAST(longest * (1 - (?2 - last) / CAST(?4 AS REAL)) AS INTEGER))
            WHERE ?2 > last + ?3";
        let visit_milliseconds = quiet_after.as_secs_f64() * 10.0;
        self.execute(sql, (source, time.as_millisecond(), visit_milliseconds, HISTORY_MILLISECONDS)).map(drop)
    }

    /// Returns the regular sources that have been silent for longer than both `quiet_after` and twice their longest
    /// recent gap.
    pub fn quiet_sources(&self, now: Timestamp, quiet_after: Duration) -> Result<Vec<QuietSource>> {
        let sql = "SELECT source, last FROM sources WHERE visits >= ? AND ? - last > max(?, 2 * longest)
            ORDER BY last DESC LIMIT 1000";
        self.query_all(sql, (MIN_REGULAR_VISITS, now.as_millisecond(), quiet_after.as_secs_f64() * 1000.0), |row| {
            Ok(QuietSource { source: row.get(0)?, since: time(row, 1)? })
        })
    }

    pub fn delete_old_sources(&self, now: Timestamp) -> Result<()> {
        self.execute("DELETE FROM sources WHERE last < ?", [now.as_millisecond() - HISTORY_MILLISECONDS]).map(drop)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_source_is_quiet_relative_to_its_own_gaps() {
        let folder = tempfile::tempdir().unwrap();
        let store = Store::open(folder.path(), Default::default()).unwrap();
        let six_hours = Duration::from_secs(21_600);
        let minute = |minute: i64| Timestamp::from_second(1_800_000_000 + 60 * minute).unwrap();
        for (source, visits, gap) in [("wire", 20, 10), ("daily", 20, 1440), ("dump", 500, 0), ("rare", 3, 10)] {
            for visit in 1 - visits..=0 {
                store.record_source_arrival(source, minute(visit * gap), six_hours).unwrap();
            }
        }
        let quiet = |hours: i64| {
            let mut found: Vec<_> =
                store.quiet_sources(minute(60 * hours), six_hours).unwrap().iter().map(QuietSource::name).collect();
            found.sort();
            found.join(" ")
        };
        assert_eq!([5, 7, 47, 49].map(quiet), ["", "wire", "wire", "daily wire"]);
        store.delete_old_sources(minute(31 * 1440)).unwrap();
        assert_eq!(quiet(31 * 24), "");
    }
}
