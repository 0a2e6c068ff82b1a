//! The content of a message, before any channel lays it out.

use jiff::Timestamp;
use serde::{Deserialize, Serialize};

/// The content of one request or one mail. Stories that do not fit the channel are counted as omitted.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Message {
    /// A hexadecimal id, which is the same on every retry.
    pub id: String,
    pub heading: String,
    /// The stories, best first.
    pub stories: Vec<Story>,
    /// The number of further stories, which appear only in the inbox.
    pub omitted: usize,
    /// The inbox's URL.
    pub inbox: String,
    /// The URL for one-click unsubscribing (RFC 8058).
    pub unsubscribe: Option<String>,
}

/// An item as a message shows it. All of its text is untrusted.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Story {
    pub id: String,
    pub time: Timestamp,
    /// The item's title, which may be empty.
    pub title: String,
    /// The item's URL, unchecked. It is linked only if it is http or https.
    pub url: Option<String>,
    pub source: Option<String>,
    pub snippet: String,
    /// The names of the profiles that the item matched.
    pub profiles: Vec<String>,
    /// The number of near-duplicate items that this story also stands for.
    pub copies: usize,
    /// Whether this story belongs to the same thread as the previous one in the message.
    #[serde(default)]
    pub follows: bool,
    /// The URL for "More like this". A GET asks for confirmation, and an empty POST votes.
    pub more: String,
    /// The URL for "Not this", which works in the same way.
    pub less: String,
}
