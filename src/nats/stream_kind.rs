//! The kinds of stream that a daemon reads.

use crate::store::Ledger;

/// A kind of stream that a daemon reads. A standalone daemon reads only items and feedback.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Inlet {
    Items,
    Feedback,
    /// The matches that the other shards send to the coordinator.
    Matches,
    /// Published alerts, which a coordinator reads back while it is being rebuilt.
    Alerts,
    Ledger(Ledger),
}

impl Inlet {
    pub fn name(self) -> &'static str {
        match self {
            Self::Items => "items",
            Self::Feedback => "feedback",
            Self::Matches => "matches",
            Self::Alerts => "alerts",
            Self::Ledger(Ledger::Profiles) => "profiles",
            Self::Ledger(Ledger::Accounts) => "accounts",
            Self::Ledger(Ledger::Judgements) => "judgements",
            Self::Ledger(Ledger::Desk) => "desk",
        }
    }

    /// Returns whether every message must be processed, so that one which leaves the stream unread is lost data.
    pub fn is_queue(self) -> bool {
        matches!(self, Self::Items | Self::Feedback | Self::Matches)
    }

    /// Returns the name that Tidings gives the stream or bucket when it creates one.
    pub fn own_name(self) -> String {
        format!("TIDINGS_{}", self.name().to_uppercase())
    }
}
