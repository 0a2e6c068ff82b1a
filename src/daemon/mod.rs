//! The running service: its tasks, and how they start and stop.

mod alerts;
mod clock;
mod cluster;
mod core;
mod deliver;
mod destinations;
mod explore;
mod faults;
mod feedback;
mod feeds;
mod inlets;
mod items;
mod letters;
mod links;
mod meanings;
mod messages;
mod metrics;
mod preview;
mod profiles;
mod publish;
mod questions;
mod readers;
mod regex_budget;
mod restore;
mod retention;
mod runs;
mod split;
mod status;
mod teach;
mod troubles;
mod watch;
mod workers;

use std::path::PathBuf;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, Mutex, PoisonError};
use std::time::Duration;

use anyhow::{Context, Result};
use foldhash::{HashMap, HashSet};
use jiff::Timestamp;
use tokio::sync::Notify;
use tokio::task::JoinSet;
use tokio_util::sync::CancellationToken;
use tracing::{info, warn};

pub use self::core::{Core, Refusal};
pub use cluster::{Unfit, check_folder, vacant_shards};
pub use deliver::named;
pub use feedback::Export;
pub use links::Links;
pub use messages::story;
pub use preview::Preview;
pub use profiles::no_profile;
pub use status::Flow;
pub use teach::{Doubt, LearnedTerm};
pub use watch::Problem;

use tidings_match::item::Mapping;

use self::cluster::Cluster;
use self::core::Handle;
use self::explore::Explorer;
use self::metrics::Metrics;
use self::readers::Readers;
use self::retention::Retention;
use self::workers::Workers;
use crate::delivery::channel::Channels;
use crate::delivery::{Secret, Webhooks};
use crate::engine::Engine;
use crate::feed::Fetcher;
use crate::nats::{Inlet, Nats};
use crate::net::{Guard, Network};
use crate::settings::Settings;
use crate::store::{Ledger, Store};

/// How long deliveries under way get to finish at a stop. What is left goes out after the next start.
const DRAIN: Duration = Duration::from_secs(10);

/// How long a caller is held for an item that may be on its way over NATS.
pub const PATIENCE: Duration = Duration::from_secs(10);
const FEED_TIMEOUT: Duration = Duration::from_secs(30);

pub struct Daemon {
    core: Handle,
    pub data: PathBuf,
    own_readers: Readers,
    callers_readers: Readers,
    pub nats: Option<Nats>,
    pub cluster: Option<Cluster>,
    pub metrics: Arc<Metrics>,
    /// Those that the data folder keeps, by purpose.
    secrets: Vec<(&'static str, Secret)>,
    retention: Option<Retention>,
    quiet_after: Duration,
    pub mapping: Mapping,
    profiles: Option<PathBuf>,
    webhooks: Webhooks,
    channels: Channels,
    retry_for: Duration,
    /// Destinations that someone has asked to have tried at once.
    retried: Arc<Mutex<HashSet<String>>>,
    started: Timestamp,
    pub links: Links,
    pub has_mail: bool,
    pub guard: Guard,
    pub proxies: Vec<Network>,
    fetcher: Fetcher,
    feed_interval: Duration,
    feed_turns: Mutex<HashMap<i64, Arc<tokio::sync::Mutex<()>>>>,
    pub feeds_changed: Notify,
    previewers: Workers,
    explorer: Arc<Explorer>,
    /// What is wrong with the profile files just now.
    problems: Mutex<Vec<Problem>>,
    loaded: AtomicBool,
    /// Each inlet that is being read, and the sequence up to which it has been handled.
    reading: tokio::sync::watch::Sender<inlets::Reading>,
    /// Wakes the publisher; and the last entry of the journal that it has put on NATS.
    to_publish: Notify,
    entries_published: tokio::sync::watch::Sender<u64>,
    /// Asks for the profile files to be read again at once.
    pub reload: Notify,
    /// Cancelled to stop taking input.
    pub stopping: CancellationToken,
}

impl Daemon {
    pub async fn open(settings: &Settings, engine: &Engine, nats: Option<Nats>) -> Result<Arc<Self>> {
        let store = Store::open(&settings.data, settings.durability)?;
        let (cluster, retention) = (Cluster::of(settings, &store)?, Retention::of(settings));
        if retention.is_some() && !store.can_shrink()? {
            info!("writing the database again, once, so that it can give space back");
            store.make_shrinkable().context("cannot write the database again, which takes as much space as it has")?;
        }
        let (kept, link) = (Secret::kept_in(&settings.data, "webhook")?, Secret::kept_in(&settings.data, "link")?);
        let (secret, metrics) = (settings.webhook_secret.clone().unwrap_or(kept.clone()), Arc::<Metrics>::default());
        let guard = Guard(settings.private_networks.clone().into());
        Ok(Arc::new(Self {
            data: settings.data.clone(),
            own_readers: Readers::new(&settings.data),
            callers_readers: Readers::new(&settings.data),
            explorer: Arc::new(Explorer::new(settings, &store)?),
            core: Handle::start(engine, store, guard.clone(), metrics.clone(), settings)?,
            cluster,
            metrics,
            retention,
            quiet_after: settings.quiet_after,
            nats,
            mapping: settings.fields.clone(),
            profiles: settings.profiles.clone(),
            webhooks: Webhooks::new(secret, guard.clone(), settings.webhook_timeout)?,
            channels: Channels::new(guard.clone(), settings.webhook_timeout, settings.mail()?)?,
            links: Links::new(&settings.public_url()?, link.clone()),
            secrets: vec![("webhook", kept), ("link", link)],
            has_mail: settings.smtp_url.is_some(),
            fetcher: Fetcher::new(guard.clone(), FEED_TIMEOUT)?,
            guard,
            proxies: settings.proxies.clone(),
            feed_interval: settings.feed_interval,
            feed_turns: Mutex::default(),
            feeds_changed: Notify::new(),
            previewers: Workers::new("preview")?,
            retry_for: settings.webhook_retry_for,
            retried: Arc::default(),
            started: Timestamp::now(),
            problems: Mutex::default(),
            loaded: AtomicBool::new(false),
            reading: Default::default(),
            to_publish: Notify::new(),
            entries_published: Default::default(),
            reload: Notify::new(),
            stopping: CancellationToken::new(),
        }))
    }

