//! Renders stories as an Atom 1.0 feed (RFC 4287).

use askama::Template;
use jiff::Timestamp;
use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, utf8_percent_encode};
use url::Url;

use super::Story;
use super::layout::{Card, LESS_LABEL, MORE_LABEL};
use super::sanitize::{safe_url, single_line};

const MAX_LINE_CHARS: usize = 2000;
const RESERVED: &AsciiSet = &NON_ALPHANUMERIC.remove(b'-').remove(b'_').remove(b'.');

#[derive(Template)]
#[template(path = "atom.xml")]
struct Feed {
    title: String,
    id: String,
    url: Option<String>,
    updated: Timestamp,
    entries: Vec<Entry>,
}

struct Entry {
    id: String,
    updated: Timestamp,
    card: Card,
}

/// Returns the feed's XML, which is valid for any text. A `feed_id` that is not a URI is converted to a URN.
pub fn atom(title: &str, feed_id: &str, self_url: &str, updated: Timestamp, stories: &[Story]) -> String {
    let urn = |kind, id| format!("urn:tidings:{kind}:{}", utf8_percent_encode(id, RESERVED));
    // RFC 3339 has no negative years, and many feed readers cannot handle dates before 1970.
    let date = |time: Timestamp| time.max(Timestamp::UNIX_EPOCH);
    let is_uri = Url::parse(feed_id).is_ok() && feed_id.chars().all(|c| c.is_ascii_graphic());
    let entries = stories.iter().map(|story| Entry {
        id: urn("story", &story.id),
        updated: date(story.time),
        card: Card::new(story, MAX_LINE_CHARS),
    });
    let feed = Feed {
        title: single_line(title, MAX_LINE_CHARS),
        id: if is_uri { feed_id.into() } else { urn("feed", feed_id) },
        url: safe_url(self_url),
        updated: date(updated),
        entries: entries.collect(),
    };
    feed.to_string()
}
