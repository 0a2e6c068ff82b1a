//! An item as the pages list it, with the words that matched picked out.

use tidings_match::text::token::tokenize;
use url::Url;

use super::{Frame, query};
use crate::alert::{Alert, Reason};
use crate::search::query::Hit;
use crate::service::writer::UncertainItem;
use crate::store::InboxEntry;

/// Stretches of text, and whether each is highlighted.
type Spans = Vec<(String, bool)>;

#[derive(Default)]
pub struct Card {
    /// Its alert's, if it was delivered.
    pub number: Option<u64>,
    pub profile: String,
    /// The profile's name, where several are listed together.
    pub label: Option<String>,
    pub item: String,
    pub source: String,
    pub link: String,
    pub title: Spans,
    pub snippet: Spans,
    pub when: String,
    /// In per cent, if a model gave it.
    pub score: Option<u32>,
    pub is_near_miss: bool,
    pub reasons: String,
    pub read: bool,
    pub relevant: Option<bool>,
    pub copy_count: u64,
    pub copies: Vec<Card>,
    /// Its running story, how many alerts that has had, and whether it stands under another of them.
    pub story: u64,
    pub story_alerts: u64,
    pub follows: bool,
    /// For a search result: the same search with this one wanted, and with it not.
    pub refine: Option<[String; 2]>,
}

/// Only an http(s) address is ever linked.
pub fn web_link(url: Option<&str>) -> Option<String> {
    Url::parse(url?).ok().filter(|url| matches!(url.scheme(), "http" | "https")).map(String::from)
}

/// The item's own link, or else the page that shows it as it is stored.
pub fn link(url: Option<&str>, item: &str, source: &str) -> String {
    web_link(url).unwrap_or_else(|| query("/item", &[("item", item), ("source", source)]))
}

/// Picks out each run of whole words that is one of the reasons' texts.
fn highlighted(text: &str, why: &[Reason]) -> Spans {
    let words = |text: &str| tokenize(text).iter().map(|token| token.folded(text)).collect::<Vec<_>>();
    let in_text = why.iter().filter(|reason| reason.start.is_some());
    let wanted: Vec<_> = in_text.map(|reason| words(&reason.text)).filter(|run| !run.is_empty()).collect();
    let (tokens, words) = (tokenize(text), words(text));
    let (mut spans, mut done, mut at) = (Vec::new(), 0, 0);
    while at < tokens.len() {
        let length = wanted.iter().filter(|run| words[at..].starts_with(run)).map(Vec::len).max();
        if let Some(length) = length {
            let (start, end) = (tokens[at].start as usize, tokens[at + length - 1].end as usize);
            spans.extend([(text[done..start].to_owned(), false), (text[start..end].to_owned(), true)]);
            done = end;
        }
        at += length.unwrap_or(1);
    }
    spans.push((text[done..].to_owned(), false));
    spans.retain(|(text, _)| !text.is_empty());
    spans
}

/// Moves each card up under the first of its profile's on the same running story.
pub fn by_story(mut cards: Vec<Card>) -> Vec<Card> {
    let stories: Vec<_> = cards.iter().map(|card| (card.story, card.profile.clone())).collect();
    cards.sort_by_cached_key(|card| stories.iter().position(|it| it.0 == card.story && it.1 == card.profile));
    for at in 1..cards.len() {
        cards[at].follows = (cards[at].story, &cards[at].profile) == (cards[at - 1].story, &cards[at - 1].profile);
    }
    cards
}

fn percent(probability: f32) -> u32 {
    (100.0 * probability).round() as u32
}

impl Card {
    fn new(
        item: String,
        source: Option<String>,
        url: Option<&str>,
        [title, snippet]: [&str; 2],
        why: &[Reason],
    ) -> Self {
        let source = source.unwrap_or_default();
        let [title, snippet] = match () {
            () if !title.is_empty() => [title, snippet],
            () if !snippet.is_empty() => [snippet, ""],
            () => [&item, ""],
        };
        let (title, snippet) = (highlighted(title, why), highlighted(snippet, why));
        Self { link: link(url, &item, &source), item, source, title, snippet, ..Self::default() }
    }

    pub fn of_alert(alert: Alert) -> Self {
        let is_learned = alert.why.iter().any(|reason| reason.weight.is_some());
        let (reasons, texts) = (alert.reason_summary(), [alert.title.as_str(), &alert.snippet]);
        let card = Self::new(alert.item, alert.source, alert.url.as_deref(), texts, &alert.why);
        Self {
            profile: alert.profile,
            score: is_learned.then(|| percent(alert.score)),
            is_near_miss: !is_learned && alert.score < 1.0,
            reasons,
            ..card
        }
    }

    pub fn of_entry(entry: InboxEntry, frame: &Frame) -> Self {
        let InboxEntry { number, raised, read, relevant, alert, copy_count, copies, story, story_alerts } = entry;
        let (when, copies) = (frame.when(&raised), copies.into_iter().map(Self::of_alert).collect());
        Self {
            number: Some(number),
            when,
            read,
            relevant,
            copy_count,
            copies,
            story,
            story_alerts,
            ..Self::of_alert(alert)
        }
    }

    pub fn of_hit(hit: Hit, frame: &Frame) -> Self {
        let card = Self::new(hit.item, hit.source, hit.url.as_deref(), [&hit.title, &hit.snippet], &hit.why);
        Self { when: frame.when(&hit.date), ..card }
    }

    pub fn of_doubt(doubt: UncertainItem, profile: &str) -> Self {
        let card = Self::new(doubt.item, doubt.source, None, [&doubt.title, &doubt.snippet], &[]);
        Self { profile: profile.into(), score: Some(percent(doubt.score)), ..card }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn whole_words_and_phrases_are_picked_out_in_any_case() {
        let why = ["crude  oil", "OPEC", "利率"].map(|text| Reason {
            text: text.into(),
            start: Some(0),
            ..Reason::default()
        });
        let spans = highlighted("Opec: Crude oil, not palm oil or opecs; 贷款利率", &why);
        let shown: String =
            spans.iter().map(|(text, is_hit)| if *is_hit { format!("[{text}]") } else { text.clone() }).collect();
        assert_eq!(shown, "[Opec]: [Crude oil], not palm oil or opecs; 贷款[利率]");
    }
}
