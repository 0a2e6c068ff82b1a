//! The dictionary of one searcher: an id, the frequencies and a display spelling for each stem that it has seen.

use anyhow::Result;
use foldhash::HashMap;
use tidings_learn::rank::indexed_text::{IndexedText, TermId};
use tidings_learn::rank::similarity::{CollectionStatistics, Frequency};
use tidings_learn::stats::{SparseVector, for_each_term};
use tidings_match::text::fold::lower;
use tidings_match::text::{Language, TokenizedText, Word, is_stop_word};

use crate::search::index::SearchIndex;

/// Ranking uses at most this many tokens of a title or a body.
const MAX_TOKENS: usize = 20_000;

pub struct Terms {
    language: Language,
    /// Each stem's term id, or `None` for a stop word.
    ids: HashMap<Word, Option<TermId>>,
    stems: Vec<Word>,
    /// The most frequent word for each term whose frequencies have been looked up.
    spellings: HashMap<TermId, Word>,
    pub statistics: CollectionStatistics,
}

impl Terms {
    /// `items` and `occurrences` are the index's total numbers of items and tokens.
    pub fn new(language: Language, (items, occurrences): (u64, u64)) -> Self {
        let statistics = CollectionStatistics {
            total: Frequency { items: items as f32, occurrences: occurrences as f32 },
            terms: Vec::new(),
        };
        Self { language, ids: HashMap::default(), stems: Vec::new(), spellings: HashMap::default(), statistics }
    }

    /// Returns a stem's term id, assigning one if the stem is new. Returns `None` for an English stop word.
    pub fn id_of(&mut self, stem: Word) -> Option<TermId> {
        *self.ids.entry(stem).or_insert_with_key(|stem| {
            if self.language == Language::ENGLISH && is_stop_word(stem) {
                return None;
            }
            self.stems.push(stem.clone());
            self.statistics.terms.push(None);
            Some(self.stems.len() as TermId - 1)
        })
    }

    pub fn stem(&self, term: TermId) -> &Word {
        &self.stems[term as usize]
    }

    /// Analyses a title and a body, or a body alone. Token positions run on from one passage to the next.
    pub fn analyse(&mut self, passages: &[TokenizedText]) -> IndexedText {
        let mut positions = Vec::new();
        let mut before = 0;
        let mut headline = 0;
        for passage in passages {
            headline = positions.len();
            for at in 0..passage.tokens.len().min(MAX_TOKENS) {
                for_each_term(passage, at..at + 1, self.language, |stem, _| {
                    if let Some(term) = self.id_of(stem) {
                        positions.push((term, (before + at) as u32));
                    }
                });
            }
            before += passage.tokens.len();
        }
        IndexedText::new(positions, headline)
    }

    /// Loads the frequencies of these terms from the index. The index counts each word of a stem separately, and an
    /// item may have several of them, so the stem's document frequency is estimated by assuming that they occur
    /// independently.
    pub fn load_frequencies(&mut self, terms: impl IntoIterator<Item = TermId>, index: &SearchIndex) -> Result<()> {
        for term in terms {
            if self.statistics.terms[term as usize].is_some() {
                continue;
            }
            let words = index.with_stem(self.language, self.stem(term))?;
            let total = self.statistics.total.items;
            let without: f64 = words.iter().map(|word| 1.0 - f64::from(word.items) / f64::from(total)).product();
            let items = total * (1.0 - without) as f32;
            let occurrences = words.iter().map(|word| word.occurrences as f32).sum();
            self.statistics.terms[term as usize] = Some(Frequency { items, occurrences });
            let most_frequent = words.into_iter().max_by_key(|word| (word.items, std::cmp::Reverse(word.word.len())));
            if let Some(word) = most_frequent {
                self.spellings.insert(term, lower(&word.word));
            }
        }
        Ok(())
    }

    pub fn spelling(&self, term: TermId) -> String {
        self.spellings.get(&term).unwrap_or(self.stem(term)).to_string()
    }

    /// Returns whether a term is useful as a label or a suggestion: it is not a number, a single letter or a very
    /// common word.
    pub fn is_informative(&self, term: TermId) -> bool {
        let stem = self.stem(term);
        let total = self.statistics.total.items;
        stem.chars().nth(1).is_some()
            && stem.starts_with(char::is_alphabetic)
            && self.statistics.of(term).items <= 10.0 + total / 4.0
    }

    /// Returns a text's TF-IDF vector over its informative terms. Their frequencies must have been looked up.
    pub fn vector(&self, text: &IndexedText) -> SparseVector {
        text.vector(|term| if self.is_informative(term) { self.statistics.idf(term) } else { 0.0 }).positive()
    }

    pub fn label(&self, terms: Vec<TermId>) -> String {
        terms.into_iter().map(|term| self.spelling(term)).collect::<Vec<_>>().join(", ")
    }
}
