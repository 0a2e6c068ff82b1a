//! An item or a query as numbered terms.

use crate::stats::SparseVector;

/// The number of a stem. Numbers are dense, and valid only within one request.
pub type TermId = u32;

/// Terms with their weights.
pub type WeightedTerms = Vec<(TermId, f32)>;

#[derive(Clone, Debug, Default)]
pub struct IndexedText {
    /// Each occurrence of a term with its word position, in order. Stop words are omitted but take up a position.
    pub positions: Vec<(TermId, u32)>,
    /// Each distinct term with its count, in order of term number.
    pub counts: Vec<(TermId, u32)>,
    /// The sum of the counts.
    pub length: u32,
}

impl IndexedText {
    /// The first `headline` occurrences are the title's, and count twice.
    pub fn new(positions: Vec<(TermId, u32)>, headline: usize) -> Self {
        let mut occurrences: Vec<_> = positions.iter().chain(&positions[..headline]).map(|(term, _)| *term).collect();
        occurrences.sort_unstable();
        let counts = occurrences.chunk_by(PartialEq::eq).map(|run| (run[0], run.len() as u32)).collect();
        Self { positions, counts, length: occurrences.len() as u32 }
    }

    pub fn count(&self, term: TermId) -> u32 {
        self.counts.binary_search_by_key(&term, |(term, _)| *term).map_or(0, |at| self.counts[at].1)
    }

    pub fn has(&self, term: TermId) -> bool {
        self.count(term) > 0
    }

    /// Returns the unit vector with weights (1 + ln tf) · idf, in order of term number.
    pub fn vector(&self, idf: impl Fn(TermId) -> f32) -> SparseVector {
        let weight = |&(term, count): &(TermId, u32)| (term, (1.0 + (count as f32).ln()) * idf(term));
        SparseVector(self.counts.iter().map(weight).collect()).normalized()
    }

    /// Returns a text of these terms at consecutive positions.
    #[cfg(test)]
    pub fn of(terms: &[TermId]) -> Self {
        Self::new(terms.iter().copied().zip(0..).collect(), 0)
    }
}

/// Returns the `count` terms of highest positive weight, highest first. Ties go to the lower term number.
pub fn top_terms(terms: impl IntoIterator<Item = (TermId, f32)>, count: usize) -> WeightedTerms {
    SparseVector(terms.into_iter().collect()).positive().top(count).0
}
