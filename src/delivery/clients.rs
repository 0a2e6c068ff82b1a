//! The HTTP clients that post webhooks and messages.

use std::time::Duration;

use anyhow::Result;
use reqwest::{Client, redirect};

use super::{DeliveryError, DeliveryErrorKind};
use crate::net::AddressGuard;

pub struct Clients {
    unguarded: Client,
    guarded: Client,
    guard: AddressGuard,
}

impl Clients {
    pub fn new(guard: AddressGuard, timeout: Duration) -> Result<Self> {
        // A redirect would turn the POST into a GET, and could lead anywhere.
        let client = || {
            Client::builder()
                .timeout(timeout)
                .redirect(redirect::Policy::none())
                .user_agent(concat!("tidings/", env!("CARGO_PKG_VERSION")))
        };
        Ok(Self {
            unguarded: client().build()?,
            guarded: client().no_proxy().dns_resolver(guard.clone()).build()?,
            guard,
        })
    }

    /// Returns the client to use for `url`, or fails if the address guard rejects it. A `trusted` URL comes from the
    /// operator's own files, and skips the guard.
    pub fn for_url(&self, url: &str, trusted: bool) -> Result<&Client, DeliveryError> {
        if trusted {
            return Ok(&self.unguarded);
        }
        self.guard.check(url).map_err(|reason| DeliveryError::new(DeliveryErrorKind::Refused, reason))?;
        Ok(&self.guarded)
    }
}
