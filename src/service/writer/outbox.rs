//! Turning matches into stored alerts: grouping their items into stories and threads, and queueing them for delivery.

use std::sync::Arc;

use anyhow::Result;
use jiff::Timestamp;
use tidings_learn::cluster::threads::{MAX_THREADS, THREAD_IDLE_TIMEOUT, TermVector, ThreadIndex};
use tidings_learn::stats::{BagOfWords, MAX_STORIES, MinHashSignature, STORY_LIFETIME, StoryIndex};
use tidings_learn::topic::NormalizedScore;
use tidings_match::item::Document;
use tidings_match::panics::catch_panic;

use super::active::ActiveProfiles;
use super::router::Router;
use crate::alert::Alert;
use crate::engine::Recipients;
use crate::service::metrics::Metrics;
use crate::service::signals::Signals;
use crate::store::{HeldMatch, NewAlert, PendingNotification, Store, StoredProfile};

/// What an item is compared by, to group it with recent items. Either part may be missing, and the item then starts
/// its own story or thread.
#[derive(Default)]
pub struct Fingerprint {
    /// Finds near-duplicates, which form a story.
    pub signature: Option<MinHashSignature>,
    /// Finds reports on the same event, which form a thread.
    pub vector: Option<TermVector>,
}

/// An item that has been assigned to a story and a thread.
#[derive(Clone, Copy)]
pub struct GroupedItem {
    item: u64,
    story: u64,
    time: Timestamp,
}

/// Stores alerts. It remembers the recent items that raised one, to group new items with them.
pub struct Outbox {
    stories: StoryIndex,
    threads: ThreadIndex,
    signals: Signals,
    metrics: Arc<Metrics>,
}

fn term_vector(active: &ActiveProfiles, document: &Document) -> Option<TermVector> {
    let corpus = active.engine().corpus(active.language())?;
    Some(TermVector::of(&BagOfWords::of(document, active.language()), &corpus.vocabulary))
}

impl Outbox {
    pub fn new(signals: Signals, metrics: Arc<Metrics>) -> Self {
        Self { stories: StoryIndex::default(), threads: ThreadIndex::default(), signals, metrics }
    }

    /// Rebuilds the recent stories and threads from the store.
    pub fn load(&mut self, store: &Store, active: &ActiveProfiles) -> Result<()> {
        self.stories = StoryIndex::default();
        self.threads = ThreadIndex::default();
        let first_copies =
            store.first_items_of_stories(Timestamp::now() - STORY_LIFETIME.max(THREAD_IDLE_TIMEOUT), MAX_STORIES)?;
        for (age, number) in first_copies.into_iter().rev().enumerate().rev() {
            let Some(stored) = store.item(number)? else { continue };
            let time = stored.arrived;
            let fingerprint = stored.analyse(|document| Fingerprint {
                signature: MinHashSignature::of(document),
                vector: if age < MAX_THREADS { term_vector(active, document) } else { None },
            });
            let Fingerprint { signature, vector } = fingerprint.unwrap_or_default();
            if let Some(signature) = signature {
                self.stories.add(number, time, signature);
            }
            if let Some(vector) = vector {
                self.threads.restore(store.thread_of(number)?, time, &vector);
            }
        }
        Ok(())
    }

    /// Runs `work` in one transaction, then wakes the services that have something to send. Returns what `work`
    /// returned and the JSON of each new alert. A panic in `work` becomes an error, and changes nothing.
    pub fn transaction<T>(
        &mut self,
        store: &Store,
        active: &ActiveProfiles,
        work: impl FnOnce(&mut AlertBatch) -> Result<T>,
    ) -> Result<(T, Vec<String>)> {
        let mut batch = AlertBatch { store, active, outbox: self, router: Router::default(), alerts: Vec::new() };
        let outcome = store.transaction(|| catch_panic(|| work(&mut batch))?);
        let AlertBatch { router, alerts, .. } = batch;
        if outcome.is_err() {
            self.stories.remove_after(active.engine().seen());
            self.threads.remove_after(active.engine().seen());
        }
        let outcome = outcome?;
        if active.shard().is_coordinator() {
            self.metrics.alerts.inc_by(alerts.len() as u64);
        }
        if !alerts.is_empty() {
            self.signals.alerts.notify();
        }
        if router.queued_delivery {
            self.signals.deliveries.notify();
        }
        if router.queued_notification {
            self.signals.notifications.notify();
        }
        Ok((outcome, alerts))
    }

