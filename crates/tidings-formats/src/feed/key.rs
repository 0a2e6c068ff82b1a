//! Deduplication keys, which tell a new entry from one that was seen in an earlier poll.
//!
//! Keys are stored, so any change to what is hashed would deliver every feed's entries again. Dates are not hashed,
//! because many feeds stamp every entry with the time of the fetch.

use foldhash::HashSet;
use sha2::{Digest, Sha256};
use tidings_match::item::hex;
use url::Url;

use super::{Entry, link};

fn digest(parts: &[&str]) -> String {
    hex(&Sha256::digest(parts.join("\0"))[..16])
}

pub fn of_link(url: &Url) -> String {
    digest(&["", &link::canonical_form(url)])
}

/// Generates the keys for the entries of one fetch, which must be passed oldest first.
pub struct KeyGenerator {
    /// The canonical forms of the feed's own URL and its site's. A link to one of these does not identify an entry.
    homes: HashSet<String>,
    names: HashSet<String>,
    contents: HashSet<String>,
}

impl KeyGenerator {
    pub fn new(homes: impl Iterator<Item = Url>) -> Self {
        let homes = homes.map(|url| link::canonical_form(&url)).collect();
        Self { homes, names: HashSet::default(), contents: HashSet::default() }
    }

    /// Returns the entry's key, or `None` if the entry duplicates an earlier one in this fetch.
    ///
    /// The key is normally a hash of the id and the link together, because feeds reuse either one. The content is
    /// hashed too if neither identifies the entry, or if an older entry has the same id and link. The oldest such entry
    /// keeps the plain key, so that it is not delivered again when a later one appears.
    pub fn next(&mut self, id: &str, link: Option<&Url>, entry: &Entry) -> Option<String> {
        let id = link::parse(id).map_or_else(|_| id.trim().to_owned(), |url| link::canonical_form(&url));
        let link = link.map(link::canonical_form).unwrap_or_default();
        let is_nameless = [&id, &link].iter().all(|part| part.is_empty() || self.homes.contains(*part));
        let name = digest(&[&id, &link]);
        let words: String = entry.body.split_whitespace().collect();
        let content = digest(&[&name, &entry.title, &words]);
        if !self.contents.insert(content.clone()) {
            return None;
        }
        Some(if !is_nameless && self.names.insert(name.clone()) { name } else { content })
    }
}
