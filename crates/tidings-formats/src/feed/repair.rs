//! Repairs common faults for which `feed_rs` would reject a whole feed, and enforces the limits that it lacks.

use quick_xml::errors::{Error, SyntaxError::UnclosedCData, SyntaxError::UnclosedTag};
use quick_xml::events::Event;
use serde_json::Value;

use super::FeedError;
use super::entry::MAX_ENTRIES;

/// feed-rs recurses on some elements, and an overflowed stack would end the process.
pub(super) const MAX_DEPTH: usize = 128;
const PERSON_TAGS: [&str; 5] = ["author>", "dc:creator>", "itunes:author>", "managingEditor>", "webMaster>"];

fn check_count(entries: usize) -> Result<(), FeedError> {
    if entries > MAX_ENTRIES { Err(FeedError::TooManyEntries) } else { Ok(()) }
}

/// Converts numeric ids to strings, as the JSON Feed specification requires of readers.
pub fn json(text: &str) -> Result<String, FeedError> {
    let mut feed: Value = serde_json::from_str(text).map_err(FeedError::InvalidJson)?;
    let items = feed.get_mut("items").and_then(Value::as_array_mut).ok_or(FeedError::NoItems)?;
    for id in items.iter_mut().filter_map(|item| item.get_mut("id")).filter(|id| id.is_number()) {
        *id = id.to_string().into();
    }
    check_count(items.len())?;
    Ok(feed.to_string())
}

/// Escapes bare ampersands and inline markup. Also drops the XML declaration, because the text is already decoded and
/// the declared encoding no longer applies.
pub fn xml(text: &str) -> Result<String, FeedError> {
    let text: &str = &super::inline::escape_markup(text);
    let mut rest =
        text.trim_start().strip_prefix("<?xml").and_then(|rest| rest.split_once("?>")).map_or(text, |(_, rest)| rest);
    let mut text = String::with_capacity(rest.len());
    let mut in_person = false;
    while let Some(at) = rest.find(['&', '<']) {
        let (before, from) = rest.split_at(at);
        let length = if from.starts_with("<![CDATA[") { from.find("]]>").unwrap_or(from.len()) } else { 1 };
        let (taken, after) = from.split_at(length);
        let name = after.bytes().take_while(|b| b.is_ascii_alphanumeric() || *b == b'#').count();
        let is_bare = taken == "&" && (name == 0 || !after[name..].starts_with(';'));
        for part in [before, if is_bare { "&amp;" } else { taken }] {
            let part = if in_person { &space_around_address(part) } else { part };
            text += part;
        }
        if taken == "<" {
            in_person = PERSON_TAGS.iter().any(|person| after.starts_with(person));
            // feed-rs keeps a description only if there is some content for it to describe.
            if after.starts_with("media:description") {
                text += "media:content url='about:blank'/><";
            }
        }
        rest = after;
    }
    text += rest;
    check_structure(&text)?;
    Ok(text)
}

fn check_structure(xml: &str) -> Result<(), FeedError> {
    let mut reader = quick_xml::Reader::from_str(xml);
    reader.config_mut().expand_empty_elements = true;
    let mut depth = 0;
    let mut entries = 0;
    loop {
        match reader.read_event() {
            Ok(Event::Start(_)) if depth == MAX_DEPTH => {
                return Err(FeedError::TooDeep);
            }
            Ok(Event::Start(tag)) => {
                depth += 1;
                entries += usize::from(matches!(tag.local_name().as_ref(), "item" | "entry"));
            }
            Ok(Event::End(_)) if depth <= 1 => return check_count(entries),
            Ok(Event::End(_)) => depth -= 1,
            Ok(Event::Eof) | Err(Error::Syntax(UnclosedTag | UnclosedCData)) => {
                return Err(FeedError::Truncated);
            }
            Ok(_) => {}
            Err(cause) => {
                let line = 1 + xml.bytes().take(reader.error_position() as usize).filter(|b| *b == b'\n').count();
                return Err(FeedError::InvalidXml { line, cause });
            }
        }
    }
}

/// Puts a space between an e-mail address and an adjacent non-ASCII character. feed-rs 3.0 cuts one byte off the name
/// beside an address, and panics if that splits a character.
fn space_around_address(person: &str) -> String {
    let Some((before, after)) = person.split_once('@') else { return person.to_owned() };
    let is_address = |c: char| c.is_ascii_alphanumeric() || "._%+-:".contains(c);
    let start = before.trim_end_matches(is_address);
    let end = after.trim_start_matches(is_address);
    let gap = |neighbour: Option<char>| if neighbour.is_some_and(|c| !c.is_ascii()) { " " } else { "" };
    let address = &person[start.len()..person.len() - end.len()];
    [start, gap(start.chars().next_back()), address, gap(end.chars().next()), end].concat()
}
