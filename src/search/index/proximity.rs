//! A proximity filter, which checks a candidate's tokens before the rule is evaluated on it.
//!
//! The postings have no positions, so a phrase of common words yields thousands of candidates. The dictionary does list
//! every spelling of each word, and that is enough to reject most of them without stemming their text.

use anyhow::Result;
use foldhash::HashSet;
use tidings_match::item::Document;
use tidings_match::rule::Requirement;
use tidings_match::text::TokenizedText;

use super::{MAX_WORD_BYTES, SearchIndex};

/// With more word forms than this to look for, evaluating the rule is just as fast.
const MAX_WORD_PATTERNS: usize = 64;

/// A filter built from a rule's requirements. It never rejects an item that meets them, provided that the index has the
/// item's current text.
pub enum ProximityFilter {
    All(Vec<ProximityFilter>),
    Any(Vec<ProximityFilter>),
    /// A word from each set of fingerprints, in either order, with at most this many words between them.
    Near([HashSet<u32>; 2], u32),
}

/// Returns a word's fingerprint: its length and its first and last bytes, ignoring case. Returns `None` if either byte
/// is not an ASCII letter or digit, or if the word is overlong and so has no dictionary entry of its own.
fn fingerprint(word: &str) -> Option<u32> {
    let end = |byte: Option<&u8>| byte.filter(|byte| byte.is_ascii_alphanumeric()).map(u8::to_ascii_lowercase);
    if word.len() > MAX_WORD_BYTES {
        return None;
    }
    let bytes = word.as_bytes();
    let length = word.len() as u8;
    Some(u32::from_le_bytes([length, end(bytes.first())?, end(bytes.last())?, 0]))
}

impl SearchIndex {
    /// Builds the filter for `requirement`, or returns `None` if it would reject nothing.
    pub fn proximity_filter(&self, requirement: &Requirement) -> Result<Option<ProximityFilter>> {
        self.build_filter(requirement, &mut { MAX_WORD_PATTERNS })
    }

    fn build_filter(&self, requirement: &Requirement, budget: &mut usize) -> Result<Option<ProximityFilter>> {
        let mut each = |parts: &[Requirement]| {
            parts.iter().map(|part| self.build_filter(part, budget)).collect::<Result<Vec<_>>>()
        };
        let conditions: Vec<_> = match requirement {
            Requirement::Nothing | Requirement::Word(_) | Requirement::Value(..) => Vec::new(),
            Requirement::Any(parts) => {
                return Ok(each(parts)?.into_iter().collect::<Option<_>>().map(ProximityFilter::Any));
            }
            Requirement::All(parts) => each(parts)?.into_iter().flatten().collect(),
            Requirement::Proximity(parts, between) => {
                let mut conditions = each(parts)?;
                let sets = parts.iter().map(|part| self.fingerprints(part, budget)).collect::<Result<Vec<_>>>()?;
                let close = |[a, b]: &[Option<_>; 2]| Some(ProximityFilter::Near([a.clone()?, b.clone()?], *between));
                conditions.extend(sets.array_windows().map(close));
                conditions.into_iter().flatten().collect()
            }
        };
        Ok((!conditions.is_empty()).then_some(ProximityFilter::All(conditions)))
    }

    /// Returns the fingerprints of every word that `requirement` names, or `None` if there are too many. `budget`
    /// is how many more word patterns may be looked up.
    fn fingerprints(&self, requirement: &Requirement, budget: &mut usize) -> Result<Option<HashSet<u32>>> {
        let word_patterns = requirement.word_patterns();
        let mut fingerprints = HashSet::default();
        let Some(left) = budget.checked_sub(word_patterns.len()) else { return Ok(None) };
        *budget = left;
        for word_pattern in word_patterns {
            let Some(words) = self.words(word_pattern)? else { return Ok(None) };
            fingerprints.extend(words.iter().filter_map(|entry| fingerprint(&entry.word)));
        }
        Ok(Some(fingerprints))
    }
}

impl ProximityFilter {
    pub fn passes(&self, document: &Document) -> bool {
        // A non-ASCII token may be indexed under another spelling. It gets no fingerprint, and so matches any word.
        let words = document.text.each_ref().map(|TokenizedText { tokens, text, .. }| {
            tokens
                .iter()
                .map(|token| (token.position, fingerprint(token.raw(text)).filter(|_| token.ascii)))
                .collect::<Vec<_>>()
        });
        self.passes_words(&words)
    }

    /// Each passage is a list of its tokens' positions and fingerprints.
    fn passes_words(&self, passages: &[Vec<(u32, Option<u32>)>]) -> bool {
        match self {
            Self::All(parts) => parts.iter().all(|part| part.passes_words(passages)),
            Self::Any(parts) => parts.iter().any(|part| part.passes_words(passages)),
            Self::Near(sets, between) => passages.iter().any(|words| {
                let mut latest = [None; 2];
                words.iter().any(|&(position, fingerprint)| {
                    let is_in =
                        sets.each_ref().map(|set| fingerprint.is_none_or(|fingerprint| set.contains(&fingerprint)));
                    let is_close = |earlier: u32| position.saturating_sub(earlier + 1) <= *between;
                    let has_partner = [0, 1].iter().any(|&side| is_in[side] && latest[1 - side].is_some_and(is_close));
                    latest = [0, 1].map(|side| if is_in[side] { Some(position) } else { latest[side] });
                    has_partner
                })
            }),
        }
    }
}
