//! Salton's weighted Boolean retrieval: refining a strict Boolean result by the weights of its operands.

use crate::stats::{Accumulator, SparseVector};

/// Returns the indexes of the items to keep, each with its similarity to the centroid of the invariant items. An item
/// is invariant if it satisfies every operand of an AND, or an operand of full weight of an OR.
///
/// `holds[item][operand]` says whether an item satisfies an operand, and `weights` are at most 1. Under OR, an operand
/// of weight w adds the share w of the other items that satisfy it. Under AND, it adds the share 1 − w of the items
/// that fail only that operand. In both cases the items nearest the centroid are added.
pub fn refined(is_and: bool, weights: &[f32], holds: &[Vec<bool>], vectors: &[SparseVector]) -> Vec<(usize, f32)> {
    let is_invariant = |item: &usize| match is_and {
        true => holds[*item].iter().all(|held| *held),
        false => holds[*item].iter().zip(weights).any(|(held, weight)| *held && *weight >= 1.0),
    };
    let (mut kept, optional): (Vec<_>, Vec<_>) = (0..holds.len()).partition(is_invariant);
    let centroid =
        kept.iter().fold(Accumulator::default(), |sum, item| sum.plus(1.0 / kept.len() as f32, &vectors[*item]));
    let similarity: Vec<_> = vectors.iter().map(|vector| centroid.dot(vector)).collect();
    for (operand, weight) in weights.iter().enumerate() {
        let depends_on_operand = |item: &usize| match is_and {
            true => holds[*item].iter().enumerate().all(|(at, held)| *held != (at == operand)),
            false => holds[*item][operand],
        };
        let mut items: Vec<_> = optional.iter().copied().filter(depends_on_operand).collect();
        items.sort_by(|a, b| similarity[*b].total_cmp(&similarity[*a]));
        let share = if is_and { 1.0 - weight } else { *weight };
        kept.extend(items.iter().take((share * items.len() as f32 - 1e-4).ceil() as usize));
    }
    kept.sort_unstable();
    kept.dedup();
    kept.into_iter().map(|item| (item, similarity[item])).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_light_operand_counts_for_its_share_of_the_items_nearest_the_rest() {
        let counts =
            [[2.0, 2.0, 0.0], [4.0, 0.0, 2.0], [0.0, 1.0, 5.0], [0.0, 3.0, 0.0], [0.0, 1.0, 1.0], [1.0, 0.0, 0.0]];
        let holds: Vec<_> = counts.iter().map(|item| vec![item[0] > 0.0, item[1] > 0.0]).collect();
        let vectors: Vec<SparseVector> = counts.iter().map(|item| item.iter().copied().enumerate().collect()).collect();
        let kept = |is_and, weight| -> Vec<_> {
            refined(is_and, &[1.0, weight], &holds, &vectors).into_iter().map(|(item, _)| item).collect()
        };
        // Items 0, 1 and 5 have the centroid (7, 2, 2)/3. Its dot products with items 2, 3 and 4 are 4, 2 and 4/3.
        assert_eq!([kept(false, 0.0), kept(false, 0.5)], [vec![0, 1, 5], vec![0, 1, 2, 3, 5]]);
        // Only item 0 satisfies both operands. Items 1 and 5 fail the second, and item 1 is the nearer to item 0.
        assert_eq!([kept(true, 1.0), kept(true, 0.5), kept(true, 0.0)], [vec![0], vec![0, 1], vec![0, 1, 5]]);
    }
}
