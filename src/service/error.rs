//! The error that services return to the API, the pages and the consumers of NATS streams.

use std::fmt::Display;

use tidings_match::text::shorten;

use crate::store::row_too_large;

/// Why a request was not carried out. Callers act on the variant; the text is for the user.
#[derive(Debug, thiserror::Error)]
pub enum RequestError {
    #[error("{0}")]
    Invalid(String),
    #[error("{0}")]
    NotFound(String),
    /// The item is not stored yet. It may still be on the stream, so the caller can retry.
    #[error("{0}")]
    UnknownItem(String),
    #[error("{0}")]
    Conflict(String),
    /// The same request may succeed shortly.
    #[error("{0}")]
    Busy(String),
    /// The daemon failed, through no fault of the request.
    #[error("{0:#}")]
    Internal(anyhow::Error),
}

impl RequestError {
    pub fn invalid(cause: impl Display) -> Self {
        Self::Invalid(cause.to_string())
    }

    pub fn no_profile(id: &str) -> Self {
        Self::NotFound(format!("there is no profile `{}`", shorten(id, 130)))
    }

    /// `kind` is "profile" or "list".
    pub fn owned_by_file(kind: &str, name: &str, file: &str) -> Self {
        Self::Conflict(format!("the {kind} `{name}` belongs to the file {file}; change it there"))
    }
}

impl From<anyhow::Error> for RequestError {
    fn from(error: anyhow::Error) -> Self {
        match row_too_large(&error) {
            Some(cause) => Self::Invalid(cause.into()),
            None => Self::Internal(error),
        }
    }
}

impl From<rusqlite::Error> for RequestError {
    fn from(error: rusqlite::Error) -> Self {
        Self::Internal(error.into())
    }
}
