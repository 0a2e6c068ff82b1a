//! Rocchio relevance feedback for search queries.

use super::indexed_text::{IndexedText, TermId, WeightedTerms, top_terms};
use crate::stats::{Accumulator, SparseVector};

/// How many terms feedback contributes.
const MAX_FEEDBACK_TERMS: usize = 50;
/// The weight of the non-relevant centroid, where the relevant one has 1.
const NON_RELEVANT_WEIGHT: f32 = 0.25;

/// Returns `terms` scaled so that their weights sum to `total`.
pub fn scaled_to_sum(terms: &[(TermId, f32)], total: f32) -> SparseVector {
    let sum = terms.iter().map(|(_, weight)| weight).sum::<f32>().max(f32::MIN_POSITIVE);
    SparseVector(terms.to_vec()).scaled(total / sum)
}

/// Returns `query` expanded with `expansion`, which makes up `share` of the total weight. No term of the query is cut.
pub fn expanded(query: &[(TermId, f32)], expansion: &[(TermId, f32)], share: f32) -> WeightedTerms {
    scaled_to_sum(query, 1.0 - share).blend(1.0, &scaled_to_sum(expansion, share), 1.0).0
}

/// Returns the top terms of the weighted centroid of `relevant`, minus a fraction of the centroid of `non_relevant`.
pub fn centroid(
    relevant: &[(&IndexedText, f32)],
    non_relevant: &[&IndexedText],
    idf: impl Fn(TermId) -> f32,
) -> WeightedTerms {
    let total: f32 = relevant.iter().map(|(_, weight)| weight).sum();
    let relevant = relevant.iter().map(|(text, weight)| (*text, weight / total));
    let non_relevant = non_relevant.iter().map(|text| (*text, -NON_RELEVANT_WEIGHT / non_relevant.len() as f32));
    let sum = relevant
        .chain(non_relevant)
        .fold(Accumulator::default(), |sum, (text, weight)| sum.plus(weight, &text.vector(&idf)));
    top_terms(sum.into_sparse().0, MAX_FEEDBACK_TERMS)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_query_gains_what_only_the_wanted_items_have() {
        let [a, b, c] = [&[0, 1, 2, 3][..], &[1], &[2, 4, 5, 6]].map(IndexedText::of);
        let moved = centroid(&[(&a, 1.0), (&b, 1.0)], &[&c], |_| 1.0);
        assert_eq!(moved, [(1, 0.75), (0, 0.25), (3, 0.25), (2, 0.125)]);
        assert_eq!(expanded(&[(4, 2.0)], &moved[..2], 0.5), [(0, 0.125), (1, 0.375), (4, 0.5)]);
    }
}
