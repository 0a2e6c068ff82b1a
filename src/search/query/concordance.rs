//! A concordance: a word's occurrences in context, its spellings, and its frequency over time.

use std::collections::BTreeMap;

use anyhow::Result;
use serde::{Deserialize, Serialize};
use tidings_match::item::Document;
use tidings_match::rule::{Clause, Evidence, literal};
use tidings_match::text::fold::{fold, lower};
use tidings_match::text::shorten;
use utoipa::ToSchema;

use super::{Coverage, Searcher, Selection, TimelineBucket, invalid_query};

/// The bytes of context on each side of the word in a keyword-in-context line.
const CONTEXT_BYTES: usize = 60;
/// The most bytes of context on each side when whole sentences are shown.
const MAX_SENTENCE_BYTES: usize = 300;
const MAX_LINES_PER_ITEM: usize = 3;

#[derive(Clone, Copy, Default, PartialEq, Deserialize, ToSchema)]
#[serde(rename_all = "lowercase")]
#[schema(as = ConcordanceStyle)]
pub enum Style {
    /// Keyword in context: lines, sorted by the words that follow the keyword.
    #[default]
    Kwic,
    /// Keyword out of context: no lines, only the word's forms and the items that have them.
    Kwoc,
    /// Keyword and context: whole sentences, newest first.
    Kwac,
}

#[derive(Serialize, ToSchema)]
pub struct Line {
    pub item: String,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub source: Option<String>,
    pub before: String,
    pub word: String,
    pub after: String,
}

/// One spelling of the word. The counts cover only the latest items that have the word.
#[derive(Serialize, ToSchema)]
pub struct WordForm {
    pub word: String,
    /// How many times this spelling occurs.
    pub uses: usize,
    /// The ids of the items that have this spelling.
    pub items: Vec<String>,
}

#[derive(Serialize, ToSchema)]
pub struct Concordance {
    /// How many items have the word. `lines` and `forms` come from the latest of these items.
    pub items: usize,
    pub lines: Vec<Line>,
    pub forms: Vec<WordForm>,
    pub timeline: Vec<TimelineBucket>,
    #[serde(flatten)]
    pub coverage: Coverage,
}

/// Returns the left and right context of an occurrence, cut as `style` requires, with whitespace collapsed.
fn context(before: &str, after: &str, style: Style) -> [String; 2] {
    let width = if style == Style::Kwac { MAX_SENTENCE_BYTES } else { CONTEXT_BYTES };
    let start = before.ceil_char_boundary(before.len().saturating_sub(width));
    let end = after.floor_char_boundary(width);
    let mut left = &before[start..];
    let mut right = &after[..end];
    if start > 0 {
        left = left.find(char::is_whitespace).map_or(left, |at| &left[at..]);
    }
    if end < after.len() {
        right = right.rfind(char::is_whitespace).map_or(right, |at| &right[..at]);
    }
    if style == Style::Kwac {
        let ends = |text: &str| -> Vec<usize> {
            let stops = text.char_indices().filter(|&(at, c)| {
                "。！？".contains(c) || ".!?".contains(c) && text[at + 1..].starts_with(char::is_whitespace)
            });
            stops.map(|(at, c)| at + c.len_utf8()).collect()
        };
        left = &left[ends(left).pop().unwrap_or(0)..];
        right = &right[..ends(right).first().copied().unwrap_or(right.len())];
    }
    [left.trim_start(), right.trim_end()].map(|text| {
        let mut letters: Vec<_> = text.chars().map(|c| if c.is_whitespace() { ' ' } else { c }).collect();
        letters.dedup_by(|a, b| *a == ' ' && *b == ' ');
        letters.into_iter().collect()
    })
}

/// Returns a concordance line for each occurrence of `target` in a document, up to `limit`.
pub fn lines(document: &Document, target: &Clause, style: Style, limit: usize) -> Vec<Line> {
    let line = |found| {
        let Evidence::Text(_, passage, bytes) = found else { return None };
        let [before, after] = context(&passage.text[..bytes.start], &passage.text[bytes.end..], style);
        let word = shorten(&passage.text[bytes].split_whitespace().collect::<Vec<_>>().join(" "), 200);
        Some(Line {
            item: document.item.id().into(),
            source: document.item.source().map(Into::into),
            before,
            word,
            after,
        })
    };
    target.evidence(document, limit).into_iter().filter_map(line).collect()
}

impl Searcher<'_> {
    /// `word` may be a phrase, or contain wildcards. Only the period of `within` is used.
    pub fn concordance(&mut self, word: &str, within: &Selection, style: Style, limit: usize) -> Result<Concordance> {
        let word = word.trim();
        let written = if word.contains(['*', '?']) { format!("\"{}\"", word.replace('"', "")) } else { literal(word) };
        let target = self.parse(&written).map_err(|_| invalid_query("`word` must be a word or a phrase"))?;
        let found =
            self.matching_items(&target.requirement(), within.period()?, 0, |item| target.matches(item).then_some(()))?;
        let mut shown = Vec::new();
        let mut forms = BTreeMap::new();
        let mut times = Vec::new();
        for (number, ..) in &found {
            times.extend(self.index.date(*number)?);
            if shown.len() >= limit {
                continue;
            }
            let Some(document) = self.document(*number)? else { continue };
            for (at, line) in lines(&document, &target, style, 1000).into_iter().enumerate() {
                let form = forms.entry(lower(&line.word)).or_insert_with_key(|word| WordForm {
                    word: word.to_string(),
                    uses: 0,
                    items: Vec::new(),
                });
                form.uses += 1;
                if form.items.last() != Some(&line.item) {
                    form.items.push(line.item.clone());
                }
                if at < MAX_LINES_PER_ITEM && shown.len() < limit {
                    shown.push(line);
                }
            }
        }
        match style {
            Style::Kwic => shown.sort_by_cached_key(|line| fold(&line.after)),
            Style::Kwoc => shown.clear(),
            Style::Kwac => {}
        }
        if found.is_empty() && self.coverage.complete && within.period()?.is_none() {
            self.note_unknown(word)?;
        }
        let coverage = self.finish(found.is_empty(), "no item of that period has it")?;
        let forms = forms.into_values().collect();
        Ok(Concordance { items: found.len(), lines: shown, forms, timeline: self.spans(times)?, coverage })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_line_is_cut_between_words_and_a_sentence_at_its_stops() {
        let before = "The harbour master spoke at great length on Monday. Fog shut the\n  ";
        let after = " for 2.5 days! Ships wait.";
        assert_eq!(context(before, after, Style::Kwac), ["Fog shut the ", " for 2.5 days!"]);
        assert_eq!(context(before, "", Style::Kwic)[0], "master spoke at great length on Monday. Fog shut the ");
    }
}
