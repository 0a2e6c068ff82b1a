//! Background checks for a stuck writer thread, a jump of the system clock, and a source that has gone quiet.

use std::sync::Arc;
use std::time::{Duration, Instant};

use anyhow::Result;
use jiff::{SignedDuration, Timestamp};
use tokio::time::{sleep, timeout};
use tracing::{error, info, warn};

use super::database::Database;
use super::feeds::Feeds;
use super::outages::Outages;
use super::signals::Signals;
use super::writer::WriterHandle;

/// The writer thread counts as stuck if it does not answer for this long.
const WRITER_TIMEOUT: Duration = Duration::from_secs(60);
const WRITER_CHECK_INTERVAL: Duration = Duration::from_secs(5);
/// The name of the outage that a stuck writer thread causes.
const MATCHING: &str = "match items";

const CLOCK_CHECK_INTERVAL: Duration = Duration::from_secs(1);
const MIN_CLOCK_JUMP: SignedDuration = SignedDuration::from_secs(10);
/// Nothing may be due further ahead than this after a start, because the clock may have been set back meanwhile.
const MAX_DUE_AHEAD: Duration = Duration::from_secs(86_400);

/// Reports an outage while the writer thread does not answer, as when the disk hangs.
pub async fn watch_writer(writer: WriterHandle, outages: Outages) -> Result<()> {
    loop {
        let mut ping = std::pin::pin!(writer.ping());
        while timeout(WRITER_TIMEOUT, &mut ping).await.is_err() {
            outages.report_local(MATCHING, "the matching thread does not answer");
        }
        outages.clear(MATCHING);
        sleep(WRITER_CHECK_INTERVAL).await;
    }
}

/// Brings stored due times forward at the start and after each jump of the system clock. Otherwise a clock that was set
/// back would hold up deliveries, messages and feeds until it had caught up.
pub async fn watch_clock(database: Database, signals: Signals, feeds: Arc<Feeds>) -> Result<()> {
    let mut last_time = Timestamp::now();
    let mut last_instant = Instant::now();
    let mut pending_limit = Some(MAX_DUE_AHEAD);
    loop {
        let time = Timestamp::now();
        let instant = Instant::now();
        let jump = time.duration_since(last_time + (instant - last_instant));
        last_time = time;
        last_instant = instant;
        if jump.abs() > MIN_CLOCK_JUMP {
            warn!(seconds = jump.as_secs(), "the clock has jumped");
            pending_limit = Some(if jump.is_negative() { Duration::ZERO } else { MAX_DUE_AHEAD });
        }
        if let Some(limit) = pending_limit {
            match database.write(move |store| store.clamp_future_times(Timestamp::now(), limit)).await {
                Ok(()) => {
                    pending_limit = None;
                    signals.deliveries.notify();
                    signals.notifications.notify();
                }
                Err(error) => error!("cannot reset what is due: {error:#}"),
            }
            feeds.reschedule();
        }
        sleep(CLOCK_CHECK_INTERVAL).await;
    }
}

/// Logs each regular source when it goes quiet, and again when it recovers.
pub async fn watch_sources(database: Database, quiet_after: Duration) -> Result<()> {
    let interval = (quiet_after / 4).clamp(Duration::from_millis(250), Duration::from_secs(60));
    let mut known = Vec::new();
    loop {
        sleep(interval).await;
        let find_quiet = async {
            database.write(|store| store.delete_old_sources(Timestamp::now())).await?;
            database.read(move |store| store.quiet_sources(Timestamp::now(), quiet_after)).await
        };
        let quiet = match find_quiet.await {
            Ok(quiet) => quiet,
            Err(error) => {
                error!("cannot look for quiet sources: {error:#}");
                continue;
            }
        };
        for new in quiet.iter().filter(|source| !known.contains(*source)) {
            warn!(source = ?new.name(), since = %new.since, "a source has gone quiet");
        }
        for old in known.iter().filter(|source| !quiet.contains(source)) {
            info!(source = ?old.name(), "a source no longer counts as quiet");
        }
        known = quiet;
    }
}
