//! What every outgoing connection shares: the guard against private addresses, retry delays and TLS setup.

mod guard;
pub mod retry;

pub use guard::{AddressGuard, GuardError, MASK, Network, masked, masked_query, redacted_origin};

/// Chooses the process-wide TLS provider. Call this before building any HTTP, SMTP or NATS client.
#[expect(deprecated, reason = "async-nats is built on ring, and two providers in one binary panic")]
pub fn install_tls() {
    _ = rustls::crypto::ring::default_provider().install_default();
}

/// Returns the message of a request error's innermost cause, without the URL, which may hold a secret.
pub fn root_cause(error: reqwest::Error) -> String {
    anyhow::Error::from(error.without_url()).root_cause().to_string()
}
