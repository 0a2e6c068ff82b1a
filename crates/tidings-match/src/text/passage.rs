//! The analysed text of one field value.

use std::cell::RefCell;
use std::ops::Range;
use std::sync::Arc;

use foldhash::HashMap;
use smallvec::SmallVec;

use super::html::{self, OffsetMap};
use super::token::tokenize;
use super::{Language, Stems, Token, Word};

#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub enum Format {
    #[default]
    Detect,
    Text,
    Html,
}

/// A positional index of one text: for each stem, the indexes of the tokens that have it, in ascending order.
pub type PositionIndex = HashMap<Word, SmallVec<[u32; 4]>>;

#[derive(Debug)]
pub struct TokenizedText {
    /// The visible text, without markup.
    pub text: String,
    pub tokens: Vec<Token>,
    /// The source text and the map of offsets into it, if the source was HTML.
    markup: Option<(String, OffsetMap)>,
    position_indexes: RefCell<Vec<(Language, Arc<PositionIndex>)>>,
}

impl TokenizedText {
    pub fn new(original: &str, format: Format) -> Self {
        let is_html = format == Format::Html || format == Format::Detect && html::looks_like_html(original);
        let (text, markup) = match is_html.then(|| html::visible_text(original)) {
            Some((text, offsets)) => (text, Some((original.to_owned(), offsets))),
            None => (original.to_owned(), None),
        };
        Self { tokens: tokenize(&text), text, markup, position_indexes: RefCell::default() }
    }

    pub fn folded(&self, at: usize) -> Word {
        self.stems(at, Language::NONE).swap_remove(0)
    }

    pub fn stems(&self, at: usize, language: Language) -> Stems {
        language.stems(&self.tokens[at], &self.text)
    }

    /// Returns the positional index for `language`, building it on first use.
    pub fn position_index(&self, language: Language) -> Arc<PositionIndex> {
        let mut cached = self.position_indexes.borrow_mut();
        if let Some((_, position_index)) = cached.iter().find(|(known, _)| *known == language) {
            return position_index.clone();
        }
        let mut position_index =
            PositionIndex::with_capacity_and_hasher(self.tokens.len().min(1024), Default::default());
        for at in 0..self.tokens.len() {
            for stem in self.stems(at, language) {
                position_index.entry(stem).or_default().push(at as u32);
            }
        }
        let position_index = Arc::new(position_index);
        cached.push((language, position_index.clone()));
        position_index
    }

    /// Returns the text between token `at` and the previous token. If `at` is the number of tokens, returns the text
    /// after the last one.
    pub fn gap_before(&self, at: usize) -> &str {
        let start = at.checked_sub(1).map_or(0, |before| self.tokens[before].end as usize);
        &self.text[start..self.tokens.get(at).map_or(self.text.len(), |token| token.start as usize)]
    }

    /// Converts a byte range of [`Self::text`] to a range of characters in the source text.
    pub fn source_range(&self, bytes: Range<usize>) -> Range<usize> {
        let (original, bytes) = match &self.markup {
            Some((original, offsets)) => (original, offsets.of(bytes)),
            None => (&self.text, bytes),
        };
        let characters = |byte: usize| original[..original.floor_char_boundary(byte)].chars().count();
        characters(bytes.start)..characters(bytes.end)
    }
}
