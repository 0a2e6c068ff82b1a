//! Analyses a rule's words and quoted phrases into the patterns that the text must match.
//!
//! The tokenizer drops symbols. A term that contains them (`$CAT`, `AT&T`) is tokenized in the same way, and records
//! the symbols that must appear between and around its tokens.

use smallvec::SmallVec;

use super::Words;
use super::error::Cause;
use crate::text::fold::{is_hyphen, written};
use crate::text::number::is_currency;
use crate::text::token::{tokenize, tokenize_pattern};
use crate::text::{Language, Stems, Token, Word};

/// The maximum length of a wildcard or fuzzy word, in bytes. The time to compare one grows with its length.
pub(super) const MAX_PATTERN: usize = 256;
/// The most words in a `"a b c"~n`.
pub(super) const MAX_SLOPPY_WORDS: usize = 32;

/// A sequence of one or more adjacent words.
#[derive(Clone, Debug)]
pub struct Phrase {
    pub parts: SmallVec<[Part; 1]>,
}

#[derive(Clone, Debug)]
pub struct Part {
    pub form: Form,
    pub unspaced: bool,
    /// The symbols that must surround the word. `None` for nearly every word.
    pub symbols: Option<Box<Symbols>>,
}

#[derive(Clone, Debug, Default, PartialEq)]
pub struct Symbols {
    /// What must come between the previous word and this one.
    pub joint: Joint,
    pub prefix: Word,
    pub suffix: Word,
}

#[derive(Clone, Debug, Default, PartialEq)]
pub enum Joint {
    /// Any text.
    #[default]
    Loose,
    /// No text, as between the characters of a Chinese word.
    Tight,
    Symbol(Word),
}

/// A pattern that one word, or one whole value, must match.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub enum Form {
    /// The word has one of these stems. With [`Language::NONE`], the only stem is the folded word.
    Word(Language, Stems),
    Exact {
        folded: Word,
        written: Word,
    },
    /// A folded word with `*` and `?`.
    Wild(Word),
    /// A folded word, and the maximum edit distance from it.
    Fuzzy(Word, u8),
}

/// How a term's text is compared, as selected by `=`, a wildcard or `~`.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Reading {
    Plain,
    Exact,
    Wild,
    Fuzzy(u8),
}

/// Analyses a bare word or a quoted phrase. Returns `None` if `text` contains no word.
pub fn words(text: &str, reading: Reading, language: Language, quoted: bool) -> Result<Option<Words>, Cause> {
    let Some(phrase) = Phrase::new(text, reading, language) else { return Ok(None) };
    if matches!(reading, Reading::Fuzzy(_)) && phrase.parts.iter().any(|part| part.unspaced) {
        return Err(Cause::FuzzyUnspaced);
    }
    if matches!(reading, Reading::Fuzzy(_)) && phrase.parts.len() > 1 {
        return Err(Cause::FuzzyPhrase);
    }
    if phrase
        .parts
        .iter()
        .any(|part| matches!(&part.form, Form::Wild(word) | Form::Fuzzy(word, _) if word.len() > MAX_PATTERN))
    {
        return Err(Cause::PatternTooLong);
    }
    // The last character of "Guess Who?" may be a wildcard or a question mark. Both are matched, to avoid a miss.
    let question = text.trim_end().strip_suffix('?').filter(|_| quoted && reading == Reading::Wild);
    Ok(Some(match question.and_then(|text| Phrase::new(text, reading, language)) {
        Some(asked) => Words::Any(vec![Words::Phrase(phrase), Words::Phrase(asked)]),
        None => Words::Phrase(phrase),
    }))
}

/// Analyses a sloppy phrase: the words of `text` in any order, with at most `distance` other words among them.
pub fn sloppy(text: &str, reading: Reading, language: Language, distance: u32) -> Result<Option<Words>, Cause> {
    let phrases: Vec<_> = text.split_whitespace().filter_map(|word| Phrase::new(word, reading, language)).collect();
    match &phrases[..] {
        [] | [_] => words(text, reading, language, true),
        [a, b] => Ok(Some(Words::Near(Box::new([a, b].map(|side| Words::Phrase(side.clone()))), distance))),
        _ if phrases.len() > MAX_SLOPPY_WORDS => Err(Cause::SloppyPhraseTooLong),
        _ => Ok(Some(Words::Within(phrases, distance))),
    }
}

