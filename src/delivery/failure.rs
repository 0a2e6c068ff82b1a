//! Why a delivery did not arrive, and what that means for trying again.

use std::time::Duration;

pub struct Failure {
    pub reason: String,
    pub kind: FailureKind,
    pub retry_after: Option<Duration>,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum FailureKind {
    /// The destination objects to this delivery, and may not later.
    Refused,
    /// The destination as a whole is in trouble for now.
    Down,
    /// The destination will never take this delivery, but may take others.
    Rejected,
    /// The destination will never take anything again.
    Gone,
}

impl Failure {
    pub fn new(kind: FailureKind, reason: impl std::fmt::Display) -> Self {
        Self { reason: reason.to_string(), kind, retry_after: None }
    }
}
