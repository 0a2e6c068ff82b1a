//! The terms that one question has met: their numbers, frequencies and spellings.

use anyhow::Result;
use foldhash::HashMap;
use tidings_learn::rank::measure::{Frequency, Statistics};
use tidings_learn::rank::text::{Term, Text};
use tidings_learn::stats::{Sparse, each_term};
use tidings_match::text::fold::lower;
use tidings_match::text::{Language, Passage, Word, is_function_word};

use crate::search::index::Catalogue;

/// Ranking reads this far into a title or a body.
const WORDS_READ: usize = 20_000;

pub struct Terms {
    language: Language,
    /// `None` for a function word.
    numbers: HashMap<Word, Option<Term>>,
    stems: Vec<Word>,
    /// The commonest word with each stem that has been looked up.
    spellings: HashMap<Term, Word>,
    pub statistics: Statistics,
}

impl Terms {
    pub fn new(language: Language, (items, uses): (u64, u64)) -> Self {
        let statistics = Statistics { total: Frequency { items: items as f32, uses: uses as f32 }, terms: Vec::new() };
        Self { language, numbers: HashMap::default(), stems: Vec::new(), spellings: HashMap::default(), statistics }
    }

    pub fn number(&mut self, stem: Word) -> Option<Term> {
        *self.numbers.entry(stem).or_insert_with_key(|stem| {
            (self.language != Language::ENGLISH || !is_function_word(stem)).then(|| {
                self.stems.push(stem.clone());
                self.statistics.terms.push(None);
                self.stems.len() as Term - 1
            })
        })
    }

    pub fn stem(&self, term: Term) -> &Word {
        &self.stems[term as usize]
    }

    /// Of a title and a body, or of a body alone. A term's place is its token's, counted through both.
    pub fn read(&mut self, passages: &[Passage]) -> Text {
        let (mut places, mut before, mut headline) = (Vec::new(), 0, 0);
        for passage in passages {
            headline = places.len();
            for at in 0..passage.tokens.len().min(WORDS_READ) {
                each_term(passage, at..at + 1, self.language, |stem, _| {
                    places.extend(self.number(stem).map(|term| (term, (before + at) as u32)));
                });
            }
            before += passage.tokens.len();
        }
        Text::new(places, headline)
    }

    /// A stem's words are counted apart, and an item may have several. So this takes them to fall independently.
    pub fn look_up(&mut self, terms: impl IntoIterator<Item = Term>, catalogue: &Catalogue) -> Result<()> {
        for term in terms {
            if self.statistics.terms[term as usize].is_some() {
                continue;
            }
            let (words, total) = (catalogue.with_stem(self.language, self.stem(term))?, self.statistics.total.items);
            let without: f64 = words.iter().map(|word| 1.0 - f64::from(word.items) / f64::from(total)).product();
            let (items, uses) = (total * (1.0 - without) as f32, words.iter().map(|word| word.uses as f32).sum());
            self.statistics.terms[term as usize] = Some(Frequency { items, uses });
            let commonest = words.into_iter().max_by_key(|word| (word.items, std::cmp::Reverse(word.word.len())));
            self.spellings.extend(commonest.map(|word| (term, lower(&word.word))));
        }
        Ok(())
    }

    pub fn spelling(&self, term: Term) -> String {
        self.spellings.get(&term).unwrap_or(self.stem(term)).to_string()
    }

    /// Whether it can stand as a label or a suggestion: not a number, a single letter or a word that is everywhere.
    pub fn is_telling(&self, term: Term) -> bool {
        let (stem, total) = (self.stem(term), self.statistics.total.items);
        stem.chars().nth(1).is_some()
            && stem.starts_with(char::is_alphabetic)
            && self.statistics.of(term).items <= 10.0 + total / 4.0
    }

    /// Of its telling terms, which must have been looked up.
    pub fn vector(&self, text: &Text) -> Sparse {
        text.vector(|term| if self.is_telling(term) { self.statistics.idf(term) } else { 0.0 }).positive()
    }

    pub fn label(&self, terms: Vec<Term>) -> String {
        terms.into_iter().map(|term| self.spelling(term)).collect::<Vec<_>>().join(", ")
    }
}
