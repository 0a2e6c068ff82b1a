//! Parses RSS, Atom and JSON Feed into entries.

use std::time::SystemTime;

use feed_rs::model::{self, FeedType, Text};
use feed_rs::parser::Builder;
use foldhash::HashSet;
use html5gum::Token;
use jiff::Timestamp;
use tidings_match::text::date;
use url::Url;

use super::entry::Listing;
use super::key::KeyGenerator;
use super::{Entry, FeedError, link, markup, repair};

/// The maximum number of authors of an entry, and also of its tags.
const MAX_NAMES: usize = 32;

fn is_json(text: &str) -> bool {
    text.trim_start().starts_with('{')
}

/// Whether `text` starts like a feed. The content decides, because servers often send the wrong content type.
pub fn is_feed(text: &str) -> bool {
    let is_root =
        |name: &[u8]| matches!(name.rsplit(|b| *b == b':').next(), Some(b"rss" | b"feed" | b"entry" | b"rdf"));
    let first_tag = |token| if let Token::StartTag(tag) = token { Some(is_root(&tag.name)) } else { None };
    is_json(text) || markup::tokens(text).find_map(first_tag).unwrap_or(false)
}

/// Parses a feed. `address` is the URL that it was fetched from, against which relative links are resolved.
pub fn read(text: &str, address: &Url) -> Result<Listing, FeedError> {
    let feed = parse(text, address)?;
    let converter = EntryConverter { address, format: &feed.feed_type };
    let mut entries: Vec<_> = feed.entries.iter().rev().map(|raw| (raw, converter.entry(raw))).collect();
    entries.retain(|(_, entry)| !entry.title.is_empty() || !entry.body.is_empty() || entry.url.is_some());
    // If any date is missing, rely on the convention that a feed lists its newest entry first.
    if entries.iter().all(|(_, entry)| entry.published.is_some()) {
        entries.sort_by_key(|(_, entry)| entry.published);
    }
    mark_private_links(&mut entries, text, address)?;
    let homes = feed.links.iter().map(|link| link.href.as_str()).chain(["/"]);
    let mut keys = KeyGenerator::new(homes.filter_map(|home| link::resolve(address, home)));
    let keyed = entries.into_iter().filter_map(|(raw, entry)| {
        // An enclosure's URL often changes, so it is part of the key only for an entry that has no id.
        let link = converter.alternate(raw).or_else(|| converter.recording(raw).filter(|_| raw.id.is_empty()));
        Some(Entry { key: keys.next(&raw.id, link.as_ref(), &entry)?, ..entry })
    });
    Ok(Listing { title: feed.title.as_ref().and_then(|title| converter.title(title)), entries: keyed.collect() })
}

/// Sets [`Entry::is_url_private`] on each entry whose link may reveal a secret.
///
/// A relative link inherits the folders of the feed's URL, and one of those may be an access token. The folders count
/// as public only if they have plain names and the feed's home page is in them, or if the feed spells out the whole
/// link.
fn mark_private_links(entries: &mut [(&model::Entry, Entry)], text: &str, address: &Url) -> Result<(), FeedError> {
    let url_of = |entry: &Entry| Url::parse(entry.url.as_deref()?).ok();
    if entries.iter().filter_map(|(_, entry)| url_of(entry)).all(|url| link::shared_folders(&url, address).is_empty()) {
        return Ok(());
    }
    // When the feed is parsed against the site's root, its links hold only the folders that it spells out.
    let root = address.join("/").map_err(FeedError::InvalidBase)?;
    let feed = parse(text, &root)?;
    let converter = EntryConverter { address: &root, format: &feed.feed_type };
    let written: HashSet<_> = feed.entries.iter().filter_map(|raw| converter.url(raw)).collect();
    let homes = feed.links.iter().filter(|link| link.rel.as_ref().is_none_or(|rel| rel == "alternate"));
    let homes = homes.filter_map(|home| link::resolve(&root, &home.href)).filter(|home| home != address);
    let public = homes.map(|home| link::shared_folders(&home, address).len()).max().unwrap_or(0);
    for (_, entry) in entries {
        entry.is_url_private = url_of(entry).is_some_and(|url| {
            let folders = link::shared_folders(&url, address);
            let is_plain = folders.iter().all(|folder| link::is_plain_name(folder));
            !(folders.len() <= public && is_plain || written.contains(&url))
        });
    }
    Ok(())
}

fn parse(text: &str, address: &Url) -> Result<model::Feed, FeedError> {
    if !is_feed(text) {
        return Err(if text.trim().is_empty() { FeedError::Empty } else { FeedError::NotAFeed });
    }
    let repaired = if is_json(text) { repair::json(text)? } else { repair::xml(text)? };
    let parser = Builder::new()
        .base_uri(Some(address))
        .id_generator(|_, _, _| String::new())
        .timestamp_parser(|text| Some(SystemTime::try_from(timestamp(text)?).ok()?.into()))
        .build();
    parser.parse(repaired.as_bytes()).map_err(FeedError::Malformed)
}

/// Parses a date, ignoring a weekday in any language. Dates up to the Unix epoch are dropped, because generators write
/// 1970 or the year 1 when they have no date.
fn timestamp(text: &str) -> Option<Timestamp> {
    date::parse(text).or_else(|| date::parse(text.split_once(',')?.1)).filter(|time| time.as_second() > 0)
}

