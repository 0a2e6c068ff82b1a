//! The public API: a matcher that threads can share.
//!
//! There are two locks, always taken in this order. A mutex on the lists serializes writers, and is held while a rule
//! is parsed. A read-write lock on the index is held for writing only while a parsed rule or a batch of term
//! frequencies is applied.

mod index;

#[cfg(test)]
mod tests;

use std::collections::BTreeMap;
use std::fmt;
use std::panic::{RefUnwindSafe, UnwindSafe};

use jiff::Timestamp;
use parking_lot::{Mutex, RwLock};
use regex_automata::util::pool::Pool;
use serde_json::Value;

use self::index::Index;
use crate::error::{Error, internal};
use crate::item::{Document, Item};
use crate::matcher::{Observation, Scratch};
use crate::panics::catch_panic;
use crate::rule::{self, Clause, Lists};
use crate::text::{Language, Word};

/// A thread takes the write lock once for this many observed items.
const OBSERVATION_BATCH: usize = 64;
/// Once the matcher has adapted to its rules, one item in this many is observed.
const OBSERVATION_INTERVAL: u64 = 16;
/// Token offsets have 32 bits, and decoding HTML can triple the length of a text.
const MAX_STRING_BYTES: usize = 1 << 30;

/// A set of rules, each with an id, that is matched against one JSON item at a time.
///
/// Every method takes `&self`, so threads can share a set by reference or in an `Arc`. Each change is atomic, and
/// is seen by every call that starts after the change returns. The [crate documentation](crate) has examples.
pub struct RuleSet {
    language: Language,
    lists: Mutex<NamedLists>,
    index: RwLock<Index>,
    /// The pool belongs to the set, so a thread that alternates between sets keeps a warm token cache for each.
    workers: Pool<Worker>,
}

#[derive(Default)]
struct NamedLists {
    lists: Lists,
    /// The rules that use a list, by id.
    users: BTreeMap<String, ListUser>,
}

/// A rule that must be parsed again when one of its lists changes.
struct ListUser {
    text: String,
    list_names: Vec<Word>,
}

/// The state that one call to [`RuleSet::matches`] borrows.
#[derive(Default)]
struct Worker {
    scratch: Scratch,
    items: u64,
    /// Observed items that have not been added to the term frequencies yet.
    observations: Vec<Observation>,
}

// A panic during a change poisons the index, so a caller cannot observe a half-finished change.
impl UnwindSafe for RuleSet {}
impl RefUnwindSafe for RuleSet {}

impl RuleSet {
    /// Creates an empty set that stems words in `language`.
    ///
    /// `language` is a code such as `"en"` or `"pt-BR"`, or an English name. `"none"` turns stemming off.
    ///
    /// # Errors
    ///
    /// Returns [`Error::Language`] if the language is not known.
    pub fn new(language: &str) -> Result<Self, Error> {
        let language = language.parse::<Language>().map_err(|error| Error::Language { message: error.to_string() })?;
        Ok(Self { language, lists: Mutex::default(), index: RwLock::default(), workers: Pool::new(Worker::default) })
    }

    /// Adds a rule, or replaces the rule that has this id. An id may be any string.
    ///
    /// # Errors
    ///
    /// Returns [`Error::Syntax`] if the rule is not valid. The set is then unchanged.
    pub fn insert(&self, id: &str, rule: &str) -> Result<(), Error> {
        let mut named = self.lists.lock();
        let clause = self.parse(rule, &named.lists)?;
        self.index.write().insert(id, &clause)?;
        let list_names = clause.lists();
        if list_names.is_empty() {
            named.users.remove(id);
        } else {
            named.users.insert(id.to_owned(), ListUser { text: rule.to_owned(), list_names });
        }
        Ok(())
    }

    /// Removes a rule. Returns whether the set had a rule with this id.
    pub fn remove(&self, id: &str) -> bool {
        let mut named = self.lists.lock();
        named.users.remove(id);
        self.index.write().remove(id)
    }

