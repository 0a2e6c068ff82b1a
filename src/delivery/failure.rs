//! Why a delivery failed, and whether to retry it.

use std::time::Duration;

pub struct Failure {
    /// A description for the user. It holds no secret from the destination's address.
    pub reason: String,
    pub kind: FailureKind,
    /// The delay that the destination asked for.
    pub retry_after: Option<Duration>,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum FailureKind {
    /// The destination refused this delivery, but may accept it on a retry.
    Refused,
    /// The destination is temporarily unavailable for all deliveries.
    Down,
    /// The destination will never accept this delivery, but may accept others.
    Rejected,
    /// The destination will never accept any delivery again.
    Gone,
}

impl Failure {
    pub fn new(kind: FailureKind, reason: impl std::fmt::Display) -> Self {
        Self { reason: reason.to_string(), kind, retry_after: None }
    }
}
