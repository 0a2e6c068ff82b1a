//! Consuming NATS streams. A message is acknowledged only after its effects are committed.

mod handler;

use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, Result};
use futures_util::future::join_all;
use jiff::Timestamp;
use tidings_match::text::error_chain;
use tokio::time::sleep;
use tokio_util::sync::CancellationToken;
use tracing::warn;

pub use handler::MessageHandler;

use super::cluster::{Node, has_nodes};
use super::database::Database;
use super::outages::Outages;
use super::stream_progress::StreamProgress;
use crate::failpoint::failpoint;
use crate::nats::{Nats, StreamKind, Subscription};
use crate::store::{Position, REMATCH_POSITION, Store};

const RETRY_INTERVAL: Duration = Duration::from_millis(250);
const TRIM_INTERVAL: Duration = Duration::from_secs(1);
/// How often the consumer looks for streams that have been added or deleted.
const DISCOVERY_INTERVAL: Duration = Duration::from_secs(5);
/// The name of a stored position that is not in any stream. Its epoch holds the settings that select the item streams,
/// and its time is when the daemon first ran with those settings.
const FIRST_READ: &str = "first read";

pub struct Consumer {
    pub nats: Arc<Nats>,
    pub handler: MessageHandler,
    pub database: Database,
    pub node: Node,
    pub progress: StreamProgress,
    pub outages: Outages,
}

impl Consumer {
    /// Reads every stream of one kind until `stopping` is cancelled. A batch that is being handled is finished first.
    pub async fn run(self: Arc<Self>, kind: StreamKind, stopping: CancellationToken) -> Result<()> {
        let activity = format!("read {} from NATS", kind.name());
        while let Some(found) = stopping.run_until_cancelled(self.find_streams(kind)).await {
            let readers = match found {
                Ok(readers) => readers,
                Err(error) => {
                    // Until the first attempt to connect has ended, a failure is expected and is retried quickly.
                    let mut pause = RETRY_INTERVAL / 25;
                    if self.nats.has_attempted_connection() {
                        self.outages.report(&activity, &error);
                        pause = RETRY_INTERVAL;
                    }
                    stopping.run_until_cancelled(sleep(pause)).await;
                    continue;
                }
            };
            // A single reader has the same activity, and clears the outage itself once it is reading.
            if readers.len() > 1 {
                self.outages.clear(&activity);
            }
            self.progress.set_streams(kind, readers.iter().map(|reader| reader.stream.clone()));
            let stop = stopping.child_token();
            let watch_streams = async {
                stop.run_until_cancelled(self.until_streams_change(kind, &readers)).await;
                stop.cancel();
            };
            tokio::join!(watch_streams, join_all(readers.iter().map(|reader| reader.run(&stop))));
            if !stopping.is_cancelled() {
                for reader in &readers {
                    self.outages.clear(&reader.activity);
                }
            }
        }
        Ok(())
    }

    async fn until_streams_change(&self, kind: StreamKind, readers: &[StreamReader<'_>]) {
        loop {
            sleep(DISCOVERY_INTERVAL).await;
            // An error is ignored here, because the readers meet the same error and report it.
            if let Ok(streams) = self.nats.streams_of(kind).await
                && !streams.iter().map(|stream| &stream.config.name).eq(readers.iter().map(|reader| &reader.stream))
            {
                return;
            }
        }
    }

    /// Returns a reader for each stream of a kind. Also stores the starting position of each new item stream, so that a
    /// restart starts at the same place.
    async fn find_streams(&self, kind: StreamKind) -> Result<Vec<StreamReader<'_>>> {
        let streams = self.nats.streams_of(kind).await?;
        let selection = self.nats.item_source_key();
        let now = Timestamp::now();
        let first_read = self.database.read(|store| store.position(FIRST_READ)).await?;
        let first_read = first_read.filter(|first| first.epoch == selection);
        let since = first_read.and_then(|first| Timestamp::from_nanosecond(first.time?.into()).ok());
        let is_only = streams.len() == 1;
        let is_in_cluster = self.node.is_in_cluster();
        let mut readers = Vec::new();
        let mut starts = Vec::new();
        for info in &streams {
            let stream = info.config.name.clone();
            let look_up = move |store: &Store| {
                let name =
                    if is_in_cluster { kind.name().into() } else { position_name(store, kind, &stream, is_only)? };
                let has_position = store.position(&name)?.is_some_and(|position| position.belongs_to(&stream));
                Ok((name, has_position))
            };
            let (position_name, has_position) = self.database.read(look_up).await?;
            if kind == StreamKind::Items
                && !has_position
                && let Some(start) = self.nats.initial_position(info, since).await?
            {
                starts.push((position_name.clone(), start));
            }
            let stream = info.config.name.clone();
            let activity = format!("read {} from {}", kind.name(), if is_only { "NATS" } else { &stream });
            readers.push(StreamReader { consumer: self, kind, stream, position_name, activity });
        }
        if kind == StreamKind::Items && since.is_none() {
            let time = Some(now.as_nanosecond() as i64);
            starts.push((FIRST_READ.into(), Position { time, ..Position::new(selection, 0) }));
        }
        if !starts.is_empty() {
            let save = move |store: &Store| {
                for (name, position) in &starts {
                    store.save_position(name, position)?;
                }
                Ok(())
            };
            self.database.transaction(save).await?;
        }
        Ok(readers)
    }
}

