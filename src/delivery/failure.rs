//! Why a delivery failed, and whether to retry it.

use std::time::Duration;

pub struct DeliveryError {
    /// A description for the user. It holds no secret from the destination's address.
    pub reason: String,
    pub kind: DeliveryErrorKind,
    /// The delay that the destination asked for.
    pub retry_after: Option<Duration>,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum DeliveryErrorKind {
    /// The destination refused this delivery, but may accept it on a retry.
    Refused,
    /// The destination is temporarily unavailable for all deliveries.
    Down,
    /// The destination will never accept this delivery, but may accept others.
    Rejected,
    /// The destination will never accept any delivery again.
    Gone,
}

impl DeliveryError {
    pub fn new(kind: DeliveryErrorKind, reason: impl std::fmt::Display) -> Self {
        Self { reason: reason.to_string(), kind, retry_after: None }
    }
}