/// Converts the entries of `feed_rs` to plain-text entries.
struct EntryConverter<'a> {
    address: &'a Url,
    format: &'a FeedType,
}

impl EntryConverter<'_> {
    fn entry(&self, raw: &model::Entry) -> Entry {
        let media_titles = raw.media.iter().filter_map(|media| media.title.as_ref());
        let authors = raw.authors.iter().filter_map(|person| person.name.as_ref().or(person.email.as_ref()));
        let tags = raw.categories.iter().map(|category| category.label.as_ref().unwrap_or(&category.term));
        Entry {
            title: raw.title.iter().chain(media_titles).find_map(|title| self.title(title)).unwrap_or_default(),
            url: self.url(raw).map(String::from),
            body: self.body(raw).unwrap_or_default(),
            published: raw.published.or(raw.updated).and_then(|time| SystemTime::from(time).try_into().ok()),
            author: names(authors.map(|name| unbracketed(name))).join(", "),
            tags: names(tags.map(String::as_str)),
            ..Entry::default()
        }
    }

    fn url(&self, raw: &model::Entry) -> Option<Url> {
        let permalink = || link::parse(&raw.id).ok().and_then(|url| self.resolve(url.as_str()));
        self.alternate(raw).or_else(permalink).or_else(|| self.recording(raw))
    }

    fn plain(&self, text: &str, media_type: &str) -> String {
        match media_type {
            _ if media_type.contains("html") || media_type.contains("xml") => markup::visible(text),
            "text/plain" => match self.format {
                FeedType::Atom => text.to_owned(),
                // WordPress leaves entities in JSON Feed's plain text.
                FeedType::JSON => markup::unescape(text),
                // RSS does not say which text is HTML.
                _ => markup::visible_if_html(text),
            },
            _ if media_type.starts_with("text/") => text.to_owned(),
            // Atom encodes content of any other type in Base64.
            _ => String::new(),
        }
    }

    fn title(&self, title: &Text) -> Option<String> {
        Some(markup::line(&self.plain(&title.content, title.content_type.as_str()))).filter(|title| !title.is_empty())
    }

    /// Returns the content, or else the summary, or else a media description: the first that has any text.
    fn body(&self, raw: &model::Entry) -> Option<String> {
        let content = raw.content.iter().filter_map(|content| Some((content.body.as_ref()?, &content.content_type)));
        let others = raw.summary.iter().chain(raw.media.iter().filter_map(|media| media.description.as_ref()));
        content
            .chain(others.map(|text| (&text.content, &text.content_type)))
            .map(|(text, media_type)| markup::paragraphs(&self.plain(text, media_type.as_str())))
            .find(|body| !body.is_empty())
    }

    /// Resolves a link, but drops one that leads to the feed's own path, which may hold a secret. A link that is blank,
    /// or only a query or a fragment, does so. The exception is a site that serves every page from its root and tells
    /// them apart by the query.
    fn resolve(&self, reference: &str) -> Option<Url> {
        link::resolve(self.address, reference).filter(|url| {
            let is_at_feed = url.origin() == self.address.origin() && url.path() == self.address.path();
            !is_at_feed || matches!(url.path(), "/" | "/index.php") && url.query() != self.address.query()
        })
    }

    /// Returns the link to the entry itself, preferring a web page to other media types.
    fn alternate(&self, raw: &model::Entry) -> Option<Url> {
        let is_page = |link: &model::Link| link.media_type.as_ref().is_none_or(|kind| kind.contains("html"));
        let links = raw.links.iter().filter(|link| link.target.is_none());
        links
            .filter(|link| link.rel.as_ref().map_or(is_page(link), |rel| rel == "alternate"))
            .filter_map(|link| Some((is_page(link), self.resolve(&link.href)?)))
            .min_by_key(|(is_page, _)| !is_page)
            .map(|(_, url)| url)
    }

    /// Returns the URL of an audio or video enclosure, which is often a podcast episode's only link.
    fn recording(&self, raw: &model::Entry) -> Option<Url> {
        let is_recording = |kind: &str| kind.starts_with("audio/") || kind.starts_with("video/");
        let enclosed = raw.media.iter().flat_map(|media| &media.content);
        let enclosed =
            enclosed.filter_map(|file| Some((file.url.as_ref()?.as_str(), file.content_type.as_ref()?.as_str())));
        let linked = raw.links.iter().filter_map(|link| Some((link.href.as_str(), link.media_type.as_deref()?)));
        enclosed.chain(linked).filter(|(_, kind)| is_recording(kind)).find_map(|(url, _)| self.resolve(url))
    }
}

/// Removes the parentheses that remain around a name from RSS's `address (name)`.
fn unbracketed(name: &str) -> &str {
    name.strip_prefix('(').and_then(|name| name.strip_suffix(')')).unwrap_or(name)
}

fn names<'a>(raw: impl Iterator<Item = &'a str>) -> Vec<String> {
    let mut names = Vec::new();
    for name in raw.take(MAX_NAMES).map(|name| markup::line(&markup::visible_if_html(name))) {
        if !name.is_empty() && !names.contains(&name) {
            names.push(name);
        }
    }
    names
}
