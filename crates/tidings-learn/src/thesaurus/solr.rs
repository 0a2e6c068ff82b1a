//! Solr's synonym files.
//!
//! `a, b, c` gives each phrase the others. `a, b => c, d` gives those on the left those on the right, and not the
//! reverse. Rules for one phrase add up. A backslash makes the next character plain, and `#` starts a comment only at
//! the start of a line.

use std::hash::{DefaultHasher, Hasher};
use std::ops::Range;

use foldhash::HashSet;

/// A key's hash. Keys are not kept: among a million, a lookup meets a false one less than once in 10¹³.
type Digest = u64;

/// A rule of one phrase to one phrase takes 32 bytes and the text of its right side.
#[derive(Debug, Default)]
pub struct Synonyms {
    /// Each phrase on a left side with its range of `targets`, in order of digest and then of line.
    sources: Vec<(Digest, Range<u32>)>,
    /// Each phrase on a right side with its range of `written`.
    targets: Vec<(Digest, Range<u32>)>,
    written: String,
}

impl Synonyms {
    /// `key` normalises a phrase for lookup. A phrase whose key is empty, such as bare punctuation, is left out.
    pub fn parse(text: &str, key: impl Fn(&str) -> String) -> Result<Self, String> {
        let mut synonyms = Self::default();
        for (at, line) in text.trim_start_matches('\u{feff}').lines().map(str::trim).enumerate() {
            if !line.is_empty() && !line.starts_with('#') {
                synonyms.add(line, &key).map_err(|cause| format!("line {}: {cause}", at + 1))?;
            }
        }
        synonyms.sources.sort_unstable_by_key(|(digest, targets)| (*digest, targets.start));
        synonyms.sources.shrink_to_fit();
        synonyms.targets.shrink_to_fit();
        synonyms.written.shrink_to_fit();
        Ok(synonyms)
    }

    /// The phrases given to `key`, as written and in the file's order: one for each key but its own.
    pub fn of(&self, key: &str) -> Vec<&str> {
        let own = digest(key);
        let first = self.sources.partition_point(|(source, _)| *source < own);
        let rules = self.sources[first..].iter().take_while(|(source, _)| *source == own);
        let mut seen = HashSet::from_iter([own]);
        let targets = rules.flat_map(|(_, targets)| &self.targets[wide(targets)]);
        targets.filter(|(target, _)| seen.insert(*target)).map(|(_, span)| &self.written[wide(span)]).collect()
    }

    fn add(&mut self, line: &str, key: impl Fn(&str) -> String) -> Result<(), &'static str> {
        let digest = |phrase: &str| Some(key(phrase)).filter(|key| !key.is_empty()).map(|key| digest(&key));
        let (left, right) = sides(line)?;
        let first = self.targets.len();
        for phrase in right {
            if let Some(digest) = digest(&phrase) {
                let start = self.written.len();
                self.written.push_str(&phrase);
                self.targets.push((digest, narrow(start..self.written.len())?));
            }
        }
        let targets = narrow(first..self.targets.len())?;
        let rule = |source| (source, targets.clone());
        match left {
            Some(left) => self.sources.extend(left.iter().filter_map(|phrase| digest(phrase)).map(rule)),
            None => self.sources.extend(self.targets[first..].iter().map(|(digest, _)| *digest).map(rule)),
        }
        Ok(())
    }
}

/// The phrases before the arrow, if there is one, and the rest.
fn sides(line: &str) -> Result<(Option<Vec<String>>, Vec<String>), &'static str> {
    let (mut left, mut phrases, mut phrase) = (None, Vec::new(), String::new());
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
                phrases.extend((!words.is_empty()).then(|| words.join(" ")));
                phrase.clear();
            }
        }
        if arrow && left.replace(std::mem::take(&mut phrases)).is_some() {
            return Err(r"there is more than one =>; write \=> for one that is part of a phrase");
        }
        if next.is_none() {
            break;
        }
    }
    match left {
        Some(left) if left.is_empty() => Err("=> needs a phrase before it"),
        Some(_) if phrases.is_empty() => Err("=> needs a phrase after it"),
        _ => Ok((left, phrases)),
    }
}

fn digest(key: &str) -> Digest {
    let mut hasher = DefaultHasher::new();
    hasher.write(key.as_bytes());
    hasher.finish()
}

fn narrow(range: Range<usize>) -> Result<Range<u32>, &'static str> {
    let end = u32::try_from(range.end).map_err(|_| "the phrases come to more than 4 GiB; split the file")?;
    Ok(range.start as u32..end)
}

fn wide(range: &Range<u32>) -> Range<usize> {
    range.start as usize..range.end as usize
}

#[cfg(test)]
mod tests {
    use super::*;

    fn parse(text: &str) -> Result<Synonyms, String> {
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
        assert!(parse("# rail\n\na => b => c").unwrap_err().starts_with("line 3: there is more than one =>"));
        assert_eq!(parse(" , => b").unwrap_err(), "line 1: => needs a phrase before it");
        assert_eq!(parse("a, b\r\na =>").unwrap_err(), "line 2: => needs a phrase after it");
    }
}
