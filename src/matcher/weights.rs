//! Many linear models against one item: an inverted index from term to (model, weight).

use foldhash::HashMap;

use super::Slot;
use crate::text::Word;

/// A term's weights.
enum Row {
    /// `(column, weight)`, in order of column.
    Sparse(Vec<(u32, f32)>),
    /// By column, and how many are not zero. Adding a whole row is a vector operation, which beats
    /// scattered additions once a good share of the models have the term.
    Dense(Vec<f32>, usize),
}

/// A row turns dense when one model in this many has its term, and sparse again at half that.
const DENSE_SHARE: usize = 8;
const FEWEST_DENSE: usize = 16;

impl Row {
    fn set(&mut self, column: u32, weight: f32, columns: usize) {
        match self {
            Self::Sparse(entries) => {
                entries.insert(entries.partition_point(|(other, _)| *other < column), (column, weight));
                if entries.len() >= FEWEST_DENSE.max(columns / DENSE_SHARE) {
                    let mut weights = vec![0.0; columns];
                    entries.iter().for_each(|&(column, weight)| weights[column as usize] = weight);
                    *self = Self::Dense(weights, entries.len());
                }
            }
            Self::Dense(weights, filled) => {
                weights.resize(weights.len().max(column as usize + 1), 0.0);
                weights[column as usize] = weight;
                *filled += 1;
                self.thin_out();
            }
        }
    }

    /// Says whether the row is left empty.
    fn clear(&mut self, column: u32) -> bool {
        match self {
            Self::Sparse(entries) => _ = entries.remove(entries.partition_point(|(other, _)| *other < column)),
            Self::Dense(weights, filled) => {
                weights[column as usize] = 0.0;
                *filled -= 1;
                self.thin_out();
            }
        }
        matches!(self, Self::Sparse(entries) if entries.is_empty())
    }

    fn thin_out(&mut self) {
        if let Self::Dense(weights, filled) = self
            && 2 * *filled < FEWEST_DENSE.max(weights.len() / DENSE_SHARE)
        {
            *self = Self::Sparse((0..).zip(weights.iter().copied()).filter(|(_, weight)| *weight != 0.0).collect());
        }
    }
}

#[derive(Default)]
pub struct WeightIndex {
    rows: HashMap<Word, Row>,
    columns: HashMap<Slot, u32>,
    /// By column. A free column has a floor that nothing reaches.
    models: Vec<(Slot, Vec<Word>)>,
    floors: Vec<f32>,
    free: Vec<u32>,
}

impl WeightIndex {
    /// Puts a model in `slot`, in place of any there. Each term must be given once.
    pub fn insert(&mut self, slot: Slot, weights: &[(Word, f32)], floor: f32) {
        self.remove(slot);
        let column = self.free.pop().unwrap_or_else(|| {
            self.models.push((slot, Vec::new()));
            self.floors.push(floor);
            self.floors.len() as u32 - 1
        });
        let weights = weights.iter().filter(|(_, weight)| *weight != 0.0);
        for (term, weight) in weights.clone() {
            self.rows.entry(term.clone()).or_insert(Row::Sparse(Vec::new())).set(column, *weight, self.floors.len());
        }
        self.models[column as usize] = (slot, weights.map(|(term, _)| term.clone()).collect());
        self.floors[column as usize] = floor;
        self.columns.insert(slot, column);
    }

    pub fn remove(&mut self, slot: Slot) {
        let Some(column) = self.columns.remove(&slot) else { return };
        for term in std::mem::take(&mut self.models[column as usize].1) {
            if self.rows.get_mut(&term).is_some_and(|row| row.clear(column)) {
                self.rows.remove(&term);
            }
        }
        self.floors[column as usize] = f32::INFINITY;
        self.free.push(column);
    }

    /// Every model whose dot product with the item is above its floor, with that product.
    /// `starts` are added to their models' products first.
    /// Products are summed in the order of the item's terms, so they are the same however the index is laid out.
    pub fn above_floor<'a>(
        &self,
        item: impl Iterator<Item = (&'a Word, f32)>,
        starts: &[(Slot, f32)],
    ) -> Vec<(Slot, f32)> {
        let mut scores = vec![0.0_f32; self.floors.len()];
        for (column, start) in starts.iter().filter_map(|(slot, start)| Some((self.columns.get(slot)?, start))) {
            scores[*column as usize] = *start;
        }
        for (row, value) in item.filter_map(|(term, value)| Some((self.rows.get(term)?, value))) {
            match row {
                Row::Sparse(entries) => {
                    entries.iter().for_each(|&(column, weight)| scores[column as usize] += value * weight)
                }
                Row::Dense(weights, _) => {
                    scores.iter_mut().zip(weights).for_each(|(score, weight)| *score += value * weight)
                }
            }
        }
        let above = scores.into_iter().zip(&self.floors).enumerate().filter(|(_, (score, floor))| score > *floor);
        above.map(|(column, (score, _))| (self.models[column].0, score)).collect()
    }
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeMap;

    use proptest::prelude::*;

    use super::*;

    fn vector() -> impl Strategy<Value = Vec<(Word, f32)>> {
        prop::collection::btree_map("[a-f]".prop_map(Word::from), -1.0..1.0_f32, 0..6)
            .prop_map(|entries| entries.into_iter().collect())
    }

    proptest! {
        #![proptest_config(crate::seeded(40))]

        #[test]
        fn the_index_gives_exactly_the_plain_dot_products(
            changes in prop::collection::vec((0..80_u32, vector(), -0.5..0.5_f32), 150),
            item in vector(),
        ) {
            let (mut index, mut plain) = (WeightIndex::default(), BTreeMap::new());
            // Every model is put in and then taken out, so that rows turn dense and back.
            let insertions = changes.iter().map(|(slot, weights, floor)| (Slot(*slot), Some((weights, *floor))));
            for (slot, model) in insertions.chain(changes.iter().map(|change| (Slot(change.0), None))) {
                match model {
                    Some((weights, floor)) => index.insert(slot, weights, floor),
                    None => index.remove(slot),
                }
                plain.insert(slot, model);
                let score = |weights: &[(Word, f32)]| {
                    let weight = |term: &Word| weights.iter().find(|(other, _)| other == term).map_or(0.0, |(_, weight)| *weight);
                    item.iter().fold(0.0, |sum, (term, value)| sum + value * weight(term))
                };
                let expected = plain.iter().filter_map(|(slot, model)| model.map(|(weights, floor)| (*slot, score(weights), floor)));
                let expected: Vec<_> = expected.filter(|(_, score, floor)| score > floor).map(|(slot, score, _)| (slot, score)).collect();
                let mut found = index.above_floor(item.iter().map(|(term, value)| (term, *value)), &[]);
                found.sort_by_key(|(slot, _)| *slot);
                prop_assert_eq!(found, expected);
            }
        }
    }
}
