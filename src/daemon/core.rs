//! The one thread that holds the engine and writes to the store, so that the two always agree.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::sync::mpsc::{self, Receiver, RecvTimeoutError, Sender};
use std::time::{Duration, Instant};

use anyhow::Result;
use tidings_match::panics::{Panic, contain};
use tidings_match::text::{Language, Word};
use tokio::sync::mpsc::{UnboundedReceiver, UnboundedSender, unbounded_channel};
use tokio::sync::{oneshot, watch};
use tracing::error;

use super::alerts::Recent;
use super::metrics::Metrics;
use super::regex_budget::RegexBudget;
use super::troubles::Troubles;
use crate::account::UserId;
use crate::engine::{Engine, Trained};
use crate::net::Guard;
use crate::settings::Settings;
use crate::shard::Shard;
use crate::store::{Store, too_large};
use crate::unavailable::unavailable;

/// How often new models are stored. One that a crash loses is trained again.
const SAVE_MODELS: Duration = Duration::from_secs(5);
/// The statistics are stored every so many items, which is the most that a start has to replay.
const SAVE_STATISTICS: u64 = 20_000;

/// How often a database that could not be written is tried again.
const PROBE: Duration = Duration::from_millis(500);
const WRITING: &str = "write to the database";
const RELOADING: &str = "load the profiles again";

/// Why something asked of the daemon was not done.
#[derive(Debug, thiserror::Error)]
pub enum Refusal {
    #[error("{0}")]
    Invalid(String),
    #[error("{0}")]
    NotFound(String),
    /// It may yet be on its way over NATS.
    #[error("{0}")]
    NoItem(String),
    #[error("{0}")]
    Conflict(String),
    /// It may be asked again shortly.
    #[error("{0}")]
    Busy(String),
    #[error("{0:#}")]
    Failed(anyhow::Error),
}

impl Refusal {
    pub fn invalid(cause: impl std::fmt::Display) -> Self {
        Self::Invalid(cause.to_string())
    }
}

impl From<anyhow::Error> for Refusal {
    fn from(error: anyhow::Error) -> Self {
        too_large(&error).map_or(Self::Failed(error), |why| Self::Invalid(why.into()))
    }
}

impl From<rusqlite::Error> for Refusal {
    fn from(error: rusqlite::Error) -> Self {
        Self::Failed(error.into())
    }
}

type Call = Box<dyn FnOnce(&mut Core) + Send>;

pub struct Core {
    pub engine: Engine,
    pub store: Store,
    pub(super) recent: Recent,
    /// The engine has only this shard's profiles.
    pub(super) shard: Shard,
    /// Stored profiles that are not in force, which a list that comes later may mend.
    pub(super) unfit: BTreeSet<String>,
    pub(super) regex_budget: RegexBudget,
    /// Whether a panic may have left the engine half changed. No item is matched until it is loaded again.
    pub(super) needs_reload: bool,
    troubles: Arc<Troubles>,
    /// Headings of messages for owners, about what has stopped working for them.
    pub(super) warnings: UnboundedSender<(UserId, String)>,
    pub(super) metrics: Arc<Metrics>,
    pub(super) quiet_after: Duration,
    pub(super) guard: Guard,
    pub(super) has_mail: bool,
    /// The language whose statistics are kept even while no profile needs them.
    pub(super) language: Language,
    /// Touched when there are new alerts, new deliveries, and new alerts to put in messages.
    pub(super) alerts: watch::Sender<()>,
    pub deliveries: watch::Sender<()>,
    pub notices: watch::Sender<()>,
    calls: Sender<Call>,
    trainers: rayon::ThreadPool,
    in_training: usize,
    waiters: Vec<(Vec<String>, u64, oneshot::Sender<()>)>,
    unsaved_models: BTreeSet<Word>,
    pub(super) statistics_saved: u64,
    closed: bool,
}

