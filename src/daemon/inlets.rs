//! Reading the streams of NATS. The acknowledgement follows the commit.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use futures_util::FutureExt;
use futures_util::future::join_all;
use jiff::Timestamp;
use tidings_match::text::plainly;
use tokio::time::{sleep, timeout};
use tokio_util::sync::CancellationToken;
use tracing::warn;

use super::{Daemon, cluster};
use crate::failpoint::failpoint;
use crate::nats::{Inlet, Letter, Nats, StreamInfo, Subscription};
use crate::store::{Ledger, Position, REREAD, Store, outage};
use crate::unavailable::unavailable;

const RETRY: Duration = Duration::from_millis(250);
const TRIM: Duration = Duration::from_secs(1);
/// How often it looks for streams that have come under the items' subject, or gone.
const LOOK: Duration = Duration::from_secs(5);
/// The name of a position that holds the settings that choose the items, and when they were first read with.
const FIRST_READ: &str = "first read";

/// By inlet and stream, the last message handled. `None` while the stream is not being read.
pub(super) type Reading = HashMap<(Inlet, String), Option<u64>>;

/// One stream that is read for an inlet.
struct Reader<'a> {
    daemon: &'a Daemon,
    nats: &'a Nats,
    inlet: Inlet,
    stream: String,
    /// The name under which its position is stored.
    position: String,
    /// What a trouble says cannot be done.
    work: String,
}

/// Reads each of an inlet's streams until the daemon stops.
pub async fn consume(daemon: Arc<Daemon>, inlet: Inlet) -> Result<()> {
    let nats = daemon.nats.as_ref().context("NATS is not in use")?;
    let work = format!("read {} from NATS", inlet.name());
    while let Some(found) = daemon.stopping.run_until_cancelled(find_readers(&daemon, nats, inlet)).await {
        let readers = match found {
            Ok(readers) => readers,
            Err(error) => {
                if nats.has_tried() {
                    daemon.report_trouble(&work, &error);
                }
                daemon.stopping.run_until_cancelled(sleep(if nats.has_tried() { RETRY } else { RETRY / 25 })).await;
                continue;
            }
        };
        if readers.len() > 1 {
            daemon.core.troubles.clear(&work);
        }
        daemon.reading.send_modify(|reading| {
            reading.retain(|(other, _), _| *other != inlet);
            reading.extend(readers.iter().map(|reader| ((inlet, reader.stream.clone()), None)));
        });
        let stop = daemon.stopping.child_token();
        let watch = async {
            stop.run_until_cancelled(until_streams_change(nats, inlet, &readers)).await;
            stop.cancel();
        };
        tokio::join!(watch, join_all(readers.iter().map(|reader| reader.keep_reading(&stop))));
        if !daemon.stopping.is_cancelled() {
            readers.iter().for_each(|reader| daemon.core.troubles.clear(&reader.work));
        }
    }
    Ok(())
}

