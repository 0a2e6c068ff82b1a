//! The addresses that messages carry, which work with no sign-in because they are signed.

use url::Url;

use crate::delivery::Secret;

/// A vote is for at most this many of the profiles that an item matched, which keeps its link short.
const ALERTS_PER_VOTE: usize = 5;

#[derive(Clone)]
pub struct Links {
    /// With no last slash.
    base: String,
    secret: Secret,
}

impl Links {
    pub fn new(base: &Url, secret: Secret) -> Self {
        Self { base: base.origin().ascii_serialization(), secret }
    }

    /// Where people reach the pages.
    pub fn base(&self) -> &str {
        &self.base
    }

    fn signed(&self, path: &str) -> String {
        format!("{}{path}/{}", self.base, self.secret.seal(path))
    }

    /// Whether the last segment of `path` is the signature of the rest.
    pub fn is_signed(&self, path: &str) -> bool {
        path.rsplit_once('/').is_some_and(|(path, seal)| self.secret.is_seal(path, seal))
    }

    /// "More like this" and "not this", for these alerts of one item.
    pub fn votes(&self, alerts: impl Iterator<Item = u64>) -> [String; 2] {
        let numbers: Vec<_> = alerts.take(ALERTS_PER_VOTE).map(|number| number.to_string()).collect();
        ["more", "less"].map(|way| self.signed(&format!("/vote/{}/{way}", numbers.join("-"))))
    }

    pub fn unsubscribe(&self, destination: i64) -> String {
        self.signed(&format!("/unsubscribe/{destination}"))
    }
}
