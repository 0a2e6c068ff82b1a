//! The released library interface, as a wrapper around [`tidings_match::RuleSet`].

use std::fmt;

use crate::profile::check_id;

/// A set of rules that is matched against one item at a time, with the daemon's matcher. It does no I/O.
///
/// The manual's `rules.md` and `items.md` describe rules and items. New programs should use the crate
/// `tidings-match`, which has far fewer dependencies and can match on many threads at once.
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
pub struct RuleSet {
    rules: tidings_match::RuleSet,
    /// Owns the ids that the last call to [`Self::matches`] returned by reference.
    matched: Vec<String>,
}

/// An invalid language, id, rule or item, or a rule that exceeded its budget. The message says which.
#[derive(Debug, thiserror::Error)]
#[error("{0}")]
pub struct Error(String);

fn error(cause: impl fmt::Display) -> Error {
    Error(cause.to_string())
}

impl RuleSet {
    /// Creates an empty set that stems words in `language`, such as `"en"`. `"none"` turns stemming off.
    pub fn new(language: &str) -> Result<Self, Error> {
        Ok(Self { rules: tidings_match::RuleSet::new(language).map_err(error)?, matched: Vec::new() })
    }

    /// Adds a rule, or replaces the one with this id. After an error the set is unchanged.
    pub fn insert(&mut self, id: &str, rule: &str) -> Result<(), Error> {
        check_id(id).map_err(error)?;
        self.rules.insert(id, rule).map_err(error)
    }

    /// Removes the rule with this id, if there is one.
    pub fn remove(&mut self, id: &str) {
        self.rules.remove(id);
    }

    /// Returns the ids of the rules that a JSON object satisfies, in ascending order. `now` in a rule is the time of
    /// the call.
    ///
    /// If a rule exceeds its budget for this item, the error names that rule.
    pub fn matches(&mut self, item: &serde_json::Value) -> Result<Vec<&str>, Error> {
        self.matched = self.rules.matches(item).map_err(error)?;
        Ok(self.matched.iter().map(String::as_str).collect())
    }
}

impl fmt::Debug for RuleSet {
    fn fmt(&self, out: &mut fmt::Formatter) -> fmt::Result {
        out.debug_struct("RuleSet").field("rules", &self.rules.len()).finish()
    }
}
