//! The running service: its tasks, and how they start and stop.

mod core;
mod feedback;
mod inlets;
mod items;
mod meanings;
mod outlets;
mod profiles;
mod restore;
mod teach;
mod watch;

use std::path::PathBuf;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, Mutex, PoisonError};
use std::time::Duration;

use anyhow::Result;
use tokio::task::JoinSet;
use tokio_util::sync::CancellationToken;
use tracing::{info, warn};

pub use self::core::{Core, Refusal};
pub use feedback::Export;
pub use watch::Problem;

use self::core::Handle;
use crate::engine::Engine;
use crate::item::Mapping;
use crate::notify::{Guard, Secret, Webhooks};
use crate::settings::Settings;
use crate::source::{Inlet, Nats};
use crate::store::Store;

/// How long deliveries under way get to finish at a stop. What is left goes out after the next start.
const DRAIN: Duration = Duration::from_secs(10);

pub struct Daemon {
    core: Handle,
    reader: Arc<Mutex<Store>>,
    pub nats: Option<Nats>,
    pub mapping: Mapping,
    profiles: Option<PathBuf>,
    webhooks: Webhooks,
    retry_for: Duration,
    /// What is wrong with the profile files just now.
    problems: Mutex<Vec<Problem>>,
    loaded: AtomicBool,
    /// Whether each [`Inlet`] is being read.
    reading: [AtomicBool; 2],
    /// Asks for the profile files to be read again at once.
    pub reload: tokio::sync::Notify,
    /// Cancelled to stop taking input.
    pub stopping: CancellationToken,
}

impl Daemon {
    pub async fn open(settings: &Settings, engine: &Engine) -> Result<Arc<Self>> {
        let nats = match &settings.nats {
            Some(urls) => Some(Nats::connect(urls, settings).await?),
            None => None,
        };
        let store = Store::open(&settings.data, settings.durability)?;
        let secret = settings.webhook_secret.clone().map_or_else(|| Secret::kept_in(&settings.data), Ok)?;
        let guard = Guard(settings.private_networks.clone().into());
        Ok(Arc::new(Self {
            reader: Arc::new(Mutex::new(Store::open_to_read(&settings.data)?)),
            core: Handle::start(engine, store, guard.clone(), settings)?,
            nats,
            mapping: settings.fields.clone(),
            profiles: settings.profiles.clone(),
            webhooks: Webhooks::new(secret, guard, settings.webhook_timeout)?,
            retry_for: settings.webhook_retry_for,
            problems: Mutex::default(),
            loaded: AtomicBool::new(false),
            reading: Default::default(),
            reload: tokio::sync::Notify::new(),
            stopping: CancellationToken::new(),
        }))
    }

    /// Runs until [`Self::stopping`] is cancelled and `server` has ended, then drains and saves.
    pub async fn run(self: &Arc<Self>, server: impl Future<Output = Result<()>> + Send + 'static) -> Result<()> {
        let (mut inputs, mut outputs, drained) = (JoinSet::new(), JoinSet::new(), CancellationToken::new());
        inputs.spawn(server);
        let mut watcher = watch::Watcher::default();
        let load = async {
            let with_nats = self.nats.is_some();
            self.change(move |core| core.restore(with_nats)).await?;
            watcher.sync(self).await?;
            let untrained = self.change(Core::prime).await?;
            self.trained(untrained).await
        };
        self.stopping.run_until_cancelled(load).await.transpose()?;
        if !self.stopping.is_cancelled() {
            self.loaded.store(true, Ordering::Release);
            let (profiles, items) =
                self.change(|core| anyhow::Ok((core.engine.profile_count(), core.engine.seen()))).await?;
            info!(profiles, items, "loaded");
            inputs.spawn(watcher.run(self.clone()));
            outputs.spawn(outlets::deliver_webhooks(self.clone(), drained.clone()));
            if self.nats.is_some() {
                inputs.spawn(inlets::consume(self.clone(), Inlet::Items));
                inputs.spawn(inlets::consume(self.clone(), Inlet::Feedback));
                outputs.spawn(outlets::publish_alerts(self.clone(), drained.clone()));
            }
        }
        // No task ends of its own accord unless something is badly wrong.
        let outcome = tokio::select! {
            () = self.stopping.cancelled() => Ok(Ok(())),
            Some(ended) = inputs.join_next() => ended,
            Some(ended) = outputs.join_next() => ended,
            () = self.core.ended() => Ok(Err(anyhow::anyhow!("the matching thread has stopped"))),
        };
        info!("stopping: finishing the work in hand");
        self.stopping.cancel();
        finish(inputs, "input").await;
        drained.cancel();
        finish(outputs, "deliveries").await;
        if let Some(nats) = self.nats.as_ref().filter(|nats| nats.is_connected()) {
            _ = tokio::time::timeout(Duration::from_secs(2), nats.flush()).await;
        }
        let saved = self.change(Core::close).await;
        outcome??;
        saved.inspect(|()| info!("stopped"))
    }

    pub fn is_loaded(&self) -> bool {
        self.loaded.load(Ordering::Acquire)
    }

    /// Why items cannot be taken just now, if they cannot.
    pub fn unready(&self) -> Option<&'static str> {
        let is_reading =
            |nats: &Nats| nats.is_connected() && self.reading.iter().all(|reading| reading.load(Ordering::Acquire));
        match () {
            () if self.stopping.is_cancelled() => Some("the daemon is stopping"),
            () if !self.is_loaded() => Some("profiles are still being loaded"),
            () if !self.nats.as_ref().is_none_or(is_reading) => {
                Some("NATS cannot be reached, or its streams cannot be read; the log says which")
            }
            () => None,
        }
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

    /// Reads the store without holding up the matching.
    pub async fn read<T: Send + 'static>(&self, work: impl FnOnce(&Store) -> Result<T> + Send + 'static) -> Result<T> {
        let reader = self.reader.clone();
        tokio::task::spawn_blocking(move || work(&reader.lock().unwrap_or_else(PoisonError::into_inner))).await?
    }

    /// Waits until these profiles' models reflect every change made so far.
    pub async fn trained(&self, profiles: Vec<String>) -> Result<()> {
        Ok(self.core.call(|core| core.when_trained(profiles)).await?.await?)
    }

    /// Looks an item up a second time, once NATS has handed over what it holds, if the first did not find it.
    pub async fn patiently<T, F>(&self, mut attempt: impl FnMut() -> F) -> Result<T, Refusal>
    where
        F: Future<Output = Result<T, Refusal>>,
    {
        match (attempt().await, &self.nats) {
            (Err(Refusal::NoItem(_)), Some(nats)) => nats.catch_up().await,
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
