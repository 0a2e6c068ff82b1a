//! Alerts out to webhooks, and what every outgoing call shares: the address guard, clients and retries.

mod address;
mod clients;
mod failure;
pub mod retry;
mod signature;
mod webhook;

pub use address::{Guard, HIDDEN, Network, masked, masked_query, shown};
pub use clients::Clients;
pub use failure::{Failure, FailureKind};
pub use signature::Secret;
pub use webhook::{Post, Webhooks};
