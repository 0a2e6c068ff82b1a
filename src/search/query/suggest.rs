//! Suggesting words to add to a query or to exclude from it. Each suggestion is run on the latest items, to count what
//! it would change.

use anyhow::Result;
use foldhash::HashSet;
use serde::Serialize;
use tidings_learn::rank::exclusion::strays;
use tidings_match::item::Document;
use tidings_match::rule::{Clause, Need, literal};
use tidings_match::text::token::tokenize;
use utoipa::ToSchema;

use super::concordance::{Line, Style, lines};
use super::search::Found;
use super::{Archive, Coverage, Selection, Source, unclear};
use crate::engine::Past;
use crate::profile::Profile;

/// The effect of a change to a rule is counted over this many of the latest items.
const WINDOW: u64 = 20_000;
/// The most additions, and the most exclusions, that are suggested.
const OFFERED: usize = 6;
/// The most candidates of each kind that are evaluated.
const TRIED: usize = 12;
/// With fewer results than this, an empty answer is put down to a lack of data.
const FEW: usize = 5;
const SEARCHED_FOR_STRAYS: usize = 300;

/// Plain words and a rule: a profile's `about` and `rule`, or a search's `text` and `rule`.
#[derive(Clone, Serialize, ToSchema)]
pub struct Wording {
    #[serde(skip_serializing_if = "Option::is_none")]
    pub about: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub rule: Option<String>,
}

#[derive(Serialize, ToSchema)]
pub struct Suggestion {
    pub word: String,
    /// Empty for a word to exclude.
    pub sources: Vec<Source>,
    /// How many items it would bring, and lose.
    pub more: usize,
    pub fewer: usize,
    /// From one of those items.
    pub example: Line,
    /// To send as a PATCH of the profile. For a search, `about` is the new `text`.
    pub change: Wording,
}

#[derive(Serialize, ToSchema)]
pub struct Suggestions {
    pub add: Vec<Suggestion>,
    pub exclude: Vec<Suggestion>,
    /// How many of the latest items the counts are out of.
    pub items: u64,
    #[serde(flatten)]
    pub coverage: Coverage,
}

/// The items on which a change to the query is evaluated.
enum Bench {
    /// The items numbered above this one, searched through the index.
    Catalogue(u64),
    /// A sample that a learned or soft profile is run on, with the indexes of the items that it delivers unchanged.
    Trial(Box<Profile>, Vec<Past>, HashSet<usize>),
}

impl Wording {
    /// Returns a rule that matches the items which a search for this query would rank.
    fn as_rule(&self, archive: &mut Archive) -> String {
        let text = self.about.as_deref().unwrap_or_default();
        let language = archive.setting.language;
        let words = text.split_whitespace().filter(|word| {
            tokenize(word)
                .iter()
                .any(|token| archive.terms.number(language.stems(token, word).swap_remove(0)).is_some())
        });
        let any = Some(words.map(literal).collect::<Vec<_>>().join(" OR ")).filter(|any| !any.is_empty());
        any.iter()
            .chain(&self.rule)
            .map(|part| format!("({part})"))
            .reduce(|a, b| a + " AND " + &b)
            .unwrap_or("*".into())
    }
}

