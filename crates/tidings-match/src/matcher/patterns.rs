//! Wildcard and fuzzy terms, each under its least frequent trigraphs.

use foldhash::HashMap;
use smallvec::SmallVec;

use super::lexicon::Atom;
use super::trigraph::{self, Trigraph};
use crate::rule::Form;

const CELLS: usize = 1 << 15;

#[derive(Clone, Copy)]
struct Filed {
    atom: Atom,
    /// The [`bit`] of each trigraph that a fitting word must have, which rejects most words in place.
    needs: u32,
}

fn bit(trigraph: Trigraph) -> u32 {
    1 << (trigraph.scrambled() % 32)
}

fn cell(trigraph: Trigraph) -> usize {
    trigraph.scrambled() as usize % CELLS
}

pub struct Patterns {
    /// Under `None` are those that need no trigraph.
    by_trigraph: HashMap<Option<Trigraph>, Vec<Filed>>,
    filed_under: HashMap<Atom, SmallVec<[Option<Trigraph>; 1]>>,
    /// How often the stream's words have each trigraph. Two that share a cell look commoner than they are,
    /// which can cost time but never an answer.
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

    /// Files a pattern, or moves it to where it now belongs.
    pub fn file(&mut self, atom: Atom, form: &Form) {
        self.remove(atom);
        let (mut trigraphs, needed) = trigraph::of_form(form);
        let needs = trigraphs.iter().filter(|_| needed == trigraphs.len()).fold(0, |bits, one| bits | bit(*one));
        // With no counts yet, the patterns themselves are the best sample of the language.
        let filed = |trigraph: Trigraph| self.by_trigraph.get(&Some(trigraph)).map_or(0, Vec::len);
        trigraphs.sort_by_cached_key(|&trigraph| (self.counts[cell(trigraph)], trigraph.edges(), filed(trigraph)));
        let keys: SmallVec<_> = match needed {
            0 => [None].into(),
            _ => trigraphs[..=trigraphs.len() - needed].iter().copied().map(Some).collect(),
        };
        keys.iter().for_each(|key| self.by_trigraph.entry(*key).or_default().push(Filed { atom, needs }));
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

    /// Visits every pattern that a folded word fits, and a few that it does not.
    pub fn candidates(&self, word: &str, mut visit: impl FnMut(Atom)) {
        let trigraphs: SmallVec<[_; 32]> = trigraph::of_word(word).collect();
        let lacks = !trigraphs.iter().fold(0, |bits, trigraph| bits | bit(*trigraph));
        for filed in trigraphs.into_iter().map(Some).chain([None]).filter_map(|key| self.by_trigraph.get(&key)) {
            filed.iter().filter(|pattern| pattern.needs & lacks == 0).for_each(|pattern| visit(pattern.atom));
        }
    }

    pub fn count(&mut self, trigraphs: &[Trigraph]) {
        trigraphs.iter().for_each(|trigraph| self.counts[cell(*trigraph)] += 1);
    }

    pub fn fade(&mut self) {
        self.counts.iter_mut().for_each(|count| *count /= 2);
    }
}
