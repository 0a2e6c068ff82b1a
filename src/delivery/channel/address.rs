//! The address at which a person receives messages.

use std::str::FromStr;
use std::sync::Arc;
use std::time::Duration;

use super::{CHANNELS, Recipient};

/// An address on one of the [`CHANNELS`]. It may hold a token, so it implements neither `Debug` nor `Display`.
#[derive(Clone)]
pub struct Address {
    channel: &'static str,
    pub(super) recipient: Arc<dyn Recipient>,
}

/// Says how to write an address. It never repeats the given address, which may hold a token.
#[derive(Debug, thiserror::Error)]
pub enum AddressError {
    #[error("write one mail address, as mailto:ann@example.org")]
    Mailbox,
    #[error("write an address on {channel} as {form}")]
    Malformed { channel: &'static str, form: &'static str },
    #[error("this address names no channel; write it as one of {}", address_forms())]
    UnknownChannel,
}

fn address_forms() -> String {
    CHANNELS.iter().map(|channel| channel.address_form()).collect::<Vec<_>>().join(", ")
}

/// An address as it was written, split at its first colon.
pub struct AddressText<'a> {
    /// The whole address, trimmed.
    pub whole: &'a str,
    /// The part before the colon, in lower case. It is empty if there is no colon.
    pub scheme: String,
    /// The part after the colon, or the whole address if there is no colon.
    pub rest: &'a str,
}

impl<'a> AddressText<'a> {
    pub fn new(text: &'a str) -> Self {
        let whole = text.trim();
        let (scheme, rest) = whole.split_once(':').unwrap_or(("", whole));
        Self { whole, scheme: scheme.to_ascii_lowercase(), rest }
    }
}

impl FromStr for Address {
    type Err = AddressError;

    fn from_str(text: &str) -> Result<Self, AddressError> {
        let text = AddressText::new(text);
        let channel = *CHANNELS.iter().find(|channel| channel.claims(&text)).ok_or(AddressError::UnknownChannel)?;
        Ok(Self { channel: channel.name(), recipient: channel.parse(&text)? })
    }
}

impl Address {
    /// Returns the channel's name.
    pub fn channel(&self) -> &'static str {
        self.channel
    }

    /// Returns a description with no secret in it: the mailbox, or the service and its host.
    pub fn redacted(&self) -> String {
        self.recipient.redacted()
    }

    /// Returns the URL that is contacted, including its secrets, or `None` for mail.
    pub fn endpoint(&self) -> Option<&str> {
        self.recipient.endpoint()
    }

    /// Returns the minimum time that the service requires between two messages to this address.
    pub fn min_interval(&self) -> Duration {
        self.recipient.min_interval()
    }
}
