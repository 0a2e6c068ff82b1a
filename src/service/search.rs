//! Keeping the search index up to date, and running queries over stored items. Neither runs on the writer thread.

use std::path::PathBuf;
use std::sync::{Arc, Mutex, PoisonError};
use std::time::{Duration, Instant};

use anyhow::Result;
use prometheus_client::metrics::gauge::Gauge;
use tracing::{error, warn};

use super::RequestError;
use super::database::Database;
use super::workers::Workers;
use super::writer::{Writer, WriterHandle};
use crate::account::UserId;
use crate::search::index::Indexer;
use crate::search::query::{InvalidQuery, SearchConfig, Searcher, Selection};
use crate::settings::Settings;
use crate::store::{Store, is_corruption};

const INDEX_INTERVAL: Duration = Duration::from_secs(1);
const INDEX_RETRY_INTERVAL: Duration = Duration::from_secs(30);
/// While items are coming in, the indexer sleeps this many times as long as it works, to leave the CPU to matching.
const REST_FACTOR: u32 = 3;
/// A query first brings the index up to date. It gives up on that while the index lags by more items than this.
const MAX_LAG_TO_CATCH_UP: u64 = 50_000;
/// A query waits at least this long for a free thread, even if `search_timeout` is shorter.
const MIN_THREAD_WAIT: Duration = Duration::from_secs(1);

pub struct Search {
    data_folder: PathBuf,
    indexer: Mutex<Indexer>,
    workers: Workers,
    defaults: SearchConfig,
    timeout: Duration,
    database: Database,
    writer: WriterHandle,
}

impl Search {
    pub fn new(settings: &Settings, indexer: Indexer, database: Database, writer: WriterHandle) -> Result<Self> {
        Ok(Self {
            data_folder: settings.data.clone(),
            indexer: Mutex::new(indexer),
            workers: Workers::new("search")?,
            defaults: settings.search_config(|warning| warn!("{warning}"))?,
            timeout: settings.search_timeout,
            database,
            writer,
        })
    }

    pub async fn keep_indexing(self: Arc<Self>, lag: Gauge) -> Result<()> {
        let language = self.defaults.language;
        loop {
            let lag = lag.clone();
            let round = self.with_indexer(move |indexer, store| {
                let start = Instant::now();
                let last_item = store.last_item()?;
                let is_done = indexer.advance(store, language)?;
                lag.set(indexer.lag(store)? as i64);
                let are_items_coming = store.last_item()? > last_item;
                let rest = if are_items_coming { start.elapsed() * REST_FACTOR } else { Duration::ZERO };
                Ok(if is_done { rest.max(INDEX_INTERVAL) } else { rest })
            });
            let rest = round.await.unwrap_or_else(|error| {
                error!("cannot index items, and will keep trying: {error:#}");
                INDEX_RETRY_INTERVAL
            });
            tokio::time::sleep(rest).await;
        }
    }

    pub async fn with_indexer<T: Send + 'static>(
        self: &Arc<Self>,
        work: impl FnOnce(&mut Indexer, &Store) -> Result<T> + Send + 'static,
    ) -> Result<T> {
        let search = self.clone();
        self.database.read(move |store| search.lock_indexer(store, |indexer| work(indexer, store))).await
    }

    /// If `work` fails because the index is damaged, the index is emptied so that it is built again.
    fn lock_indexer<T>(&self, store: &Store, work: impl FnOnce(&mut Indexer) -> Result<T>) -> Result<T> {
        let mut indexer = self.indexer.lock().unwrap_or_else(PoisonError::into_inner);
        let outcome = work(&mut indexer);
        if outcome.as_ref().is_err_and(is_corruption) {
            warn!("the search index may be damaged, and is being made anew");
            indexer.reset(&self.data_folder, store)?;
        }
        outcome
    }

    /// Runs a query on a worker thread. The caller must have checked that `user` may see `selection`'s profile.
    pub async fn query<T: Send + 'static>(
        self: &Arc<Self>,
        user: UserId,
        selection: Selection,
        work: impl FnOnce(&mut Searcher, &Selection) -> Result<T> + Send + 'static,
    ) -> Result<T, RequestError> {
        let thread = self.workers.reserve(user, self.timeout.max(MIN_THREAD_WAIT)).await?;
        let profile = selection.profile.clone();
        let copy_from_engine = move |writer: &mut Writer| {
            let trial = profile.map(|id| writer.inspect().trial_of_stored(&id)).transpose()?;
            Ok::<_, RequestError>((writer.engine().lists().clone(), trial))
        };
        let (lists, trial) = self.writer.call(copy_from_engine).await?;
        let language = match trial.as_ref().map_or(&selection.language, |trial| &trial.profile.language) {
            Some(name) => name.parse().map_err(RequestError::invalid)?,
            None => self.defaults.language,
        };
        let config = SearchConfig { language, lists, user, ..self.defaults.clone() };
        let search = self.clone();
        let outcome = thread.run(move |cancelled| {
            search.with_searcher(config, |searcher| {
                searcher.target_profile = trial;
                searcher.cancelled = cancelled;
                work(searcher, &selection)
            })
        });
        outcome.await?.map_err(|error| match error.downcast::<InvalidQuery>() {
            Ok(cause) => RequestError::invalid(cause),
            Err(error) => error.into(),
        })
    }

    /// Spends up to half the timeout on bringing the index up to date, and leaves the rest to `work`.
    fn with_searcher<T>(&self, config: SearchConfig, work: impl FnOnce(&mut Searcher) -> Result<T>) -> Result<T> {
        let store = Store::open_read_only(&self.data_folder)?;
        let start = Instant::now();
        let remaining_lag = loop {
            let advance = |indexer: &mut Indexer| Ok((indexer.advance(&store, config.language)?, indexer.lag(&store)?));
            let (is_done, lag) = self.lock_indexer(&store, advance)?;
            if is_done {
                break None;
            }
            if lag > MAX_LAG_TO_CATCH_UP || start.elapsed() > self.timeout / 2 {
                break Some(lag);
            }
        };
        let mut searcher = Searcher::open(&store, &self.data_folder, config)?;
        searcher.start_query(self.timeout.saturating_sub(start.elapsed()));
        match remaining_lag {
            Some(0) => searcher.mark_incomplete("the index is still being made for this language; ask again shortly"),
            Some(items) => searcher.mark_incomplete(format!("the latest {items} items are not in the index yet")),
            None => {}
        }
        match work(&mut searcher) {
            Err(error) if is_corruption(&error) => self.lock_indexer(&store, |_| Err(error)),
            outcome => outcome,
        }
    }
}
