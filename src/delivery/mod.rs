//! Sending alerts: signed posts to webhooks, and messages to people over a [`channel`].

pub mod channel;
mod clients;
mod failure;
mod signature;
mod webhook;

pub use clients::Clients;
pub use failure::{Failure, FailureKind};
pub use signature::Secret;
pub use webhook::{Post, Webhooks};