pub struct Handle {
    calls: Sender<Call>,
    pub alerts: watch::Receiver<()>,
    pub deliveries: watch::Receiver<()>,
    pub notices: watch::Receiver<()>,
    pub warnings: tokio::sync::Mutex<UnboundedReceiver<(UserId, String)>>,
    pub troubles: Arc<Troubles>,
}

impl Handle {
    pub fn start(
        engine: &Engine,
        store: Store,
        guard: Guard,
        metrics: Arc<Metrics>,
        settings: &Settings,
    ) -> Result<Self> {
        let (calls, queue) = mpsc::channel();
        let (seen, (warnings, warned)) = (store.last_item()?, unbounded_channel());
        let core = Core {
            engine: engine.afresh(seen),
            store,
            recent: Recent::default(),
            shard: settings.shard.unwrap_or(Shard::WHOLE),
            unfit: BTreeSet::new(),
            regex_budget: RegexBudget::new(settings.regex_megabytes),
            needs_reload: false,
            troubles: Arc::default(),
            warnings,
            metrics,
            quiet_after: settings.quiet_after,
            guard,
            has_mail: settings.smtp_url.is_some(),
            notices: watch::Sender::new(()),
            language: settings.language,
            alerts: watch::Sender::new(()),
            deliveries: watch::Sender::new(()),
            calls: calls.clone(),
            trainers: rayon::ThreadPoolBuilder::new()
                .num_threads(settings.threads)
                .thread_name(|n| format!("train-{n}"))
                .build()?,
            in_training: 0,
            waiters: Vec::new(),
            unsaved_models: BTreeSet::new(),
            statistics_saved: seen,
            closed: false,
        };
        let handle = Self {
            calls,
            alerts: core.alerts.subscribe(),
            deliveries: core.deliveries.subscribe(),
            notices: core.notices.subscribe(),
            warnings: warned.into(),
            troubles: core.troubles.clone(),
        };
        std::thread::Builder::new()
            .name("core".into())
            .stack_size(tidings_match::rule::STACK)
            .spawn(move || core.run(&queue))?;
        Ok(handle)
    }

    pub async fn call<T: Send + 'static>(&self, work: impl FnOnce(&mut Core) -> T + Send + 'static) -> Result<T> {
        let (reply, answer) = oneshot::channel();
        // If the thread has ended, the call is dropped with `reply`. If the caller has gone, nobody needs the answer.
        _ = self.calls.send(Box::new(|core| {
            let outcome = contain(|| work(core));
            core.needs_reload |= outcome.is_err();
            _ = reply.send(outcome);
        }));
        Ok(answer.await.map_err(|_| unavailable("the daemon is stopping"))??)
    }

    pub async fn ended(&self) {
        let mut alerts = self.alerts.clone();
        while alerts.changed().await.is_ok() {}
    }
}

impl Core {
    fn run(mut self, queue: &Receiver<Call>) {
        let (mut saved, mut probed) = (Instant::now(), Instant::now());
        while !self.closed {
            match queue.recv_timeout(PROBE) {
                Ok(call) => call(&mut self),
                Err(RecvTimeoutError::Timeout) => {}
                Err(RecvTimeoutError::Disconnected) => return,
            }
            if let Some(cause) = self.store.take_outage() {
                self.troubles.report(WRITING, cause, true);
            } else if probed.elapsed() >= PROBE {
                probed = Instant::now();
                if self.troubles.has(WRITING) && self.store.try_writing().is_ok() {
                    self.troubles.clear(WRITING);
                }
            }
            self.reload_if_needed();
            self.hand_out_training();
            self.metrics.profiles.set(self.engine.profile_count() as i64);
            self.metrics.training_queue.set((self.engine.jobs_waiting() + self.in_training) as i64);
            if saved.elapsed() >= SAVE_MODELS {
                saved = Instant::now();
                if let Err(error) = self.save(SAVE_STATISTICS) {
                    error!("cannot store models or statistics: {error:#}");
                }
            }
        }
    }

