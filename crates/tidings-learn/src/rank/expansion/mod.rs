//! Terms related to a query, by the classic methods of query expansion.
//!
//! Every method returns at most 50 terms, highest weight first, and never a term of the query. A query term that occurs
//! in no text contributes nothing. Weights are comparable within one result, but not between methods.

mod classes;
mod global;
mod history;
mod latent;
mod local;

pub use classes::ThesaurusClasses;
pub use global::CooccurrenceThesaurus;
pub use history::from_history;
pub use latent::LatentSpace;
pub use local::{association, local_context, metric, scalar};

use foldhash::HashSet;

use crate::rank::indexed_text::{IndexedText, TermId, WeightedTerms, top_terms};
use crate::stats::Accumulator;

const MAX_SUGGESTIONS: usize = 50;

/// Sums `scores` by term, and returns the best terms that are not in the query.
fn suggest(query: &[(TermId, f32)], scores: impl IntoIterator<Item = (TermId, f32)>) -> WeightedTerms {
    let own: HashSet<_> = query.iter().map(|(term, _)| *term).collect();
    top_terms(summed(scores).into_iter().filter(|(term, _)| !own.contains(term)), MAX_SUGGESTIONS)
}

fn accumulate(scores: impl IntoIterator<Item = (TermId, f32)>) -> Accumulator {
    let mut sum = Accumulator::default();
    for (term, score) in scores {
        sum.add(term as usize, score);
    }
    sum
}

/// Sums `scores` by term, and returns the sums in order of term number.
fn summed(scores: impl IntoIterator<Item = (TermId, f32)>) -> WeightedTerms {
    accumulate(scores).into_sparse().0
}

/// Yields a 1 for each distinct term of each text, so that the sums by term are document frequencies.
fn presences(texts: &[&IndexedText]) -> impl Iterator<Item = (TermId, f32)> {
    texts.iter().flat_map(|text| &text.counts).map(|&(term, _)| (term, 1.0))
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Leaks the texts, so that a test can build its references in one expression.
    pub fn texts(terms: &[&[TermId]]) -> Vec<&'static IndexedText> {
        terms.iter().map(|terms| &*Box::leak(Box::new(IndexedText::of(terms)))).collect()
    }

    #[track_caller]
    pub fn assert_close(found: &[(TermId, f32)], expected: &[(TermId, f32)]) {
        let close = |(a, b): (&(TermId, f32), &(TermId, f32))| a.0 == b.0 && (a.1 - b.1).abs() < 1e-3;
        assert!(found.len() == expected.len() && found.iter().zip(expected).all(close), "{found:?} ≠ {expected:?}");
    }

    fn by_every_method(query: &[(TermId, f32)], texts: &[&IndexedText]) -> [WeightedTerms; 10] {
        let thesaurus = CooccurrenceThesaurus::new(texts);
        [
            association(query, texts),
            metric(query, texts),
            scalar(query, texts),
            local_context(query, texts, |_| 3.0),
            thesaurus.similar(query),
            thesaurus.dice(query),
            thesaurus.mutual_information(query),
            ThesaurusClasses::new(texts, &[vec![], vec![0, 1]]).related(query),
            LatentSpace::new(texts).related(query),
            from_history(query, texts),
        ]
    }

    #[test]
    fn empty_input_gives_no_suggestions() {
        let same: &[TermId] = &[1, 2];
        for texts in [texts(&[]), texts(&[&[], &[]]), texts(&[&[1]]), texts(&[same; 4])] {
            for query in [&[][..], &[(100_000, 1.0)], &[(1, 0.0)]] {
                assert!(by_every_method(query, &texts).iter().all(Vec::is_empty));
            }
            assert!(by_every_method(&[(1, 1.0)], &texts).iter().flatten().all(|(_, weight)| weight.is_finite()));
        }
    }

    #[test]
    fn every_method_gives_the_best_fifty_other_terms() {
        let story: Vec<_> = (1..=80).flat_map(|term| [0, term]).collect();
        let texts = texts(&[&story, &story, &story, &[90], &[91], &[92]]);
        for found in by_every_method(&[(0, 1.0), (7, 0.5), (100_000, 1.0)], &texts) {
            assert_eq!(found.len(), 50);
            assert!(found.is_sorted_by(|a, b| a.1 >= b.1));
            assert!(found.iter().all(|(term, _)| (1..=80).contains(term) && *term != 7));
        }
    }
}
