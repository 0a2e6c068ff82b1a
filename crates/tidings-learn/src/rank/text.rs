//! An item or a query as numbered terms.

use crate::stats::Sparse;

/// A stem's number. Numbers are dense, and hold for one request.
pub type Term = u32;

/// Terms with their weights.
pub type Weighted = Vec<(Term, f32)>;

#[derive(Clone, Debug, Default)]
pub struct Text {
    /// Each use of a term, with how many words come before it, in order. Function words are left out, but take a place.
    pub places: Vec<(Term, u32)>,
    /// Each term once, in order of number, with how often it is used.
    pub counts: Vec<(Term, u32)>,
    /// The sum of the counts.
    pub length: u32,
}

impl Text {
    /// The first `headline` uses count twice.
    pub fn new(places: Vec<(Term, u32)>, headline: usize) -> Self {
        let mut uses: Vec<_> = places.iter().chain(&places[..headline]).map(|(term, _)| *term).collect();
        uses.sort_unstable();
        let counts = uses.chunk_by(PartialEq::eq).map(|run| (run[0], run.len() as u32)).collect();
        Self { places, counts, length: uses.len() as u32 }
    }

    pub fn count(&self, term: Term) -> u32 {
        self.counts.binary_search_by_key(&term, |(term, _)| *term).map_or(0, |at| self.counts[at].1)
    }

    pub fn has(&self, term: Term) -> bool {
        self.count(term) > 0
    }

    /// (1 + ln tf) · idf at length 1, in order of term.
    pub fn vector(&self, idf: impl Fn(Term) -> f32) -> Sparse {
        let weight = |&(term, count): &(Term, u32)| (term, (1.0 + (count as f32).ln()) * idf(term));
        Sparse(self.counts.iter().map(weight).collect()).unit()
    }

    /// For worked examples: these terms, one after another.
    #[cfg(test)]
    pub fn of(terms: &[Term]) -> Self {
        Self::new(terms.iter().copied().zip(0..).collect(), 0)
    }
}

/// The `count` heaviest that are above zero, heaviest first. Ties go to the lower number.
pub fn best(terms: impl IntoIterator<Item = (Term, f32)>, count: usize) -> Weighted {
    Sparse(terms.into_iter().collect()).positive().heaviest(count).0
}
