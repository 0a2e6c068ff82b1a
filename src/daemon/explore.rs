//! Keeping the search index up, and answering questions about the archive, both away from the matching.

use std::path::PathBuf;
use std::sync::{Arc, Mutex, PoisonError};
use std::time::{Duration, Instant};

use anyhow::Result;
use tidings_match::rule;
use tidings_match::text::Language;
use tracing::{error, warn};

use super::workers::Workers;
use super::{Core, Daemon, Refusal};
use crate::account::UserId;
use crate::search::index::Indexer;
use crate::search::query::{Archive, Selection, Setting, Unclear, Watched};
use crate::settings::Settings;
use crate::store::{Store, StoredProfile, is_damage};

const LOOK: Duration = Duration::from_secs(1);
/// While items are coming in, the indexer rests this many times as long as it works.
const REST: u32 = 3;
/// A question waits for the index to catch up, unless it is behind by more items than this.
const HOPELESS: u64 = 50_000;

pub struct Explorer {
    data: PathBuf,
    indexer: Mutex<Indexer>,
    workers: Workers,
    setting: Setting,
    pub timeout: Duration,
}

impl Explorer {
    pub fn new(settings: &Settings, store: &Store) -> Result<Self> {
        Ok(Self {
            data: settings.data.clone(),
            indexer: Mutex::new(Indexer::open(&settings.data, store)?),
            workers: Workers::new("explore")?,
            setting: settings.archive(|warning| warn!("{warning}"))?,
            timeout: settings.search_timeout,
        })
    }

    /// Whatever meets a damaged index has it made anew.
    fn with_indexer<T>(&self, store: &Store, work: impl FnOnce(&mut Indexer) -> Result<T>) -> Result<T> {
        let mut indexer = self.indexer.lock().unwrap_or_else(PoisonError::into_inner);
        let outcome = work(&mut indexer);
        if outcome.as_ref().is_err_and(is_damage) {
            warn!("the search index may be damaged, and is being made anew");
            indexer.renew(&self.data, store)?;
        }
        outcome
    }

    fn answer<T>(&self, setting: Setting, work: impl FnOnce(&mut Archive) -> Result<T>) -> Result<T> {
        let (store, start) = (Store::open_to_read(&self.data)?, Instant::now());
        let behind = loop {
            let (is_done, behind) = self.with_indexer(&store, |indexer| {
                Ok((indexer.advance(&store, setting.language)?, indexer.lag(&store)?))
            })?;
            if is_done || behind > HOPELESS || start.elapsed() > self.timeout / 2 {
                break (!is_done).then_some(behind);
            }
        };
        let mut archive = Archive::open(&store, &self.data, setting)?;
        archive.allow(self.timeout.saturating_sub(start.elapsed()));
        match behind {
            Some(0) => archive.cut_short("the index is still being made for this language; ask again shortly"),
            Some(items) => archive.cut_short(format!("the latest {items} items are not in the index yet")),
            None => {}
        }
        work(&mut archive)
            .or_else(|error| if is_damage(&error) { self.with_indexer(&store, |_| Err(error)) } else { Err(error) })
    }
}

pub async fn keep_index(daemon: Arc<Daemon>) -> Result<()> {
    let work = async {
        loop {
            let (language, metrics) = (daemon.explorer.setting.language, daemon.metrics.clone());
            let round = daemon.with_indexer(move |indexer, store| {
                let (start, last) = (Instant::now(), store.last_item()?);
                let is_done = indexer.advance(store, language)?;
                metrics.index_lag.set(indexer.lag(store)? as i64);
                let rest = start.elapsed() * if store.last_item()? > last { REST } else { 0 };
                Ok(if is_done { rest.max(LOOK) } else { rest })
            });
            let rest = round.await.inspect_err(|error| error!("cannot index items, and will keep trying: {error:#}"));
            tokio::time::sleep(rest.unwrap_or(30 * LOOK)).await;
        }
    };
    daemon.stopping.run_until_cancelled(work).await.unwrap_or(Ok(()))
}

impl Core {
    pub(super) fn watch(&self, stored: StoredProfile, is_stored: bool) -> Result<Watched> {
        let history = is_stored.then(|| self.history(&stored)).transpose()?.unwrap_or_default();
        let trial = self.engine.trial(self.examples(&stored)?, history);
        Ok(Watched { profile: stored.profile, owner: stored.owner, trial })
    }

    /// Keeps plain words, and what a rule asks for, so that they can be suggested to the same user later.
    pub fn remember(&self, owner: UserId, text: Option<&str>, rule: Option<&str>) -> Result<()> {
        let parsed = rule.and_then(|text| Some((text, rule::parse(text, Language::NONE, self.engine.lists()).ok()?)));
        let terms = parsed.iter().flat_map(|(text, rule)| rule.spellings(text));
        let words = text.into_iter().chain(terms).collect::<Vec<_>>().join(" ");
        if words.trim().contains(char::is_whitespace) { self.store.add_wording(owner, &words) } else { Ok(()) }
    }
}

impl Daemon {
    pub(super) async fn with_indexer<T: Send + 'static>(
        &self,
        work: impl FnOnce(&mut Indexer, &Store) -> Result<T> + Send + 'static,
    ) -> Result<T> {
        let explorer = self.explorer.clone();
        self.read(move |store| explorer.with_indexer(store, |indexer| work(indexer, store))).await
    }

    /// The asker must be allowed to see any profile that `selection` names.
    pub async fn explore<T: Send + 'static>(
        &self,
        asker: UserId,
        selection: Selection,
        work: impl FnOnce(&mut Archive, &Selection) -> Result<T> + Send + 'static,
    ) -> Result<T, Refusal> {
        let (explorer, id) = (self.explorer.clone(), selection.profile.clone());
        let turn = explorer.workers.turn(asker, explorer.timeout.max(LOOK)).await?;
        let (lists, watched) = self
            .change(move |core| {
                let watched = id.map(|id| Ok::<_, Refusal>(core.watch(core.stored_profile(&id)?, true)?));
                Ok::<_, Refusal>((core.engine.lists().clone(), watched.transpose()?))
            })
            .await?;
        let language = watched.as_ref().map_or(&selection.language, |watched| &watched.profile.language);
        let language =
            language.as_deref().map_or(Ok(explorer.setting.language), str::parse).map_err(Refusal::invalid)?;
        let setting = Setting { language, lists, asker, ..explorer.setting.clone() };
        let answer = turn.run(move |abandoned| {
            explorer.answer(setting, |archive| {
                (archive.watched, archive.abandoned) = (watched, abandoned);
                work(archive, &selection)
            })
        });
        answer.await?.map_err(|error| match error.downcast::<Unclear>() {
            Ok(cause) => Refusal::Invalid(cause.to_string()),
            Err(error) => error.into(),
        })
    }
}
