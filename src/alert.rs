//! What goes out when an item matches a profile.

use std::ops::Range;

use serde::{Deserialize, Serialize};
use sha2::{Digest, Sha256};
use tidings_match::item::{Document, Field, Item, ItemError, Role, hex};
use tidings_match::rule::Found;
use tidings_match::text::{Passage, shorten};
use utoipa::ToSchema;

/// Sizes in characters, which keep any alert far below a NATS message's limit.
const MAX_TITLE: usize = 500;
const MAX_SNIPPET: usize = 240;
const MAX_REASON: usize = 200;
const MAX_URL: usize = 8192;
const MAX_REASONS: usize = 20;

#[derive(Clone, Debug, Serialize, Deserialize, ToSchema)]
pub struct Alert {
    pub id: String,
    pub item: String,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub source: Option<String>,
    pub profile: String,
    pub score: f32,
    pub title: String,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub url: Option<String>,
    pub snippet: String,
    pub why: Vec<Reason>,
    /// The id of this profile's earlier alert for another copy of the same story.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub duplicate_of: Option<String>,
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, ToSchema)]
pub struct Reason {
    pub text: String,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub field: Option<String>,
    /// Offsets in the field as it was sent, markup included, in Unicode code points.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub start: Option<usize>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub end: Option<usize>,
    /// How much a learned term added to the score.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub weight: Option<f32>,
}

/// The same for every retry, replay and replica.
fn id(source: &str, item: &str, profile: &str) -> String {
    let mut hash = Sha256::new();
    for part in [source, item, profile] {
        hash.update((part.len() as u64).to_le_bytes());
        hash.update(part);
    }
    hex(&hash.finalize()[..16])
}

/// To three places, which is all that a probability or a weight is good for.
pub fn rounded(number: f32) -> f32 {
    (number * 1000.0).round() / 1000.0
}

impl Alert {
    /// `evidence` is what the rule found, and then the terms that weighed most, with their weights.
    pub fn new(document: &Document, profile: &str, rule: &str, score: f32, evidence: &[(Found, Option<f32>)]) -> Self {
        let item = &document.item;
        let is_something = |(found, _): &&(Found, _)| !matches!(found, Found::Nothing(_));
        let shown = evidence.iter().filter(is_something).take(MAX_REASONS).collect::<Vec<_>>();
        let shown = if shown.is_empty() { evidence.iter().take(MAX_REASONS).collect() } else { shown };
        let mut why: Vec<Reason> = Vec::new();
        for (found, weight) in shown {
            let reason = Reason { weight: weight.map(rounded), ..Reason::new(found, document, rule) };
            if !why.contains(&reason) {
                why.push(reason);
            }
        }
        let in_body = evidence.iter().find_map(|(found, _)| match found {
            Found::Text(Field::Role(Role::Body), _, bytes) => Some(bytes.clone()),
            _ => None,
        });
        Self {
            id: id(&item.source().unwrap_or_default(), item.id(), profile),
            item: item.id().to_owned(),
            source: item.source().map(String::from),
            profile: profile.to_owned(),
            score,
            title: title(document),
            url: item.url().filter(|url| url.len() <= MAX_URL).map(str::to_owned),
            snippet: snippet(&document.text[1], in_body.unwrap_or_default()),
            why,
            duplicate_of: None,
        }
    }

    /// Makes it the alert of the same source's item with this id.
    pub fn rename(&mut self, item: String) {
        (self.id, self.item) = (id(self.source.as_deref().unwrap_or_default(), &item, &self.profile), item);
    }

    /// As much of its item as it holds, to stand for one that a node never had.
    pub fn stand_in(&self) -> Result<Item, ItemError> {
        let body = if self.snippet.is_empty() && self.title.is_empty() { &self.item } else { &self.snippet };
        let mut fields = serde_json::json!({"id": self.item, "title": self.title, "body": body, "format": "text"});
        for (name, value) in [("source", &self.source), ("url", &self.url)] {
            value.iter().for_each(|value| fields[name] = value.as_str().into());
        }
        Item::try_from(fields)
    }

    /// The first few words that raised it, each once.
    pub fn reasons(&self) -> String {
        let mut words: Vec<String> = Vec::new();
        for word in self.why.iter().map(|reason| one_line(&reason.text, 40)) {
            words.extend(words.iter().all(|other| other.to_lowercase() != word.to_lowercase()).then_some(word));
        }
        words[..words.len().min(4)].join(", ")
    }
}

impl Reason {
    fn new(found: &Found, document: &Document, rule: &str) -> Self {
        let name = |field: &Field| match field {
            Field::Role(role) => Some(shorten(document.item.key(*role), MAX_REASON)),
            Field::Path(path) => Some(shorten(path, MAX_REASON)),
        };
        match found {
            Found::Text(field, passage, bytes) => {
                // In a field of several values, offsets would not say which.
                let place = (document.passages(Some(field)).len() == 1).then(|| passage.origin(bytes.clone()));
                let (start, end) = place.map(|place| (place.start, place.end)).unzip();
                Self {
                    text: shorten(&passage.text[bytes.clone()], MAX_REASON),
                    field: name(field),
                    start,
                    end,
                    weight: None,
                }
            }
            Found::Value(field, value) => {
                Self { text: shorten(value, MAX_REASON), field: field.as_ref().and_then(name), ..Self::default() }
            }
            Found::Nothing(span) => Self { text: shorten(&rule[span.clone()], MAX_REASON), ..Self::default() },
        }
    }
}

fn one_line(text: &str, limit: usize) -> String {
    let mut line = String::with_capacity(limit);
    for word in text[..text.floor_char_boundary(8 * limit)].split_whitespace() {
        if line.len() > 4 * limit || line.len() > limit && line.is_ascii() {
            break;
        }
        line.extend([if line.is_empty() { "" } else { " " }, word]);
    }
    shorten(&line, limit)
}

pub fn title(document: &Document) -> String {
    one_line(&document.text[0].text, MAX_TITLE)
}

/// The body from a little before `around`.
pub fn snippet(body: &Passage, around: Range<usize>) -> String {
    let lead = body.tokens.partition_point(|token| (token.start as usize) + MAX_SNIPPET / 3 < around.start);
    match body.tokens.get(lead).filter(|_| around.end > MAX_SNIPPET - 20) {
        Some(token) if lead > 0 => format!("…{}", one_line(&body.text[token.start as usize..], MAX_SNIPPET - 1)),
        _ => one_line(&body.text, MAX_SNIPPET),
    }
}

#[cfg(test)]
mod tests {
    use tidings_match::rule::{Lists, parse};

    use super::*;

    #[test]
    fn highlights_are_offsets_into_the_text_as_it_was_sent() {
        let body = "<p>Zürich: <b>caf&eacute;s</b> and AT&amp;T</p>";
        let (text, document) = (
            "cafe AT&T NOT tea",
            Document::new(Item::try_from(serde_json::json!({"text": body})).unwrap(), Default::default()),
        );
        let evidence: Vec<_> = parse(text, "en".parse().unwrap(), &Lists::default())
            .unwrap()
            .evidence(&document, 3)
            .into_iter()
            .map(|found| (found, None))
            .collect();
        let why = Alert::new(&document, "p", text, 1.0, &evidence).why;
        let marked =
            |reason: &Reason| body.chars().take(reason.end.unwrap()).skip(reason.start.unwrap()).collect::<String>();
        assert_eq!(why.iter().map(marked).collect::<Vec<_>>(), ["caf&eacute;s", "AT&amp;T"]);
        assert_eq!((why[0].text.as_str(), why[0].field.as_deref()), ("cafés", Some("text")));
    }
}
