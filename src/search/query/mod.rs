//! Questions about the stored items. Each reads a bounded part of them, and stops when its time is up.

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

pub use backtest::{Backtest, STREAM, Span, recent};
pub use clusters::{Branch, Clusters, Grouping};
pub use concordance::{Concordance, Style};
pub use groups::Group;
pub use hits::{Hit, Results};
pub use related::{Source, Thesauri};
pub use selection::{Methods, Selection, SoftRanking, Watched};
pub use suggest::{Suggestion, Suggestions};
pub use vocabulary::Vocabulary;

use tidings_learn::rank::text::Text;
use tidings_match::item::Document;
use tidings_match::rule::Lists;
use tidings_match::text::Language;

use self::terms::Terms;
use crate::account::UserId;
use crate::search::index::Catalogue;
use crate::store::{Store, StoredItem};

/// One question reads no more than this of items' JSON, which bounds its memory.
const MOST_BYTES: usize = 128 << 20;
/// The same for a sample, which stands for the items that it leaves out.
const SAMPLE_BYTES: usize = 16 << 20;

/// What is wrong with a question. Any other error is a failure.
#[derive(Debug, thiserror::Error)]
#[error("{0}")]
pub struct Unclear(String);

impl From<anyhow::Error> for Unclear {
    fn from(error: anyhow::Error) -> Self {
        Self(format!("{error:#}"))
    }
}

fn unclear(cause: impl ToString) -> anyhow::Error {
    Unclear(cause.to_string()).into()
}

/// How far an answer can be trusted.
#[derive(Default, Serialize, ToSchema)]
pub struct Coverage {
    /// False if it was cut short before it had looked at all that it should.
    pub complete: bool,
    /// Why it is empty or cut short, and what to try.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    #[schema(required = false)]
    pub notes: Vec<String>,
}

/// What a question is asked with.
#[derive(Clone, Default)]
pub struct Setting {
    pub language: Language,
    pub lists: Lists,
    pub methods: Methods,
    pub thesauri: Arc<Thesauri>,
    /// Whose past searches may suggest words.
    pub asker: UserId,
}

pub struct Archive<'a> {
    store: &'a Store,
    catalogue: Catalogue,
    setting: Setting,
    /// The profile that the question is about, if it is about one.
    pub watched: Option<Watched>,
    terms: Terms,
    texts: HashMap<u64, Rc<Text>>,
    models: related::Models,
    deadline: Instant,
    /// Set once the asker has gone.
    pub abandoned: Arc<AtomicBool>,
    bytes_read: Cell<usize>,
    coverage: Coverage,
}

impl<'a> Archive<'a> {
    /// The catalogue in `folder` must have the setting's language.
    pub fn open(store: &'a Store, folder: &Path, setting: Setting) -> Result<Self> {
        let catalogue = Catalogue::open(folder)?;
        let terms = Terms::new(setting.language, catalogue.totals()?);
        let (watched, texts, models, bytes_read, coverage) = Default::default();
        Ok(Self {
            store,
            catalogue,
            setting,
            watched,
            terms,
            texts,
            models,
            deadline: Instant::now(),
            abandoned: Arc::default(),
            bytes_read,
            coverage,
        })
    }

    /// Starts a question, which may take this long.
    pub fn allow(&mut self, time: Duration) {
        (self.deadline, self.bytes_read) = (Instant::now() + time, Cell::new(0));
        self.coverage = Coverage { complete: true, notes: Vec::new() };
    }

    fn note(&mut self, note: impl Into<String>) {
        let note = note.into();
        self.coverage.notes.extend((!self.coverage.notes.contains(&note)).then_some(note));
    }

    pub fn cut_short(&mut self, why: impl Into<String>) {
        self.coverage.complete = false;
        self.note(why);
    }

    /// Whether the question's time or memory is used up. If so, the answer will say that.
    fn is_spent(&mut self) -> bool {
        let is_spent = Instant::now() > self.deadline
            || self.abandoned.load(Ordering::Relaxed)
            || self.bytes_read.get() > MOST_BYTES;
        if is_spent {
            self.cut_short("this took too long, and was cut short; ask for a rarer word or a shorter period");
        }
        is_spent
    }

    /// Runs a rule's `work` on an item. If the rule cannot decide the item, the answer will say that.
    fn evaluate<T>(&mut self, document: &Document, work: impl FnOnce() -> Option<T>) -> Option<T> {
        document.evaluate(work).unwrap_or_else(|why| {
            self.cut_short(format!("some items could not be decided: {why}"));
            None
        })
    }

    /// Ends a question. `lack` is said if it has found nothing, and no other reason is known.
    fn conclude(&mut self, is_empty: bool, lack: &str) -> Result<Coverage> {
        if self.store.items_after(0, 1)?.is_empty() {
            self.coverage.notes = vec!["there are no items yet; add a source, or send some".into()];
        } else if is_empty && self.coverage.notes.is_empty() {
            self.note(lack);
        }
        Ok(std::mem::take(&mut self.coverage))
    }

    /// `None` for an item that has been removed.
    fn item(&self, number: u64) -> Result<Option<StoredItem>> {
        Ok(self.store.item(number)?.inspect(|stored| self.bytes_read.update(|bytes| bytes + stored.size)))
    }

    fn document(&self, number: u64) -> Result<Option<Document>> {
        Ok(self.item(number)?.map(|stored| Document::new(stored.item, stored.arrived)))
    }

    fn text_of(&mut self, number: u64, document: &Document) -> Rc<Text> {
        self.texts.entry(number).or_insert_with(|| Rc::new(self.terms.read(&document.text))).clone()
    }

    fn text(&mut self, number: u64) -> Result<Option<Rc<Text>>> {
        match self.texts.get(&number) {
            Some(text) => Ok(Some(text.clone())),
            None => Ok(self.document(number)?.map(|document| self.text_of(number, &document))),
        }
    }

    /// The first of these items, as many as a sample may have, with the frequencies of all their terms looked up.
    fn sample(&mut self, numbers: impl IntoIterator<Item = u64>) -> Result<Vec<(u64, Rc<Text>)>> {
        let (mut sample, before) = (Vec::new(), self.bytes_read.get());
        for number in numbers {
            if self.bytes_read.get() > before + SAMPLE_BYTES || self.is_spent() {
                break;
            }
            if let Some(text) = self.text(number)? {
                self.terms.look_up(text.counts.iter().map(|(term, _)| *term), &self.catalogue)?;
                sample.push((number, text));
            }
        }
        Ok(sample)
    }
}

fn texts(sample: &[(u64, Rc<Text>)]) -> Vec<&Text> {
    sample.iter().map(|(_, text)| &**text).collect()
}
