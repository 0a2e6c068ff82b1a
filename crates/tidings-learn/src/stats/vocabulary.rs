//! Running document frequencies.

use foldhash::HashMap;
use serde::{Deserialize, Serialize};
use tidings_match::text::Word;

use super::BagOfWords;

/// All counts are halved when the item count reaches this, so that old items lose weight.
const MAX_ITEMS: f32 = 200_000.0;
/// At this size, the terms at or below the median frequency are dropped, which bounds memory.
const MAX_TERMS: usize = 200_000;

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Vocabulary {
    items: f32,
    frequencies: HashMap<Word, f32>,
}

impl Vocabulary {
    pub fn count(&mut self, item: &BagOfWords) {
        self.items += 1.0;
        for (term, _) in item.terms() {
            match self.frequencies.get_mut(term) {
                Some(frequency) => *frequency += 1.0,
                None => {
                    self.frequencies.insert(term.clone(), 1.0);
                }
            }
        }
        if self.items >= MAX_ITEMS {
            self.items /= 2.0;
            for frequency in self.frequencies.values_mut() {
                *frequency /= 2.0;
            }
        }
        if self.frequencies.len() >= MAX_TERMS {
            let mut frequencies: Vec<_> = self.frequencies.values().copied().collect();
            let median = *frequencies.select_nth_unstable_by(MAX_TERMS / 2, f32::total_cmp).1;
            self.frequencies.retain(|_, frequency| *frequency > median);
        }
    }

    /// Returns the item count that the frequencies are relative to. It is halved together with them.
    pub fn items(&self) -> f32 {
        self.items
    }

    /// Returns how many of those items contain `term`.
    pub fn frequency(&self, term: &str) -> f32 {
        self.frequencies.get(term).copied().unwrap_or(0.0)
    }
}

#[cfg(test)]
mod tests {
    use tidings_match::text::Language;

    use super::*;

    #[test]
    fn pruning_bounds_the_table_and_keeps_common_terms() {
        let mut vocabulary = Vocabulary::default();
        for item in 0..300 {
            let fresh: String = (0..1000).map(|word| format!("w{item}x{word} ")).collect();
            vocabulary.count(&BagOfWords::of_text(&format!("oil oil {fresh}"), Language::NONE));
        }
        assert!(vocabulary.frequencies.len() < MAX_TERMS);
        assert_eq!((vocabulary.items(), vocabulary.frequency("oil")), (300.0, 300.0));
    }
}
