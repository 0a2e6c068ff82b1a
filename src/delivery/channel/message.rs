//! The content of a message, before any channel lays it out.

use jiff::Timestamp;
use serde::{Deserialize, Serialize};

/// One request or one mail. Stories that the channel has no room for are counted with the omitted ones.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Message {
    /// Hexadecimal, and the same on every retry.
    pub id: String,
    pub heading: String,
    /// Best first.
    pub stories: Vec<Story>,
    /// Further stories, which are only in the inbox.
    pub omitted: usize,
    /// The inbox's URL.
    pub inbox: String,
    /// A URL that takes the POST of RFC 8058.
    pub unsubscribe: Option<String>,
}

/// An item as a reader sees it. None of its text is trusted.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Story {
    pub id: String,
    pub time: Timestamp,
    /// May be empty.
    pub title: String,
    /// As the item gave it; linked only if it is http(s).
    pub url: Option<String>,
    pub source: Option<String>,
    pub snippet: String,
    /// The names of the profiles that it matched.
    pub profiles: Vec<String>,
    /// Other copies that were folded into this one.
    pub copies: usize,
    /// Whether it is part of the same running story as the one before.
    #[serde(default)]
    pub follows: bool,
    /// The URL for "More like this". A GET asks for confirmation, and an empty POST votes.
    pub more: String,
    /// Likewise for "Not this".
    pub less: String,
}
