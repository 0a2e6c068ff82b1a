//! Sends messages to people: by e-mail, through chat and push services, and as an Atom feed.
//!
//! # Adding a channel
//!
//! Write a file in this folder that defines `pub const CHANNEL`, and add its name to `register_channels!` below.
//! For a service that takes a message as one POST of JSON, `CHANNEL` is a [`service::Service`]; `slack.rs` is the
//! shortest example. Any other transport implements [`Channel`] and [`Recipient`] itself, as `mail.rs` does.
//! The tests in `tests/contract.rs` then run on the new channel. Also give it a mock in `tests/services.rs`, which
//! checks each service's markup and size limits, and a row in `docs/messages.md`. A service that accepts Slack's
//! incoming webhooks, such as Mattermost, needs no channel of its own.
//!
//! `layout` fits a message into a channel's size limits, and `sanitize` makes untrusted text safe to show.

mod address;
mod atom;
mod layout;
mod message;
mod sanitize;
mod service;
#[cfg(test)]
mod tests;

use std::sync::Arc;
use std::time::Duration;

use anyhow::Result;
use futures_util::future::BoxFuture;

pub use address::{Address, AddressError};
pub use atom::atom;
pub use mail::MailSettings;
pub use message::{Message, Story};

use crate::delivery::{Clients, DeliveryError};
use crate::net::AddressGuard;
use address::AddressText;
use mail::{MailProbeError, Mailer};

/// Declares each channel's module, and lists its `CHANNEL`.
///
/// `cargo fmt` does not follow modules that a macro declares, so run `rustfmt` on the channels' files directly.
macro_rules! register_channels {
    ($($module:ident,)+) => {
        $(mod $module;)+

        /// Every channel, in the order in which they are offered an address and listed to users.
        pub const CHANNELS: &[&dyn Channel] = &[$(&$module::CHANNEL,)+];
    };
}

register_channels! {
    mail,
    slack,
    discord,
    telegram,
    ntfy,
}

/// A way to reach a person, such as e-mail or one chat service.
pub trait Channel: Sync {
    /// Returns the channel's unique name, in lower case. The API shows it and stored addresses may start with it, so
    /// it must never change.
    fn name(&self) -> &'static str;

    /// Returns the form of an address, as error messages show it.
    fn address_form(&self) -> &'static str;

    /// Returns how the pages name this channel and ask for an address on it.
    fn presentation(&self) -> &Presentation;

    /// Whether the channel works only if the operator has configured a mail server.
    fn needs_mail_server(&self) -> bool {
        false
    }

    /// Whether the address is meant for this channel, even if it is malformed. No two channels may claim one address.
    fn claims(&self, address: &AddressText) -> bool;

    /// Parses an address that this channel claims. It contacts nothing.
    fn parse(&'static self, address: &AddressText) -> Result<Arc<dyn Recipient>, AddressError>;

    /// Returns a valid address for the contract tests. It has `SECRET` in each secret part, and `HOST` for the host
    /// of any server that the address names.
    #[cfg(test)]
    fn test_address(&self) -> &'static str;
}

/// A channel's entry in the form that adds a destination.
pub struct Presentation {
    /// The channel's name as people write it.
    pub label: &'static str,
    /// What the form puts before the address that the user types. It ends in `:` or `+`.
    pub prefix: &'static str,
    /// An example address, without the prefix.
    pub example: &'static str,
    /// A sentence or two that the form shows under the address.
    pub help: &'static str,
}

/// Lists one text for every channel, as "a, b or c".
pub fn list_channels(text: impl Fn(&dyn Channel) -> String) -> String {
    let texts: Vec<_> = CHANNELS.iter().map(|channel| text(*channel)).collect();
    match texts.split_last() {
        Some((last, others)) if !others.is_empty() => format!("{} or {last}", others.join(", ")),
        _ => texts.concat(),
    }
}

/// A parsed address on some channel, to which messages can be sent.
pub trait Recipient: Send + Sync {
    /// Returns a description for logs and pages. It must hold no secret.
    fn redacted(&self) -> String;

    /// Returns the URL that is contacted, including its secrets, so that the address guard can check it in advance.
    /// Returns `None` for mail, which goes through the operator's own server.
    fn endpoint(&self) -> Option<&str>;

    /// Returns the minimum time between two messages. The caller enforces it.
    fn min_interval(&self) -> Duration;

    /// Makes one attempt to send the message, within the timeout of `transports`. The caller retries.
    ///
    /// - Send what fits the service's limits, and count the other stories as omitted. [`layout::fit`] does this.
    /// - No text from a story may become markup, a mention or a link. See [`sanitize`].
    /// - Unless the address is `trusted`, its host must pass the address guard. [`Clients::for_url`] ensures this.
    /// - A failure's kind decides whether the caller retries, and its reason must hold no secret.
    fn send<'a>(
        &'a self,
        transports: &'a Transports,
        message: &'a Message,
        trusted: bool,
    ) -> BoxFuture<'a, Result<(), DeliveryError>>;
}

/// The HTTP clients and the SMTP transport that all channels send through.
pub struct Transports {
    clients: Clients,
    mailer: Option<Mailer>,
}

impl Transports {
    /// `timeout` bounds each send as a whole.
    pub fn new(guard: AddressGuard, timeout: Duration, mail: Option<MailSettings>) -> Result<Self> {
        Ok(Self {
            clients: Clients::new(guard, timeout)?,
            mailer: mail.map(|settings| Mailer::new(&settings, timeout)).transpose()?,
        })
    }

    /// Checks that the mail server accepts a connection and the login. Returns `None` if no server is configured.
    pub async fn probe_mail(&self) -> Option<Result<(), MailProbeError>> {
        Some(self.mailer.as_ref()?.probe().await)
    }

    /// Makes one attempt to send. A `trusted` address comes from the operator's own files, and skips the address guard.
    pub async fn send(&self, address: &Address, message: &Message, trusted: bool) -> Result<(), DeliveryError> {
        address.recipient.send(self, message, trusted).await
    }
}
