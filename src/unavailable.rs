//! A failure that is expected to pass, as opposed to a bug.

/// Something that the daemon relies on cannot be used just now. The message is fit to show to any caller.
#[derive(Debug, thiserror::Error)]
#[error("{0}")]
pub struct Unavailable(pub String);

pub fn unavailable(why: impl Into<String>) -> Unavailable {
    Unavailable(why.into())
}