    /// Loading may itself set a profile aside and ask for another, which then leaves that profile out.
    fn reload_if_needed(&mut self) {
        while std::mem::take(&mut self.needs_reload) {
            if let Err(error) = contain(|| self.reload()).unwrap_or_else(|panic| Err(panic.into())) {
                self.needs_reload = true;
                return self.troubles.report(RELOADING, &format!("{error:#}"), true);
            }
            self.troubles.clear(RELOADING);
        }
    }

    /// A learned profile whose latest model was not stored is trained here, so that no item is matched without it.
    fn reload(&mut self) -> Result<()> {
        self.restore(false)?;
        let mut untrained = self.prime()?;
        while !self.needs_reload && !untrained.is_empty() {
            let Some(job) = self.engine.next_job() else { break };
            let profile = job.profile().to_owned();
            untrained.retain(|id| *id != profile);
            self.in_training += 1;
            self.finish_training(&profile, contain(|| job.run()));
        }
        Ok(())
    }

    /// Puts a new model in force, or sets aside the profile whose training panicked.
    fn finish_training(&mut self, profile: &str, trained: Result<Trained, Panic>) {
        self.in_training -= 1;
        let outcome = match trained {
            Ok(trained) => self.change_engine(profile, |core| core.unsaved_models.extend(core.engine.accept(trained))),
            Err(panic) => self.set_aside(profile, &panic.to_string()),
        };
        if let Err(error) = outcome {
            self.needs_reload = true;
            error!(profile, "cannot set aside a profile whose training failed: {error:#}");
        }
    }

    /// Jobs are made as late as can be, so that each sees the latest judgements.
    fn hand_out_training(&mut self) {
        while self.in_training <= self.trainers.current_num_threads()
            && let Some(job) = self.engine.next_job()
        {
            self.in_training += 1;
            let (calls, times) = (self.calls.clone(), self.metrics.training.clone());
            self.trainers.spawn_fifo(move || {
                let (start, profile) = (Instant::now(), job.profile().to_owned());
                let trained = contain(|| job.run());
                times.observe(start.elapsed().as_secs_f64());
                // Once the daemon has stopped, the model is trained again at the next start.
                _ = calls.send(Box::new(move |core| core.finish_training(&profile, trained)));
            });
        }
        for (profiles, revision, _) in &mut self.waiters {
            while profiles.pop_if(|id| self.engine.is_trained(id, *revision)).is_some() {}
        }
        self.waiters
            .extract_if(.., |(profiles, _, reply)| profiles.is_empty() || reply.is_closed())
            .for_each(|(.., reply)| _ = reply.send(()));
    }

    pub(super) fn when_trained(&mut self, profiles: Vec<String>) -> oneshot::Receiver<()> {
        let (reply, answer) = oneshot::channel();
        self.waiters.push((profiles, self.engine.revision(), reply));
        answer
    }

    /// Stores new models, and the statistics if `items` have come since they last were.
    fn save(&mut self, items: u64) -> Result<()> {
        let seen = self.engine.seen();
        let with_statistics = seen >= self.statistics_saved + items;
        if self.needs_reload || !with_statistics && self.unsaved_models.is_empty() {
            return Ok(());
        }
        self.store.transaction(|| {
            for id in self.unsaved_models.iter().filter(|id| self.engine.is_trained(id, u64::MAX)) {
                self.engine.model(id).map(|(_, model)| self.store.save_model(id, model)).transpose()?;
            }
            let mut corpora = self.engine.corpora().iter().filter(|_| with_statistics);
            corpora.try_for_each(|corpus| self.store.save_statistics(corpus.language, seen, &corpus.vocabulary))
        })?;
        self.unsaved_models.clear();
        self.statistics_saved = if with_statistics { seen } else { self.statistics_saved };
        Ok(())
    }

    pub(super) fn close(&mut self) -> Result<()> {
        self.closed = true;
        self.save(0)
    }
}
