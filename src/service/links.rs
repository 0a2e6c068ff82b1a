//! The vote and unsubscribe links in messages. They are signed, so they work without signing in.

use url::Url;

use crate::delivery::Secret;

/// One vote covers at most this many of an item's alerts, which keeps the link short.
const ALERTS_PER_VOTE: usize = 5;

#[derive(Clone)]
pub struct Links {
    /// The public origin, with no trailing slash.
    base: String,
    secret: Secret,
}

impl Links {
    pub fn new(base: &Url, secret: Secret) -> Self {
        Self { base: base.origin().ascii_serialization(), secret }
    }

    /// Returns the origin at which people reach the pages.
    pub fn base(&self) -> &str {
        &self.base
    }

    fn signed(&self, path: &str) -> String {
        format!("{}{path}/{}", self.base, self.secret.sign_link(path))
    }

    /// Whether the last segment of `path` is the signature of the rest.
    pub fn is_signed(&self, path: &str) -> bool {
        path.rsplit_once('/').is_some_and(|(path, signature)| self.secret.verify_link(path, signature))
    }

    /// Returns the "more like this" and "not this" links for the alerts of one item.
    pub fn votes(&self, alerts: impl Iterator<Item = u64>) -> [String; 2] {
        let numbers: Vec<_> = alerts.take(ALERTS_PER_VOTE).map(|number| number.to_string()).collect();
        ["more", "less"].map(|way| self.signed(&format!("/vote/{}/{way}", numbers.join("-"))))
    }

    pub fn unsubscribe(&self, destination: i64) -> String {
        self.signed(&format!("/unsubscribe/{destination}"))
    }
}
