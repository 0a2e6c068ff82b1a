//! How often words, trigraphs and field values turn up in the stream.

use std::hash::{BuildHasher, Hash};

use foldhash::fast::FixedState;

use super::lexicon::{Key, Lexicon};
use super::trigraph;
use crate::item::{Document, scalar_text};
use crate::text::Language;
use crate::text::fold::fold_value;

const CELLS: usize = 1 << 19;
/// Every item is counted up to this many, and one in [`SAMPLING`] after.
const COUNTED_IN_FULL: u64 = 1024;
const SAMPLING: u64 = 16;
/// Counts are halved, and rules refiled, every so many items.
const PERIOD: u64 = 1 << 18;
/// So that one huge item does not speak for the stream.
const WORDS_PER_PASSAGE: usize = 1000;

/// Where a key is counted.
#[derive(Clone, Copy, Debug)]
pub struct Cell(u32);

impl Cell {
    pub fn of(key: &impl Hash) -> Self {
        Self((FixedState::default().hash_one(key) % CELLS as u64) as u32)
    }
}

/// Counts in a table of fixed size, so memory is flat. Keys that share a cell look commoner than
/// they are, which can cost time but never an answer.
pub struct Frequencies {
    counts: Vec<u32>,
    items: u64,
    counted: u32,
}

impl Default for Frequencies {
    fn default() -> Self {
        Self { counts: vec![0; CELLS], items: 0, counted: 0 }
    }
}

impl Frequencies {
    pub fn count(&self, cell: Cell) -> u32 {
        self.counts[cell.0 as usize]
    }

    /// How many items the counts come from.
    pub fn counted(&self) -> u32 {
        self.counted
    }

    /// Says whether the counts have changed enough to refile by.
    pub fn observe(&mut self, document: &Document, lexicon: &Lexicon) -> bool {
        self.items += 1;
        if self.items <= COUNTED_IN_FULL || self.items.is_multiple_of(SAMPLING) {
            self.count_keys(document, lexicon);
        }
        if self.items.is_multiple_of(PERIOD) {
            self.counts.iter_mut().for_each(|count| *count /= 2);
            self.counted /= 2;
        }
        matches!(self.items, 128 | COUNTED_IN_FULL | 32_768) || self.items.is_multiple_of(PERIOD)
    }

    fn count_keys(&mut self, document: &Document, lexicon: &Lexicon) {
        self.counted += 1;
        let mut add = |key: Key| self.counts[Cell::of(&key).0 as usize] += 1;
        let stemmed: Vec<_> = lexicon.languages().filter(|language| *language != Language::NONE).collect();
        let searched = lexicon
            .fields()
            .filter(|watched| watched.searched)
            .flat_map(|watched| document.passages(Some(&watched.field)));
        for passage in document.text.iter().chain(searched) {
            for (at, token) in passage.tokens.iter().enumerate().take(WORDS_PER_PASSAGE) {
                add(Key::Word(Language::NONE, token.folded.clone()));
                for &language in &stemmed {
                    passage.stems(at, language).into_iter().for_each(|stem| add(Key::Word(language, stem)));
                }
                if lexicon.needs_word_trigraphs() {
                    trigraph::of_word(&token.folded).for_each(|trigraph| add(Key::InWord(trigraph)));
                }
            }
            if lexicon.needs_word_trigraphs() {
                super::facts::runs(passage).take(WORDS_PER_PASSAGE).for_each(|trigraph| add(Key::InWord(trigraph)));
            }
            if lexicon.needs_text_trigraphs() {
                trigraph::of_text(&passage.text)
                    .take(8 * WORDS_PER_PASSAGE)
                    .for_each(|trigraph| add(Key::InText(trigraph)));
            }
        }
        for watched in lexicon.fields().filter(|watched| watched.field.is_whole_value() && !watched.searched) {
            for value in document.item.values(&watched.field).iter().take(WORDS_PER_PASSAGE) {
                add(Key::Value(watched.field.clone(), fold_value(&scalar_text(value).unwrap_or_default())));
            }
        }
    }
}
