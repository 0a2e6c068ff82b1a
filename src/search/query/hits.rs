//! Found items as they are shown.

use anyhow::Result;
use foldhash::HashSet;
use jiff::Timestamp;
use serde::Serialize;
use tidings_learn::rank::measure::Fit;
use tidings_learn::rank::text::best;
use tidings_learn::stats::each_term;
use tidings_match::item::{Document, Field, Role};
use tidings_match::rule::{self, Form};
use tidings_match::text::Language;
use utoipa::ToSchema;

use super::search::Found;
use super::{Archive, Coverage, Selection};
use crate::alert::{Alert, Reason, rounded};

/// How far past the start of the best passage words are picked out.
const PICKED_OUT: usize = 50;

#[derive(Serialize, ToSchema)]
pub struct Hit {
    pub item: String,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub source: Option<String>,
    /// For comparing with the other hits of the same answer.
    pub score: f32,
    /// In order of arrival.
    pub number: u64,
    /// When it was published, or else arrived.
    #[schema(value_type = String, format = DateTime)]
    pub date: Timestamp,
    pub title: String,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub url: Option<String>,
    pub snippet: String,
    pub why: Vec<Reason>,
}

#[derive(Serialize, ToSchema)]
pub struct Results {
    pub hits: Vec<Hit>,
    /// How many items were ranked. Plain words rank the likeliest 1,000.
    pub ranked: usize,
    /// The heaviest words that feedback or expansion added.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    #[schema(required = false)]
    pub added: Vec<String>,
    #[serde(flatten)]
    pub coverage: Coverage,
}

impl Archive<'_> {
    pub fn search(&mut self, selection: &Selection, limit: usize) -> Result<Results> {
        let found = self.find(selection)?;
        let hits = self.hits(&found, found.items.iter().copied().take(limit))?;
        if let Some(rule) = found.rule.as_ref().filter(|_| hits.is_empty() && selection.text.is_none()) {
            for form in rule.wanted().into_iter().flat_map(|(term, _)| term.forms()).take(10) {
                if let Form::Word(_, stems) = form
                    && self.catalogue.words(form)?.is_some_and(|words| words.is_empty())
                {
                    self.note_unknown(spelled(selection.rule.as_deref(), &stems[0], self.setting.language))?;
                }
            }
        }
        let is_added = |(term, _): &(u32, f32)| found.query.iter().all(|(asked, _)| asked != term);
        let added = best(found.moved.iter().copied().filter(is_added), 8);
        let added = added.into_iter().map(|(term, _)| self.terms.spelling(term)).collect();
        let coverage = self.conclude(hits.is_empty(), "nothing fits; try fewer conditions, or a longer period")?;
        Ok(Results { hits, ranked: found.items.len(), added, coverage })
    }

    pub(super) fn hits(&mut self, found: &Found, items: impl Iterator<Item = (u64, f32)>) -> Result<Vec<Hit>> {
        let mut hits = Vec::new();
        for (number, score) in items {
            // Even when the time is up, what was found is worth a first page.
            if hits.len() >= 20 && self.bytes_read.get() > 2 * super::MOST_BYTES {
                self.cut_short("the items are too long to list more of them");
                break;
            }
            let Some(stored) = self.item(number)? else { continue };
            let (date, document) = (stored.date(), Document::new(stored.item, stored.arrived));
            let mut evidence = self.best_passage(found, number, &document);
            // A hit whose evidence costs too much is listed without any.
            evidence.extend(
                found
                    .rule
                    .iter()
                    .flat_map(|rule| document.evaluate(|| rule.evidence(&document, 3)).unwrap_or_default()),
            );
            let evidence: Vec<_> =
                evidence.into_iter().filter(|it| !matches!(it, rule::Found::Nothing(_))).map(|it| (it, None)).collect();
            let Alert { item, source, title, url, snippet, why, .. } = Alert::new(&document, "", "", score, &evidence);
            hits.push(Hit { item, source, score: rounded(score), number, date, title, url, snippet, why });
        }
        Ok(hits)
    }

    /// Where the query's terms stand in the title, and in the body's best passage.
    fn best_passage<'d>(&mut self, found: &Found, number: u64, document: &'d Document) -> Vec<rule::Found<'d>> {
        let ([title, body], mut text) = (&document.text, (*self.text_of(number, document)).clone());
        text.places.retain(|(_, place)| *place as usize >= title.tokens.len());
        let weigh = |(term, weight): &(u32, f32)| (*term, weight * self.terms.statistics.idf(*term));
        let mut weights = best(found.moved.iter().map(weigh), found.query.len().max(12));
        weights.sort_by_key(|(term, _)| *term);
        let start = (Fit::new(&weights, &text).start as usize).saturating_sub(title.tokens.len());
        let stems: HashSet<_> = weights.iter().map(|(term, _)| self.terms.stem(*term)).collect();
        let mut evidence = Vec::new();
        for (role, passage, start) in [(Role::Title, title, 0), (Role::Body, body, start)] {
            each_term(
                passage,
                start..passage.tokens.len().min(start + PICKED_OUT),
                self.setting.language,
                |stem, at| {
                    evidence.extend(stems.contains(&stem).then_some(rule::Found::Text(Field::Role(role), passage, at)));
                },
            );
        }
        evidence
    }
}

/// The word of `rule` that has this stem.
fn spelled<'a>(rule: Option<&'a str>, stem: &'a str, language: Language) -> &'a str {
    let mut words = rule.unwrap_or_default().split(|c: char| !c.is_alphanumeric()).filter(|word| !word.is_empty());
    words.find(|word| language.stems_of(word)[0] == stem).unwrap_or(stem)
}
