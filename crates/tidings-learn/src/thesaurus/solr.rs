//! Solr's synonym files.
//!
//! `a, b, c` makes each phrase a synonym of the others. `a, b => c, d` maps the phrases on the left to those on the
//! right, but not the reverse. Rules for the same phrase accumulate. A backslash escapes the next character, and `#`
//! starts a comment only at the start of a line.

use std::hash::{DefaultHasher, Hasher};
use std::ops::Range;

use foldhash::HashSet;

/// A line of a synonym file that cannot be parsed.
#[derive(Debug, thiserror::Error)]
#[error("line {line}: {kind}")]
pub struct SynonymsError {
    /// Counted from 1.
    pub line: usize,
    pub kind: SynonymsErrorKind,
}

#[derive(Debug, thiserror::Error)]
pub enum SynonymsErrorKind {
    #[error(r"there is more than one =>; write \=> for one that is part of a phrase")]
    SecondArrow,
    #[error("=> needs a phrase before it")]
    EmptyLeftSide,
    #[error("=> needs a phrase after it")]
    EmptyRightSide,
    #[error("the phrases come to more than 4 GiB; split the file")]
    TooLarge,
}

/// The hash of a key. The keys themselves are not kept: with a million of them, fewer than one lookup in 10¹³ collides.
type Digest = u64;

/// A parsed synonym file. A rule that maps one phrase to one phrase takes 32 bytes plus the text of its right side.
#[derive(Debug, Default)]
pub struct Synonyms {
    /// Each left-hand phrase with its range of `targets`, sorted by digest and then by line.
    sources: Vec<(Digest, Range<u32>)>,
    /// Each right-hand phrase with its byte range in `phrases_text`.
    targets: Vec<(Digest, Range<u32>)>,
    phrases_text: String,
}

impl Synonyms {
    /// `key` normalises a phrase for lookup. A phrase whose key is empty, such as bare punctuation, is left out.
    pub fn parse(text: &str, key: impl Fn(&str) -> String) -> Result<Self, SynonymsError> {
        let mut synonyms = Self::default();
        for (at, line) in text.trim_start_matches('\u{feff}').lines().map(str::trim).enumerate() {
            if !line.is_empty() && !line.starts_with('#') {
                synonyms.add(line, &key).map_err(|kind| SynonymsError { line: at + 1, kind })?;
            }
        }
        synonyms.sources.sort_unstable_by_key(|(digest, targets)| (*digest, targets.start));
        synonyms.sources.shrink_to_fit();
        synonyms.targets.shrink_to_fit();
        synonyms.phrases_text.shrink_to_fit();
        Ok(synonyms)
    }

    /// Returns the synonyms of `key` as written, in the file's order. Phrases with the same key are returned once, and
    /// those with `key` itself are omitted.
    pub fn of(&self, key: &str) -> Vec<&str> {
        let own = digest(key);
        let first = self.sources.partition_point(|(source, _)| *source < own);
        let rules = self.sources[first..].iter().take_while(|(source, _)| *source == own);
        let mut seen = HashSet::from_iter([own]);
        let targets = rules.flat_map(|(_, targets)| &self.targets[to_usize_range(targets)]);
        targets
            .filter(|(target, _)| seen.insert(*target))
            .map(|(_, span)| &self.phrases_text[to_usize_range(span)])
            .collect()
    }

    fn add(&mut self, line: &str, key: impl Fn(&str) -> String) -> Result<(), SynonymsErrorKind> {
        let digest = |phrase: &str| Some(key(phrase)).filter(|key| !key.is_empty()).map(|key| digest(&key));
        let Rule { left, right } = parse_rule(line)?;
        let first = self.targets.len();
        for phrase in right {
            if let Some(digest) = digest(&phrase) {
                let start = self.phrases_text.len();
                self.phrases_text.push_str(&phrase);
                self.targets.push((digest, to_u32_range(start..self.phrases_text.len())?));
            }
        }
        let targets = to_u32_range(first..self.targets.len())?;
        let rule = |source| (source, targets.clone());
        match left {
            Some(left) => self.sources.extend(left.iter().filter_map(|phrase| digest(phrase)).map(rule)),
            None => self.sources.extend(self.targets[first..].iter().map(|(digest, _)| *digest).map(rule)),
        }
        Ok(())
    }
}

