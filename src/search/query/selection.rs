//! The parameters that select a query's items and say how to rank them.

use anyhow::Result;
use jiff::{SignedDuration, Timestamp};
use serde::Deserialize;
use tidings_formats::deserialize_list;
use tidings_learn::cluster::Method;
use tidings_learn::rank::similarity::Measure;
use tidings_match::rule::{self, Clause, SoftModel};
use tidings_match::text::{date, shorten};
use utoipa::{IntoParams, ToSchema};

use super::{Searcher, Source, invalid_query};
use crate::engine::Trial;
use crate::profile::Profile;
use crate::search::index::Period;

const MAX_FEEDBACK_ITEMS: usize = 100;

/// The defaults for a query that names no method. `deploy/tidings.toml` describes each.
#[derive(Clone, Debug, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct DefaultMethods {
    pub measure: Measure,
    pub clustering: Method,
    #[serde(deserialize_with = "deserialize_list")]
    pub sources: Vec<Source>,
}

impl Default for DefaultMethods {
    fn default() -> Self {
        Self { measure: Measure::default(), clustering: Method::default(), sources: Source::DEFAULTS.into() }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Deserialize, ToSchema)]
#[serde(rename_all = "lowercase")]
pub enum SoftRanking {
    Fuzzy,
    Mmm,
    Paice,
    Pnorm,
    Salton,
}

impl SoftRanking {
    /// Returns the soft Boolean model, or `None` for Salton's method, which refines a result instead.
    pub(super) fn model(self) -> Option<SoftModel> {
        match self {
            Self::Fuzzy => Some(SoftModel::Fuzzy),
            Self::Mmm => Some(SoftModel::Mmm),
            Self::Paice => Some(SoftModel::Paice),
            Self::Pnorm => Some(SoftModel::Pnorm),
            Self::Salton => None,
        }
    }
}

#[derive(Clone, Default, Deserialize, IntoParams)]
#[serde(default, deny_unknown_fields)]
#[into_params(parameter_in = Query)]
pub struct Selection {
    /// Words to rank the items by, with no operators.
    pub text: Option<String>,
    /// A rule that the items must satisfy.
    pub rule: Option<String>,
    /// A profile's id. Selects the items that it has delivered or would deliver, in place of `text`, `rule` and `like`.
    pub profile: Option<String>,
    /// A relevant item, to find similar ones: its id, or `@` and its number. May be given several times.
    #[param(required = false)]
    pub like: Vec<String>,
    /// An item that is not relevant, named as for `like`.
    #[param(required = false)]
    pub unlike: Vec<String>,
    pub language: Option<String>,
    /// The start of the period: a date, a time, or a duration before now such as `7d`. An item's time is its
    /// `published` field, or else its arrival.
    pub from: Option<String>,
    /// The end of the period, written as for `from`. A date with no time includes that whole day.
    pub to: Option<String>,
    /// Blind (pseudo-relevance) feedback: search again with terms from the best results.
    #[param(required = false)]
    pub blind: bool,
    /// Sources of related words to add to the query, separated by commas.
    #[serde(deserialize_with = "deserialize_list")]
    #[param(value_type = Option<String>)]
    pub expand: Vec<Source>,
    #[param(inline)]
    pub measure: Option<Measure>,
    /// A soft Boolean model. It uses the rule's weights to rank items that only partly satisfy the rule as well.
    #[param(inline)]
    pub soft: Option<SoftRanking>,
}

/// The profile that a query is about, with the trial that runs it and its variants on past items.
pub struct TargetProfile {
    pub profile: Profile,
    pub owner: crate::account::UserId,
    pub trial: Trial,
}

/// Parses the parameter `name` as a date, a time, or a duration before `now`. A bare date in `to` means the end of that
/// day.
fn parse_time(name: &str, text: &str, now: Timestamp) -> Result<Timestamp> {
    let ago = text.parse::<jiff::Span>().and_then(|span| span.to_duration(jiff::SpanRelativeTo::days_are_24_hours()));
    let is_day = text.parse::<jiff::civil::Date>().is_ok() && !text.contains(':');
    let end = SignedDuration::from_hours(if is_day && name == "to" { 24 } else { 0 });
    let time = ago.ok().and_then(|ago| now.checked_sub(ago.abs()).ok());
    time.or_else(|| date::parse(text)?.checked_add(end).ok()).ok_or_else(|| {
        invalid_query(format!(
            "`{name}`: `{}` is not a date such as 2026-03-02, or a time ago such as 7d",
            shorten(text, 40)
        ))
    })
}

impl Selection {
    pub fn is_empty(&self) -> bool {
        self.text.is_none() && self.rule.is_none() && self.profile.is_none() && self.like.is_empty()
    }

    pub(super) fn check(&self) -> Result<()> {
        let has_words = self.text.is_some() || !self.like.is_empty();
        let has_feedback = self.blind || !self.expand.is_empty() || !self.unlike.is_empty();
        if self.is_empty() {
            return Err(invalid_query(
                "say what to look for: some words, a rule, an item to find more like, or a profile",
            ));
        }
        if self.profile.is_some() && (has_words || has_feedback || self.rule.is_some()) {
            return Err(invalid_query("`profile` goes with no `text`, `rule`, `like`, `unlike`, `blind` or `expand`"));
        }
        if self.soft.is_some() && (self.rule.is_none() || has_words || has_feedback) {
            return Err(invalid_query("`soft` ranks a `rule` alone"));
        }
        if self.like.len() + self.unlike.len() > MAX_FEEDBACK_ITEMS {
            return Err(invalid_query("`like` and `unlike` take 100 items at most"));
        }
        Ok(())
    }

    pub(super) fn period(&self) -> Result<Option<Period>> {
        let now = Timestamp::now();
        let end =
            |name, text: &Option<String>| text.as_ref().map(|text| parse_time(name, text.trim(), now)).transpose();
        match (end("from", &self.from)?, end("to", &self.to)?) {
            (None, None) => Ok(None),
            (Some(from), Some(to)) if from >= to => Err(invalid_query("`from` must come before `to`")),
            (from, to) => Ok(Some([from.unwrap_or(Timestamp::MIN), to.unwrap_or(Timestamp::MAX)])),
        }
    }
}

impl Searcher<'_> {
    pub(super) fn parse(&self, rule: &str) -> Result<Clause> {
        rule::parse(rule, self.config.language, &self.config.lists).map_err(invalid_query)
    }

    /// Resolves the values of `like` or `unlike` to item numbers. Each is an item's id, or `@` and its number.
    pub(super) fn resolve_items(&self, names: &[String]) -> Result<Vec<u64>> {
        let number = |name: &String| {
            let numbered = name.strip_prefix('@').and_then(|number| number.parse::<i64>().ok()?.try_into().ok());
            let found = if let Some(number) = numbered
                && let Some(stored) = self.store.item(number)?
            {
                vec![stored]
            } else {
                self.store.items_with_id(name.trim(), None)?
            };
            let name = shorten(name, 100);
            match &found[..] {
                [] => Err(invalid_query(format!("there is no item `{name}`"))),
                [stored] => Ok(stored.seq),
                _ => {
                    let each = found.iter().map(|stored| {
                        format!("@{} from {:?}", stored.seq, shorten(&stored.item.source().unwrap_or_default(), 40))
                    });
                    Err(invalid_query(format!(
                        "several items have the id `{name}`; write {}",
                        Vec::from_iter(each).join(" or ")
                    )))
                }
            }
        };
        names.iter().map(number).collect()
    }
}
