//! The error for a temporary outage, as opposed to a bug.

/// A resource that the daemon depends on is temporarily unavailable. The message is safe to show to any caller.
#[derive(Debug, thiserror::Error)]
#[error("{0}")]
pub struct Unavailable(pub String);

pub fn unavailable(reason: impl Into<String>) -> Unavailable {
    Unavailable(reason.into())
}