    /// Runs until [`Self::stopping`] is cancelled and `server` has ended, then drains and saves.
    pub async fn run(self: &Arc<Self>, server: impl Future<Output = Result<()>> + Send + 'static) -> Result<()> {
        let done = CancellationToken::new();
        let lease = tokio::spawn(cluster::hold_lease(self.clone(), done.clone()));
        let outcome = self.work(server).await;
        self.stopping.cancel();
        done.cancel();
        lease.await?.and(outcome).inspect(|()| info!("stopped"))
    }

    /// The streams that it reads for as long as it runs.
    fn inlets(&self) -> &'static [Inlet] {
        match (&self.nats, &self.cluster) {
            (None, _) => &[],
            (Some(_), None) => &[Inlet::Items, Inlet::Feedback],
            (Some(_), Some(cluster)) if cluster.shard.is_desk() => &[Inlet::Items, Inlet::Feedback, Inlet::Matches],
            (Some(_), Some(_)) => &[Inlet::Items, Inlet::Ledger(Ledger::Profiles), Inlet::Ledger(Ledger::Judgements)],
        }
    }

    async fn work(self: &Arc<Self>, server: impl Future<Output = Result<()>> + Send + 'static) -> Result<()> {
        let (mut inputs, mut outputs, drained) = (JoinSet::new(), JoinSet::new(), CancellationToken::new());
        let (mut publisher, delivered) = (JoinSet::new(), CancellationToken::new());
        inputs.spawn(server);
        let (mut watcher, is_desk) = (watch::Watcher::default(), self.shard().is_desk());
        let load = async {
            cluster::join(self).await?;
            let with_nats = self.nats.is_some();
            self.change(move |core| core.restore(with_nats)).await?;
            if is_desk {
                watcher.sync(self).await?;
            }
            let untrained = self.change(Core::prime).await?;
            self.trained_here(untrained).await
        };
        self.stopping.run_until_cancelled(load).await.transpose()?;
        if !self.stopping.is_cancelled() {
            self.loaded.store(true, Ordering::Release);
            let (profiles, items) =
                self.change(|core| anyhow::Ok((core.engine.profile_count(), core.engine.seen()))).await?;
            info!(profiles, items, "loaded");
            inputs.spawn(status::watch_matching(self.clone()));
            inputs.spawn(messages::warn_owners(self.clone()));
            if is_desk {
                inputs.spawn(watcher.run(self.clone()));
                inputs.spawn(feeds::poll_feeds(self.clone()));
                inputs.spawn(messages::compose_messages(self.clone()));
                inputs.spawn(runs::run_on_schedule(self.clone()));
                inputs.spawn(explore::keep_index(self.clone()));
                inputs.spawn(clock::watch_clock(self.clone()));
                inputs.spawn(clock::watch_sources(self.clone()));
                self.cluster.is_some().then(|| inputs.spawn(cluster::oversee(self.clone())));
                outputs.spawn(deliver::deliver(self.clone(), drained.clone()));
            } else {
                inputs.spawn(questions::answer_questions(self.clone()));
            }
            self.retention.map(|retention| inputs.spawn(retention::retain(self.clone(), retention)));
            self.inlets().iter().for_each(|inlet| _ = inputs.spawn(inlets::consume(self.clone(), *inlet)));
            self.nats.is_some().then(|| publisher.spawn(publish::publish(self.clone(), delivered.clone())));
        }
        // No task ends of its own accord unless something is badly wrong.
        let outcome = tokio::select! {
            () = self.stopping.cancelled() => Ok(Ok(())),
            Some(ended) = inputs.join_next() => ended,
            Some(ended) = outputs.join_next() => ended,
            Some(ended) = publisher.join_next() => ended,
            () = self.core.ended() => Ok(Err(anyhow::anyhow!("the matching thread has stopped"))),
        };
        info!("stopping: finishing the work in hand");
        self.stopping.cancel();
        finish(inputs, "input").await;
        drained.cancel();
        finish(outputs, "deliveries").await;
        // Last, so that a cluster's next node knows of every delivery that was made.
        delivered.cancel();
        finish(publisher, "NATS").await;
        if let Some(nats) = self.nats.as_ref().filter(|nats| nats.is_connected())
            && let Err(error) = nats.flush().await
        {
            warn!("the last acknowledgements may not have reached NATS: {error}");
        }
        let saved = self.change(Core::close).await;
        outcome??;
        saved
    }

