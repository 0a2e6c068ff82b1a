//! An index of wildcard and fuzzy terms, each under its least frequent trigraphs.

use foldhash::HashMap;
use smallvec::SmallVec;

use super::lexicon::TermId;
use super::trigraph::{self, Trigraph};
use crate::rule::WordPattern;

const COUNT_BUCKETS: usize = 1 << 15;

#[derive(Clone, Copy)]
struct Posting {
    term_id: TermId,
    /// The [`bit`] of each trigraph that a matching word must have. This rejects most words without running the
    /// pattern.
    needs: u32,
}

fn bit(trigraph: Trigraph) -> u32 {
    1 << (trigraph.mixed_hash() % 32)
}

fn bucket(trigraph: Trigraph) -> usize {
    trigraph.mixed_hash() as usize % COUNT_BUCKETS
}

pub struct Patterns {
    /// The patterns under each trigraph. Those that require no trigraph are under `None`.
    by_trigraph: HashMap<Option<Trigraph>, Vec<Posting>>,
    keys_by_pattern: HashMap<TermId, SmallVec<[Option<Trigraph>; 1]>>,
    /// The frequency of each trigraph in the stream's words, by hash bucket. A collision makes a trigraph look more
    /// frequent than it is, which can cost time but cannot change a result.
    counts: Vec<u32>,
}

impl Default for Patterns {
    fn default() -> Self {
        Self { by_trigraph: HashMap::default(), keys_by_pattern: HashMap::default(), counts: vec![0; COUNT_BUCKETS] }
    }
}

impl Patterns {
    pub fn is_empty(&self) -> bool {
        self.keys_by_pattern.is_empty()
    }

    /// Indexes a pattern by the current frequencies, replacing any earlier postings for it.
    pub fn add(&mut self, term_id: TermId, word_pattern: &WordPattern) {
        self.remove(term_id);
        let (mut trigraphs, needed) = trigraph::of_pattern(word_pattern);
        let needs_all = needed == trigraphs.len();
        let needs = if needs_all { trigraphs.iter().fold(0, |bits, one| bits | bit(*one)) } else { 0 };
        // Until trigraphs have been counted, the patterns themselves are the best sample of the language.
        let postings = |trigraph: Trigraph| self.by_trigraph.get(&Some(trigraph)).map_or(0, Vec::len);
        trigraphs.sort_by_cached_key(|&trigraph| (self.counts[bucket(trigraph)], trigraph.edges(), postings(trigraph)));
        let keys: SmallVec<_> = match needed {
            0 => [None].into(),
            _ => trigraphs[..=trigraphs.len() - needed].iter().copied().map(Some).collect(),
        };
        for key in &keys {
            self.by_trigraph.entry(*key).or_default().push(Posting { term_id, needs });
        }
        self.keys_by_pattern.insert(term_id, keys);
    }

    pub fn remove(&mut self, term_id: TermId) {
        for key in self.keys_by_pattern.remove(&term_id).unwrap_or_default() {
            let postings = self.by_trigraph.entry(key).or_default();
            postings.retain(|other| other.term_id != term_id);
            if postings.is_empty() {
                self.by_trigraph.remove(&key);
            }
        }
    }

    /// Visits every pattern that matches a folded word, and a few that do not.
    pub fn candidates(&self, word: &str, mut visit: impl FnMut(TermId)) {
        let trigraphs: SmallVec<[_; 32]> = trigraph::of_word(word).collect();
        let lacks = !trigraphs.iter().fold(0, |bits, trigraph| bits | bit(*trigraph));
        for postings in trigraphs.into_iter().map(Some).chain([None]).filter_map(|key| self.by_trigraph.get(&key)) {
            for pattern in postings {
                if pattern.needs & lacks == 0 {
                    visit(pattern.term_id);
                }
            }
        }
    }

    pub fn count(&mut self, trigraphs: &[Trigraph]) {
        for trigraph in trigraphs {
            self.counts[bucket(*trigraph)] += 1;
        }
    }

    pub fn decay(&mut self) {
        for count in &mut self.counts {
            *count /= 2;
        }
    }
}
