//! The stream as the learned profiles of one language see it.

use std::collections::{BTreeSet, VecDeque};
use std::ops::Range;
use std::sync::Arc;

use foldhash::HashSet;
use tidings_learn::scoring::WeightIndex;
use tidings_learn::stats::{Background, Bag, SAMPLE, Vocabulary};
use tidings_match::item::Document;
use tidings_match::matcher::Slot;
use tidings_match::text::{Language, Word};

/// The background is taken afresh whenever the stream has grown by a quarter, and at least this often.
const REFRESH: u64 = 1000;
/// A passage has this many words: about as many as a typical item, within these bounds.
const PASSAGE_WORDS: (f32, f32) = (60.0, 200.0);
/// An item is long from this many passages on.
const LONG: usize = 4;
/// The best of many passages is partly luck, so it counts for a little less than a whole item would.
pub const PASSAGE_DISCOUNT: f32 = 0.9;

pub struct Corpus {
    pub language: Language,
    pub vocabulary: Vocabulary,
    /// The latest items, by arrival number.
    recent: VecDeque<(u64, Arc<Bag>)>,
    /// Kept up only while there are topics.
    pub(super) background: Arc<Background>,
    /// How many items had arrived when the background was taken.
    taken_at: u64,
    pub(super) topics: BTreeSet<Slot>,
    pub(super) weights: WeightIndex,
}

impl Corpus {
    pub(super) fn new(language: Language) -> Self {
        let (vocabulary, recent, background, taken_at, topics, weights) = Default::default();
        Self { language, vocabulary, recent, background, taken_at, topics, weights }
    }

    /// Takes in an item. `count` is false for one that the vocabulary has counted already.
    pub fn add(&mut self, arrival: u64, bag: Arc<Bag>, count: bool) {
        if count {
            self.vocabulary.count(&bag);
        }
        if self.recent.len() == SAMPLE {
            self.recent.pop_front();
        }
        self.recent.push_back((arrival, bag));
    }

    pub(super) fn join(&mut self, slot: Slot, seen: u64) {
        if seen > self.taken_at + (self.taken_at / 20).min(REFRESH) {
            self.refresh(seen);
        }
        self.topics.insert(slot);
    }

    pub(super) fn leave(&mut self, slot: Slot) {
        self.topics.remove(&slot);
        self.weights.remove(slot);
    }

    /// The count of items at which the background is next taken, if anything uses it.
    pub(super) fn next_refresh(&self) -> Option<u64> {
        (!self.topics.is_empty()).then(|| self.taken_at + (self.taken_at / 4).clamp(10, REFRESH))
    }

    pub(super) fn refresh(&mut self, seen: u64) {
        (self.background, self.taken_at) = (Arc::new(Background::new(&self.vocabulary, self.recent.iter())), seen);
    }

    pub(super) fn recent(&self) -> impl DoubleEndedIterator<Item = &(u64, Arc<Bag>)> {
        self.recent.iter()
    }

    /// The arrival numbers of a few recent items that between them have each of these terms that any has.
    pub fn latest_with<'a>(&self, terms: impl Iterator<Item = &'a Word>) -> Vec<u64> {
        let (mut wanted, mut found): (HashSet<_>, _) = (terms.collect(), Vec::new());
        for (arrival, bag) in self.recent.iter().rev() {
            if !wanted.is_empty() && bag.terms().iter().filter(|(term, _)| wanted.remove(term)).count() > 0 {
                found.push(*arrival);
            }
        }
        found
    }

    /// The tokens of each passage of a long body, overlapping by half. None for a body that is not long.
    pub(super) fn passages(&self, document: &Document) -> impl Iterator<Item = Range<usize>> + use<> {
        let (words, size) = (
            document.text[1].tokens.len(),
            self.background.mean_words().clamp(PASSAGE_WORDS.0, PASSAGE_WORDS.1) as usize,
        );
        let last = if words >= LONG * size { words - size / 2 } else { 0 };
        (0..last).step_by(size / 2).map(move |start| start..words.min(start + size))
    }
}
