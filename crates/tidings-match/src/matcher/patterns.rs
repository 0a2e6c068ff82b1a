//! An index of wildcard and fuzzy terms, each under its least frequent trigraphs.

use foldhash::HashMap;
use smallvec::SmallVec;

use super::lexicon::Atom;
use super::trigraph::{self, Trigraph};
use crate::rule::Form;

const CELLS: usize = 1 << 15;

#[derive(Clone, Copy)]
struct Filed {
    atom: Atom,
    /// The [`bit`] of each trigraph that a matching word must have. This rejects most words without running the
    /// pattern.
    needs: u32,
}

fn bit(trigraph: Trigraph) -> u32 {
    1 << (trigraph.scrambled() % 32)
}

fn cell(trigraph: Trigraph) -> usize {
    trigraph.scrambled() as usize % CELLS
}

pub struct Patterns {
    /// The patterns under each trigraph. Those that require no trigraph are under `None`.
    by_trigraph: HashMap<Option<Trigraph>, Vec<Filed>>,
    filed_under: HashMap<Atom, SmallVec<[Option<Trigraph>; 1]>>,
    /// The frequency of each trigraph in the stream's words, by hash bucket. A collision makes a trigraph look more
    /// frequent than it is, which can cost time but cannot change a result.
    counts: Vec<u32>,
}

impl Default for Patterns {
    fn default() -> Self {
        Self { by_trigraph: HashMap::default(), filed_under: HashMap::default(), counts: vec![0; CELLS] }
    }
}

impl Patterns {
    pub fn is_empty(&self) -> bool {
        self.filed_under.is_empty()
    }

    /// Indexes a pattern by the current frequencies, replacing any earlier postings for it.
    pub fn file(&mut self, atom: Atom, form: &Form) {
        self.remove(atom);
        let (mut trigraphs, needed) = trigraph::of_form(form);
        let needs_all = needed == trigraphs.len();
        let needs = if needs_all { trigraphs.iter().fold(0, |bits, one| bits | bit(*one)) } else { 0 };
        // Until trigraphs have been counted, the patterns themselves are the best sample of the language.
        let filed = |trigraph: Trigraph| self.by_trigraph.get(&Some(trigraph)).map_or(0, Vec::len);
        trigraphs.sort_by_cached_key(|&trigraph| (self.counts[cell(trigraph)], trigraph.edges(), filed(trigraph)));
        let keys: SmallVec<_> = match needed {
            0 => [None].into(),
            _ => trigraphs[..=trigraphs.len() - needed].iter().copied().map(Some).collect(),
        };
        for key in &keys {
            self.by_trigraph.entry(*key).or_default().push(Filed { atom, needs });
        }
        self.filed_under.insert(atom, keys);
    }

    pub fn remove(&mut self, atom: Atom) {
        for key in self.filed_under.remove(&atom).unwrap_or_default() {
            let filed = self.by_trigraph.entry(key).or_default();
            filed.retain(|other| other.atom != atom);
            if filed.is_empty() {
                self.by_trigraph.remove(&key);
            }
        }
    }

    /// Visits every pattern that matches a folded word, and a few that do not.
    pub fn candidates(&self, word: &str, mut visit: impl FnMut(Atom)) {
        let trigraphs: SmallVec<[_; 32]> = trigraph::of_word(word).collect();
        let lacks = !trigraphs.iter().fold(0, |bits, trigraph| bits | bit(*trigraph));
        for filed in trigraphs.into_iter().map(Some).chain([None]).filter_map(|key| self.by_trigraph.get(&key)) {
            for pattern in filed {
                if pattern.needs & lacks == 0 {
                    visit(pattern.atom);
                }
            }
        }
    }

    pub fn count(&mut self, trigraphs: &[Trigraph]) {
        for trigraph in trigraphs {
            self.counts[cell(*trigraph)] += 1;
        }
    }

    pub fn fade(&mut self) {
        for count in &mut self.counts {
            *count /= 2;
        }
    }
}
