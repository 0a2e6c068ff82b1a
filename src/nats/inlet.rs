//! The kinds of stream that a daemon reads.

use crate::store::Ledger;

/// A stream that a daemon reads. Only the nodes of a cluster read the last three.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Inlet {
    Items,
    Feedback,
    /// What the other shards have found, for the first.
    Matches,
    /// For a first shard that is being rebuilt.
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

    /// Whether a message that leaves the stream unread is a loss.
    pub fn is_queue(self) -> bool {
        matches!(self, Self::Items | Self::Feedback | Self::Matches)
    }

    /// The name of its stream or bucket, where Tidings makes that.
    pub fn own_name(self) -> String {
        format!("TIDINGS_{}", self.name().to_uppercase())
    }
}