    /// Raises the best of the matches held for a scheduled profile. Returns the JSON of the alerts, best first.
    pub fn release_held(
        &mut self,
        store: &Store,
        active: &ActiveProfiles,
        stored: &StoredProfile,
    ) -> Result<Vec<String>> {
        let best = stored.profile.best.map_or(usize::MAX, |best| best as usize);
        let ((), alerts) = self.transaction(store, active, |batch| {
            for held in store.take_held_matches(&stored.profile.id)?.into_iter().take(best) {
                batch.raise_for_stored_item(held, Timestamp::now(), stored.recipients())?;
            }
            Ok(())
        })?;
        Ok(alerts)
    }
}

/// The alerts of one open transaction.
pub struct AlertBatch<'a> {
    store: &'a Store,
    active: &'a ActiveProfiles,
    outbox: &'a mut Outbox,
    router: Router,
    /// The JSON of each alert stored so far.
    alerts: Vec<String>,
}

impl AlertBatch<'_> {
    /// Assigns an item to a story and a thread. An item that has raised an alert before keeps its story.
    pub fn group(
        &mut self,
        item: u64,
        time: Timestamp,
        fingerprint: impl FnOnce() -> Fingerprint,
    ) -> Result<GroupedItem> {
        let store = self.store;
        if item <= self.active.engine().seen() && store.has_alerted(item)? {
            return Ok(GroupedItem { item, story: store.story_of(item)?, time });
        }
        let Fingerprint { signature, vector } = fingerprint();
        let story = signature.map_or(item, |signature| self.outbox.stories.assign(item, time, signature));
        let thread = if story != item {
            store.add_to_story(item, story)?;
            store.thread_of(story)?
        } else {
            vector.map_or(item, |vector| self.outbox.threads.assign(item, time, &vector))
        };
        if thread != item {
            store.add_to_thread(item, thread)?;
        }
        Ok(GroupedItem { item, story, time })
    }

    /// Stores an alert and queues it for its recipients. Does nothing if the alert is stored already.
    pub fn raise(
        &mut self,
        GroupedItem { item, story, time }: GroupedItem,
        (mut alert, mut json): (Alert, String),
        normalized_score: Option<&NormalizedScore>,
        recipients: Recipients,
    ) -> Result<()> {
        let owner = recipients.owner;
        let first = if story == item { None } else { self.store.original_alert(story, &alert.profile, owner)? };
        let (original, duplicate_of) = first.unzip();
        alert.duplicate_of = duplicate_of;
        if original.is_some() {
            json = serde_json::to_string(&alert)?;
        }
        let new =
            NewAlert { item, profile: &alert.profile, owner, raised: time, normalized_score, original, json: &json };
        let Some(number) = self.store.add_alert(&new)? else { return Ok(()) };
        let notification = PendingNotification { alert: number, item, story, score: alert.score };
        self.router.route(self.store, &alert.profile, recipients, notification)?;
        self.alerts.push(json);
        Ok(())
    }

    /// Groups and raises a match whose item was stored in an earlier transaction.
    pub fn raise_for_stored_item(&mut self, held: HeldMatch, time: Timestamp, recipients: Recipients) -> Result<()> {
        let Some(stored) = self.store.item(held.item)? else { return Ok(()) };
        let active = self.active;
        let grouped = self.group(held.item, time, || {
            let document = Document::new(stored.item, stored.arrived);
            Fingerprint { signature: MinHashSignature::of(&document), vector: term_vector(active, &document) }
        })?;
        let json = serde_json::to_string(&held.alert)?;
        self.raise(grouped, (held.alert, json), held.normalized_score.as_ref(), recipients)
    }

    /// Stores a match without grouping or routing it. A follower does this, and publishes it for the coordinator.
    pub fn store_for_coordinator(&mut self, alert: &NewAlert) -> Result<()> {
        if self.store.add_alert(alert)?.is_some() {
            self.alerts.push(alert.json.to_owned());
        }
        Ok(())
    }
}
