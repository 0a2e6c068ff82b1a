//! Reporting the daemon's state to systemd. Outside a service of `Type=notify`, each notification is a no-op.

use std::sync::mpsc::{self, RecvTimeoutError, Sender};
use std::time::Duration;

use sd_notify::{NotifyState, notify};
use tokio::time::sleep;

use crate::service::writer::WriterHandle;
use crate::web::App;

/// Until this is dropped, systemd's start timeout is extended, because a migration or a million profiles takes minutes.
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

/// Reports readiness without waiting for NATS or for a lease. Feeds the watchdog only while the writer thread answers.
pub async fn report(app: App, writer: WriterHandle, starting: Starting) {
    let work = async {
        while !app.health.is_loaded() && !app.node.is_in_cluster() {
            sleep(Duration::from_millis(20)).await;
        }
        drop(starting);
        _ = notify(&[NotifyState::Ready]);
        let watchdog = sd_notify::watchdog_enabled();
        let interval = watchdog.map_or(Duration::MAX, |limit| limit / 4).min(Duration::from_secs(2));
        while !app.health.is_loaded() || writer.ping().await.is_ok() {
            let status = app.health.why_not_ready().map_or("matching".into(), |reason| reason.replace('\n', " "));
            let mut states = vec![NotifyState::Status(&status)];
            if watchdog.is_some() {
                states.push(NotifyState::Watchdog);
            }
            _ = notify(&states);
            sleep(interval).await;
        }
    };
    app.stopping.run_until_cancelled(work).await;
    _ = notify(&[NotifyState::Stopping]);
}
