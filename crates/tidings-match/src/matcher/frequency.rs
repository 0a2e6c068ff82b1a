//! What an item adds to the running frequencies, and when rules are refiled by them.

use super::lexicon::Atom;
use super::trigraph::{self, Trigraph};
use crate::item::Document;

/// Refiling costs as much as matching some thousand items, so it comes at ever longer intervals.
const EARLY_REFILINGS: [u64; 2] = [256, 16_384];
/// From then on, counts are halved and everything is refiled every so many items.
const PERIOD: u64 = 1 << 16;
/// Trigraphs are counted for one word in this many, and no more than so many words of an item.
const WORD_SAMPLING: usize = 64;
const SAMPLED_WORDS: usize = 16;

/// The keys that one item had.
#[derive(Default)]
pub struct Sighting {
    pub(super) atoms: Vec<Atom>,
    pub(super) trigraphs: Vec<Trigraph>,
}

/// The trigraphs of a few of an item's words.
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

pub enum Due {
    Nothing,
    Rules,
    Everything,
}

#[derive(Default)]
pub struct Schedule {
    items: u64,
    /// Items since most of the rules were new.
    settled: u64,
    new_rules: usize,
}

impl Schedule {
    /// Notes a change of one among `rules`. The keys of new rules are guesses until they have been counted.
    pub fn change(&mut self, rules: usize) {
        self.new_rules += 1;
        if self.new_rules > rules / 2 && self.settled >= EARLY_REFILINGS[0] {
            (self.settled, self.new_rules) = (0, 0);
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
