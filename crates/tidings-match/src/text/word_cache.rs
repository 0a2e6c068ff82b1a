//! A bounded cache whose keys are tokens.

use foldhash::HashMap;

use super::{Token, Word};

/// Longer words are not cached, because they rarely recur.
const MAX_WORD_BYTES: usize = 64;
/// The cache's sizes are fixed, so that an endless stream of new words does not make it grow.
const SETS: usize = 1 << 15;
const MAX_LONG_WORDS: usize = 50_000;

/// One set of a two-way set-associative cache, with the newer entry first. With small values it fills one cache line.
#[derive(Default)]
#[repr(align(64))]
struct Set<V>([(u128, V); 2]);

/// A cache keyed by a token's text. ASCII words that differ only in case may share an entry.
pub struct WordCache<V> {
    /// Words of up to 16 bytes. Each is packed into an integer, which is compared and hashed without a loop. The table
    /// is allocated on the first insertion.
    short: Vec<Set<V>>,
    long: HashMap<Word, V>,
}

impl<V> Default for WordCache<V> {
    fn default() -> Self {
        Self { short: Vec::new(), long: HashMap::default() }
    }
}

fn set_of(key: u128) -> usize {
    let mixed = u128::from(key as u64 ^ ((key >> 64) as u64).rotate_left(29)) * 0x9e37_79b9_7f4a_7c15;
    ((mixed >> 64) as u64 ^ (mixed >> 32) as u64) as usize % SETS
}

/// Returns the token's bytes padded with zeros, which no word contains. Returns `None` if it is over 16 bytes long.
#[inline]
fn packed(token: &Token, text: &str) -> Option<u128> {
    let from = &text.as_bytes()[token.start as usize..];
    let length = (token.end - token.start) as usize;
    if length > 16 {
        return None;
    }
    let bytes = match from.first_chunk() {
        Some(window) => u128::from_le_bytes(*window),
        None => from.iter().rev().fold(0, |packed, byte| packed << 8 | u128::from(*byte)),
    };
    // Among the ASCII characters that a word can contain, only capital letters have this bit clear.
    let case = if token.ascii { u128::from_le_bytes([0x20; 16]) } else { 0 };
    Some((bytes | case) & (u128::MAX >> (128 - 8 * length)))
}

impl<V: Default> WordCache<V> {
    #[inline]
    pub fn get(&self, token: &Token, text: &str) -> Option<&V> {
        let Some(key) = packed(token, text) else { return self.long.get(token.raw(text)) };
        let Set(pair) = self.short.get(set_of(key))?;
        let (found, value) = &pair[usize::from(pair[0].0 != key)];
        (*found == key).then_some(value)
    }

    /// Prefetches the entries of these tokens into the CPU cache.
    pub fn prefetch(&self, tokens: &[Token], text: &str) {
        let sets = tokens.iter().filter_map(|token| self.short.get(set_of(packed(token, text)?)));
        std::hint::black_box(sets.fold(0, |all, set| all ^ set.0[0].0 as u64));
    }

    pub fn set(&mut self, token: &Token, text: &str, value: V) {
        if let Some(key) = packed(token, text) {
            self.short.resize_with(SETS, Set::default);
            let Set(pair) = &mut self.short[set_of(key)];
            if pair[0].0 != key {
                pair.swap(0, 1);
            }
            pair[0] = (key, value);
        } else if token.raw(text).len() <= MAX_WORD_BYTES {
            if self.long.len() >= MAX_LONG_WORDS {
                self.long.clear();
            }
            self.long.insert(token.raw(text).into(), value);
        }
    }

    pub fn clear(&mut self) {
        self.short.clear();
        self.long.clear();
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;
    use crate::text::token::tokenize;

    proptest! {
        #![proptest_config(crate::proptest_config(200))]

        #[test]
        fn words_share_an_entry_only_if_they_fold_alike(text in "([aA1é利яЯ]{1,2}(a{14})?[ .,'+#]){0,30}") {
            let mut cache = WordCache::default();
            let tokens = tokenize(&text);
            for token in &tokens {
                cache.set(token, &text, token.folded(&text));
            }
            for token in &tokens {
                prop_assert_eq!(cache.get(token, &text), Some(&token.folded(&text)));
            }
        }
    }
}
