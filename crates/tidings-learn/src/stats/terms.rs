//! An item as a bag of terms.

use std::ops::Range;

use compact_str::format_compact;
use tidings_match::item::{Document, Meaning};
use tidings_match::text::{Format, Language, Passage, Word};

/// A word in the title counts as this many in the body.
const TITLE_WEIGHT: u32 = 2;
/// A bag keeps this many terms at most, the most frequent, so that what is remembered of an item is bounded.
const MAX_TERMS: usize = 2000;
/// Anything longer is a hash or a blob, and says nothing of a topic.
const LONGEST_TERM: usize = 64;

/// Visits the terms of some tokens, with their bytes: stems, and single and paired characters of unspaced scripts.
pub fn each_term(
    passage: &Passage,
    tokens: Range<usize>,
    language: Language,
    mut visit: impl FnMut(Word, Range<usize>),
) {
    let length = |at: usize| match passage.tokens[at] {
        token if token.ascii => (token.end - token.start) as usize,
        _ => passage.folded(at).len(),
    };
    for at in tokens.filter(|&at| length(at) <= LONGEST_TERM) {
        let token = &passage.tokens[at];
        visit(passage.stems(at, language).swap_remove(0), token.start as usize..token.end as usize);
        if let Some(next) =
            passage.tokens.get(at + 1).filter(|next| token.unspaced && next.unspaced && next.start == token.end)
        {
            visit(
                format_compact!("{}{}", passage.folded(at), passage.folded(at + 1)),
                token.start as usize..next.end as usize,
            );
        }
    }
}

/// Distinct terms with their counts, in order of first use.
#[derive(Clone, Debug, Default)]
pub struct Bag {
    terms: Vec<(Word, u32)>,
    pub meaning: Option<Meaning>,
}

impl Bag {
    pub fn of(document: &Document, language: Language) -> Self {
        let [title, body] = &document.text;
        let parts = [(title, 0..title.tokens.len(), TITLE_WEIGHT), (body, 0..body.tokens.len(), 1)];
        Self { meaning: document.item.meaning.clone(), ..Self::count(&parts, language) }
    }

    pub fn of_text(text: &str, language: Language) -> Self {
        let passage = Passage::new(text, Format::Text);
        Self::of_tokens(&passage, 0..passage.tokens.len(), language)
    }

    pub fn of_tokens(passage: &Passage, tokens: Range<usize>, language: Language) -> Self {
        Self::count(&[(passage, tokens, 1)], language)
    }

    fn count(parts: &[(&Passage, Range<usize>, u32)], language: Language) -> Self {
        let expected = parts.iter().map(|(_, tokens, _)| tokens.len()).sum::<usize>().min(MAX_TERMS);
        let mut places = foldhash::HashMap::with_capacity_and_hasher(expected, Default::default());
        let mut terms: Vec<(Word, u32)> = Vec::with_capacity(expected);
        for (passage, tokens, weight) in parts {
            each_term(passage, tokens.clone(), language, |term, _| {
                let at = *places.entry(term).or_insert_with_key(|term| {
                    terms.push((term.clone(), 0));
                    terms.len() - 1
                });
                terms[at].1 += weight;
            });
        }
        if terms.len() > MAX_TERMS {
            terms.sort_by_key(|(_, count)| std::cmp::Reverse(*count));
            terms.truncate(MAX_TERMS);
        }
        terms.shrink_to_fit();
        Self { terms, meaning: None }
    }

    pub fn terms(&self) -> &[(Word, u32)] {
        &self.terms
    }
}
