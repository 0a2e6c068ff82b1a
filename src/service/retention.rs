//! Removing old items, to keep the data folder within the settings `retention` and `retention_megabytes`.

use std::sync::Arc;
use std::time::{Duration, Instant};

use anyhow::{Context, Result};
use jiff::Timestamp;
use tracing::{error, info, warn};

use super::database::Database;
use super::publish_cursor;
use super::search::Search;
use crate::settings::Settings;
use crate::store::Store;

const MIN_INTERVAL: Duration = Duration::from_secs(1);
const MAX_INTERVAL: Duration = Duration::from_secs(60);

#[derive(Clone, Copy)]
pub struct RetentionLimits {
    age: Option<Duration>,
    bytes: Option<u64>,
}

impl RetentionLimits {
    /// Returns `None` if everything is kept.
    pub fn of(settings: &Settings) -> Option<Self> {
        let age = settings.retention;
        let bytes = settings.retention_megabytes.map(|size| u64::from(size.get()) << 20);
        (age.is_some() || bytes.is_some()).then_some(Self { age, bytes })
    }
}

/// Turns on incremental vacuum, which returns freed pages to the file system. Doing so rewrites the database once.
pub fn enable_shrinking(store: &Store) -> Result<()> {
    if !store.has_incremental_vacuum()? {
        info!("writing the database again, once, so that it can give space back");
        store
            .enable_incremental_vacuum()
            .context("cannot write the database again, which takes as much space as it has")?;
    }
    Ok(())
}

pub struct Retention {
    pub limits: RetentionLimits,
    pub database: Database,
    pub search: Arc<Search>,
    /// With NATS, an item is kept until its alerts have been published.
    pub has_nats: bool,
}

impl Retention {
    pub async fn run(self) -> Result<()> {
        let interval = self.limits.age.map_or(MAX_INTERVAL, |age| age.clamp(MIN_INTERVAL, MAX_INTERVAL));
        let start_time = Timestamp::now();
        let start = Instant::now();
        let mut was_too_large = false;
        loop {
            // The monotonic clock caps the time, so that a system clock that jumps ahead cannot remove every item.
            let now = Timestamp::now().min(start_time + start.elapsed());
            match self.prune(now).await {
                Ok(is_too_large) => {
                    if is_too_large && !was_too_large {
                        warn!(
                            "the data is over `retention_megabytes`, and what is left is judged, undelivered or recent"
                        );
                    }
                    was_too_large = is_too_large;
                }
                Err(error) => error!("cannot remove old items, and will keep trying: {error:#}"),
            }
            tokio::time::sleep(interval).await;
        }
    }

    /// Works in small transactions, so that matching goes on. Returns whether the data is still over the size limit.
    async fn prune(&self, now: Timestamp) -> Result<bool> {
        let age_cutoff = self.limits.age.and_then(|age| now.checked_sub(age).ok()).unwrap_or(Timestamp::MIN);
        let has_nats = self.has_nats;
        let mut after = 0;
        let mut removed_count = 0;
        let is_too_large = loop {
            let size = self.search.with_indexer(|indexer, store| Ok(indexer.bytes()? + store.bytes_in_use()?)).await?;
            let is_too_large = self.limits.bytes.is_some_and(|limit| size > limit);
            let cutoff = if is_too_large { Timestamp::MAX } else { age_cutoff };
            let step = self.database.transaction(move |store| {
                let last_published = publish_cursor::load(store)?.filter(|_| has_nats).unwrap_or(i64::MAX as u64);
                let step = store.prune(after, cutoff, last_published)?;
                store.incremental_vacuum()?;
                Ok(step)
            });
            let Some((removed, last)) = step.await? else { break is_too_large };
            after = last;
            removed_count += removed.len();
            if !removed.is_empty() {
                self.search.with_indexer(move |indexer, _| indexer.remove_items(removed)).await?;
            }
        };
        if removed_count > 0 {
            self.database.write(|store| store.truncate_wal()).await?;
            self.search.with_indexer(|indexer, _| indexer.truncate_wal()).await?;
            info!(items = removed_count, "removed old items, with their alerts");
        }
        Ok(is_too_large)
    }
}
