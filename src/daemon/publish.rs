//! Stored alerts on their way to NATS, at least once each; and, in a cluster, all else that NATS keeps.
//!
//! A round sends what the store held at one moment: rows written, then alerts, then rows deleted, and last how
//! far the streams had been read. So wherever it is cut off, a node that starts from NATS alone has every
//! delivery that is owed, or reads again the item that owes it.

use std::sync::Arc;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use tokio::time::sleep;
use tokio_util::sync::CancellationToken;

use super::Daemon;
use super::cluster::Standing;
use crate::failpoint::failpoint;
use crate::nats::Nats;
use crate::net::retry;
use crate::store::{Position, Store};

/// The name of the position up to which alerts have been published.
pub const PUBLISHED: &str = "alerts";
const PUBLISHING: &str = "publish to NATS";
const PAGE: usize = 1000;
/// Rows may be as large as items.
const ROWS: usize = 100;
/// How long progress may go unrecorded. After a crash, the stream's duplicate window absorbs what is sent again.
const RECORD: Duration = Duration::from_millis(500);

pub fn published(store: &Store) -> Result<Option<u64>> {
    Ok(store.position(PUBLISHED)?.map(|position| position.sequence))
}

pub fn set_published(store: &Store, alert: u64) -> Result<()> {
    store.set_position(PUBLISHED, &Position::new("", alert))
}

/// The last alert, and the last entry of the journal.
#[derive(Clone, Copy, PartialEq)]
struct Cursor {
    alert: u64,
    entry: u64,
}

struct Publisher<'a> {
    daemon: &'a Daemon,
    nats: &'a Nats,
    sent: Cursor,
    /// The last entries sent of rows written and of rows deleted, so that a round that fails is not begun again.
    rows_sent: [u64; 2],
    recorded: (Cursor, Instant),
    standing: Option<Standing>,
}

/// Ends once `drained` is cancelled and nothing is left, or nothing can be sent.
pub async fn publish(daemon: Arc<Daemon>, drained: CancellationToken) -> Result<()> {
    let nats = daemon.nats.as_ref().context("NATS is not in use")?;
    let sent = Cursor { alert: daemon.read(published).await?.unwrap_or(0), entry: 0 };
    let mut publisher =
        Publisher { daemon: &daemon, nats, sent, rows_sent: [0; 2], recorded: (sent, Instant::now()), standing: None };
    let (mut fresh, mut failures) = (daemon.core.alerts.clone(), 0);
    loop {
        let is_last = drained.is_cancelled();
        fresh.mark_unchanged();
        let outcome = publisher.round().await.and(publisher.record(is_last).await);
        failures = if outcome.is_ok() { 0 } else { failures + 1 };
        match outcome {
            Ok(()) => daemon.core.troubles.clear(PUBLISHING),
            // Its stream may have been deleted. If that cannot be made again, the reason why says more.
            Err(error) if nats.is_connected() => {
                let remade = drained.run_until_cancelled(nats.prepare_outlets()).await;
                daemon.report_trouble(PUBLISHING, &remade.and_then(Result::err).unwrap_or(error));
            }
            Err(_) => {}
        }
        if is_last {
            return Ok(());
        }
        tokio::select! {
            _ = fresh.changed(), if failures == 0 => {}
            () = daemon.to_publish.notified(), if failures == 0 => {}
            () = drained.cancelled() => {}
            () = sleep(RECORD.max(retry::backoff(failures.min(4), 0) / 4)) => {}
        }
    }
}

impl Publisher<'_> {
    async fn round(&mut self) -> Result<()> {
        let (sent, in_cluster) = (self.sent, self.daemon.cluster.is_some());
        let moment = move |store: &Store| {
            let last = Cursor { alert: store.last_alert()?, entry: store.last_entry()? };
            Ok((last, store.entries(sent.entry, last.entry)?, in_cluster.then(|| Standing::of(store)).transpose()?))
        };
        let (last, entries, standing) = self.daemon.read(move |store| store.snapshot(|| moment(store))).await?;
        self.send_rows(&entries, false).await?;
        while self.sent.alert < last.alert {
            let after = self.sent.alert;
            let alerts = self.daemon.read(move |store| store.alerts_between(after, last.alert, PAGE)).await?;
            let through = alerts.get(PAGE - 1).map_or(last.alert, |(alert, _)| alert.seq);
            self.may_send("publishing")?;
            self.nats.publish_alerts(alerts).await?;
            self.daemon.metrics.published();
            failpoint("published")?;
            self.sent.alert = through;
        }
        self.send_rows(&entries, true).await?;
        if let Some((cluster, standing)) = self.daemon.cluster.as_ref().zip(standing)
            && self.standing.as_ref() != Some(&standing)
        {
            self.may_send("posting")?;
            cluster.post(self.nats, &standing).await?;
            self.standing = Some(standing);
        }
        self.sent = last;
        self.daemon.entries_published.send_replace(last.entry);
        Ok(())
    }

    fn may_send(&self, step: &str) -> Result<()> {
        ensure!(self.daemon.is_in_charge(), "the shard's lease has not been renewed");
        failpoint(step)
    }

    async fn send_rows(&mut self, entries: &[(u64, bool)], deletions: bool) -> Result<()> {
        let sent = self.rows_sent[usize::from(deletions)];
        let due = entries.iter().copied().filter(|(entry, is_deletion)| *is_deletion == deletions && *entry > sent);
        for page in due.collect::<Vec<_>>().chunks(ROWS).map(<[_]>::to_vec) {
            let (last, _) = page[page.len() - 1];
            let read =
                move |store: &Store| page.iter().filter_map(|(entry, _)| store.change(*entry).transpose()).collect();
            let changes = self.daemon.read(read).await?;
            self.may_send("sharing")?;
            self.nats.publish_changes(changes).await?;
            self.rows_sent[usize::from(deletions)] = last;
        }
        Ok(())
    }

    async fn record(&mut self, at_once: bool) -> Result<()> {
        let sent = self.sent;
        if sent != self.recorded.0 && (at_once || self.recorded.1.elapsed() >= RECORD) {
            let write =
                move |store: &Store| set_published(store, sent.alert).and_then(|()| store.trim_journal(sent.entry));
            let saved = self.daemon.change(move |core| core.store.transaction(|| write(&core.store)));
            saved.await.context("cannot record what was published")?;
            self.recorded = (sent, Instant::now());
        }
        Ok(())
    }
}
