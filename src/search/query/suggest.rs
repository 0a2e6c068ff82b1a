//! Words to add and words to exclude, each tried to see what it would change.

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

/// A change to a rule is counted among so many of the latest items.
const WINDOW: u64 = 20_000;
/// Of each kind: how many are offered, and how many may be tried to find those.
const OFFERED: usize = 6;
const TRIED: usize = 12;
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

/// What a wording is tried on.
enum Bench {
    /// The items after this one, through the catalogue.
    Catalogue(u64),
    /// These, by a model, with the places of those that it takes now.
    Trial(Box<Profile>, Vec<Past>, HashSet<usize>),
}

impl Wording {
    /// The rule that finds the items that a search for it ranks.
    fn as_rule(&self, archive: &mut Archive) -> String {
        let (text, language) = (self.about.as_deref().unwrap_or_default(), archive.setting.language);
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
        let (mut add, mut exclude) = (Vec::new(), Vec::new());
        for related in self.related(&found.query, &found.items, &seeds, &sources)?.into_iter().take(TRIED) {
            if add.len() == OFFERED || self.is_spent() {
                break;
            }
            let word = related.phrase;
            let change = match rule.filter(|_| !has_topic || related.of.is_some()) {
                Some((rule, text)) => {
                    let term =
                        related.of.map_or_else(|| self.partner(rule, &word), |at| Ok(Some(rule.wanted()[at].0)))?;
                    Wording { about: None, rule: Some(rule.widened(text, term, &word)) }
                }
                None => {
                    let about = now.about.iter().map(|about| about.trim()).chain([word.as_str()]);
                    Wording { about: Some(about.collect::<Vec<_>>().join(" ")), rule: None }
                }
            };
            add.extend(self.tried(&bench, &now, change, word, related.sources)?.filter(|tried| tried.more > 0));
        }
        for word in self.strays(&found)? {
            if exclude.len() == OFFERED || self.is_spent() {
                break;
            }
            let narrowed = rule.map_or(format!("NOT {}", literal(&word)), |(rule, text)| rule.narrowed(text, &word));
            let change = Wording { about: None, rule: Some(narrowed) };
            exclude.extend(self.tried(&bench, &now, change, word, Vec::new())?.filter(|tried| tried.fewer > 0));
        }
        let lack = match found.items.len() {
            ..FEW => "there is too little to go on; suggestions come once a few items are found",
            _ => "no related word would change which of the latest items are found",
        };
        Ok(Suggestions { coverage: self.conclude(add.is_empty() && exclude.is_empty(), lack)?, add, exclude, items })
    }

    /// Also says how many items it has.
    fn bench(&mut self, profile: Option<Profile>) -> Result<(Bench, u64)> {
        let Some(profile) = profile.filter(|profile| profile.learns() || profile.soft.is_some()) else {
            let latest = self.catalogue.candidates(&Need::Nothing, None, 0, WINDOW as usize)?;
            return Ok((Bench::Catalogue(latest.last().map_or(0, |oldest| oldest - 1)), latest.len() as u64));
        };
        let stream = self.stream(None)?;
        let (taken, items) = (self.taken(&profile, &stream)?.unwrap_or_default(), stream.len() as u64);
        Ok((Bench::Trial(Box::new(profile), stream, taken), items))
    }

    /// `None` if the profile would be refused.
    fn taken(&mut self, profile: &Profile, stream: &[Past]) -> Result<Option<HashSet<usize>>> {
        if self.watched()?.trial.adopt(profile, stream).is_err() {
            return Ok(None);
        }
        Ok(Some(self.try_on(stream)?.into_iter().map(|(at, _)| at).collect()))
    }

    /// The term of a rule whose items are most nearly those of `word`, by Dice's coefficient.
    fn partner<'r>(&self, rule: &'r Clause, word: &str) -> Result<Option<&'r Clause>> {
        let Ok(word) = self.parse(&literal(word)) else { return Ok(None) };
        let after = self.store.last_item()?.saturating_sub(WINDOW);
        let count =
            |need| self.catalogue.candidates(&need, None, after, WINDOW as usize).map(|found| found.len() as f32);
        let (holders, mut best) = (count(word.need())?, None);
        for (term, _) in rule.wanted().into_iter().filter(|(term, _)| !term.forms().is_empty()).take(TRIED) {
            let dice =
                2.0 * count(Need::All(vec![term.need(), word.need()]))? / (holders + count(term.need())?).max(1.0);
            best = best.filter(|(_, most)| *most >= dice).or(Some((term, dice)));
        }
        Ok(best.map(|(term, _)| term))
    }

    fn strays(&mut self, found: &Found) -> Result<Vec<String>> {
        let step = found.items.len().div_ceil(SEARCHED_FOR_STRAYS).max(1);
        let id = self.watched.as_ref().map(|watched| watched.profile.id.clone());
        let judged = id.map(|id| self.store.verdicts(&id, SEARCHED_FOR_STRAYS)).transpose()?.unwrap_or_default();
        let others = found.items.iter().step_by(step).map(|(number, _)| *number).filter(|at| !judged.contains_key(at));
        let sample = self.sample(judged.keys().copied().chain(others))?;
        let items: Vec<_> =
            sample.iter().map(|(at, text)| (self.terms.vector(text), judged.get(at).copied())).collect();
        let strays = strays(&items, 2 * TRIED).into_iter().map(|(term, _)| term);
        let strays = strays.filter(|term| found.query.iter().all(|(asked, _)| asked != term));
        Ok(strays.take(TRIED).map(|term| self.terms.spelling(term)).collect())
    }

    /// `None` if the change cannot be made.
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
        for &number in if sources.is_empty() { &fewer } else { &more }.iter().take(20) {
            if example.is_none() {
                example = self.document(number)?.and_then(|document| lines(&document, &sought, Style::Kwic, 2).pop());
            }
        }
        // Counts that were cut short would mislead.
        let example = example.filter(|_| !self.is_spent());
        Ok(example.map(|example| Suggestion { word, sources, more: more.len(), fewer: fewer.len(), example, change }))
    }
}
