//! Which models want training. The work itself is handed out, to be done off the matching path.

use std::sync::Arc;

use rayon::prelude::*;
use tidings_learn::stats::Background;
use tidings_learn::topic::{Lesson, Model, Reading, Verdict, train};
use tidings_match::item::Item;
use tidings_match::matcher::Slot;
use tidings_match::panics::panic_point;
use tidings_match::text::Word;

use super::Engine;
use super::topic::Topic;

/// A model that no feedback has touched is trained again once the stream has grown by a quarter, or by this many items.
const LONGEST_UNTRAINED: u64 = 50_000;

pub struct Job {
    id: Word,
    revision: u64,
    lesson: Lesson,
    background: Arc<Background>,
    seen: u64,
}

pub struct Trained {
    id: Word,
    revision: u64,
    model: Model,
}

impl Job {
    pub fn profile(&self) -> &str {
        &self.id
    }

    pub fn run(self) -> Trained {
        panic_point("training", &self.id);
        Trained { id: self.id, revision: self.revision, model: train(&self.lesson, &self.background, self.seen) }
    }
}

impl Engine {
    pub(super) fn topic_mut(&mut self, slot: Slot) -> Option<&mut Topic> {
        self.entries[slot.index()].as_mut()?.topic.as_deref_mut()
    }

    /// Gives a profile a judgement, or with no verdict withdraws one. A rule alone takes no notice.
    pub fn judge(&mut self, id: &str, item: Item, arrival: u64, verdict: Option<Verdict>, reading: Option<Reading>) {
        let Some((slot, language)) = self.named(id).map(|(slot, entry)| (slot, entry.language)) else { return };
        if let Some(topic) = self.topic_mut(slot) {
            topic.judge(item, arrival, verdict, reading, language);
            self.outdate(slot, true);
        }
    }

    pub(super) fn outdate(&mut self, slot: Slot, urgent: bool) {
        self.revision += 1;
        let revision = self.revision;
        if let Some(topic) = self.topic_mut(slot) {
            topic.wanted = revision;
        }
        self.enqueue(slot, urgent);
    }

    /// A topic that is being trained waits for that to end, so judgements that come meanwhile share the next run.
    fn enqueue(&mut self, slot: Slot, urgent: bool) {
        let Some(topic) = self.topic_mut(slot).filter(|topic| !topic.in_training && topic.queued < Some(urgent)) else {
            return;
        };
        topic.queued = Some(urgent);
        if urgent { &mut self.urgent } else { &mut self.upkeep }.push_back(slot);
    }

    /// Takes each background that is due, and queues the models that it leaves far behind.
    pub(super) fn keep_up(&mut self) {
        let seen = self.seen;
        let mut slots = Vec::new();
        for corpus in self.corpora.iter_mut().filter(|corpus| corpus.next_refresh().is_some_and(|due| due <= seen)) {
            corpus.refresh(seen);
            slots.extend(&corpus.topics);
        }
        for slot in slots {
            let trained_at =
                self.topic_mut(slot).and_then(|topic| topic.model.as_ref()).map_or(0, |model| model.trained_at);
            if seen >= trained_at + (trained_at / 4).min(LONGEST_UNTRAINED) {
                self.outdate(slot, false);
            }
        }
    }

    pub fn jobs_waiting(&self) -> usize {
        self.urgent.len() + self.upkeep.len()
    }

    pub fn next_job(&mut self) -> Option<Job> {
        loop {
            let slot = self.urgent.pop_front().or_else(|| self.upkeep.pop_front())?;
            let Some(topic) = self.topic_mut(slot).filter(|topic| topic.queued.is_some()) else { continue };
            (topic.queued, topic.in_training) = (None, true);
            let (revision, lesson) = (topic.wanted, topic.lesson.clone());
            let entry = self.entry(slot)?;
            let background = self.corpus(entry.language)?.background.clone();
            return Some(Job { id: self.id_of(slot).into(), revision, lesson, background, seen: self.seen });
        }
    }

    /// Puts a model in force, unless its profile has been replaced since. Gives the profile's id if it did.
    pub fn accept(&mut self, Trained { id, revision, model }: Trained) -> Option<Word> {
        let slot = *self.slots.get(&id)?;
        let topic = self.topic_mut(slot).filter(|topic| revision > topic.trained)?;
        (topic.model, topic.trained, topic.in_training) = (Some(model), revision, false);
        let is_current = topic.wanted == revision;
        self.index_model(slot);
        if !is_current {
            self.enqueue(slot, true);
        }
        Some(id)
    }

    pub(super) fn index_model(&mut self, slot: Slot) {
        let Some(entry) = self.entries[slot.index()].as_ref().filter(|entry| !entry.paused) else { return };
        let corpus = self.corpora.iter_mut().find(|corpus| corpus.language == entry.language);
        if let (Some(corpus), Some(topic)) = (corpus, &entry.topic)
            && let Some(model) = &topic.model
        {
            corpus.weights.insert(slot, &model.weights, model.floor(topic.dial));
        }
    }

    /// Trains whatever is waiting, here and now.
    pub fn train_all(&mut self) {
        let jobs: Vec<_> = std::iter::from_fn(|| self.next_job()).collect();
        for trained in jobs.into_par_iter().map(Job::run).collect::<Vec<_>>() {
            self.accept(trained);
        }
    }

    pub fn revision(&self) -> u64 {
        self.revision
    }

    /// Whether a profile's model reflects every change up to `revision`.
    pub fn is_trained(&self, id: &str, revision: u64) -> bool {
        let topic = self.named(id).and_then(|(_, entry)| entry.topic.as_ref());
        topic.is_none_or(|topic| topic.trained >= topic.wanted.min(revision))
    }

    /// The profiles whose models wait for a turn only because the stream has moved on.
    pub fn in_upkeep(&self) -> impl Iterator<Item = &str> {
        self.upkeep.iter().map(|slot| self.id_of(*slot))
    }

    /// The learned profiles that have no model yet.
    pub fn untrained(&self) -> impl Iterator<Item = &str> {
        self.corpora
            .iter()
            .flat_map(|corpus| &corpus.topics)
            .map(|slot| self.id_of(*slot))
            .filter(|id| self.model(id).is_none())
    }

    pub fn model(&self, id: &str) -> Option<(tidings_match::text::Language, &Model)> {
        let (_, entry) = self.named(id)?;
        Some((entry.language, entry.topic.as_ref()?.model.as_ref()?))
    }
}