    pub fn is_loaded(&self) -> bool {
        self.loaded.load(Ordering::Acquire)
    }

    pub fn problems(&self) -> Vec<Problem> {
        self.problems.lock().unwrap_or_else(PoisonError::into_inner).clone()
    }

    /// Runs `work` on the one thread that holds the engine and writes to the store.
    pub async fn change<T, E>(&self, work: impl FnOnce(&mut Core) -> Result<T, E> + Send + 'static) -> Result<T, E>
    where
        T: Send + 'static,
        E: From<anyhow::Error> + Send + 'static,
    {
        self.core.call(work).await?
    }

    /// Reads the store for the daemon's own work.
    pub async fn read<T: Send + 'static>(&self, work: impl FnOnce(&Store) -> Result<T> + Send + 'static) -> Result<T> {
        self.own_readers.read(work).await
    }

    /// Reads the store for a caller. However many callers do so, deliveries and probes do not wait for them.
    pub async fn query<T: Send + 'static>(&self, work: impl FnOnce(&Store) -> Result<T> + Send + 'static) -> Result<T> {
        self.callers_readers.read(work).await
    }

    /// Changes whenever there are new alerts.
    pub fn new_alerts(&self) -> tokio::sync::watch::Receiver<()> {
        self.core.alerts.clone()
    }

    /// Looks an item up a second time, once NATS has handed over what it holds, if the first did not find it.
    pub async fn patiently<T, F>(&self, mut attempt: impl FnMut() -> F) -> Result<T, Refusal>
    where
        F: Future<Output = Result<T, Refusal>>,
    {
        match (attempt().await, &self.nats) {
            (Err(Refusal::NoItem(_)), Some(nats)) => self.catch_up_within(nats, PATIENCE).await?,
            (outcome, _) => return outcome,
        }
        attempt().await
    }
}

async fn finish(tasks: JoinSet<Result<()>>, what: &str) {
    match tokio::time::timeout(DRAIN, tasks.join_all()).await {
        Ok(ends) => {
            ends.into_iter().filter_map(Result::err).for_each(|error| warn!("while stopping {what}: {error:#}"))
        }
        Err(_) => warn!("gave up waiting for {what}; what is unfinished is taken up at the next start"),
    }
}
