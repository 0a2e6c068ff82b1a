//! Search results as they are shown, with snippets and highlighting.

use anyhow::Result;
use foldhash::HashSet;
use jiff::Timestamp;
use serde::Serialize;
use tidings_learn::rank::indexed_text::top_terms;
use tidings_learn::rank::similarity::TermCoverage;
use tidings_learn::stats::for_each_term;
use tidings_match::item::{Document, Field, Role};
use tidings_match::rule::{self, WordPattern};
use tidings_match::text::Language;
use utoipa::ToSchema;

use super::search::Found;
use super::{Coverage, Searcher, Selection};
use crate::alert::{Alert, Reason, rounded};

/// Query terms are highlighted within this many tokens of the start of the best passage.
const HIGHLIGHT_TOKENS: usize = 50;

#[derive(Serialize, ToSchema)]
pub struct Hit {
    pub item: String,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub source: Option<String>,
    /// Comparable only with the scores of other hits in the same response.
    pub score: f32,
    /// The item's number. Items are numbered in order of arrival.
    pub number: u64,
    /// When the item was published, or else when it arrived.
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
    /// How many items were ranked. A search by `text` ranks only the 1,000 most promising items.
    pub ranked: usize,
    /// The words with the highest weights among those that feedback or expansion added to the query.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    #[schema(required = false)]
    pub added: Vec<String>,
    #[serde(flatten)]
    pub coverage: Coverage,
}

impl Searcher<'_> {
    pub fn search(&mut self, selection: &Selection, limit: usize) -> Result<Results> {
        let found = self.find(selection)?;
        let hits = self.hits(&found, found.items.iter().copied().take(limit))?;
        if hits.is_empty()
            && selection.text.is_none()
            && let Some(rule) = &found.rule
        {
            for word_pattern in rule.positive_terms().into_iter().flat_map(|(term, _)| term.word_patterns()).take(10) {
                if let WordPattern::Word(_, stems) = word_pattern
                    && self.index.words(word_pattern)?.is_some_and(|words| words.is_empty())
                {
                    self.note_unknown(spelling_in_rule(selection.rule.as_deref(), &stems[0], self.config.language))?;
                }
            }
        }
        let is_added = |(term, _): &(u32, f32)| found.query.iter().all(|(asked, _)| asked != term);
        let added = top_terms(found.expanded_query.iter().copied().filter(is_added), 8);
        let added = added.into_iter().map(|(term, _)| self.terms.spelling(term)).collect();
        let coverage = self.finish(hits.is_empty(), "nothing fits; try fewer conditions, or a longer period")?;
        Ok(Results { hits, ranked: found.items.len(), added, coverage })
    }

    pub(super) fn hits(&mut self, found: &Found, items: impl Iterator<Item = (u64, f32)>) -> Result<Vec<Hit>> {
        let mut hits = Vec::new();
        for (number, score) in items {
            // The first 20 hits are listed even if the query has used up its budget.
            if hits.len() >= 20 && self.bytes_read.get() > 2 * super::MAX_BYTES_READ {
                self.mark_incomplete("the items are too long to list more of them");
                break;
            }
            let Some(stored) = self.item(number)? else { continue };
            let date = stored.date();
            let document = Document::new(stored.item, stored.arrived);
            let mut evidence = self.best_passage(found, number, &document);
            if let Some(rule) = &found.rule {
                // If the rule's evidence is too costly to compute, the hit is listed without it.
                evidence.extend(document.with_budget(|| rule.evidence(&document, 3)).unwrap_or_default());
            }
            let evidence: Vec<_> = evidence
                .into_iter()
                .filter(|it| !matches!(it, rule::Evidence::Nothing(_)))
                .map(|it| (it, None))
                .collect();
            let Alert { item, source, title, url, snippet, why, .. } = Alert::new(&document, "", "", score, &evidence);
            hits.push(Hit { item, source, score: rounded(score), number, date, title, url, snippet, why });
        }
        Ok(hits)
    }

    /// Returns the occurrences of the query's terms in the title and in the body's best passage.
    fn best_passage<'d>(&mut self, found: &Found, number: u64, document: &'d Document) -> Vec<rule::Evidence<'d>> {
        let [title, body] = &document.text;
        let mut text = (*self.text_of(number, document)).clone();
        text.positions.retain(|(_, position)| *position as usize >= title.tokens.len());
        let weigh = |(term, weight): &(u32, f32)| (*term, weight * self.terms.statistics.idf(*term));
        let mut weights = top_terms(found.expanded_query.iter().map(weigh), found.query.len().max(12));
        weights.sort_by_key(|(term, _)| *term);
        let start = (TermCoverage::new(&weights, &text).start as usize).saturating_sub(title.tokens.len());
        let stems: HashSet<_> = weights.iter().map(|(term, _)| self.terms.stem(*term)).collect();
        let mut evidence = Vec::new();
        for (role, passage, start) in [(Role::Title, title, 0), (Role::Body, body, start)] {
            let tokens = start..passage.tokens.len().min(start + HIGHLIGHT_TOKENS);
            for_each_term(passage, tokens, self.config.language, |stem, at| {
                if stems.contains(&stem) {
                    evidence.push(rule::Evidence::Text(Field::Role(role), passage, at));
                }
            });
        }
        evidence
    }
}

/// Returns the word of `rule` that has this stem, or the stem itself if there is none.
fn spelling_in_rule<'a>(rule: Option<&'a str>, stem: &'a str, language: Language) -> &'a str {
    let mut words = rule.unwrap_or_default().split(|c: char| !c.is_alphanumeric()).filter(|word| !word.is_empty());
    words.find(|word| language.stems_of(word)[0] == stem).unwrap_or(stem)
}
