//! Caches the term ids of each token, so that a repeated word is not stemmed and tested against patterns again.

use super::lexicon::{Lexicon, Stamp, TermId};
use crate::text::{Token, WordCache};

const MAX_OVERFLOW: usize = 1 << 20;

/// The term ids of one token.
#[derive(Clone, Copy, Default)]
pub struct TokenTerms {
    /// [`TermId::ALWAYS`] if the token has no terms, so that the common cases need no branch.
    pub first: TermId,
    /// The offset of the remaining ids in [`TokenCache::overflow`], or 0 if there are none.
    overflow: u32,
}

impl TokenTerms {
    pub fn has_overflow(self) -> bool {
        self.overflow != 0
    }
}

#[derive(Default)]
pub struct TokenCache {
    /// The [`Lexicon::generation`] that the entries come from.
    generation: u64,
    words: WordCache<(TokenTerms, Stamp)>,
    /// Lists of term ids, each terminated by [`TermId::ALWAYS`]. The list at offset 0 is empty.
    overflow: Vec<TermId>,
}

impl TokenCache {
    /// Empties the cache if it is out of date or too large. Call this before each item. Results of lookups stay valid
    /// until the next call.
    pub fn prepare(&mut self, lexicon: &Lexicon) {
        if self.generation != lexicon.generation() || self.overflow.len() > MAX_OVERFLOW {
            self.generation = lexicon.generation();
            self.words.clear();
            self.overflow = vec![TermId::ALWAYS];
        }
    }

    pub fn prefetch(&self, tokens: &[Token], text: &str) {
        self.words.prefetch(tokens, text);
    }

    #[inline]
    pub fn get(&mut self, token: &Token, text: &str, lexicon: &Lexicon) -> TokenTerms {
        match self.words.get(token, text) {
            Some((token_terms, stamp)) if lexicon.is_current(*stamp) => *token_terms,
            _ => self.look_up(token, text, lexicon),
        }
    }

    #[cold]
    fn look_up(&mut self, token: &Token, text: &str, lexicon: &Lexicon) -> TokenTerms {
        let (term_ids, stamp) = lexicon.term_ids_of(token, text);
        let mut token_terms = TokenTerms { first: term_ids.first().copied().unwrap_or(TermId::ALWAYS), overflow: 0 };
        if term_ids.len() > 1 {
            token_terms.overflow = self.overflow.len() as u32;
            self.overflow.extend(term_ids[1..].iter().chain([&TermId::ALWAYS]));
        }
        self.words.set(token, text, (token_terms, stamp));
        token_terms
    }

    /// Returns the token's term ids after the first.
    pub fn overflow(&self, token_terms: TokenTerms) -> impl Iterator<Item = TermId> {
        self.overflow[token_terms.overflow as usize..].iter().copied().take_while(|term_id| *term_id != TermId::ALWAYS)
    }
}
