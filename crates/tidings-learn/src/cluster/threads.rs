//! Topic tracking: single-pass clustering of the stream into threads, in bounded time and memory. A thread is the items
//! that report on one event.

use std::collections::BTreeMap;
use std::hash::BuildHasher;

use foldhash::HashMap;
use foldhash::quality::FixedState;
use jiff::{SignedDuration, Timestamp};
use smallvec::SmallVec;
use tidings_match::text::{Word, is_stop_word};

use crate::stats::{BagOfWords, SparseVector, Vocabulary};

/// A thread is closed when it has had no new item for this long.
pub const THREAD_IDLE_TIMEOUT: SignedDuration = SignedDuration::from_hours(72);
/// Only this many threads are kept: those that gained an item most recently.
pub const MAX_THREADS: usize = 3000;
/// How many terms are kept of an item.
const MAX_ITEM_TERMS: usize = 24;
/// How many terms are kept of a thread's centroid.
const MAX_CENTROID_TERMS: usize = 32;
/// A thread is indexed under this many of its top terms.
const KEYS_PER_THREAD: usize = 12;
/// Each key lists only this many threads, the latest.
const MAX_THREADS_PER_KEY: usize = 8;
/// An item is compared with a thread only if it has this many of the thread's keys. One word does not identify an
/// event.
const MIN_SHARED_KEYS: usize = 2;
/// An item joins a thread if its mean similarity to the thread's items reaches this.
const MIN_SIMILARITY: f32 = 0.35;
/// The latest item makes up at least one part in this many of the centroid, so that a thread can drift.
const MAX_AVERAGED_ITEMS: f32 = 4.0;
/// The weight, in items, of the prior that short words are common. The weight falls as real items arrive.
const PRIOR_ITEMS: f32 = 50.0;

/// An item's top terms by tf-idf, as hashes, highest first. The vector has length 1 unless it is empty.
pub struct TermVector(SparseVector);

impl TermVector {
    /// `vocabulary` may be empty, and need not have counted this item.
    pub fn of(bag: &BagOfWords, vocabulary: &Vocabulary) -> Self {
        let items = vocabulary.items();
        let hasher = FixedState::default();
        let prior = PRIOR_ITEMS * PRIOR_ITEMS / (PRIOR_ITEMS + items);
        let entry = |(term, count): &(Word, u32)| {
            // A CJK character carries about as much information as three letters.
            let letters: i32 = term.chars().map(|c| if c > '\u{3000}' { 3 } else { 1 }).sum();
            let guessed_share = (15.0 / 3.0_f32.powi(letters)).min(1.0);
            let idf = ((items + 1.0 + prior) / (vocabulary.frequency(term) + 0.5 + prior * guessed_share)).ln();
            let damped = if *count == 1 { 1.0 } else { 1.0 + (*count as f32).ln() };
            (hasher.hash_one(term.as_bytes()) as u32, damped * idf)
        };
        let content_terms = bag.terms().iter().filter(|(term, _)| !is_stop_word(term));
        Self(SparseVector(content_terms.map(entry).collect()).positive().top(MAX_ITEM_TERMS).normalized())
    }
}

struct Thread {
    /// The mean of the items' vectors, highest weight first. It is deliberately not normalized: a thread that has
    /// gathered dissimilar items then attracts fewer new ones, instead of growing into a whole subject.
    centroid: SparseVector,
    items: f32,
    latest: Timestamp,
    /// The thread's key in `ThreadIndex::by_recency`.
    sequence: u64,
}

impl Thread {
    fn keys(&self) -> impl Iterator<Item = u32> {
        self.centroid.0.iter().take(KEYS_PER_THREAD).map(|(term, _)| *term)
    }

    fn is_open(&self, time: Timestamp) -> bool {
        time.duration_since(self.latest).abs() < THREAD_IDLE_TIMEOUT
    }

    fn similarity(&self, weights: &HashMap<u32, f32>) -> f32 {
        self.centroid.0.iter().filter_map(|(term, weight)| Some(weight * weights.get(term)?)).sum()
    }

    fn absorb(&mut self, vector: &TermVector) {
        self.items = (self.items + 1.0).min(MAX_AVERAGED_ITEMS);
        // `Sparse::blend` cannot be used here: its dense accumulator would take memory for every possible hash.
        let mut entries = std::mem::take(&mut self.centroid).scaled(1.0 - 1.0 / self.items).0;
        let known = entries.len();
        entries.reserve_exact(vector.0.0.len());
        for &(term, weight) in &vector.0.0 {
            match entries[..known].iter_mut().find(|entry| entry.0 == term) {
                Some(entry) => entry.1 += weight / self.items,
                None => entries.push((term, weight / self.items)),
            }
        }
        self.centroid = SparseVector(entries).top(MAX_CENTROID_TERMS);
        self.centroid.0.shrink_to_fit();
    }
}

/// The open threads. A thread is identified by the number of its first item.
#[derive(Default)]
pub struct ThreadIndex {
    threads: HashMap<u64, Thread>,
    /// The threads in the order in which they last gained an item. The key is a counter rather than a time, since one
    /// wrong date could otherwise close every thread.
    by_recency: BTreeMap<u64, u64>,
    by_key: HashMap<u32, SmallVec<[u64; 1]>>,
}

