//! Telling systemd how the daemon is doing. Outside a service of `Type=notify`, none of this does anything.

use std::sync::Arc;
use std::sync::mpsc::{self, RecvTimeoutError, Sender};
use std::time::Duration;

use sd_notify::{NotifyState, notify};
use tokio::time::sleep;

use crate::daemon::Daemon;

/// While it lasts, systemd is asked to go on waiting: a migration or a million profiles can take minutes.
pub struct Starting {
    _alive: Sender<()>,
}

pub fn starting() -> Starting {
    let (_alive, ended) = mpsc::channel();
    std::thread::spawn(move || {
        while ended.recv_timeout(Duration::from_secs(10)) == Err(RecvTimeoutError::Timeout) {
            _ = notify(&[NotifyState::ExtendTimeoutUsec(60_000_000)]);
        }
    });
    Starting { _alive }
}

/// Being ready does not wait for NATS, or for a lease. The watchdog is fed only while the matching thread answers.
pub async fn report(daemon: Arc<Daemon>, starting: Starting) {
    let work = async {
        while !daemon.is_loaded() && daemon.cluster.is_none() {
            sleep(Duration::from_millis(20)).await;
        }
        drop(starting);
        _ = notify(&[NotifyState::Ready]);
        let watchdog = sd_notify::watchdog_enabled();
        while !daemon.is_loaded() || daemon.change(|_| anyhow::Ok(())).await.is_ok() {
            let trouble = daemon.unready().map(|trouble| trouble.replace('\n', " "));
            let status = NotifyState::Status(trouble.as_deref().unwrap_or("matching"));
            _ = notify(&[status].into_iter().chain(watchdog.map(|_| NotifyState::Watchdog)).collect::<Vec<_>>());
            sleep(watchdog.map_or(Duration::MAX, |limit| limit / 4).min(Duration::from_secs(2))).await;
        }
    };
    daemon.stopping.run_until_cancelled(work).await;
    _ = notify(&[NotifyState::Stopping]);
}
