//! Reading the streams of NATS. The acknowledgement follows the commit.

use std::sync::Arc;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use tokio::time::timeout;
use tracing::warn;

use super::Daemon;
use super::cluster;
use crate::failpoint::failpoint;
use crate::source::{Inlet, Letter, Nats, Subscription};
use crate::store::{Ledger, REREAD};
use crate::text::plainly;
use crate::unavailable::unavailable;

const RETRY: Duration = Duration::from_millis(250);
/// The same trouble is logged this often.
const REMIND: Duration = Duration::from_secs(30);
const TRIM: Duration = Duration::from_secs(1);

/// Reads an inlet until the daemon stops, starting over from the stored position after any error.
pub async fn consume(daemon: Arc<Daemon>, inlet: Inlet) -> Result<()> {
    let nats = daemon.nats.as_ref().context("NATS is not in use")?;
    let mut reported = (String::new(), Instant::now());
    for failures in 0_u32.. {
        let Err(error) = read(&daemon, nats, inlet).await else { break };
        daemon.reading.send_modify(|reading| _ = reading.remove(&inlet));
        // The first attempt often comes before the connection does.
        let trouble = plainly(&error);
        let is_news = (failures > 2 || nats.is_connected()) && !daemon.stopping.is_cancelled();
        if is_news && (trouble != reported.0 || reported.1.elapsed() > REMIND) {
            warn!("cannot read {} from NATS, and will keep trying: {trouble}", inlet.name());
            reported = (trouble, Instant::now());
        }
        if daemon
            .stopping
            .run_until_cancelled(tokio::time::sleep(if failures == 0 { RETRY / 10 } else { RETRY }))
            .await
            .is_none()
        {
            break;
        }
    }
    Ok(())
}

async fn read(daemon: &Daemon, nats: &Nats, inlet: Inlet) -> Result<()> {
    let (position, reread) =
        daemon.read(move |store| Ok((store.position(inlet.name())?, store.position(REREAD)?))).await?;
    let Some(opened) = daemon.stopping.run_until_cancelled(Subscription::open(nats, inlet, position)).await else {
        return Ok(());
    };
    let mut subscription = opened?;
    let reread = reread.map_or(0, |mark| mark.sequence);
    let note = |sequence| daemon.reading.send_modify(|reading| _ = reading.insert(inlet, sequence));
    note(subscription.sequence());
    let work = async {
        while let Some(letters) = daemon.stopping.run_until_cancelled(subscription.next()).await.transpose()? {
            failpoint("received")?;
            let ready = daemon.stopping.run_until_cancelled(wait_for_needs(daemon, nats, inlet, &letters));
            let Some(()) = ready.await.transpose()? else { break };
            match inlet {
                Inlet::Items => daemon.take_item_letters(nats, &letters, inlet.name(), reread).await?,
                Inlet::Feedback => daemon.take_feedback_letters(nats, &letters).await?,
                Inlet::Matches => daemon.change(move |core| core.take_matches(&letters)).await?,
                Inlet::Ledger(_) | Inlet::Alerts => daemon.change(move |core| core.follow(inlet, &letters)).await?,
            }
            note(subscription.sequence());
            subscription.acknowledge().await?;
            failpoint("acknowledged")?;
        }
        Ok(())
    };
    let trim = async {
        if inlet == Inlet::Items && daemon.cluster.is_none() && cluster::has_nodes(nats).await {
            warn!("a cluster uses these streams, and this daemon is no part of it; to join it, give --shard");
        }
        loop {
            tokio::time::sleep(TRIM).await;
            let trimmed = trim(daemon, nats, inlet).await;
            _ = trimmed.inspect_err(|error| warn!("cannot trim the stream of {}: {error:#}", inlet.name()));
        }
    };
    tokio::select! {
        outcome = work => outcome,
        never = trim, if daemon.shard().is_desk() => never,
    }
}

async fn trim(daemon: &Daemon, nats: &Nats, inlet: Inlet) -> Result<()> {
    match &daemon.cluster {
        _ if !nats.is_crowded(inlet).await => Ok(()),
        Some(cluster) => nats.trim(inlet, Some(cluster.done(nats, inlet).await?)).await,
        None => nats.trim(inlet, None).await,
    }
}

/// In a cluster, one stream's messages can need another's to have been read first.
async fn wait_for_needs(daemon: &Daemon, nats: &Nats, inlet: Inlet, letters: &[Letter]) -> Result<()> {
    match inlet {
        // So a profile that was acknowledged before an item was sent is in force for it.
        Inlet::Items if !daemon.shard().is_desk() => daemon.read_to_end(nats, Inlet::Ledger(Ledger::Profiles)).await,
        Inlet::Matches | Inlet::Ledger(Ledger::Judgements) => {
            let items: Arc<[_]> = letters.iter().filter_map(cluster::item_named_in).collect();
            let has_all = || {
                let items = items.clone();
                daemon.read(move |store| {
                    items.iter().try_fold(true, |has, (id, source, time)| {
                        Ok(has && store.counterpart(id, source, *time)?.is_some())
                    })
                })
            };
            daemon.catch_up(nats, has_all).await
        }
        _ => Ok(()),
    }
}

impl Daemon {
    /// Waits until all that an inlet holds now has been handled.
    pub(super) async fn read_to_end(&self, nats: &Nats, inlet: Inlet) -> Result<()> {
        let (end, mut reading) = (Some(nats.end_of(inlet).await?.sequence), self.reading.subscribe());
        Ok(reading.wait_for(|reading| reading.get(&inlet).copied() >= end).await.map(drop)?)
    }

    /// Waits until the items that the stream holds now have been handled, or until `has_enough`.
    /// It never gives up without an error: an item is called unknown only once it cannot be on its way.
    pub(super) async fn catch_up<F>(&self, nats: &Nats, mut has_enough: impl FnMut() -> F) -> Result<()>
    where
        F: Future<Output = Result<bool>>,
    {
        let (mut reading, mut end) = (self.reading.subscribe(), None);
        loop {
            let handled = reading.borrow_and_update().get(&Inlet::Items).copied();
            if has_enough().await? {
                return Ok(());
            }
            if end.is_none() {
                end = Some(nats.end_of(Inlet::Items).await?.sequence);
            }
            // The stream's last message may be on a subject that is not read here.
            if handled >= end
                || timeout(RETRY, reading.changed()).await.is_err() && handled.is_some() && nats.lag().await? == 0
            {
                return Ok(());
            }
            ensure!(!self.stopping.is_cancelled(), unavailable("the daemon is stopping"));
        }
    }

    /// As [`Self::catch_up`], for someone who can wait only so long.
    pub(super) async fn catch_up_within(&self, nats: &Nats, patience: Duration) -> Result<()> {
        let outcome = timeout(patience, self.catch_up(nats, || std::future::ready(Ok(false)))).await.ok();
        outcome.context(unavailable("the item has not come yet, but may be among those that wait on NATS"))?
    }
}
