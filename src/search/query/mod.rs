//! Queries over the stored items. Each query reads a bounded amount of them, and stops at its deadline.
//!
//! [`Searcher`] runs the queries. This file has its time and memory budget and its cache of analysed items, and most
//! other files add one kind of query to it:
//!
//! - `selection`: the parameters that select and rank items, which every kind of query takes.
//! - `terms`: the term ids and statistics of one searcher.
//! - `search`: retrieval and ranking, with query expansion and relevance feedback.
//! - `hits`: ranked results with snippets and highlighting.
//! - `backtest`: running a profile over past items.
//! - `concordance`: a word's occurrences in context, and over time.
//! - `clusters`: clustering a result's items or terms.
//! - `vocabulary`: a result's hierarchy of terms, and its rising terms.
//! - `related`: terms related to a query, from co-occurrence statistics and thesauri.
//! - `suggest`: words to add to or exclude from a query, with their measured effect.
//! - `groups`: whether a profile's relevant items form several distinct topics.
//!
//! The doc comments on types that derive `ToSchema` or `IntoParams` are published in the OpenAPI document.

mod backtest;
mod clusters;
mod concordance;
mod groups;
mod hits;
mod related;
mod search;
mod selection;
mod suggest;
mod terms;
mod vocabulary;

#[cfg(test)]
mod tests;

use std::cell::Cell;
use std::path::Path;
use std::rc::Rc;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::{Duration, Instant};

use anyhow::Result;
use foldhash::HashMap;
use serde::Serialize;
use utoipa::ToSchema;

pub use backtest::{Backtest, MAX_SAMPLE_ITEMS, TimelineBucket, recent_sample};
pub use clusters::{Branch, ClusterOptions, Clusters};
pub use concordance::{Concordance, Style};
pub use groups::Group;
pub use hits::{Hit, Results};
pub use related::{Source, Thesauri};
pub use selection::{DefaultMethods, Selection, SoftRanking, TargetProfile};
pub use suggest::{Suggestion, Suggestions};
pub use vocabulary::Vocabulary;

use tidings_learn::rank::indexed_text::IndexedText;
use tidings_match::item::Document;
use tidings_match::rule::Lists;
use tidings_match::text::Language;

use self::terms::Terms;
use crate::account::UserId;
use crate::search::index::SearchIndex;
use crate::store::{Store, StoredItem};

/// One query reads at most this many bytes of item JSON, which bounds its memory.
const MAX_BYTES_READ: usize = 128 << 20;
/// The same limit for a sample. Reaching it does not make the result incomplete.
const MAX_SAMPLE_BYTES: usize = 16 << 20;

/// The query is invalid, and the message tells the user why. Any other error is an internal failure.
#[derive(Debug, thiserror::Error)]
#[error("{0}")]
pub struct InvalidQuery(String);

impl From<anyhow::Error> for InvalidQuery {
    fn from(error: anyhow::Error) -> Self {
        Self(format!("{error:#}"))
    }
}

fn invalid_query(cause: impl ToString) -> anyhow::Error {
    InvalidQuery(cause.to_string()).into()
}

/// Whether a query ran to its end, and advice about its result.
#[derive(Default, Serialize, ToSchema)]
pub struct Coverage {
    /// False if the query stopped before it had examined every item that it should have.
    pub complete: bool,
    /// Why the result is empty or incomplete, and what to try.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    #[schema(required = false)]
    pub notes: Vec<String>,
}

/// The configuration with which queries run.
#[derive(Clone, Default)]
pub struct SearchConfig {
    pub language: Language,
    pub lists: Lists,
    pub methods: DefaultMethods,
    pub thesauri: Arc<Thesauri>,
    /// The user whose query history is a source of suggestions.
    pub user: UserId,
}

/// Runs queries over the store and its search index.
pub struct Searcher<'a> {
    store: &'a Store,
    index: SearchIndex,
    config: SearchConfig,
    /// The profile that the query is about, if any.
    pub target_profile: Option<TargetProfile>,
    terms: Terms,
    /// A cache of analysed items, by item number.
    texts: HashMap<u64, Rc<IndexedText>>,
    models: related::Models,
    deadline: Instant,
    /// Set when the caller no longer waits for the result, which stops the query early.
    pub cancelled: Arc<AtomicBool>,
    bytes_read: Cell<usize>,
    coverage: Coverage,
}

