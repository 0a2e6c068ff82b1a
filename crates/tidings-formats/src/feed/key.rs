//! Telling an entry seen before from a new one.
//!
//! KeyGenerator are stored, so a change to what is hashed would deliver every feed afresh. Dates have no part in them:
//! many feeds stamp every entry with the time of the fetch.

use foldhash::HashSet;
use sha2::{Digest, Sha256};
use tidings_match::item::hex;
use url::Url;

use super::{Entry, link};

fn digest(parts: &[&str]) -> String {
    hex(&Sha256::digest(parts.join("\0"))[..16])
}

pub fn of_link(url: &Url) -> String {
    digest(&["", &link::identity(url)])
}

/// Hands out the keys of one fetch, to entries taken oldest first.
pub struct KeyGenerator {
    /// The identities of the addresses that the feed gives for itself and its site.
    homes: HashSet<String>,
    names: HashSet<String>,
    contents: HashSet<String>,
}

impl KeyGenerator {
    pub fn new(homes: impl Iterator<Item = Url>) -> Self {
        let homes = homes.map(|url| link::identity(&url)).collect();
        Self { homes, names: HashSet::default(), contents: HashSet::default() }
    }

    /// An entry is named by its id and link together, since feeds reuse either. One that neither names is known
    /// by its content, as is one whose name an older entry has. The oldest keeps the bare name, so that it is not
    /// repeated when a namesake arrives. `None` for a copy of an earlier entry.
    pub fn next(&mut self, id: &str, link: Option<&Url>, entry: &Entry) -> Option<String> {
        let id = link::parse(id).map_or_else(|_| id.trim().to_owned(), |url| link::identity(&url));
        let link = link.map(link::identity).unwrap_or_default();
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
