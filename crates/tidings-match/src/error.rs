//! The error type of the public API. It names no internal type, so that those remain free to change.

use crate::panics::Panic;

/// An error from a [`RuleSet`](crate::RuleSet).
///
/// Each variant displays its `message`, which is meant for people and may be reworded in any release.
#[derive(Clone, Debug, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    /// The language is not known.
    #[error("{message}")]
    #[non_exhaustive]
    Language {
        /// Names the language, and suggests a known one if any is similar.
        message: String,
    },
    /// The rule does not parse, exceeds a limit, or uses a list that does not exist.
    #[error("{message}")]
    #[non_exhaustive]
    Syntax {
        /// The line of the error in the rule, counted from 1.
        line: usize,
        /// The column of the error in characters, counted from 1.
        column: usize,
        /// The position and the cause, followed by an excerpt of the rule with a caret under the position.
        message: String,
    },
    /// The item is not a JSON object, has no content, or has a field of the wrong type or size.
    #[error("{message}")]
    #[non_exhaustive]
    Item {
        /// Says what is wrong with the item.
        message: String,
    },
    /// Some rules exceeded their budget of work for this item, or panicked on it. All other rules were evaluated.
    #[error("{message}")]
    #[non_exhaustive]
    Undecided {
        /// The ids of the rules that gave no result, in ascending order. There is at least one.
        undecided: Vec<String>,
        /// The ids of the other rules that match, in ascending order.
        matched: Vec<String>,
        /// Names one undecided rule and the cause.
        message: String,
    },
    /// A bug in this crate caused a panic, or the system could not start a thread.
    ///
    /// If a panic interrupts a change to the index, every later call that can fail returns this error, because the
    /// set could otherwise miss matches. Build a new set in that case.
    #[error("{message}")]
    #[non_exhaustive]
    Internal {
        /// Describes the failure.
        message: String,
    },
}

pub(crate) fn internal(panic: Panic) -> Error {
    Error::Internal { message: panic.to_string() }
}