impl<'a> Searcher<'a> {
    /// The index in `folder` must already have the stems for the configured language.
    pub fn open(store: &'a Store, folder: &Path, config: SearchConfig) -> Result<Self> {
        let index = SearchIndex::open(folder)?;
        let terms = Terms::new(config.language, index.totals()?);
        Ok(Self {
            store,
            index,
            config,
            target_profile: None,
            terms,
            texts: HashMap::default(),
            models: related::Models::default(),
            deadline: Instant::now(),
            cancelled: Arc::default(),
            bytes_read: Cell::new(0),
            coverage: Coverage::default(),
        })
    }

    /// Starts a query that may run for `time`. This must be called before each query.
    pub fn start_query(&mut self, time: Duration) {
        self.deadline = Instant::now() + time;
        self.bytes_read.set(0);
        self.coverage = Coverage { complete: true, notes: Vec::new() };
    }

    fn note(&mut self, note: impl Into<String>) {
        let note = note.into();
        if !self.coverage.notes.contains(&note) {
            self.coverage.notes.push(note);
        }
    }

    /// Marks the result as incomplete, with a note that says why.
    pub fn mark_incomplete(&mut self, why: impl Into<String>) {
        self.coverage.complete = false;
        self.note(why);
    }

    /// Returns whether the query is out of time or memory, or has been cancelled. If so, marks the result as
    /// incomplete.
    fn is_exhausted(&mut self) -> bool {
        let is_exhausted = Instant::now() > self.deadline
            || self.cancelled.load(Ordering::Relaxed)
            || self.bytes_read.get() > MAX_BYTES_READ;
        if is_exhausted {
            self.mark_incomplete("this took too long, and was cut short; ask for a rarer word or a shorter period");
        }
        is_exhausted
    }

    /// Runs `work`, which evaluates a rule on `document`. If the evaluation fails, marks the result as incomplete and
    /// returns `None`.
    fn evaluate<T>(&mut self, document: &Document, work: impl FnOnce() -> Option<T>) -> Option<T> {
        document.with_budget(work).unwrap_or_else(|why| {
            self.mark_incomplete(format!("some items could not be decided: {why}"));
            None
        })
    }

    /// Ends a query and returns its coverage. `empty_note` is the note for an empty result that has no other
    /// explanation.
    fn finish(&mut self, is_empty: bool, empty_note: &str) -> Result<Coverage> {
        if self.store.items_after(0, 1)?.is_empty() {
            self.coverage.notes = vec!["there are no items yet; add a source, or send some".into()];
        } else if is_empty && self.coverage.notes.is_empty() {
            self.note(empty_note);
        }
        Ok(std::mem::take(&mut self.coverage))
    }

    /// Reads an item and charges its size to the query's budget. Returns `None` if the item has been deleted.
    fn item(&self, number: u64) -> Result<Option<StoredItem>> {
        let Some(stored) = self.store.item(number)? else { return Ok(None) };
        self.bytes_read.update(|bytes| bytes + stored.size);
        Ok(Some(stored))
    }

    fn document(&self, number: u64) -> Result<Option<Document>> {
        Ok(self.item(number)?.map(|stored| Document::new(stored.item, stored.arrived)))
    }

    fn text_of(&mut self, number: u64, document: &Document) -> Rc<IndexedText> {
        self.texts.entry(number).or_insert_with(|| Rc::new(self.terms.analyse(&document.text))).clone()
    }

    fn text(&mut self, number: u64) -> Result<Option<Rc<IndexedText>>> {
        match self.texts.get(&number) {
            Some(text) => Ok(Some(text.clone())),
            None => Ok(self.document(number)?.map(|document| self.text_of(number, &document))),
        }
    }

    /// Reads these items in order until [`MAX_SAMPLE_BYTES`] or the query's budget is reached, and looks up the
    /// frequencies of all their terms.
    fn sample(&mut self, numbers: impl IntoIterator<Item = u64>) -> Result<Vec<(u64, Rc<IndexedText>)>> {
        let mut sample = Vec::new();
        let before = self.bytes_read.get();
        for number in numbers {
            if self.bytes_read.get() > before + MAX_SAMPLE_BYTES || self.is_exhausted() {
                break;
            }
            if let Some(text) = self.text(number)? {
                self.terms.load_frequencies(text.counts.iter().map(|(term, _)| *term), &self.index)?;
                sample.push((number, text));
            }
        }
        Ok(sample)
    }
}

fn texts(sample: &[(u64, Rc<IndexedText>)]) -> Vec<&IndexedText> {
    sample.iter().map(|(_, text)| &**text).collect()
}
