//! Training models on a thread pool, and storing models and term statistics.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::Instant;

use anyhow::Result;
use prometheus_client::metrics::histogram::Histogram;
use tidings_match::panics::{Panic, catch_panic};
use tidings_match::text::Word;
use tokio::sync::oneshot;
use tracing::error;

use super::active::ActiveProfiles;
use crate::engine::{Engine, TrainedModel};
use crate::store::Store;

/// The outcome of one training job.
pub struct Finished {
    profile: String,
    outcome: Result<TrainedModel, Panic>,
}

/// A caller that waits until these profiles have models at least as new as `revision`.
struct Waiter {
    profiles: Vec<String>,
    revision: u64,
    reply: oneshot::Sender<()>,
}

pub struct Trainer {
    pool: rayon::ThreadPool,
    /// Called on a pool thread. It must bring the outcome back to [`Self::finish`] on the writer thread.
    on_finished: Arc<dyn Fn(Finished) + Send + Sync>,
    running: usize,
    waiters: Vec<Waiter>,
    unsaved_models: BTreeSet<Word>,
    /// How many items the stored term statistics cover.
    statistics_saved: u64,
    durations: Histogram,
}

impl Trainer {
    pub fn new(
        threads: usize,
        items_seen: u64,
        durations: Histogram,
        on_finished: impl Fn(Finished) + Send + Sync + 'static,
    ) -> Result<Self> {
        Ok(Self {
            pool: rayon::ThreadPoolBuilder::new().num_threads(threads).thread_name(|n| format!("train-{n}")).build()?,
            on_finished: Arc::new(on_finished),
            running: 0,
            waiters: Vec::new(),
            unsaved_models: BTreeSet::new(),
            statistics_saved: items_seen,
            durations,
        })
    }

    pub fn running(&self) -> usize {
        self.running
    }

    /// Takes jobs from the engine only as threads come free, so that each job sees the latest judgements.
    pub fn start_jobs(&mut self, engine: &mut Engine) {
        while self.running <= self.pool.current_num_threads()
            && let Some(job) = engine.next_job()
        {
            self.running += 1;
            let on_finished = self.on_finished.clone();
            let durations = self.durations.clone();
            self.pool.spawn_fifo(move || {
                let start = Instant::now();
                let profile = job.profile().to_owned();
                let outcome = catch_panic(|| job.run());
                durations.observe(start.elapsed().as_secs_f64());
                on_finished(Finished { profile, outcome });
            });
        }
    }

    /// Trains on this thread until each of the `untrained` profiles has had its job, or the engine needs a reload.
    pub fn train_now(&mut self, store: &Store, active: &mut ActiveProfiles, mut untrained: Vec<String>) {
        while !active.needs_reload && !untrained.is_empty() {
            let Some(job) = active.engine_mut().next_job() else { break };
            let profile = job.profile().to_owned();
            untrained.retain(|id| *id != profile);
            self.running += 1;
            self.finish(store, active, Finished { profile, outcome: catch_panic(|| job.run()) });
        }
    }

    /// Activates a new model, or sets aside the profile whose training panicked.
    pub fn finish(&mut self, store: &Store, active: &mut ActiveProfiles, Finished { profile, outcome }: Finished) {
        self.running -= 1;
        let outcome = match outcome {
            Ok(trained) => active
                .change_engine(store, &profile, |engine| self.unsaved_models.extend(engine.activate_model(trained))),
            Err(panic) => active.set_aside(store, &profile, &panic.to_string()),
        };
        if let Err(error) = outcome {
            active.needs_reload = true;
            error!(profile, "cannot set aside a profile whose training failed: {error:#}");
        }
    }

    /// The receiver completes once these profiles' models reflect every change made so far.
    pub fn when_trained(&mut self, engine: &Engine, profiles: Vec<String>) -> oneshot::Receiver<()> {
        let (reply, receiver) = oneshot::channel();
        self.waiters.push(Waiter { profiles, revision: engine.revision(), reply });
        receiver
    }

    pub fn wake_waiters(&mut self, engine: &Engine) {
        for Waiter { profiles, revision, .. } in &mut self.waiters {
            while profiles.last().is_some_and(|id| engine.is_trained(id, *revision)) {
                profiles.pop();
            }
        }
        for waiter in self.waiters.extract_if(.., |waiter| waiter.profiles.is_empty() || waiter.reply.is_closed()) {
            // Sending fails if the caller has stopped waiting.
            _ = waiter.reply.send(());
        }
    }

    /// Stores the new models. Also stores the term statistics, if at least `min_new_items` have come since last time.
    pub fn checkpoint(&mut self, store: &Store, active: &ActiveProfiles, min_new_items: u64) -> Result<()> {
        let engine = active.engine();
        let with_statistics = engine.seen() >= self.statistics_saved + min_new_items;
        if active.needs_reload || !with_statistics && self.unsaved_models.is_empty() {
            return Ok(());
        }
        store.transaction(|| {
            for id in self.unsaved_models.iter().filter(|id| engine.is_trained(id, u64::MAX)) {
                if let Some((_, model)) = engine.model(id) {
                    store.save_model(id, model)?;
                }
            }
            if with_statistics {
                for corpus in engine.corpora() {
                    store.save_statistics(corpus.language, engine.seen(), &corpus.vocabulary)?;
                }
            }
            anyhow::Ok(())
        })?;
        self.unsaved_models.clear();
        if with_statistics {
            self.statistics_saved = engine.seen();
        }
        Ok(())
    }
}
