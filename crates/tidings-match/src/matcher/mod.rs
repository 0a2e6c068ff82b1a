//! Matches one item against many rules, through an inverted index of the rules.
//!
//! A rule is compiled (`compile`) to a flat program (`program`) over *terms*. A term is anything that an item has or
//! lacks, such as a stem, a trigraph or a field value, and the `lexicon` gives each one an id. The rule is then indexed
//! (`postings`) under its *keys*: the least frequent set of terms of which a matching item must have one.
//!
//! To match an item, the matcher collects the item's terms (`item_terms`), looks up their postings, and runs only the
//! programs found there. Term frequencies (`frequency`) affect the choice of keys, but never the result.

mod compile;
mod frequency;
mod item_terms;
mod lexicon;
mod patterns;
mod postings;
mod program;
mod token_cache;
mod trigraph;

#[cfg(test)]
mod tests;

use std::cell::RefCell;
use std::ops::Range;
use std::sync::Arc;

use foldhash::HashMap;
use serde::Deserialize;

pub use frequency::Observation;

use self::frequency::{Reindex, ReindexSchedule};
use self::item_terms::ItemTerms;
use self::lexicon::{Lexicon, TermId};
use self::postings::{Costs, RuleIndex};
use self::program::Program;
use crate::item::{Document, Undecided};
use crate::rule::{Clause, List};

/// The number by which the caller refers to a rule. Slots index arrays, so the caller keeps them dense by reusing them.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Slot(pub u32);

impl Slot {
    pub fn index(self) -> usize {
        self.0 as usize
    }
}

/// The kind of term that rules are indexed under.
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

/// The number of rules that each observation or removal reindexes while a reindexing is in progress.
const REINDEX_STEP: usize = 128;

/// Reads values only to bring them into the CPU cache. A loop that does nothing else keeps many loads in flight.
pub fn prefetch(values: impl Iterator<Item = usize>) {
    std::hint::black_box(values.fold(0, |all, value| all ^ value));
}

/// Working memory for matching, including a cache of tokens.
///
/// Any matcher can use it, but each change of matcher empties the cache.
#[derive(Default)]
pub(crate) struct Scratch(ItemTerms);

thread_local! {
    static SCRATCH: RefCell<Scratch> = RefCell::default();
}

/// The result of matching one item.
#[derive(Default)]
pub struct Matches {
    /// The slots of the matching rules, in ascending order.
    pub slots: Vec<Slot>,
    /// The rules that ran over their budget or panicked. The caller must report them.
    pub undecided: Vec<(Slot, Undecided)>,
    /// The number of rules that passed the prefilter and were run.
    pub candidates: usize,
    /// The item's terms, to be passed to [`Matcher::observe`].
    pub observation: Observation,
}

/// An index of rules. It accepts exactly the items that the plain evaluator, [`Clause::matches`], accepts.
#[derive(Default)]
pub struct Matcher {
    lexicon: Lexicon,
    schedule: ReindexSchedule,
    /// The term ids whose wildcard and fuzzy patterns are still to be reindexed.
    patterns_to_reindex: Range<usize>,
    rules: RuleIndex,
    /// Every entry of every list in use, indexed as a rule of its own. An item that matches an entry gets the list's
    /// term.
    entries: RuleIndex,
    /// The term of the list that each entry belongs to, indexed by the entry's slot.
    entry_lists: Vec<TermId>,
    free_entries: Vec<Slot>,
    /// Each list in use, with the slots of its entries. The list is kept alive because its address identifies its term.
    lists: HashMap<TermId, (Arc<List>, Vec<Slot>)>,
}

impl Matcher {
    pub fn new(prefilter: Prefilter) -> Self {
        Self { lexicon: Lexicon::new(prefilter), ..Self::default() }
    }

    pub fn prefilter(&self) -> Prefilter {
        self.lexicon.prefilter
    }

    /// Puts `rule` in `slot`, replacing any rule that is there. The time depends on the rule and on any list that is
    /// new to the matcher, not on the number of rules.
    pub fn insert(&mut self, slot: Slot, rule: &Clause) {
        let (program, lists) = compile::rule(rule, &mut self.lexicon);
        for (term_id, list, field) in lists {
            if !self.lists.contains_key(&term_id) {
                let entries = compile::list(&list, field.as_ref(), &mut self.lexicon);
                let slots = entries.into_iter().map(|entry| self.insert_entry(term_id, entry)).collect();
                self.lists.insert(term_id, (list, slots));
            }
        }
        self.remove(slot);
        self.rules.insert(slot, program, &Costs(self.lexicon.costs()));
        self.schedule.record_insert(self.rules.len());
    }