    /// Adds or replaces the list that rules refer to as `@name`, and updates all the rules that use it at once.
    ///
    /// Names are not case-sensitive. Each entry is a word or a phrase, with no operators or wildcards. A leading `=`
    /// requires the exact form. A list must be set before a rule that uses it is inserted.
    ///
    /// # Errors
    ///
    /// Returns no error other than [`Error::Internal`].
    pub fn set_list(&self, name: &str, entries: impl IntoIterator<Item = impl Into<String>>) -> Result<(), Error> {
        let entries = entries.into_iter().map(Into::into).collect();
        let name = name.to_lowercase();
        let mut named = self.lists.lock();
        let mut lists = named.lists.clone();
        lists.set(&name, entries);

        let mut reparsed = Vec::new();
        for (id, user) in &named.users {
            if user.list_names.iter().any(|used| *used == name) {
                reparsed.push((id, self.parse(&user.text, &lists)?));
            }
        }
        let mut index = self.index.write();
        index.matcher()?;
        for (id, clause) in &reparsed {
            index.insert(id, clause)?;
        }
        drop(index);
        named.lists = lists;
        Ok(())
    }

    /// Returns the ids of the rules that `item` satisfies, in ascending order. `now` in a rule is the time of the call.
    ///
    /// # Errors
    ///
    /// Returns [`Error::Item`] if `item` is not a valid item. Returns [`Error::Undecided`] if a rule needs more work
    /// than its budget allows; that error holds the matches of all the other rules.
    pub fn matches(&self, item: &Value) -> Result<Vec<String>, Error> {
        if has_string_over(MAX_STRING_BYTES, item) {
            return Err(Error::Item { message: "a string in an item may be at most 1 GiB long".into() });
        }
        let item = Item::try_from(item.clone()).map_err(|error| Error::Item { message: error.to_string() })?;
        catch_panic(|| self.match_document(&Document::new(item, Timestamp::now()))).map_err(internal)?
    }

    /// Returns the number of rules.
    pub fn len(&self) -> usize {
        self.index.read().len()
    }

    /// Returns whether the set has no rules.
    pub fn is_empty(&self) -> bool {
        self.len() == 0
    }

    fn parse(&self, text: &str, lists: &Lists) -> Result<Clause, Error> {
        match catch_panic(|| rule::parse_on_small_stack(text, self.language, lists)).map_err(internal)? {
            Ok(Ok(clause)) => Ok(clause),
            Ok(Err(error)) => {
                Err(Error::Syntax { line: error.line.unwrap_or(1), column: error.column, message: error.to_string() })
            }
            Err(error) => Err(Error::Internal {
                message: format!("could not start a thread to parse a deeply nested rule: {error}"),
            }),
        }
    }

    fn match_document(&self, document: &Document) -> Result<Vec<String>, Error> {
        let mut worker = self.workers.get();
        let index = self.index.read();
        let matcher = index.matcher()?;
        let matches = matcher.matches_with(document, &mut worker.scratch);
        let is_adapting = matcher.is_adapting();
        let ids = index.resolve(&matches);
        drop(index);

        worker.items += 1;
        if is_adapting || worker.items.is_multiple_of(OBSERVATION_INTERVAL) {
            worker.observations.push(matches.observation);
        }
        if worker.observations.len() >= OBSERVATION_BATCH {
            self.index.write().observe(&worker.observations);
            worker.observations.clear();
        }
        ids
    }
}

impl fmt::Debug for RuleSet {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        f.debug_struct("RuleSet").field("rules", &self.len()).finish_non_exhaustive()
    }
}

fn has_string_over(bytes: usize, value: &Value) -> bool {
    match value {
        Value::String(text) => text.len() > bytes,
        Value::Array(values) => values.iter().any(|value| has_string_over(bytes, value)),
        Value::Object(fields) => fields.values().any(|value| has_string_over(bytes, value)),
        _ => false,
    }
}
