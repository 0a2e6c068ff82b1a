//! One entry of a feed, or one link of a page, on its way to being an item.

use jiff::Timestamp;
use serde_json::{Map, Value};
use tidings_match::item::{Item, ItemError};

use super::Article;

/// In one feed or page.
pub const MAX_ENTRIES: usize = 20_000;

/// What a feed or a page holds.
pub struct Listing {
    pub title: Option<String>,
    /// Oldest first, with distinct keys.
    pub entries: Vec<Entry>,
}

/// All its text is plain.
#[derive(Clone, Debug, Default)]
pub struct Entry {
    /// Names it within its feed, from poll to poll and from release to release.
    pub key: String,
    pub title: String,
    /// Absolute, and http(s).
    pub url: Option<String>,
    /// Whether `url` may repeat a secret from the feed's own address, and so is left out of the item.
    pub is_url_private: bool,
    /// The title is only a link's text, which may well be "Read more".
    pub(super) is_link: bool,
    pub(super) body: String,
    pub(super) published: Option<Timestamp>,
    pub(super) author: String,
    pub(super) tags: Vec<String>,
}

impl Entry {
    /// The page's main text replaces or follows a shorter body, and its title replaces an empty one or a link's text.
    pub fn set_article(&mut self, article: Article) {
        if article.text.chars().count() > self.body.chars().count() {
            // The page may be only a notice about cookies or subscribing, so words that it lacks are kept.
            let opening = self.body.split_whitespace().take(8).collect::<Vec<_>>().join(" ");
            let is_in_article = article.text.split_whitespace().collect::<Vec<_>>().join(" ").contains(&opening);
            self.body = if is_in_article { article.text } else { format!("{}\n\n{}", self.body, article.text) };
        }
        if !article.title.is_empty() && (self.is_link || self.title.is_empty()) {
            (self.title, self.is_link) = (article.title, false);
        }
    }

    /// A date after `now` becomes `now`. What the entry lacks is left out.
    pub fn into_item(self, source: &str, site: &str, now: Timestamp) -> Result<Item, ItemError> {
        let texts = [
            ("id", self.key),
            ("source", source.to_owned()),
            ("site", site.to_owned()),
            ("title", self.title),
            ("body", self.body),
            ("url", self.url.filter(|_| !self.is_url_private).unwrap_or_default()),
            ("published", self.published.map(|published| published.min(now).to_string()).unwrap_or_default()),
            ("author", self.author),
            ("format", "text".to_owned()),
        ];
        let present = texts.into_iter().filter(|(_, text)| !text.is_empty());
        let mut fields: Map<_, _> = present.map(|(name, text)| (name.to_owned(), Value::from(text))).collect();
        if !self.tags.is_empty() {
            fields.insert("tags".into(), self.tags.into());
        }
        Item::new(fields)
    }
}
