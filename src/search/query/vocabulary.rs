//! The vocabulary of a result: a hierarchy of broader and narrower terms, and the terms whose frequency is rising.

use anyhow::Result;
use serde::Serialize;
use tidings_learn::rank::indexed_text::{IndexedText, TermId, top_terms};
use tidings_learn::rank::vocabulary::{subsumption, trending_terms};
use tidings_learn::stats::Accumulator;
use tidings_match::rule::Requirement;
use utoipa::ToSchema;

use super::backtest::MAX_SAMPLE_ITEMS;
use super::search::Found;
use super::{Coverage, Searcher, Selection, texts};

const MAX_MAPPED_TERMS: usize = 40;
const MAX_RISING_TERMS: usize = 12;
/// A ranked result is cut to this many items, because a free-text query also ranks many items that have only one of its
/// words.
const MAX_RANKED_ITEMS: usize = 200;

#[derive(Serialize, ToSchema)]
pub struct MappedTerm {
    pub term: String,
    pub items: usize,
    /// The term's parent in the hierarchy, which comes earlier in the list.
    pub broader: Option<String>,
    pub depth: usize,
}

#[derive(Serialize, ToSchema)]
pub struct RisingTerm {
    pub term: String,
    /// How many of the newest quarter of the items have the term.
    pub recent: usize,
    /// How many of the other items have the term.
    pub earlier: usize,
}

#[derive(Serialize, ToSchema)]
pub struct Vocabulary {
    /// How many items were analysed.
    pub items: usize,
    pub terms: Vec<MappedTerm>,
    pub rising: Vec<RisingTerm>,
    /// How many items are in the newest quarter.
    pub recent_items: usize,
    /// How many items are in the other three quarters.
    pub earlier_items: usize,
    #[serde(flatten)]
    pub coverage: Coverage,
}

fn document_frequency(term: TermId, texts: &[&IndexedText]) -> usize {
    texts.iter().filter(|text| text.has(term)).count()
}

impl Searcher<'_> {
    pub(super) fn find_or_latest(&mut self, selection: &Selection) -> Result<Found> {
        if !selection.is_empty() {
            return self.find(selection);
        }
        let latest = self.index.candidates(&Requirement::Nothing, selection.period()?, 0, MAX_SAMPLE_ITEMS)?;
        Ok(Found { items: latest.into_iter().map(|number| (number, 1.0)).collect(), ..Found::default() })
    }

    /// Returns the terms with the highest total weight in these texts, among those that occur in at least two.
    pub(super) fn key_terms(&self, texts: &[&IndexedText], count: usize) -> Vec<TermId> {
        let sum = texts.iter().fold(Accumulator::default(), |sum, text| sum.plus(1.0, &self.terms.vector(text)));
        let heaviest = top_terms(sum.into_sparse().0, 10 * count).into_iter().map(|(term, _)| term);
        heaviest.filter(|term| document_frequency(*term, texts) > 1).take(count).collect()
    }

    /// Analyses the selected items, or the latest items if the selection is empty.
    pub fn vocabulary(&mut self, selection: &Selection) -> Result<Vocabulary> {
        let found = self.find_or_latest(selection)?.items;
        let is_ranked = selection.text.is_some() || !selection.like.is_empty();
        let mut numbers: Vec<_> =
            found.iter().take(if is_ranked { MAX_RANKED_ITEMS } else { usize::MAX }).map(|(at, _)| *at).collect();
        numbers.sort_unstable_by(|a, b| b.cmp(a));
        let mut dated = Vec::new();
        for number in numbers.into_iter().take(MAX_SAMPLE_ITEMS) {
            dated.push((self.index.date(number)?, number));
        }
        dated.sort_unstable_by(|a, b| b.cmp(a));
        let sample = self.sample(dated.into_iter().map(|(_, number)| number))?;
        let texts = texts(&sample);
        let mapped = self.key_terms(&texts, MAX_MAPPED_TERMS);
        let parents = subsumption(&mapped, &texts);
        let under = |parent| (0..mapped.len()).rev().filter(|at| parents[*at] == parent).collect::<Vec<_>>();
        let mut terms = Vec::new();
        let mut rest = Vec::from_iter(under(None).into_iter().map(|at| (at, 0)));
        while let Some((at, depth)) = rest.pop() {
            let term = self.terms.spelling(mapped[at]);
            let broader = parents[at].map(|at| self.terms.spelling(mapped[at]));
            terms.push(MappedTerm { term, items: document_frequency(mapped[at], &texts), broader, depth });
            rest.extend(under(Some(at)).into_iter().map(|at| (at, depth + 1)));
        }
        let (recent, earlier) = texts.split_at(texts.len() / 4);
        let risen = trending_terms(recent, earlier)
            .into_iter()
            .map(|(term, _)| term)
            .filter(|term| self.terms.is_informative(*term));
        let counted = |term| RisingTerm {
            term: self.terms.spelling(term),
            recent: document_frequency(term, recent),
            earlier: document_frequency(term, earlier),
        };
        Ok(Vocabulary {
            items: texts.len(),
            rising: risen.take(MAX_RISING_TERMS).map(counted).collect(),
            recent_items: recent.len(),
            earlier_items: earlier.len(),
            coverage: self.finish(terms.is_empty(), "too few items fit to share any words")?,
            terms,
        })
    }
}