impl Phrase {
    pub fn new(text: &str, reading: Reading, language: Language) -> Option<Self> {
        let mut tokens = if reading == Reading::Wild { tokenize_pattern(text) } else { tokenize(text) };
        // A run of Chinese also matches inside longer runs, so a `*` at either end is redundant.
        let idle = |star: &Token, other: &Token| {
            star.raw(text) == "*" && other.unspaced && (star.end == other.start || other.end == star.start)
        };
        if matches!(&tokens[..], [.., other, star] if idle(star, other)) {
            tokens.pop();
        }
        if matches!(&tokens[..], [star, other, ..] if idle(star, other)) {
            tokens.remove(0);
        }
        let gap = |at: usize| {
            let start = at.checked_sub(1).map_or(0, |before| tokens[before].end as usize);
            written(&text[start..tokens.get(at).map_or(text.len(), |token| token.start as usize)])
        };
        let part = |(at, token): (usize, &Token)| {
            let before = gap(at);
            let after = gap(at + 1);
            let joint =
                at.checked_sub(1).map_or(Joint::Loose, |previous| joint(&before, [&tokens[previous], token], text));
            let joins_next = tokens.get(at + 1).map(|next| self::joint(&after, [token, next], text));
            let mut symbols = Symbols { joint, ..Symbols::default() };
            if symbols.joint == Joint::Loose || before.contains(char::is_whitespace) {
                symbols.prefix = prefix(&before, at == 0).into();
            }
            if !matches!(joins_next, Some(Joint::Symbol(_))) || after.contains(char::is_whitespace) {
                symbols.suffix = suffix(&after, reading).into();
            }
            // A word with symbols is not stemmed, so `$CAT` does not match `$CATS`. An apostrophe is the exception, so
            // `l'économie` matches `l'économies`.
            let binds = |joint: Option<&Joint>| matches!(joint, Some(Joint::Symbol(symbol)) if symbol != "'");
            let is_name = binds(Some(&symbols.joint))
                || binds(joins_next.as_ref())
                || !symbols.prefix.is_empty()
                || !symbols.suffix.is_empty();
            let form = form(token, text, reading, if is_name { Language::NONE } else { language });
            Part { form, unspaced: token.unspaced, symbols: (symbols != Symbols::default()).then(|| Box::new(symbols)) }
        };
        let parts: SmallVec<_> = tokens.iter().enumerate().map(part).collect();
        (!parts.is_empty()).then_some(Self { parts })
    }
}

fn form(token: &Token, text: &str, reading: Reading, language: Language) -> Form {
    match reading {
        Reading::Exact => Form::Exact { folded: token.folded(text), written: written(token.raw(text)) },
        Reading::Wild if token.raw(text).contains(['*', '?']) => Form::Wild(token.folded(text)),
        Reading::Fuzzy(edits) => Form::Fuzzy(token.folded(text), edits),
        _ => Form::Word(language, language.stems(token, text)),
    }
}

fn joint(gap: &str, [before, after]: [&Token; 2], text: &str) -> Joint {
    if gap.is_empty() {
        let is_run = |token: &Token| token.unspaced || token.raw(text) == "?";
        return if is_run(before) && is_run(after) { Joint::Tight } else { Joint::Loose };
    }
    if gap.contains(char::is_whitespace) {
        let spaced =
            gap.trim_start_matches(|c: char| !c.is_whitespace()).trim_end_matches(|c: char| !c.is_whitespace()).trim();
        let counts = spaced == gap.trim()
            && !spaced.is_empty()
            && spaced.chars().all(|c| matches!(c, '&' | '+') || is_currency(c));
        return if counts { Joint::Symbol(spaced.into()) } else { Joint::Loose };
    }
    let is_punctuation = |c: char| is_hyphen(c) || matches!(c, '"' | '“' | '”' | '\\' | '、' | '。' | '・' | '·');
    let is_possessive = gap.starts_with("'s") || gap.starts_with("'S");
    if gap.chars().all(is_punctuation) || is_possessive { Joint::Loose } else { Joint::Symbol(gap.into()) }
}

/// Returns the symbols at the end of `gap` that belong to the next word.
fn prefix(gap: &str, is_first: bool) -> &str {
    let symbols = &gap[gap.trim_end_matches(|c| matches!(c, '#' | '@' | '.' | '§') || is_currency(c)).len()..];
    let stands_apart = is_first || gap.contains(char::is_whitespace);
    if symbols.starts_with("..") || !stands_apart { "" } else { symbols }
}

/// Returns the symbols at the start of `gap` that belong to the previous word.
fn suffix(gap: &str, reading: Reading) -> &str {
    if reading == Reading::Exact && (gap.starts_with("'s") || gap.starts_with("'S")) {
        return &gap[..2];
    }
    &gap[..gap.len() - gap.trim_start_matches(|c| matches!(c, '+' | '#' | '%' | '°') || is_currency(c)).len()]
}
