//! How one service tells another that there is work for it.

use tokio::sync::mpsc::{UnboundedReceiver, UnboundedSender, unbounded_channel};
use tokio::sync::watch;

use crate::account::UserId;

/// Wakes every subscriber. A signal carries no data, because the work itself is in the database.
#[derive(Clone, Default)]
pub struct Signal(watch::Sender<()>);

impl Signal {
    pub fn notify(&self) {
        self.0.send_replace(());
    }

    pub fn subscribe(&self) -> watch::Receiver<()> {
        self.0.subscribe()
    }
}

/// One signal for each queue in the database.
#[derive(Clone, Default)]
pub struct Signals {
    /// New alerts were committed.
    pub alerts: Signal,
    /// A delivery was queued, or one may have become due.
    pub deliveries: Signal,
    /// A notification for a person is pending, or the time when one is due may have changed.
    pub notifications: Signal,
}

/// A message that tells a user about a profile or a destination of theirs that has stopped working.
pub struct OwnerWarning {
    pub owner: UserId,
    pub heading: String,
}

/// The sending end of the in-memory queue of warnings.
#[derive(Clone)]
pub struct OwnerWarnings(UnboundedSender<OwnerWarning>);

impl OwnerWarnings {
    pub fn channel() -> (Self, UnboundedReceiver<OwnerWarning>) {
        let (sender, receiver) = unbounded_channel();
        (Self(sender), receiver)
    }

    pub fn send(&self, owner: UserId, heading: String) {
        // Sending fails only while the daemon is stopping.
        _ = self.0.send(OwnerWarning { owner, heading });
    }
}
