//! Scoring one item against many linear models.
//!
//! An inverted index of quantized weights gives an upper bound on every model's score. Only the few models whose bound
//! exceeds their floor are then scored exactly.

mod bounds;

use std::cell::RefCell;

use foldhash::HashMap;
use tidings_match::matcher::{Slot, prefetch};
use tidings_match::text::Word;

use self::bounds::{Row, candidate_columns};

thread_local! {
    /// The values of the item being scored, indexed by row. All are zero between items.
    static VALUES: RefCell<Vec<f32>> = RefCell::default();
}

/// A matrix of weights, with a row for each term and a column for each model.
#[derive(Default)]
pub struct WeightIndex {
    row_of: HashMap<Word, u32>,
    rows: Vec<(Word, Row)>,
    free_rows: Vec<u32>,
    columns: HashMap<Slot, u32>,
    /// For each column, the model's slot and its exact weights as pairs of row and weight.
    models: Vec<(Slot, Vec<(u32, f32)>)>,
    /// For each column, the score that an item must exceed. A free column's floor is infinite.
    floors: Vec<f32>,
    free_columns: Vec<u32>,
}

impl WeightIndex {
    /// Puts a model in `slot`, replacing any that is there. Each term must occur only once in `weights`.
    pub fn insert(&mut self, slot: Slot, weights: &[(Word, f32)], floor: f32) {
        self.remove(slot);
        let column = self.free_columns.pop().unwrap_or_else(|| {
            self.models.push((slot, Vec::new()));
            self.floors.push(floor);
            self.floors.len() as u32 - 1
        });
        let mut exact = Vec::with_capacity(weights.len());
        for (term, weight) in weights.iter().filter(|(_, weight)| *weight != 0.0) {
            let row = self.row_for(term);
            self.rows[row as usize].1.set(column, *weight, self.floors.len());
            exact.push((row, *weight));
        }
        self.models[column as usize] = (slot, exact);
        self.floors[column as usize] = floor;
        self.columns.insert(slot, column);
    }

    fn row_for(&mut self, term: &Word) -> u32 {
        *self.row_of.entry(term.clone()).or_insert_with(|| {
            let row = self.free_rows.pop().unwrap_or(self.rows.len() as u32);
            self.rows.resize_with(self.rows.len().max(row as usize + 1), Default::default);
            self.rows[row as usize].0 = term.clone();
            row
        })
    }

    pub fn remove(&mut self, slot: Slot) {
        let Some(column) = self.columns.remove(&slot) else { return };
        for (row, _) in std::mem::take(&mut self.models[column as usize].1) {
            let weights = &mut self.rows[row as usize].1;
            weights.clear(column, self.floors.len());
            if weights.is_empty() {
                let (term, _) = std::mem::take(&mut self.rows[row as usize]);
                self.row_of.remove(&term);
                self.free_rows.push(row);
            }
        }
        self.floors[column as usize] = f32::INFINITY;
        self.free_columns.push(column);
    }

    /// Returns every model whose score for the item is above its floor, with that score.
    ///
    /// A score is the model's entry in `base_scores`, if it has one, plus its dot product with the item. `item` must
    /// yield each term once, and no negative value. Products are summed in the order of the model's terms, so a score
    /// does not depend on the layout of the index.
    pub fn above_floor<'a>(
        &self,
        item: impl Iterator<Item = (&'a Word, f32)>,
        base_scores: &[(Slot, f32)],
    ) -> Vec<(Slot, f32)> {
        let item: Vec<_> = item.filter_map(|(term, value)| Some((*self.row_of.get(term)? as usize, value))).collect();
        let mut by_column = vec![0.0_f32; self.floors.len()];
        for (column, start) in base_scores.iter().filter_map(|(slot, start)| Some((self.columns.get(slot)?, start))) {
            by_column[*column as usize] = *start;
        }
        let base_scores = if base_scores.is_empty() { Vec::new() } else { by_column.clone() };
        let rows: Vec<_> = item.iter().map(|&(row, value)| (&self.rows[row].1, value)).collect();
        let columns = candidate_columns(by_column, &rows, &self.floors);
        // Prefetches the candidates' weights. Eight entries fill a cache line.
        prefetch(
            columns.iter().flat_map(|column| self.models[*column].1.iter().step_by(8)).map(|(row, _)| *row as usize),
        );
        VALUES.with_borrow_mut(|values| {
            values.resize(values.len().max(self.rows.len()), 0.0);
            for &(row, value) in &item {
                values[row] = value;
            }
            let exact = |column: usize| {
                let (slot, weights) = &self.models[column];
                let start = base_scores.get(column).copied().unwrap_or(0.0);
                let score = weights.iter().fold(start, |sum, &(row, weight)| sum + values[row as usize] * weight);
                (score > self.floors[column]).then_some((*slot, score))
            };
            let above = columns.into_iter().filter_map(exact).collect();
            for &(row, _) in &item {
                values[row] = 0.0;
            }
            above
        })
    }
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeMap;

    use proptest::prelude::*;

    use super::*;

    fn vector() -> impl Strategy<Value = Vec<(Word, f32)>> {
        let weight = prop_oneof![8 => -1.0..1.0_f32, 1 => -0.001..0.001_f32, 1 => -40.0..40.0_f32];
        prop::collection::btree_map("[a-f]".prop_map(Word::from), weight, 0..6)
            .prop_map(|entries| entries.into_iter().collect())
    }

    proptest! {
        #![proptest_config(tidings_match::proptest_config(40))]

        #[test]
        fn the_index_gives_exactly_the_plain_dot_products(
            changes in prop::collection::vec((0..80_u32, vector(), -0.5..0.5_f32), 150),
            item in vector(),
        ) {
            let item: Vec<_> = item.into_iter().map(|(term, value)| (term, value.abs())).collect();
            let (mut index, mut plain) = (WeightIndex::default(), BTreeMap::new());
            // Every model is inserted and then removed, so that rows become dense and then sparse again.
            let insertions = changes.iter().map(|(slot, weights, floor)| (Slot(*slot), Some((weights, *floor))));
            for (slot, model) in insertions.chain(changes.iter().map(|change| (Slot(change.0), None))) {
                match model {
                    Some((weights, floor)) => index.insert(slot, weights, floor),
                    None => index.remove(slot),
                }
                plain.insert(slot, model);
                let score = |weights: &[(Word, f32)]| {
                    let weight = |term: &Word| {
                        weights.iter().find(|(other, _)| other == term).map_or(0.0, |(_, weight)| *weight)
                    };
                    item.iter().fold(0.0, |sum, (term, value)| sum + value * weight(term))
                };
                let expected: Vec<_> = plain
                    .iter()
                    .filter_map(|(slot, model)| model.map(|(weights, floor)| (*slot, score(weights), floor)))
                    .filter(|(_, score, floor)| score > floor)
                    .map(|(slot, score, _)| (slot, score))
                    .collect();
                let mut found = index.above_floor(item.iter().map(|(term, value)| (term, *value)), &[]);
                found.sort_by_key(|(slot, _)| *slot);
                prop_assert_eq!(found, expected);
            }
        }
    }
}
