//! Rocchio relevance feedback for search queries.

use super::text::{Term, Text, Weighted, best};
use crate::stats::{Sparse, Sum};

/// How many terms feedback contributes.
const TERMS: usize = 50;
/// The weight of the non-relevant centroid, where the relevant one has 1.
const AGAINST: f32 = 0.25;

/// Returns `terms` scaled so that their weights sum to `total`.
pub fn shared_out(terms: &[(Term, f32)], total: f32) -> Sparse {
    let sum = terms.iter().map(|(_, weight)| weight).sum::<f32>().max(f32::MIN_POSITIVE);
    Sparse(terms.to_vec()).scaled(total / sum)
}

/// Returns `query` expanded with `more`, which makes up `share` of the total weight. No term of the query is cut.
pub fn expanded(query: &[(Term, f32)], more: &[(Term, f32)], share: f32) -> Weighted {
    shared_out(query, 1.0 - share).blend(1.0, &shared_out(more, share), 1.0).0
}

/// Returns the top terms of the weighted centroid of `wanted`, minus a fraction of the centroid of `unwanted`.
pub fn centroid(wanted: &[(&Text, f32)], unwanted: &[&Text], idf: impl Fn(Term) -> f32) -> Weighted {
    let total: f32 = wanted.iter().map(|(_, weight)| weight).sum();
    let wanted = wanted.iter().map(|(text, weight)| (*text, weight / total));
    let unwanted = unwanted.iter().map(|text| (*text, -AGAINST / unwanted.len() as f32));
    let sum = wanted.chain(unwanted).fold(Sum::default(), |sum, (text, weight)| sum.plus(weight, &text.vector(&idf)));
    best(sum.into_sparse().0, TERMS)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_query_gains_what_only_the_wanted_items_have() {
        let [a, b, c] = [&[0, 1, 2, 3][..], &[1], &[2, 4, 5, 6]].map(Text::of);
        let moved = centroid(&[(&a, 1.0), (&b, 1.0)], &[&c], |_| 1.0);
        assert_eq!(moved, [(1, 0.75), (0, 0.25), (3, 0.25), (2, 0.125)]);
        assert_eq!(expanded(&[(4, 2.0)], &moved[..2], 0.5), [(0, 0.125), (1, 0.375), (4, 0.5)]);
    }
}