struct Rule {
    /// The phrases before the arrow, or `None` if the line has no arrow.
    left: Option<Vec<String>>,
    right: Vec<String>,
}

fn parse_rule(line: &str) -> Result<Rule, SynonymsErrorKind> {
    let mut left = None;
    let mut phrases = Vec::new();
    let mut phrase = String::new();
    let mut characters = line.chars().peekable();
    loop {
        let next = characters.next();
        let arrow = next == Some('=') && characters.next_if_eq(&'>').is_some();
        match next {
            Some('\\') => phrase.push(characters.next().unwrap_or('\\')),
            Some(character) if character != ',' && !arrow => phrase.push(character),
            _ => {
                let words: Vec<_> = phrase
                    .split(|c: char| c.is_whitespace() || c.is_control())
                    .filter(|word| !word.is_empty())
                    .collect();
                if !words.is_empty() {
                    phrases.push(words.join(" "));
                }
                phrase.clear();
            }
        }
        if arrow {
            if left.is_some() {
                return Err(SynonymsErrorKind::SecondArrow);
            }
            left = Some(std::mem::take(&mut phrases));
        }
        if next.is_none() {
            break;
        }
    }
    match left {
        Some(left) if left.is_empty() => Err(SynonymsErrorKind::EmptyLeftSide),
        Some(_) if phrases.is_empty() => Err(SynonymsErrorKind::EmptyRightSide),
        _ => Ok(Rule { left, right: phrases }),
    }
}

fn digest(key: &str) -> Digest {
    let mut hasher = DefaultHasher::new();
    hasher.write(key.as_bytes());
    hasher.finish()
}

fn to_u32_range(range: Range<usize>) -> Result<Range<u32>, SynonymsErrorKind> {
    let end = u32::try_from(range.end).map_err(|_| SynonymsErrorKind::TooLarge)?;
    Ok(range.start as u32..end)
}

fn to_usize_range(range: &Range<u32>) -> Range<usize> {
    range.start as usize..range.end as usize
}

#[cfg(test)]
mod tests {
    use super::*;

    fn parse(text: &str) -> Result<Synonyms, SynonymsError> {
        Synonyms::parse(text, |phrase| phrase.to_lowercase().replace('!', ""))
    }

    #[test]
    fn rules_give_the_other_phrases_as_written() {
        let cases: &[(&str, &str, &[&str])] = &[
            ("", "tram", &[]),
            ("Tram, street car ,Trolley", "street car", &["Tram", "Trolley"]),
            ("tram, trolley => Light Rail, LRT", "trolley", &["Light Rail", "LRT"]),
            ("tram => LRT", "lrt", &[]),
            ("tram=>TRAM,LRT", "tram", &["LRT"]),
            ("tram => trolley\nbus => coach\nLRT, tram, Trolley", "tram", &["trolley", "LRT"]),
            ("tram, trolley\ntrolley, cart", "tram", &["trolley"]),
            ("# tram, bus\n \ntram, line #4", "tram", &["line #4"]),
            ("\u{feff}tram, Straßenbahn\r\n\r\n", "tram", &["Straßenbahn"]),
            (r"\#1 => Cork\, Ireland, a\=>b, x=y, c\\, d\", "#1", &["Cork, Ireland", "a=>b", "x=y", r"c\", r"d\"]),
            ("tram,, !!!, trolley,", "tram", &["trolley"]),
            ("tram, street\u{a0}car\0", "street car", &["tram"]),
            ("!!! => tram", "", &[]),
        ];
        for (text, key, expected) in cases {
            assert_eq!(parse(text).unwrap().of(key), *expected, "{text}");
        }
    }

    #[test]
    fn errors_give_the_line_and_the_cause() {
        assert!(
            parse("# rail\n\na => b => c").unwrap_err().to_string().starts_with("line 3: there is more than one =>")
        );
        assert_eq!(parse(" , => b").unwrap_err().to_string(), "line 1: => needs a phrase before it");
        assert_eq!(parse("a, b\r\na =>").unwrap_err().to_string(), "line 2: => needs a phrase after it");
    }
}
