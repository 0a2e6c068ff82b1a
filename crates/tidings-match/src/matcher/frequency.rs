//! What each item contributes to the term frequencies, and the schedule on which rules are reindexed by them.

use super::lexicon::TermId;
use super::trigraph::{self, Trigraph};
use crate::item::Document;

/// New rules are reindexed after these numbers of items. Reindexing costs as much as matching a few thousand items, so
/// the intervals grow.
const EARLY_REINDEXINGS: [u64; 2] = [256, 16_384];
/// At this interval, in items, the frequencies are halved and all rules and patterns are reindexed.
const DECAY_INTERVAL: u64 = 1 << 16;
/// Trigraphs are counted for one word in this many.
const WORD_SAMPLE_INTERVAL: usize = 64;
/// The most words that are sampled from a title or a body.
const MAX_SAMPLED_WORDS: usize = 16;

/// The terms of one item, and a sample of its trigraphs.
#[derive(Default)]
pub struct Observation {
    pub(super) term_ids: Vec<TermId>,
    pub(super) trigraphs: Vec<Trigraph>,
}

/// Returns the trigraphs of a sample of the item's words.
pub fn sampled_trigraphs(document: &Document) -> Vec<Trigraph> {
    let mut trigraphs = Vec::with_capacity(32);
    for passage in &document.text {
        let start = passage.text.len() % WORD_SAMPLE_INTERVAL;
        for token in passage.tokens.iter().skip(start).step_by(WORD_SAMPLE_INTERVAL).take(MAX_SAMPLED_WORDS) {
            trigraphs.extend(trigraph::of_word(&token.folded(&passage.text)).take(32));
        }
    }
    trigraphs
}

/// What must be reindexed after an item.
pub enum Reindex {
    Nothing,
    Rules,
    Everything,
}

#[derive(Default)]
pub struct ReindexSchedule {
    items: u64,
    /// The number of items observed since most of the rules were new.
    items_since_change: u64,
    new_rules: usize,
}

impl ReindexSchedule {
    /// Records that one rule was added or replaced, in a set of `rules`. The keys of a new rule are guesses, so the
    /// early reindexings start again once most rules are new.
    pub fn record_insert(&mut self, rules: usize) {
        self.new_rules += 1;
        if self.new_rules > rules / 2 && self.items_since_change >= EARLY_REINDEXINGS[0] {
            self.items_since_change = 0;
            self.new_rules = 0;
        }
    }

    /// Returns whether an early reindexing is still to come.
    pub fn is_warming_up(&self) -> bool {
        EARLY_REINDEXINGS.iter().any(|due| self.items_since_change < *due)
    }

    pub fn record_item(&mut self) -> Reindex {
        self.items += 1;
        self.items_since_change += 1;
        if self.items.is_multiple_of(DECAY_INTERVAL) {
            Reindex::Everything
        } else if EARLY_REINDEXINGS.contains(&self.items_since_change) {
            self.new_rules = 0;
            Reindex::Rules
        } else {
            Reindex::Nothing
        }
    }
}
