//! Finding terms to exclude: those that mark the outliers among a profile's results.

use foldhash::HashMap;

use super::indexed_text::{TermId, WeightedTerms, top_terms};
use crate::stats::{Accumulator, SparseVector};

/// The outlier score of an item that was judged not relevant. An unjudged item scores about 1 at most.
const NON_RELEVANT_SCORE: f32 = 5.0;

/// Returns the `count` terms that best mark outliers. Each item is a unit vector, with whether it is relevant if it was
/// judged.
///
/// A term scores the sum, over its items, of its weight times the item's outlier score. It must be in at least two
/// items, in at most half of them, and in none that was judged relevant.
pub fn outlier_terms(items: &[(SparseVector, Option<bool>)], count: usize) -> WeightedTerms {
    let sum = items.iter().fold(Accumulator::default(), |sum, (vector, _)| sum.plus(1.0, vector));
    let similarity: Vec<_> = items.iter().map(|(vector, _)| sum.dot(vector) - 1.0).collect();
    let mean = similarity.iter().sum::<f32>() / items.len() as f32;
    let mut terms = HashMap::<TermId, (usize, f32)>::default();
    for ((vector, verdict), similarity) in items.iter().zip(similarity) {
        let outlier_score = match verdict {
            Some(true) => f32::NEG_INFINITY,
            Some(false) => NON_RELEVANT_SCORE,
            None => 1.0 - similarity / mean.max(f32::MIN_POSITIVE),
        };
        for (term, weight) in &vector.0 {
            let (df, score) = terms.entry(*term).or_default();
            *df += 1;
            *score += weight * outlier_score;
        }
    }
    let is_a_group = |df: usize| df >= 2 && 2 * df <= items.len();
    top_terms(terms.into_iter().filter(|(_, (df, _))| is_a_group(*df)).map(|(term, (_, score))| (term, score)), count)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_term_of_outliers_is_returned_unless_one_of_them_is_relevant() {
        let item = |terms: [u32; 4]| (SparseVector(terms.map(|term| (term, 0.5)).into()), None);
        let mut items = [[0, 1, 2, 3], [0, 1, 2, 3], [0, 1, 2, 4], [0, 1, 2, 5], [0, 6, 7, 8], [0, 6, 9, 10]].map(item);
        // The summed similarities are 3, 3, 2.75, 2.75, 1.5 and 1.5, whose mean is 29/12.
        let [(6, score)] = outlier_terms(&items, 5)[..] else { panic!() };
        assert!((score - 11.0 / 29.0).abs() < 1e-5);
        items[4].1 = Some(true);
        assert_eq!(outlier_terms(&items, 5), []);
    }
}