/// Returns the name under which a stream's position is stored. That is the kind's name for the first stream of a kind,
/// and the kind's name with the stream's name for any further stream.
fn position_name(store: &Store, kind: StreamKind, stream: &str, is_only: bool) -> Result<String> {
    let qualified = format!("{} of {stream}", kind.name());
    let is_first = store.position(kind.name())?.is_some_and(|position| position.belongs_to(stream));
    Ok(if is_first || is_only && store.position(&qualified)?.is_none() { kind.name().into() } else { qualified })
}

struct StreamReader<'a> {
    consumer: &'a Consumer,
    kind: StreamKind,
    stream: String,
    position_name: String,
    /// The name under which this reader reports an outage.
    activity: String,
}

impl StreamReader<'_> {
    fn record_progress(&self, handled: Option<u64>) {
        self.consumer.progress.record(self.kind, &self.stream, handled);
    }

    /// Subscribes again from the stored position after any error.
    async fn run(&self, stop: &CancellationToken) {
        let mut pause = RETRY_INTERVAL / 10;
        while let Err(error) = self.subscribe_and_read(stop).await {
            self.record_progress(None);
            if stop.is_cancelled() {
                return;
            }
            self.consumer.outages.report(&self.activity, &error);
            stop.run_until_cancelled(sleep(pause)).await;
            pause = RETRY_INTERVAL;
        }
    }

    async fn subscribe_and_read(&self, stop: &CancellationToken) -> Result<()> {
        let Some(subscribed) = stop.run_until_cancelled(self.subscribe()).await else { return Ok(()) };
        let (subscription, rematch_through) = subscribed?;
        tokio::select! {
            outcome = self.read(subscription, rematch_through, stop) => outcome,
            never = self.keep_trimming(), if self.consumer.node.is_coordinator() => never,
        }
    }

    /// Returns the subscription, and the sequence up to which items are matched even if they are stored already.
    async fn subscribe(&self) -> Result<(Subscription<'_>, u64)> {
        let Consumer { nats, database, .. } = self.consumer;
        let name = self.position_name.clone();
        let (position, rematch) =
            database.read(move |store| Ok((store.position(&name)?, store.position(REMATCH_POSITION)?))).await?;
        let mut streams = nats.streams_of(self.kind).await?.into_iter();
        let stream = streams.find(|stream| stream.config.name == self.stream).context("the stream is gone")?;
        if let Some(position) = &position
            && let Some(dated) = nats.with_time(&stream, position).await?
        {
            let name = self.position_name.clone();
            database.write(move |store| store.save_position(&name, &dated)).await?;
        }
        let subscription = Subscription::open(nats, self.kind, &stream, position.as_ref()).await?;
        let rematch = rematch.filter(|position| position.belongs_to(subscription.epoch()));
        Ok((subscription, rematch.map_or(0, |position| position.sequence)))
    }

    async fn read(
        &self,
        mut subscription: Subscription<'_>,
        rematch_through: u64,
        stop: &CancellationToken,
    ) -> Result<()> {
        let handler = &self.consumer.handler;
        let mut handled = subscription.sequence();
        while let Some(messages) = stop.run_until_cancelled(subscription.next()).await.transpose()? {
            // The stream counts as being read only now that the server has answered a pull.
            self.record_progress(Some(handled));
            if messages.is_empty() {
                // The pull may have brought only redeliveries, which still need their acknowledgement.
                subscription.acknowledge().await?;
                if subscription.has_more() {
                    continue;
                }
            } else {
                failpoint("received")?;
                match stop.run_until_cancelled(handler.wait_for_dependencies(self.kind, &messages)).await {
                    Some(outcome) => outcome?,
                    None => break,
                }
                handler.handle(self.kind, messages, &self.position_name, rematch_through).await?;
                handled = subscription.sequence();
                self.record_progress(Some(handled));
                subscription.acknowledge().await?;
                failpoint("acknowledged")?;
            }
            self.consumer.outages.clear(&self.activity);
        }
        Ok(())
    }

    async fn keep_trimming(&self) -> Result<()> {
        let Consumer { nats, node, .. } = self.consumer;
        if self.kind == StreamKind::Items && !node.is_in_cluster() && has_nodes(nats).await {
            warn!("a cluster uses these streams, and this daemon is no part of it; to join it, give --shard");
        }
        loop {
            sleep(TRIM_INTERVAL).await;
            let failure = self.trim().await.err().filter(|_| nats.is_connected());
            let warning =
                failure.map(|error| format!("cannot trim the stream {}: {}", self.stream, error_chain(&error)));
            nats.set_warning(format!("failure to trim {}", self.stream), warning);
        }
    }

    /// Removes handled messages from a stream that is filling up. A stream that belongs to the user is left alone.
    async fn trim(&self) -> Result<()> {
        let Consumer { nats, node, .. } = self.consumer;
        if self.stream != self.kind.stream_name() {
            return Ok(());
        }
        let Some(stream) = nats.stream_to_trim(self.kind).await? else { return Ok(()) };
        let limit = match node.cluster() {
            Some(cluster) => Some(cluster.trimmable_through(self.kind).await?),
            None => None,
        };
        nats.trim(self.kind, &stream, limit).await
    }
}
