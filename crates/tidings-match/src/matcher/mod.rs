//! Many profiles against one item.
//!
//! A rule is compiled to flat code over *atoms*: facts that an item has or lacks, such as a stem or
//! a trigraph. It is filed under the least frequent atoms of which a matching item must have one.
//! An item looks up its own atoms, and only the rules found there are run.

mod code;
mod compile;
mod facts;
mod filing;
mod frequency;
mod glossary;
mod lexicon;
mod patterns;
mod trigraph;

#[cfg(test)]
mod tests;

use std::ops::Range;
use std::sync::Arc;

use foldhash::HashMap;
use serde::Deserialize;

pub use frequency::Sighting;

use self::code::Program;
use self::facts::Facts;
use self::filing::{Costs, Shelf};
use self::frequency::{Due, Schedule};
use self::lexicon::{Atom, Lexicon};
use crate::item::{Document, Undecided};
use crate::rule::{Clause, List};

/// A profile's place in the engine. Slots are dense, and are used again.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Slot(pub u32);

impl Slot {
    pub fn index(self) -> usize {
        self.0 as usize
    }
}

/// What rules are filed under.
#[derive(Clone, Copy, Debug, Default, PartialEq, Deserialize)]
#[cfg_attr(feature = "clap", derive(clap::ValueEnum))]
#[serde(rename_all = "lowercase")]
pub enum Prefilter {
    /// Whole words where a rule has them, and trigraphs otherwise
    #[default]
    Words,
    /// Trigraphs only: the same answers, more slowly
    Trigraphs,
}

/// How many rules are refiled for each item or change while a refiling is under way.
const REFILED_AT_A_TIME: usize = 128;

/// Reads values only to have them in the cache. A loop that does nothing else has many such reads under way at once.
pub fn touch(values: impl Iterator<Item = usize>) {
    std::hint::black_box(values.fold(0, |all, value| all ^ value));
}

/// What the rules made of an item.
#[derive(Default)]
pub struct Matches {
    /// The slots whose rules the plain evaluator would accept, in order.
    pub slots: Vec<Slot>,
    /// The rules that gave no answer, which the caller must report.
    pub undecided: Vec<(Slot, Undecided)>,
    /// How many rules were run to find them.
    pub candidates: usize,
    pub sighting: Sighting,
}

#[derive(Default)]
pub struct Matcher {
    lexicon: Lexicon,
    schedule: Schedule,
    /// The atoms whose patterns are yet to be refiled.
    unfiled: Range<usize>,
    rules: Shelf,
    /// Each entry of each list in use, as a rule of its own whose match gives the item the list's atom.
    entries: Shelf,
    entry_lists: Vec<Atom>,
    free_entries: Vec<Slot>,
    /// Holds each list, since its address is its atom's name.
    lists: HashMap<Atom, (Arc<List>, Vec<Slot>)>,
}

impl Matcher {
    pub fn new(prefilter: Prefilter) -> Self {
        Self { lexicon: Lexicon::new(prefilter), ..Self::default() }
    }

    pub fn prefilter(&self) -> Prefilter {
        self.lexicon.prefilter
    }

    /// Puts `rule` in `slot`, in place of whatever was there. Takes time in proportion to the rule.
    pub fn insert(&mut self, slot: Slot, rule: &Clause) {
        let (program, lists) = compile::rule(rule, &mut self.lexicon);
        for (atom, list, field) in lists {
            if !self.lists.contains_key(&atom) {
                let entries = compile::list(&list, field.as_ref(), &mut self.lexicon);
                let slots = entries.into_iter().map(|entry| self.insert_entry(atom, entry)).collect();
                self.lists.insert(atom, (list, slots));
            }
        }
        self.remove(slot);
        self.rules.insert(slot, program, &Costs(self.lexicon.costs()));
        self.schedule.change(self.rules.len());
    }

    fn insert_entry(&mut self, list: Atom, entry: Program) -> Slot {
        let slot = self.free_entries.pop().unwrap_or(Slot(self.entry_lists.len() as u32));
        self.entry_lists.resize(self.entry_lists.len().max(slot.index() + 1), list);
        self.entry_lists[slot.index()] = list;
        self.entries.insert(slot, entry, &Costs(self.lexicon.costs()));
        slot
    }

    pub fn remove(&mut self, slot: Slot) {
        if let Some(program) = self.rules.remove(slot) {
            self.release(&program);
            self.keep_filing();
        }
    }

    fn release(&mut self, program: &Program) {
        for atom in program.atoms() {
            let unused = self.lexicon.release(atom);
            for slot in unused.then(|| self.lists.remove(&atom)).flatten().map(|(_, slots)| slots).unwrap_or_default() {
                self.entries.remove(slot).inspect(|entry| self.release(entry));
                self.free_entries.push(slot);
            }
        }
    }

    /// Counts an item towards the frequencies that choose keys. Never changes an answer.
    pub fn observe(&mut self, sighting: &Sighting) {
        self.lexicon.count(sighting);
        let due = self.schedule.item();
        if matches!(due, Due::Everything) {
            self.lexicon.fade();
            self.unfiled = 0..self.lexicon.len();
        }
        if !matches!(due, Due::Nothing) {
            self.rules.start_refiling();
            self.entries.start_refiling();
        }
        self.keep_filing();
    }

    fn keep_filing(&mut self) {
        let next = self.unfiled.end.min(self.unfiled.start + REFILED_AT_A_TIME);
        self.lexicon.refile_patterns(std::mem::replace(&mut self.unfiled.start, next)..next);
        let costs = Costs(self.lexicon.costs());
        self.rules.refile(REFILED_AT_A_TIME, &costs);
        self.entries.refile(REFILED_AT_A_TIME, &costs);
    }

    pub fn matches(&self, document: &Document) -> Matches {
        if self.rules.len() == 0 {
            return Matches::default();
        }
        Facts::with(document, &self.lexicon, |facts| {
            if self.entries.len() > 0 {
                for entry in self.entries.matches(facts, |_, entry| entry.matches(facts, document)).0 {
                    facts.add(self.entry_lists[entry.index()], code::Place::OTHER);
                }
            }
            let mut undecided = Vec::new();
            let (slots, candidates) = self.rules.matches(facts, |slot, rule| {
                if rule.is_small() {
                    return rule.matches(facts, document);
                }
                document.evaluate(|| rule.matches(facts, document)).unwrap_or_else(|why| {
                    undecided.push((slot, why));
                    false
                })
            });
            let trigraphs = self.lexicon.has_patterns().then(|| frequency::sampled_trigraphs(document));
            let sighting = Sighting { atoms: facts.atoms().to_vec(), trigraphs: trigraphs.unwrap_or_default() };
            Matches { slots, undecided, candidates, sighting }
        })
    }

    /// What the rule in `slot` would be filed under now, or `None` if it has to be run on every item.
    pub fn keys(&self, slot: Slot) -> Option<Vec<String>> {
        let keys = filing::keys(self.rules.get(slot)?, &Costs(self.lexicon.costs()))?;
        Some(keys.into_iter().map(|atom| self.lexicon.key(atom).to_string()).collect())
    }
}
