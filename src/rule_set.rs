//! The matcher, for other programs to embed.

use std::fmt;

use jiff::Timestamp;
use tidings_match::item::Item;
use tidings_match::matcher::Prefilter;

use crate::engine::{Arrival, Engine, History, Kind};
use crate::profile::Profile;

/// Many rules, matched against one item at a time, as the daemon matches them. It does no I/O.
///
/// Rules and items are written as the manual's `rules.md` and `items.md` describe. Rules nested near the
/// limit of 200 deep need a thread with 8 MB of stack.
///
/// ```
/// let mut rules = tidings::RuleSet::new("en")?;
/// rules.insert("oil", r#"(opec OR "crude oil") AND NOT "palm oil""#)?;
/// rules.insert("ports", "port NEAR/3 strike")?;
///
/// let item = serde_json::json!({"title": "Strikes close ports", "body": "Crude oil cannot be loaded."});
/// assert_eq!(rules.matches(&item)?, ["oil", "ports"]);
///
/// rules.remove("oil");
/// assert_eq!(rules.matches(&item)?, ["ports"]);
/// assert!(rules.insert("broken", "(oil OR gas").unwrap_err().to_string().contains("never closed"));
/// # Ok::<(), tidings::Error>(())
/// ```
pub struct RuleSet(Engine);

/// Why a language, a rule or an item was refused, in words for whoever wrote it.
#[derive(Debug, thiserror::Error)]
#[error("{0}")]
pub struct Error(String);

fn error(cause: impl fmt::Display) -> Error {
    Error(cause.to_string())
}

impl RuleSet {
    /// Words are stemmed in `language`, such as `"en"`; `"none"` turns stemming off.
    pub fn new(language: &str) -> Result<Self, Error> {
        Ok(Self(Engine::new(language.parse().map_err(error)?, Prefilter::default(), None)))
    }

    /// Adds a rule, or replaces the one with this id. After an error the set is as it was.
    pub fn insert(&mut self, id: &str, rule: &str) -> Result<(), Error> {
        let profile = Profile { id: id.into(), rule: Some(rule.into()), ..Profile::default() };
        let compiled = self.0.compile(&profile, &[], true).map_err(error)?;
        self.0.install(compiled, History::default());
        Ok(())
    }

    /// Does nothing if there is no such rule.
    pub fn remove(&mut self, id: &str) {
        self.0.remove(id);
    }

    /// The ids of the rules that a JSON object satisfies, in order of id. `now` in a rule is the present.
    ///
    /// It counts the item's words, so that rules stay filed under their rarest. That never changes an answer.
    /// If a rule exceeds its budget for this item, the error names that rule.
    pub fn matches(&mut self, item: &serde_json::Value) -> Result<Vec<&str>, Error> {
        let item = Item::try_from(item.clone()).map_err(error)?;
        let batch = self.0.decide(vec![Arrival { item, time: Timestamp::now(), kind: Kind::New }]);
        self.0.absorb(batch.growth);
        if let Some((slot, why)) = batch.items.iter().flat_map(|item| &item.undecided).next() {
            return Err(Error(format!("the rule `{}` could not decide this item: {why}", self.0.id_of(*slot))));
        }
        let mut ids: Vec<_> =
            batch.items.iter().flat_map(|item| &item.hits).map(|hit| self.0.id_of(hit.slot)).collect();
        ids.sort_unstable();
        Ok(ids)
    }
}

impl fmt::Debug for RuleSet {
    fn fmt(&self, out: &mut fmt::Formatter) -> fmt::Result {
        out.debug_struct("RuleSet").field("rules", &self.0.profile_count()).finish()
    }
}