async fn until_streams_change(nats: &Nats, inlet: Inlet, readers: &[Reader<'_>]) {
    loop {
        sleep(LOOK).await;
        // A failure here is one that the readers meet and report too.
        if let Ok(streams) = nats.streams_of(inlet).await
            && !streams.iter().map(|stream| &stream.config.name).eq(readers.iter().map(|reader| &reader.stream))
        {
            return;
        }
    }
}

/// The first stream's position has the inlet's name, and any other's has the stream's name too.
fn position_name(store: &Store, inlet: Inlet, stream: &str, is_only: bool) -> Result<String> {
    let apart = format!("{} of {stream}", inlet.name());
    let is_first = store.position(inlet.name())?.is_some_and(|position| position.is_in(stream));
    Ok(if is_first || is_only && store.position(&apart)?.is_none() { inlet.name().into() } else { apart })
}

/// Also stores where to start in each item stream that has not been read before, so that a restart starts there too.
async fn find_readers<'a>(daemon: &'a Daemon, nats: &'a Nats, inlet: Inlet) -> Result<Vec<Reader<'a>>> {
    let (streams, choice, now) = (nats.streams_of(inlet).await?, nats.choice_of_items(), Timestamp::now());
    let first_read = daemon.read(|store| store.position(FIRST_READ)).await?.filter(|first| first.epoch == choice);
    let since = first_read.and_then(|first| Timestamp::from_nanosecond(first.time?.into()).ok());
    let (mut readers, mut starts, is_only) = (Vec::new(), Vec::new(), streams.len() == 1);
    for info in &streams {
        let (stream, is_in_cluster) = (info.config.name.clone(), daemon.cluster.is_some());
        let look_up = move |store: &Store| {
            let name = if is_in_cluster { inlet.name().into() } else { position_name(store, inlet, &stream, is_only)? };
            Ok((store.position(&name)?.is_some_and(|position| position.is_in(&stream)), name, stream))
        };
        let (is_known, position, stream) = daemon.read(look_up).await?;
        if inlet == Inlet::Items && !is_known {
            starts.extend(nats.starting_point(info, since).await?.map(|start| (position.clone(), start)));
        }
        let work = format!("read {} from {}", inlet.name(), if is_only { "NATS" } else { &stream });
        readers.push(Reader { daemon, nats, inlet, stream, position, work });
    }
    if inlet == Inlet::Items && since.is_none() {
        starts
            .push((FIRST_READ.into(), Position { time: Some(now.as_nanosecond() as i64), ..Position::new(choice, 0) }));
    }
    if !starts.is_empty() {
        let save =
            move |store: &Store| starts.iter().try_for_each(|(name, position)| store.set_position(name, position));
        daemon.change(move |core| core.store.transaction(|| save(&core.store))).await?;
    }
    Ok(readers)
}

impl Reader<'_> {
    fn note(&self, handled: Option<u64>) {
        let key = (self.inlet, self.stream.clone());
        self.daemon.reading.send_if_modified(|reading| reading.insert(key, handled) != Some(handled));
    }

    /// Starts over from the stored position after any error.
    async fn keep_reading(&self, stop: &CancellationToken) {
        let mut pause = RETRY / 10;
        while let Err(error) = self.read(stop).await {
            self.note(None);
            if stop.is_cancelled() {
                return;
            }
            self.daemon.report_trouble(&self.work, &error);
            stop.run_until_cancelled(sleep(std::mem::replace(&mut pause, RETRY))).await;
        }
    }

    /// Also gives the sequence up to which items are matched even though they are stored.
    async fn open(&self) -> Result<(Subscription<'_>, u64)> {
        let name = self.position.clone();
        let (position, reread) =
            self.daemon.read(move |store| Ok((store.position(&name)?, store.position(REREAD)?))).await?;
        let is_it = |stream: &StreamInfo| stream.config.name == self.stream;
        let stream = self.nats.streams_of(self.inlet).await?.into_iter().find(is_it).context("the stream is gone")?;
        if let Some(position) = &position
            && let Some(dated) = self.nats.with_time(&stream, position).await?
        {
            let name = self.position.clone();
            self.daemon.change(move |core| core.store.set_position(&name, &dated)).await?;
        }
        let subscription = Subscription::open(self.nats, self.inlet, &stream, position.as_ref()).await?;
        let reread = reread.filter(|mark| mark.is_in(subscription.epoch())).map_or(0, |mark| mark.sequence);
        Ok((subscription, reread))
    }

    async fn read(&self, stop: &CancellationToken) -> Result<()> {
        let (daemon, nats, inlet) = (self.daemon, self.nats, self.inlet);
        let Some((mut subscription, reread)) = stop.run_until_cancelled(self.open()).await.transpose()? else {
            return Ok(());
        };
        let work = async {
            let mut handled = subscription.sequence();
            while let Some(letters) = stop.run_until_cancelled(subscription.next()).await.transpose()? {
                // Only now is it known that the server takes its pulls.
                self.note(Some(handled));
                if !letters.is_empty() {
                    failpoint("received")?;
                    let ready = stop.run_until_cancelled(wait_for_needs(daemon, nats, inlet, &letters));
                    let Some(()) = ready.await.transpose()? else { break };
                    match inlet {
                        Inlet::Items => daemon.take_item_letters(nats, &letters, &self.position, reread).await?,
                        Inlet::Feedback => daemon.take_feedback_letters(nats, &letters, self.position.clone()).await?,
                        Inlet::Matches => daemon.change(move |core| core.take_matches(&letters)).await?,
                        Inlet::Ledger(_) | Inlet::Alerts => {
                            daemon.change(move |core| core.follow(inlet, &letters)).await?
                        }
                    }
                    handled = subscription.sequence();
                    self.note(Some(handled));
                    subscription.acknowledge().await?;
                    failpoint("acknowledged")?;
                } else {
                    // A message that was sent again is acknowledged again.
                    subscription.acknowledge().await?;
                    if subscription.has_more() {
                        continue;
                    }
                }
                daemon.core.troubles.clear(&self.work);
            }
            Ok(())
        };
        tokio::select! {
            outcome = work => outcome,
            never = self.keep_trimming(), if daemon.shard().is_desk() => never,
        }
    }

    async fn keep_trimming(&self) -> Result<()> {
        if self.inlet == Inlet::Items && self.daemon.cluster.is_none() && cluster::has_nodes(self.nats).await {
            warn!("a cluster uses these streams, and this daemon is no part of it; to join it, give --shard");
        }
        loop {
            sleep(TRIM).await;
            let failure = self.trim().await.err().filter(|_| self.nats.is_connected());
            let warning = failure.map(|error| format!("cannot trim the stream {}: {}", self.stream, plainly(&error)));
            self.nats.warn(format!("failure to trim {}", self.stream), warning);
        }
    }

    async fn trim(&self) -> Result<()> {
        let (nats, inlet) = (self.nats, self.inlet);
        if self.stream != inlet.own_name() {
            return Ok(());
        }
        match (nats.crowded(inlet).await?, &self.daemon.cluster) {
            (None, _) => Ok(()),
            (Some(stream), Some(cluster)) => nats.trim(inlet, &stream, Some(cluster.done(nats, inlet).await?)).await,
            (Some(stream), None) => nats.trim(inlet, &stream, None).await,
        }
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
    pub(super) fn report_trouble(&self, work: &str, error: &anyhow::Error) {
        self.core.troubles.report(work, &plainly(error), outage(error).is_some());
    }

    /// Waits until all that an inlet holds now has been handled.
    pub(super) async fn read_to_end(&self, nats: &Nats, inlet: Inlet) -> Result<()> {
        let (stream, mut reading) = (nats.stream_of(inlet).await?, self.reading.subscribe());
        let (key, end) = ((inlet, stream.config.name), Some(stream.state.last_sequence));
        Ok(reading.wait_for(|reading| reading.get(&key).is_some_and(|handled| *handled >= end)).await.map(drop)?)
    }

    /// Waits until the items that the streams hold now have been handled, or until `has_enough`.
    /// It never gives up without an error: an item is called unknown only once it cannot be on its way.
    pub(super) async fn catch_up<F>(&self, nats: &Nats, mut has_enough: impl FnMut() -> F) -> Result<()>
    where
        F: Future<Output = Result<bool>>,
    {
        if has_enough().await? {
            return Ok(());
        }
        let mut reading = self.reading.subscribe();
        for stream in nats.streams_of(Inlet::Items).await? {
            let (key, end) = ((Inlet::Items, stream.config.name), Some(stream.state.last_sequence));
            loop {
                let handled = reading.borrow_and_update().get(&key).copied().flatten();
                if has_enough().await? {
                    return Ok(());
                }
                let has_moved = |reading: &Reading| reading.get(&key).copied().flatten() != handled;
                // The stream's last message may be on a subject that is not read here.
                if handled >= end
                    || timeout(RETRY, reading.wait_for(has_moved).map(drop)).await.is_err()
                        && handled.is_some()
                        && nats.lag_in(&key.1).await? == 0
                {
                    break;
                }
                ensure!(!self.stopping.is_cancelled(), unavailable("the daemon is stopping"));
            }
        }
        Ok(())
    }

    /// As [`Self::catch_up`], for someone who can wait only so long.
    pub(super) async fn catch_up_within(&self, nats: &Nats, patience: Duration) -> Result<()> {
        let outcome = timeout(patience, self.catch_up(nats, || std::future::ready(Ok(false)))).await.ok();
        outcome.context(unavailable("the item has not come yet, but may be among those that wait on NATS"))?
    }
}
