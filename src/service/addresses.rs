//! Checking, normalizing and displaying the addresses that alerts are sent to.

use crate::delivery::channel::{Address, AddressError};
use crate::net::{AddressGuard, GuardError, redacted_origin};
use crate::profile::is_webhook;

const MAX_ADDRESS_BYTES: usize = 2000;

/// Why nothing could be sent to an address.
#[derive(Debug, thiserror::Error)]
pub enum DestinationError {
    #[error(transparent)]
    Address(#[from] AddressError),
    #[error(transparent)]
    Guard(#[from] GuardError),
    #[error("an address may be {MAX_ADDRESS_BYTES} bytes long")]
    TooLong,
    #[error("no mail can be sent until the operator sets `smtp_url` and `mail_from`")]
    NoMailServer,
}

/// Decides which addresses the API accepts. Addresses in the operator's own files are not checked.
#[derive(Clone)]
pub struct AddressPolicy {
    pub guard: AddressGuard,
    pub has_mail_server: bool,
}

impl AddressPolicy {
    /// Checks an entry of a profile's `notify`, which is a webhook or a person's address.
    pub fn check_notify(&self, text: &str) -> Result<(), DestinationError> {
        if is_webhook(text) { Ok(self.guard.check(text)?) } else { self.check_person(text) }
    }

    pub fn check_person(&self, text: &str) -> Result<(), DestinationError> {
        let address: Address = text.parse()?;
        if text.len() > MAX_ADDRESS_BYTES {
            return Err(DestinationError::TooLong);
        }
        match address.endpoint() {
            Some(endpoint) => Ok(self.guard.check(endpoint)?),
            None if self.has_mail_server => Ok(()),
            None => Err(DestinationError::NoMailServer),
        }
    }
}

/// Returns the one spelling under which a person's address is stored, so that two spellings do not get two messages.
pub fn canonical_address(given: &str) -> String {
    let given = given.trim();
    match (given.parse::<Address>(), given.split_once(':')) {
        (Ok(mailbox), _) if mailbox.endpoint().is_none() => format!("mailto:{}", mailbox.redacted()),
        (Ok(address), Some((_, rest))) if is_webhook(given) => format!("{}+https:{rest}", address.channel()),
        (_, Some((scheme, rest))) => format!("{}:{rest}", scheme.to_ascii_lowercase()),
        _ => given.into(),
    }
}

/// Returns a webhook's or a person's address without its secrets, for logs and pages.
pub fn display_address(destination: &str) -> String {
    match destination.parse::<Address>() {
        Ok(address) => address.redacted(),
        Err(_) => redacted_origin(destination),
    }
}
