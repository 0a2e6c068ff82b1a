//! The kinds of stream that a daemon reads.

use crate::store::ReplicatedLog;

/// A kind of stream that a daemon reads. A standalone daemon reads only items and feedback.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum StreamKind {
    Items,
    Feedback,
    /// The matches that the other shards send to the coordinator.
    Matches,
    /// Published alerts, which a coordinator reads back while it is being rebuilt.
    Alerts,
    Log(ReplicatedLog),
}

impl StreamKind {
    pub fn name(self) -> &'static str {
        match self {
            Self::Items => "items",
            Self::Feedback => "feedback",
            Self::Matches => "matches",
            Self::Alerts => "alerts",
            Self::Log(ReplicatedLog::Profiles) => "profiles",
            Self::Log(ReplicatedLog::Accounts) => "accounts",
            Self::Log(ReplicatedLog::Judgements) => "judgements",
            Self::Log(ReplicatedLog::Coordinator) => "desk",
        }
    }

    /// Returns whether every message must be processed, so that one which leaves the stream unread is lost data.
    pub fn is_queue(self) -> bool {
        matches!(self, Self::Items | Self::Feedback | Self::Matches)
    }

    /// Returns the name that Tidings gives the stream or bucket when it creates one.
    pub fn stream_name(self) -> String {
        format!("TIDINGS_{}", self.name().to_uppercase())
    }
}
