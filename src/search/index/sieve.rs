//! A quick look at a candidate's words before a rule is run on it.
//!
//! The postings have no positions, so a phrase of common words calls up thousands of items. The catalogue does know
//! how each of its words can be spelled, which rules most of them out with no stemming.

use anyhow::Result;
use foldhash::HashSet;
use tidings_match::item::Document;
use tidings_match::rule::Need;
use tidings_match::text::Passage;

use super::{Catalogue, LONGEST_WORD};

/// With more words than this to look for, running the rule is as quick.
const MOST_FORMS: usize = 64;

/// Never stops an item that meets the need that it was made from, as the catalogue has that item.
pub enum Sieve {
    All(Vec<Sieve>),
    Any(Vec<Sieve>),
    /// A word of each set, with no more than so many between them.
    Close([HashSet<u32>; 2], u32),
}

/// A word's length and its ends, in either case. `None` for an overlong one, which is filed with all the others.
fn mark(word: &str) -> Option<u32> {
    let end = |byte: Option<&u8>| byte.filter(|byte| byte.is_ascii_alphanumeric()).map(u8::to_ascii_lowercase);
    let (bytes, length) = (word.as_bytes(), (word.len() <= LONGEST_WORD).then_some(word.len() as u8)?);
    Some(u32::from_le_bytes([length, end(bytes.first())?, end(bytes.last())?, 0]))
}

impl Catalogue {
    /// `None` if it would stop nothing.
    pub fn sieve(&self, need: &Need) -> Result<Option<Sieve>> {
        self.sieve_within(need, &mut { MOST_FORMS })
    }

    fn sieve_within(&self, need: &Need, room: &mut usize) -> Result<Option<Sieve>> {
        let mut each =
            |parts: &[Need]| parts.iter().map(|part| self.sieve_within(part, room)).collect::<Result<Vec<_>>>();
        let conditions: Vec<_> = match need {
            Need::Nothing | Need::Word(_) | Need::Value(..) => Vec::new(),
            Need::Any(parts) => return Ok(each(parts)?.into_iter().collect::<Option<_>>().map(Sieve::Any)),
            Need::All(parts) => each(parts)?.into_iter().flatten().collect(),
            Need::Row(parts, between) => {
                let mut conditions = each(parts)?;
                let sets = parts.iter().map(|part| self.marks(part, room)).collect::<Result<Vec<_>>>()?;
                let close = |[a, b]: &[Option<_>; 2]| Some(Sieve::Close([a.clone()?, b.clone()?], *between));
                conditions.extend(sets.array_windows().map(close));
                conditions.into_iter().flatten().collect()
            }
        };
        Ok((!conditions.is_empty()).then_some(Sieve::All(conditions)))
    }

    /// Of every word that `need` names; `None` if there are too many.
    fn marks(&self, need: &Need, room: &mut usize) -> Result<Option<HashSet<u32>>> {
        let (forms, mut marks) = (need.forms(), HashSet::default());
        let Some(left) = room.checked_sub(forms.len()) else { return Ok(None) };
        *room = left;
        for form in forms {
            let Some(words) = self.words(form)? else { return Ok(None) };
            marks.extend(words.iter().filter_map(|entry| mark(&entry.word)));
        }
        Ok(Some(marks))
    }
}

impl Sieve {
    pub fn passes(&self, document: &Document) -> bool {
        // A word that is not ASCII may be filed under another spelling, and so may be any.
        let words = document.text.each_ref().map(|Passage { tokens, text, .. }| {
            tokens.iter().map(|token| (token.place, mark(token.raw(text)).filter(|_| token.ascii))).collect::<Vec<_>>()
        });
        self.passes_words(&words)
    }

    fn passes_words(&self, passages: &[Vec<(u32, Option<u32>)>]) -> bool {
        match self {
            Self::All(parts) => parts.iter().all(|part| part.passes_words(passages)),
            Self::Any(parts) => parts.iter().any(|part| part.passes_words(passages)),
            Self::Close(sets, between) => passages.iter().any(|words| {
                let mut latest = [None; 2];
                words.iter().any(|&(place, mark)| {
                    let is_in = sets.each_ref().map(|set| mark.is_none_or(|mark| set.contains(&mark)));
                    let is_close = |earlier: u32| place.saturating_sub(earlier + 1) <= *between;
                    let has_partner = [0, 1].iter().any(|&side| is_in[side] && latest[1 - side].is_some_and(is_close));
                    latest = [0, 1].map(|side| if is_in[side] { Some(place) } else { latest[side] });
                    has_partner
                })
            }),
        }
    }
}
