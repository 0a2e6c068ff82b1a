//! Bytes to text to words: encodings, HTML, folding, stemming, numbers and dates.

pub mod date;
pub mod encoding;
pub mod fold;
mod function_words;
pub mod html;
mod language;
mod memo;
pub mod number;
mod passage;
pub mod token;

pub use function_words::is_function_word;
pub use language::{Language, Stems, UnknownLanguage};
pub use memo::Memo;
pub use passage::{Format, Passage};
pub use token::Token;

/// A short string, held inline up to 24 bytes: nearly every word fits.
pub type Word = compact_str::CompactString;

/// At most `limit` characters of `text`, ending in an ellipsis if any were cut.
pub fn shorten(text: &str, limit: usize) -> String {
    if text.chars().nth(limit).is_none() {
        return text.to_owned();
    }
    text.chars().take(limit.saturating_sub(1)).chain(['…']).collect()
}

/// "1 error", "2 stories".
pub fn count(number: usize, noun: &str) -> String {
    match noun.strip_suffix("ry") {
        _ if number == 1 => format!("1 {noun}"),
        Some(stem) => format!("{number} {stem}ries"),
        None => format!("{number} {noun}s"),
    }
}

/// An error with each of its causes once. Those of NATS and SQLite repeat theirs.
pub fn plainly(error: &impl AsRef<dyn std::error::Error>) -> String {
    let error = error.as_ref();
    let (mut told, mut last) = (error.to_string(), error.to_string());
    for cause in std::iter::successors(error.source(), |cause| cause.source()).map(ToString::to_string) {
        if !told.contains(&cause) && !cause.ends_with(&last) {
            told = format!("{told}: {cause}");
        }
        last = cause;
    }
    told
}

/// The one of `known` that `name` is most likely a misspelling of.
pub fn nearest<'a>(name: &str, known: impl IntoIterator<Item = &'a str>) -> Option<&'a str> {
    let name = shorten(name, 64).to_lowercase();
    let (edits, best) = known.into_iter().map(|other| (strsim::osa_distance(&name, other), other)).min()?;
    (edits <= (name.len() / 3).max(1) || name.len() > 2 && (best.starts_with(&name) || name.starts_with(best)))
        .then_some(best)
}

/// `; did you mean …?` for the end of an error message, or nothing.
pub fn suggestion<'a>(name: &str, known: impl IntoIterator<Item = &'a str>) -> String {
    nearest(name, known).map(|best| format!("; did you mean `{best}`?")).unwrap_or_default()
}