    fn insert_entry(&mut self, list: TermId, entry: Program) -> Slot {
        let slot = self.free_entries.pop().unwrap_or(Slot(self.entry_lists.len() as u32));
        self.entry_lists.resize(self.entry_lists.len().max(slot.index() + 1), list);
        self.entry_lists[slot.index()] = list;
        self.entries.insert(slot, entry, &Costs(self.lexicon.costs()));
        slot
    }

    pub fn remove(&mut self, slot: Slot) {
        if let Some(program) = self.rules.remove(slot) {
            self.release(&program);
            self.continue_reindexing();
        }
    }

    fn release(&mut self, program: &Program) {
        for term_id in program.term_ids() {
            let was_last_use = self.lexicon.release(term_id);
            if was_last_use && let Some((_, slots)) = self.lists.remove(&term_id) {
                for slot in slots {
                    if let Some(entry) = self.entries.remove(slot) {
                        self.release(&entry);
                    }
                    self.free_entries.push(slot);
                }
            }
        }
    }

    /// Adds an item to the term frequencies by which keys are chosen. This never changes which rules match.
    pub fn observe(&mut self, observation: &Observation) {
        self.lexicon.count(observation);
        let due = self.schedule.record_item();
        if matches!(due, Reindex::Everything) {
            self.lexicon.decay();
            self.patterns_to_reindex = 0..self.lexicon.len();
        }
        if !matches!(due, Reindex::Nothing) {
            self.rules.start_reindexing();
            self.entries.start_reindexing();
        }
        self.continue_reindexing();
    }

    /// Does one step of any reindexing that is in progress.
    fn continue_reindexing(&mut self) {
        let end = self.patterns_to_reindex.end.min(self.patterns_to_reindex.start + REINDEX_STEP);
        self.lexicon.reindex_patterns(self.patterns_to_reindex.start..end);
        self.patterns_to_reindex.start = end;
        let costs = Costs(self.lexicon.costs());
        self.rules.reindex(REINDEX_STEP, &costs);
        self.entries.reindex(REINDEX_STEP, &costs);
    }

    /// Returns whether the matcher is still counting terms for new rules, or is reindexing. If not, observing a
    /// sample of the items is enough.
    pub(crate) fn is_adapting(&self) -> bool {
        self.schedule.is_warming_up()
            || self.rules.is_reindexing()
            || self.entries.is_reindexing()
            || !self.patterns_to_reindex.is_empty()
    }

    /// Matches an item, using this thread's working memory.
    pub fn matches(&self, document: &Document) -> Matches {
        SCRATCH.with_borrow_mut(|scratch| self.matches_with(document, scratch))
    }

    pub(crate) fn matches_with(&self, document: &Document, Scratch(item_terms): &mut Scratch) -> Matches {
        if self.rules.len() == 0 {
            return Matches::default();
        }
        item_terms.load(document, &self.lexicon);
        if self.entries.len() > 0 {
            let (entries, _) = self.entries.matches(item_terms, |_, entry| entry.matches(item_terms, document));
            for entry in entries {
                item_terms.add(self.entry_lists[entry.index()], program::Zones::OTHER);
            }
        }
        let mut undecided = Vec::new();
        let (slots, candidates) = self.rules.matches(item_terms, |slot, rule| {
            if rule.is_small() {
                return rule.matches(item_terms, document);
            }
            match document.with_budget(|| rule.matches(item_terms, document)) {
                Ok(is_match) => is_match,
                Err(cause) => {
                    undecided.push((slot, cause));
                    false
                }
            }
        });
        let trigraphs = self.lexicon.has_patterns().then(|| frequency::sampled_trigraphs(document));
        let observation =
            Observation { term_ids: item_terms.term_ids().to_vec(), trigraphs: trigraphs.unwrap_or_default() };
        Matches { slots, undecided, candidates, observation }
    }

    /// Returns the keys that the current frequencies give the rule in `slot`. Returns `None` if the slot is empty, or
    /// if the rule has to be run on every item.
    pub fn keys(&self, slot: Slot) -> Option<Vec<String>> {
        let keys = postings::keys(self.rules.get(slot)?, &Costs(self.lexicon.costs()))?;
        Some(keys.into_iter().map(|term_id| self.lexicon.term(term_id).to_string()).collect())
    }
}