impl ThreadIndex {
    /// Assigns item `number` to a thread and returns the thread. That is the number of an earlier item, or `number`
    /// itself if the item starts a new thread.
    pub fn assign(&mut self, number: u64, time: Timestamp, vector: &TermVector) -> u64 {
        let mut found: Vec<u64> =
            vector.0.0.iter().filter_map(|(term, _)| self.by_key.get(term)).flatten().copied().collect();
        found.sort_unstable();
        let weights = vector.0.0.iter().copied().collect();
        let scored = found.chunk_by(PartialEq::eq).filter(|run| run.len() >= MIN_SHARED_KEYS).filter_map(|run| {
            let thread = self.threads.get(&run[0]).filter(|thread| thread.is_open(time))?;
            Some((run[0], thread.similarity(&weights)))
        });
        let best = scored.filter(|(_, similarity)| *similarity >= MIN_SIMILARITY).max_by(|a, b| a.1.total_cmp(&b.1));
        let thread = best.map_or(number, |(thread, _)| thread);
        self.restore(thread, time, vector);
        thread
    }

    /// Adds an item to a given thread. The thread is created if it is unknown, so its first item need not be restored.
    pub fn restore(&mut self, thread: u64, time: Timestamp, vector: &TermVector) {
        if vector.0.0.is_empty() {
            return;
        }
        let sequence = self.by_recency.last_key_value().map_or(0, |(last, _)| last + 1);
        let mut updated = self.remove(thread).unwrap_or(Thread {
            centroid: SparseVector::default(),
            items: 0.0,
            latest: time,
            sequence,
        });
        updated.absorb(vector);
        updated.latest = updated.latest.max(time);
        updated.sequence = sequence;
        if self.threads.len() >= MAX_THREADS
            && let Some((_, &stalest)) = self.by_recency.first_key_value()
        {
            self.remove(stalest);
        }
        for key in updated.keys() {
            let threads = self.by_key.entry(key).or_default();
            threads.truncate(MAX_THREADS_PER_KEY - 1);
            threads.insert(0, thread);
        }
        self.by_recency.insert(sequence, thread);
        self.threads.insert(thread, updated);
    }

    /// Removes the threads started by items after `number`. Call this when those items could not be stored. What they
    /// added to older threads remains.
    pub fn remove_after(&mut self, number: u64) {
        for thread in Vec::from_iter(self.by_recency.values().copied().filter(|thread| *thread > number)) {
            self.remove(thread);
        }
    }

    fn remove(&mut self, number: u64) -> Option<Thread> {
        let thread = self.threads.remove(&number)?;
        self.by_recency.remove(&thread.sequence);
        for key in thread.keys() {
            if let Some(threads) = self.by_key.get_mut(&key) {
                threads.retain(|other| *other != number);
                if threads.is_empty() {
                    self.by_key.remove(&key);
                }
            }
        }
        Some(thread)
    }
}

#[cfg(test)]
mod tests {
    use tidings_match::text::Language;

    use super::*;

    const NOW: Timestamp = Timestamp::UNIX_EPOCH;
    const FERRY: &str = "Averlin ferry capsizes outside Dunmere harbour";
    const RESCUE: &str = "Divers search the Averlin ferry outside Dunmere";
    const STRIKE: &str = "Teachers begin strike against pension reform";

    fn vector(text: &str) -> TermVector {
        TermVector::of(&BagOfWords::of_text(text, Language::NONE), &Vocabulary::default())
    }

    #[test]
    fn without_statistics_a_follow_up_joins_but_one_shared_word_or_an_empty_item_does_not() {
        let mut threads = ThreadIndex::default();
        let texts = [FERRY, STRIKE, RESCUE, "Averlin", "", "", "it is in the of", "it is in the of"];
        let placed: Vec<_> = (1..).zip(texts).map(|(at, text)| threads.assign(at, NOW, &vector(text))).collect();
        assert_eq!(placed, [1, 2, 1, 4, 5, 6, 7, 8]);
    }

    #[test]
    fn formulaic_announcements_stay_apart() {
        let mut threads = ThreadIndex::default();
        let mut vocabulary = Vocabulary::default();
        let notice =
            |firm| BagOfWords::of_text(&format!("firm{firm} declares regular quarterly dividend"), Language::NONE);
        for firm in 0..100 {
            vocabulary.count(&notice(firm));
        }
        assert!((100..110).all(|firm| threads.assign(firm, NOW, &TermVector::of(&notice(firm), &vocabulary)) == firm));
    }

    #[test]
    fn a_thread_stays_open_only_while_it_gains_items() {
        let mut threads = ThreadIndex::default();
        let mut assign = |(at, hours)| threads.assign(at, NOW + SignedDuration::from_hours(hours), &vector(FERRY));
        assert_eq!([(1, 0), (2, 71), (3, 142), (4, 214)].map(&mut assign), [1, 1, 1, 4]);
        assert_eq!([Timestamp::MIN, Timestamp::MAX].map(|time| threads.assign(5, time, &vector(FERRY))), [5, 5]);
    }

    #[test]
    fn a_restored_thread_is_joined_and_a_forgotten_one_is_not() {
        let mut threads = ThreadIndex::default();
        threads.restore(3, NOW, &vector(FERRY));
        threads.assign(8, NOW, &vector(STRIKE));
        threads.remove_after(3);
        assert_eq!([(9, RESCUE), (10, STRIKE)].map(|(at, text)| threads.assign(at, NOW, &vector(text))), [3, 10]);
    }

    #[test]
    fn eviction_removes_quiet_threads_and_bounds_the_tables() {
        let mut threads = ThreadIndex::default();
        threads.assign(1, NOW, &vector(STRIKE));
        for at in 2..2 * MAX_THREADS as u64 {
            let text = if at % 100 == 2 { FERRY.to_owned() } else { format!("first{at} second{at}") };
            assert_eq!(threads.assign(at, NOW, &vector(&text)), if text == FERRY { 2 } else { at });
        }
        assert_eq!((threads.threads.len(), threads.by_recency.len()), (MAX_THREADS, MAX_THREADS));
        assert_eq!(threads.assign(9000, NOW, &vector(STRIKE)), 9000);
        threads.remove_after(0);
        assert!(threads.by_key.is_empty());
    }
}
