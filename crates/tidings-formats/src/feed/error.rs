//! The errors of parsing feeds, pages, OPML files and web addresses.

use tidings_match::text::shorten;

use super::entry::MAX_ENTRIES;
use super::link::MAX_URL_BYTES;
use super::repair::MAX_DEPTH;

/// Why a feed or an article could not be parsed.
#[derive(Debug, thiserror::Error)]
pub enum FeedError {
    #[error("the answer is empty")]
    Empty,
    #[error("the answer is not an RSS, Atom or JSON feed")]
    NotAFeed,
    #[error("the feed is not valid JSON: {0}")]
    InvalidJson(serde_json::Error),
    #[error("this JSON is no feed: it has no `items`")]
    NoItems,
    #[error("the feed has more than {MAX_ENTRIES} entries")]
    TooManyEntries,
    #[error("the feed's elements are nested more than {MAX_DEPTH} deep")]
    TooDeep,
    #[error("the feed is cut short: its XML ends before its closing tag")]
    Truncated,
    #[error("the feed is malformed at line {line}: {}", shorten(&cause.to_string(), 200))]
    InvalidXml { line: usize, cause: quick_xml::Error },
    #[error("the feed is malformed: {}", shorten(&.0.to_string(), 200))]
    Malformed(feed_rs::parser::ParseFeedError),
    /// The feed's own address cannot serve as a base for relative links.
    #[error(transparent)]
    InvalidBase(url::ParseError),
    #[error("the page has no text; it may need JavaScript")]
    PageWithoutText,
}

/// Why a file could not be read as OPML.
#[derive(Debug, PartialEq, thiserror::Error)]
pub enum OpmlError {
    #[error("this is not OPML: it has no <opml> element; export the list from your feed reader")]
    NotOpml,
    #[error("the OPML is cut short: it has no closing </opml>; export it again")]
    Truncated,
}

/// Why text is not a usable web address. The message never repeats the address, which may hold a secret.
#[derive(Debug, PartialEq, thiserror::Error)]
pub enum UrlError {
    #[error("this is not a web address: {0}")]
    Invalid(url::ParseError),
    #[error("an address must be http or https, and at most {MAX_URL_BYTES} bytes")]
    Unsupported,
}
