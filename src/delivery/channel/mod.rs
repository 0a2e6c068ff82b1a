//! Messages for people: e-mail, chat services, push notifications and Atom.

mod address;
mod atom;
mod discord;
mod layout;
mod mail;
mod ntfy;
mod sanitize;
mod service;
mod slack;
mod telegram;
#[cfg(test)]
mod tests;

use std::time::Duration;

use anyhow::Result;
use jiff::Timestamp;
use serde::{Deserialize, Serialize};

pub use address::{Address, AddressError};
pub use atom::atom;
pub use mail::MailSettings;

use crate::delivery::{Clients, Failure, FailureKind};
use crate::net::Guard;
use address::Route;
use mail::{MailProbeError, Mailer};
use service::Service;

const SERVICES: [&Service; 4] = [&slack::SERVICE, &discord::SERVICE, &telegram::SERVICE, &ntfy::SERVICE];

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

pub struct Channels {
    clients: Clients,
    mailer: Option<Mailer>,
}

impl Channels {
    /// `timeout` bounds each send as a whole.
    pub fn new(guard: Guard, timeout: Duration, mail: Option<MailSettings>) -> Result<Self> {
        Ok(Self {
            clients: Clients::new(guard, timeout)?,
            mailer: mail.map(|settings| Mailer::new(&settings, timeout)).transpose()?,
        })
    }

    /// Whether the mail server lets us in. `None` if the settings name none.
    pub async fn probe_mail(&self) -> Option<Result<(), MailProbeError>> {
        Some(self.mailer.as_ref()?.probe().await)
    }

    /// `trusted`, for an address from the operator's own files, skips the address guard.
    pub async fn send(&self, address: &Address, message: &Message, trusted: bool) -> Result<(), Failure> {
        match (&address.0, &self.mailer) {
            (Route::Mail(mailbox), Some(mailer)) => mailer.send(mailbox, message).await,
            (Route::Mail(_), None) => Err(refusal("the settings name no mail server".into())),
            (Route::Web(service, target), _) => {
                service.post(self.clients.for_url(target.endpoint.as_str(), trusted)?, target, message).await
            }
        }
    }
}

fn refusal(reason: String) -> Failure {
    Failure::new(FailureKind::Refused, reason)
}

fn outage(reason: String) -> Failure {
    Failure::new(FailureKind::Down, reason)
}
