//! What each item contributes to the term frequencies, and the schedule on which rules are reindexed by them.

use super::lexicon::Atom;
use super::trigraph::{self, Trigraph};
use crate::item::Document;

/// New rules are reindexed after these numbers of items. Reindexing costs as much as matching a few thousand items, so
/// the intervals grow.
const EARLY_REFILINGS: [u64; 2] = [256, 16_384];
/// At this interval, in items, the frequencies are halved and all rules and patterns are reindexed.
const PERIOD: u64 = 1 << 16;
/// Trigraphs are counted for one word in this many.
const WORD_SAMPLING: usize = 64;
/// The most words that are sampled from a title or a body.
const SAMPLED_WORDS: usize = 16;

/// The terms of one item, and a sample of its trigraphs.
#[derive(Default)]
pub struct Sighting {
    pub(super) atoms: Vec<Atom>,
    pub(super) trigraphs: Vec<Trigraph>,
}

/// Returns the trigraphs of a sample of the item's words.
pub fn sampled_trigraphs(document: &Document) -> Vec<Trigraph> {
    let mut trigraphs = Vec::with_capacity(32);
    for passage in &document.text {
        let start = passage.text.len() % WORD_SAMPLING;
        for token in passage.tokens.iter().skip(start).step_by(WORD_SAMPLING).take(SAMPLED_WORDS) {
            trigraphs.extend(trigraph::of_word(&token.folded(&passage.text)).take(32));
        }
    }
    trigraphs
}

/// What must be reindexed after an item.
pub enum Due {
    Nothing,
    Rules,
    Everything,
}

#[derive(Default)]
pub struct Schedule {
    items: u64,
    /// The number of items observed since most of the rules were new.
    settled: u64,
    new_rules: usize,
}

impl Schedule {
    /// Records that one rule was added or replaced, in a set of `rules`. The keys of a new rule are guesses, so the
    /// early reindexings start again once most rules are new.
    pub fn change(&mut self, rules: usize) {
        self.new_rules += 1;
        if self.new_rules > rules / 2 && self.settled >= EARLY_REFILINGS[0] {
            self.settled = 0;
            self.new_rules = 0;
        }
    }

    pub fn item(&mut self) -> Due {
        self.items += 1;
        self.settled += 1;
        if self.items.is_multiple_of(PERIOD) {
            Due::Everything
        } else if EARLY_REFILINGS.contains(&self.settled) {
            self.new_rules = 0;
            Due::Rules
        } else {
            Due::Nothing
        }
    }
}
