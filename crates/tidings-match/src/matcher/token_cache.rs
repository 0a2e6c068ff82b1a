//! Caches the term ids of each token, so that a repeated word is not stemmed and tested against patterns again.

use super::lexicon::{Atom, Lexicon, Stamp};
use crate::text::{Memo, Token};

const MAX_FURTHER: usize = 1 << 20;

/// The term ids of one token.
#[derive(Clone, Copy, Default)]
pub struct Gloss {
    /// [`Atom::ALWAYS`] if the token has no terms, so that the common cases need no branch.
    pub first: Atom,
    /// The offset of the remaining ids in [`Glossary::further`], or 0 if there are none.
    further: u32,
}

impl Gloss {
    pub fn has_further(self) -> bool {
        self.further != 0
    }
}

#[derive(Default)]
pub struct Glossary {
    /// The [`Lexicon::edition`] that the entries come from.
    edition: u64,
    words: Memo<(Gloss, Stamp)>,
    /// Lists of term ids, each terminated by [`Atom::ALWAYS`]. The list at offset 0 is empty.
    further: Vec<Atom>,
}

impl Glossary {
    /// Empties the cache if it is out of date or too large. Call this before each item. Results of lookups stay valid
    /// until the next call.
    pub fn open(&mut self, lexicon: &Lexicon) {
        if self.edition != lexicon.edition() || self.further.len() > MAX_FURTHER {
            self.edition = lexicon.edition();
            self.words.clear();
            self.further = vec![Atom::ALWAYS];
        }
    }

    pub fn warm(&self, tokens: &[Token], text: &str) {
        self.words.warm(tokens, text);
    }

    #[inline]
    pub fn gloss(&mut self, token: &Token, text: &str, lexicon: &Lexicon) -> Gloss {
        match self.words.get(token, text) {
            Some((gloss, stamp)) if lexicon.is_current(*stamp) => *gloss,
            _ => self.look_up(token, text, lexicon),
        }
    }

    #[cold]
    fn look_up(&mut self, token: &Token, text: &str, lexicon: &Lexicon) -> Gloss {
        let (atoms, stamp) = lexicon.atoms_of(token, text);
        let mut gloss = Gloss { first: atoms.first().copied().unwrap_or(Atom::ALWAYS), further: 0 };
        if atoms.len() > 1 {
            gloss.further = self.further.len() as u32;
            self.further.extend(atoms[1..].iter().chain([&Atom::ALWAYS]));
        }
        self.words.set(token, text, (gloss, stamp));
        gloss
    }

    /// Returns the token's term ids after the first.
    pub fn further(&self, gloss: Gloss) -> impl Iterator<Item = Atom> {
        self.further[gloss.further as usize..].iter().copied().take_while(|atom| *atom != Atom::ALWAYS)
    }
}
