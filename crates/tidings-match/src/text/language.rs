//! Languages and stemming.

use std::cell::RefCell;
use std::fmt;
use std::str::FromStr;

use frostem::{Algorithm, Stemmer};
use smallvec::{SmallVec, smallvec};

use super::fold::{fold, lower};
use super::{Token, Word, WordCache, did_you_mean};

/// A Snowball stemmer, or none.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Language(Option<Algorithm>);

/// The one or two stems of a word. Two words match if they share a stem.
///
/// A stemmer needs accents (`sécurité` becomes `secur`), but writers often omit them (`securite` becomes `securit`). An
/// accented word therefore also has the stem of its unaccented spelling, which comes last.
pub type Stems = SmallVec<[Word; 1]>;

/// Languages for which Snowball has no stemmer. Their words are compared whole.
const UNSTEMMED: &str = "none zh chinese ja japanese ko korean th thai vi vietnamese he hebrew lo lao km khmer my \
    burmese af am az be bg bn bs cy gl gu is ka kk kn lv mk ml mn mr ms mt pa si sk sl so sq sw te tl ur uz";
/// Longer words, in bytes, are not stemmed. They are not natural language, and stemming time grows with length.
const MAX_STEMMED_BYTES: usize = 96;

thread_local! {
    static STEMS: RefCell<Vec<(Language, WordCache<Stems>)>> = RefCell::default();
}

impl Language {
    pub const NONE: Self = Self(None);
    pub const ENGLISH: Self = Self(Some(Algorithm::English));

    /// Returns the stems of a token of `text`, using a cache for each thread.
    pub fn stems(self, token: &Token, text: &str) -> Stems {
        if self == Self::NONE && token.ascii {
            return smallvec![token.folded(text)];
        }
        STEMS.with_borrow_mut(|caches| {
            let at = caches.iter().position(|(language, _)| *language == self).unwrap_or_else(|| {
                caches.push((self, WordCache::default()));
                caches.len() - 1
            });
            let cache = &mut caches[at].1;
            if let Some(stems) = cache.get(token, text) {
                return stems.clone();
            }
            let stems = self.stems_uncached(token, text);
            cache.set(token, text, stems.clone());
            stems
        })
    }

    /// Returns the stems of a string that is known to be one word.
    pub fn stems_of(self, word: &str) -> Stems {
        let token = Token { start: 0, end: word.len() as u32, position: 0, unspaced: false, ascii: word.is_ascii() };
        self.stems_uncached(&token, word)
    }

    /// Like [`Self::stems`], but without the cache.
    pub fn stems_uncached(self, token: &Token, text: &str) -> Stems {
        let folded = token.folded(text);
        let Some(algorithm) = self.0.filter(|_| !token.unspaced && folded.len() <= MAX_STEMMED_BYTES) else {
            return smallvec![folded];
        };
        let stem = |word: &str| match fold(&Stemmer::new(algorithm).stem(word)) {
            stem if stem.is_empty() => folded.clone(),
            stem => stem,
        };
        let mut stems: Stems = smallvec![stem(&folded)];
        if !token.ascii {
            stems.insert(0, stem(&lower(token.raw(text))));
            stems.dedup();
        }
        stems
    }
}

impl Default for Language {
    fn default() -> Self {
        Self::ENGLISH
    }
}

/// A name that is neither a language code nor the English name of a language.
#[derive(Clone, Debug, PartialEq, thiserror::Error)]
#[error(
    "`{0}` is not a known language (use a code such as \"en\", or \"none\" for no stemming){hint}",
    hint = did_you_mean(.0, Algorithm::all().iter().map(|known| known.name()))
)]
pub struct UnknownLanguage(String);

impl FromStr for Language {
    type Err = UnknownLanguage;

    /// Parses an ISO 639 code, with or without a region (`pt-BR`), or the English name of a language.
    fn from_str(name: &str) -> Result<Self, UnknownLanguage> {
        let whole = name.trim().to_ascii_lowercase();
        let code = match whole.split(['-', '_']).next().unwrap_or_default() {
            "nb" | "nn" => "no",
            "hr" => "sr",
            code => code,
        };
        if UNSTEMMED.split_whitespace().any(|known| known == code) {
            return Ok(Self::NONE);
        }
        match Algorithm::from_name(&whole).or_else(|_| Algorithm::from_name(code)) {
            Ok(algorithm) => Ok(Self(Some(algorithm))),
            Err(_) => Err(UnknownLanguage(name.to_owned())),
        }
    }
}

impl fmt::Display for Language {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        f.write_str(self.0.map_or("none", Algorithm::name))
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::text::token::tokenize;

    fn same(language: &str, a: &str, b: &str) -> bool {
        let stems = |word| language.parse::<Language>().unwrap().stems(&tokenize(word)[0], word);
        stems(a).iter().any(|stem| stems(b).contains(stem))
    }

    #[test]
    fn inflected_and_unaccented_words_share_a_stem() {
        assert!(same("en-GB", "dying", "dies"));
        assert!(same("fr", "sécurité", "securite"));
        assert!(same("fr", "fermé", "fermées"));
        assert!(same("es", "información", "informaciones"));
        assert!(same("pl", "kotami", "kotem"));
        assert!(!same("none", "merger", "mergers"));
    }

    #[test]
    fn every_language_is_read_back_from_its_stored_name() {
        for &algorithm in Algorithm::all() {
            let language = Language(Some(algorithm));
            assert_eq!(language.to_string().parse(), Ok(language));
        }
        assert!("englsh".parse::<Language>().unwrap_err().to_string().contains("did you mean `english`"));
    }
}
