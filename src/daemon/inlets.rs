//! Reading the streams of NATS. The acknowledgement follows the commit.

use std::collections::VecDeque;
use std::sync::Arc;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use tokio::time::timeout;
use tracing::warn;

use super::Daemon;
use super::cluster;
use super::items::{Incoming, Origin};
use crate::failpoint::failpoint;
use crate::input::{Hints, Record, Shape, read_all};
use crate::item::{MAX_BYTES, Mapping};
use crate::source::{Inlet, Letter, Nats, Subscription};
use crate::store::{Ledger, Position, REREAD};
use crate::text::{encoding, plainly};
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
    let note = |sequence| daemon.reading.send_modify(|reading| _ = reading.insert(inlet, sequence));
    note(subscription.sequence());
    let work = async {
        while let Some(letters) = daemon.stopping.run_until_cancelled(subscription.next()).await.transpose()? {
            failpoint("received")?;
            let ready = daemon.stopping.run_until_cancelled(wait_for_needs(daemon, nats, inlet, &letters));
            let Some(()) = ready.await.transpose()? else { break };
            match inlet {
                Inlet::Items => take_items(daemon, nats, letters, reread.as_ref()).await?,
                Inlet::Feedback => take_feedback(daemon, nats, letters).await?,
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

fn records(letter: &Letter, shape: Option<Shape>, mapping: &Mapping) -> Vec<Record> {
    let media_type = letter.media_type.as_deref().unwrap_or_default();
    let hints = Hints {
        shape: shape.or(Shape::of_media_type(media_type)),
        encoding: encoding::declared(media_type.as_bytes()),
        name: None,
        limit: Some(4 * MAX_BYTES),
    };
    let (records, warning) = read_all(&letter.payload, hints, mapping);
    warning.inspect(|warning| warn!(subject = letter.subject, sequence = letter.position.sequence, "{warning}"));
    records
}

/// Why a message goes to the dead letters, given what was wrong with each of its records.
fn reason(letter: &Letter, faults: Vec<Option<String>>) -> Option<String> {
    if faults.len() <= 1 {
        return if letter.payload.trim_ascii().is_empty() {
            Some("the message is empty".into())
        } else {
            faults.into_iter().next()?
        };
    }
    let refused: Vec<_> = faults
        .iter()
        .enumerate()
        .filter_map(|(index, fault)| Some(format!("index {index}: {}", fault.as_ref()?)))
        .collect();
    (!refused.is_empty())
        .then(|| format!("{} of {} refused, the rest taken; {}", refused.len(), faults.len(), refused.join("; ")))
}

/// A message's items, and why it is a dead letter if it is one.
pub(super) fn items_in(daemon: &Daemon, letter: &Letter) -> (Vec<Incoming>, Option<String>) {
    let (mut items, unmapped) = (Vec::new(), Mapping::default());
    let mapping = if letter.is_mapped { &unmapped } else { &daemon.mapping };
    let take = |record: Record| {
        record.into_item(mapping).map(|item| items.push(Incoming::new(item, letter.time, letter.is_backlog))).err()
    };
    let reason = reason(letter, records(letter, None, mapping).into_iter().map(take).collect());
    (items, reason)
}

async fn take_items(daemon: &Daemon, nats: &Nats, letters: Vec<Letter>, reread: Option<&Position>) -> Result<()> {
    let Some(position) = letters.last().map(|letter| letter.position.clone()) else { return Ok(()) };
    let reread = reread.filter(|mark| mark.epoch == position.epoch).map_or(0, |mark| mark.sequence);
    let mut all = VecDeque::new();
    for letter in &letters {
        let (mut items, reason) = items_in(daemon, letter);
        if letter.position.sequence <= reread {
            items.iter_mut().for_each(Incoming::reread);
        }
        all.extend(items);
        // Before the position moves past it, so that a crash in between loses none.
        if let Some(reason) = reason.filter(|_| daemon.shard().is_desk()) {
            nats.publish_dead(Inlet::Items, letter, &reason).await?;
        }
    }
    daemon.take(all, Origin::Stream(Some((Inlet::Items.name().into(), position)))).await.map(drop)
}

async fn take_feedback(daemon: &Daemon, nats: &Nats, letters: Vec<Letter>) -> Result<()> {
    let Some(position) = letters.last().map(|letter| letter.position.clone()) else { return Ok(()) };
    let read: Vec<_> = letters.iter().map(|letter| records(letter, Some(Shape::Json), &daemon.mapping)).collect();
    let counts: Vec<_> = read.iter().map(Vec::len).collect();
    let mut outcomes =
        daemon.take_feedback(read.into_iter().flatten().collect(), None, Duration::MAX).await?.into_iter();
    for (letter, count) in letters.iter().zip(counts) {
        let faults =
            outcomes.by_ref().take(count).map(|outcome| outcome.err().map(|refusal| refusal.to_string())).collect();
        if let Some(reason) = reason(letter, faults) {
            nats.publish_dead(Inlet::Feedback, letter, &reason).await?;
        }
    }
    // Giving the same judgements again in the same order changes nothing, so the position can follow them.
    daemon.change(move |core| core.store.set_position(Inlet::Feedback.name(), &position)).await
}