impl Archive<'_> {
    pub fn suggest(&mut self, selection: &Selection, sources: Option<Vec<Source>>) -> Result<Suggestions> {
        if selection.profile.is_none() && selection.text.is_none() && selection.rule.is_none() {
            return Err(unclear("say what to suggest words for: some words, a rule or a profile"));
        }
        let found = self.find(selection)?;
        let profile = self.watched.as_ref().map(|watched| watched.profile.clone());
        let now = match &profile {
            Some(profile) => Wording { about: profile.about.clone(), rule: profile.rule.clone() },
            None => Wording { about: selection.text.clone(), rule: selection.rule.clone() },
        };
        let has_topic = profile.as_ref().map_or(now.about.is_some(), Profile::learns);
        let rule = now.rule.as_deref().map(|rule| self.parse(rule)).transpose()?;
        let rule = rule.as_ref().zip(now.rule.as_deref());
        let (bench, items) = self.bench(profile)?;
        let sources = sources.unwrap_or_else(|| self.setting.methods.sources.clone());
        let seeds = self.seeds(now.about.as_deref(), rule);
        let mut add = Vec::new();
        let mut exclude = Vec::new();
        for related in self.related(&found.query, &found.items, &seeds, &sources)?.into_iter().take(TRIED) {
            if add.len() == OFFERED || self.is_spent() {
                break;
            }
            let word = related.phrase;
            let change = match rule.filter(|_| !has_topic || related.of.is_some()) {
                Some((rule, text)) => {
                    let term = match related.of {
                        Some(at) => Some(rule.wanted()[at].0),
                        None => self.partner(rule, &word)?,
                    };
                    Wording { about: None, rule: Some(rule.widened(text, term, &word)) }
                }
                None => {
                    let about = now.about.iter().map(|about| about.trim()).chain([word.as_str()]);
                    Wording { about: Some(about.collect::<Vec<_>>().join(" ")), rule: None }
                }
            };
            if let Some(suggestion) = self.tried(&bench, &now, change, word, related.sources)?
                && suggestion.more > 0
            {
                add.push(suggestion);
            }
        }
        for word in self.strays(&found)? {
            if exclude.len() == OFFERED || self.is_spent() {
                break;
            }
            let narrowed = rule.map_or(format!("NOT {}", literal(&word)), |(rule, text)| rule.narrowed(text, &word));
            let change = Wording { about: None, rule: Some(narrowed) };
            if let Some(suggestion) = self.tried(&bench, &now, change, word, Vec::new())?
                && suggestion.fewer > 0
            {
                exclude.push(suggestion);
            }
        }
        let lack = match found.items.len() {
            ..FEW => "there is too little to go on; suggestions come once a few items are found",
            _ => "no related word would change which of the latest items are found",
        };
        Ok(Suggestions { coverage: self.conclude(add.is_empty() && exclude.is_empty(), lack)?, add, exclude, items })
    }

    /// Returns the items on which to evaluate changes, and how many they are.
    fn bench(&mut self, profile: Option<Profile>) -> Result<(Bench, u64)> {
        let Some(profile) = profile.filter(|profile| profile.learns() || profile.soft.is_some()) else {
            let latest = self.catalogue.candidates(&Need::Nothing, None, 0, WINDOW as usize)?;
            return Ok((Bench::Catalogue(latest.last().map_or(0, |oldest| oldest - 1)), latest.len() as u64));
        };
        let stream = self.stream(None)?;
        let taken = self.taken(&profile, &stream)?.unwrap_or_default();
        let items = stream.len() as u64;
        Ok((Bench::Trial(Box::new(profile), stream, taken), items))
    }

    /// Returns the indexes in `stream` of the items that `profile` would deliver, or `None` if the profile is invalid.
    fn taken(&mut self, profile: &Profile, stream: &[Past]) -> Result<Option<HashSet<usize>>> {
        if self.watched()?.trial.adopt(profile, stream).is_err() {
            return Ok(None);
        }
        Ok(Some(self.try_on(stream)?.into_iter().map(|(at, _)| at).collect()))
    }

    /// Returns the term of a rule that co-occurs most with `word`, by Dice's coefficient.
    fn partner<'r>(&self, rule: &'r Clause, word: &str) -> Result<Option<&'r Clause>> {
        let Ok(word) = self.parse(&literal(word)) else { return Ok(None) };
        let after = self.store.last_item()?.saturating_sub(WINDOW);
        let count =
            |need| self.catalogue.candidates(&need, None, after, WINDOW as usize).map(|found| found.len() as f32);
        let holders = count(word.need())?;
        let mut best = None;
        for (term, _) in rule.wanted().into_iter().filter(|(term, _)| !term.forms().is_empty()).take(TRIED) {
            let dice =
                2.0 * count(Need::All(vec![term.need(), word.need()]))? / (holders + count(term.need())?).max(1.0);
            if best.is_none_or(|(_, highest)| dice > highest) {
                best = Some((term, dice));
            }
        }
        Ok(best.map(|(term, _)| term))
    }

    /// Returns words to exclude: terms of the result's outlying items that no item judged relevant has.
    fn strays(&mut self, found: &Found) -> Result<Vec<String>> {
        let step = found.items.len().div_ceil(SEARCHED_FOR_STRAYS).max(1);
        let judged = match &self.watched {
            Some(watched) => self.store.verdicts(&watched.profile.id, SEARCHED_FOR_STRAYS)?,
            None => Default::default(),
        };
        let others = found.items.iter().step_by(step).map(|(number, _)| *number).filter(|at| !judged.contains_key(at));
        let sample = self.sample(judged.keys().copied().chain(others))?;
        let items: Vec<_> =
            sample.iter().map(|(at, text)| (self.terms.vector(text), judged.get(at).copied())).collect();
        let strays = strays(&items, 2 * TRIED).into_iter().map(|(term, _)| term);
        let strays = strays.filter(|term| found.query.iter().all(|(asked, _)| asked != term));
        Ok(strays.take(TRIED).map(|term| self.terms.spelling(term)).collect())
    }

    /// Counts the items that a change would gain and lose. Returns `None` if the changed query is invalid, if no
    /// affected item gives an example of the word, or if the query's budget ran out.
    fn tried(
        &mut self,
        bench: &Bench,
        now: &Wording,
        change: Wording,
        word: String,
        sources: Vec<Source>,
    ) -> Result<Option<Suggestion>> {
        let then = Wording {
            about: change.about.clone().or(now.about.clone()),
            rule: change.rule.clone().or(now.rule.clone()),
        };
        let Ok(sought) = self.parse(&literal(&word)) else { return Ok(None) };
        let (more, fewer): (Vec<u64>, Vec<u64>) = match bench {
            Bench::Catalogue(after) => {
                let [now, then] = [now, &then].map(|wording| wording.as_rule(self));
                let (Ok(now), Ok(then)) = (self.parse(&now), self.parse(&then)) else { return Ok(None) };
                let need = Need::All(vec![sought.need(), Need::Any(vec![now.need(), then.need()])]);
                let gain = |document: &Document| Some(then.matches(document)).filter(|is| *is != now.matches(document));
                let changed = self.confirmed(&need, None, *after, gain)?;
                let numbers =
                    |gain| changed.iter().filter(|(.., is)| *is == gain).map(|(number, ..)| *number).collect();
                (numbers(true), numbers(false))
            }
            Bench::Trial(profile, stream, taken) => {
                let profile = Profile { about: then.about, rule: then.rule, ..(**profile).clone() };
                let Some(then) = self.taken(&profile, stream)? else { return Ok(None) };
                let only = |these: &HashSet<usize>, not: &HashSet<usize>| {
                    (0..stream.len())
                        .rev()
                        .filter(|at| these.contains(at) && !not.contains(at))
                        .map(|at| stream[at].0)
                        .collect()
                };
                (only(&then, taken), only(taken, &then))
            }
        };
        let mut example = None;
        let affected = if sources.is_empty() { &fewer } else { &more };
        for &number in affected.iter().take(20) {
            example = self.document(number)?.and_then(|document| lines(&document, &sought, Style::Kwic, 2).pop());
            if example.is_some() {
                break;
            }
        }
        // Incomplete counts would mislead, so the suggestion is dropped.
        let example = example.filter(|_| !self.is_spent());
        Ok(example.map(|example| Suggestion { word, sources, more: more.len(), fewer: fewer.len(), example, change }))
    }
}
