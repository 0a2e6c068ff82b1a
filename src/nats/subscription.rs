//! Reading a stream in order from a stored position, through a durable pull consumer.

use std::time::Duration;

use anyhow::{Context, Result, anyhow, bail, ensure};
use async_nats::jetstream::Message;
use async_nats::jetstream::consumer::{AckPolicy, DeliverPolicy, pull};
use async_nats::jetstream::stream::{Info, RetentionPolicy};
use axum::body::Bytes;
use futures_util::StreamExt;
use futures_util::stream::ReadyChunks;
use jiff::Timestamp;
use tokio::sync::broadcast;
use tracing::info;

use super::api::{REQUEST_TIMEOUT, api_prefix, next_violation};
use super::publish::{BACKLOG_HEADER, MAPPED_HEADER, METADATA_HEADER};
use super::resume::report_gap;
use super::streams::epoch;
use super::{Nats, StreamKind};
use crate::store::{AlertMetadata, Position};

pub(super) const MAX_BATCH_MESSAGES: usize = 512;
/// How long [`Subscription::next`] waits for a message.
const POLL_TIMEOUT: Duration = Duration::from_millis(100);

/// A message read from a stream, with the headers that Tidings uses.
pub struct NatsMessage {
    pub subject: String,
    pub payload: Bytes,
    pub media_type: Option<String>,
    /// Whether the field mapping has already been applied to the payload.
    pub is_mapped: bool,
    /// Whether the item is to be stored and counted without raising alerts.
    pub is_backlog: bool,
    /// The alert's metadata, if the message is an alert from a node of a cluster.
    pub metadata: Option<AlertMetadata>,
    /// When the stream stored the message.
    pub time: Timestamp,
    pub position: Position,
}

/// An ordered reader of one stream, which is valid for one connection to the server.
pub struct Subscription<'a> {
    nats: &'a Nats,
    stream: String,
    epoch: String,
    messages: ReadyChunks<pull::Stream>,
    /// The stream sequence after which reading started. `None` if that is unknown, as when it started at a time.
    start: Option<u64>,
    /// The stream sequence of the last message returned.
    read: Option<u64>,
    /// The consumer sequence of the last message received. A gap in these means that a message was lost in transit.
    sent: u64,
    /// Whether this reader must see every message of the stream, so that a gap in stream sequences is also a loss.
    is_whole_stream: bool,
    /// The client's connection count when the subscription was opened.
    connection: u64,
    /// How many more messages the consumer had pending when it sent the last one.
    pending: u64,
    /// The messages to acknowledge. With `AckPolicy::All` this is only the last one, whose acknowledgement covers the
    /// earlier ones. A stream that drops acknowledged messages needs each to be acknowledged.
    unacknowledged: Vec<Message>,
    ack_policy: AckPolicy,
    /// The subject prefixes for pull requests and for acknowledgements, in that order. Neither waits for a reply, so a
    /// permission violation on them would otherwise go unnoticed.
    subjects: [String; 2],
    violations: broadcast::Receiver<String>,
}

impl<'a> Subscription<'a> {
    /// Opens a subscription that continues after `stored`, or starts at the stream's beginning if that is `None`.
    pub async fn open(nats: &'a Nats, kind: StreamKind, stream: &Info, stored: Option<&Position>) -> Result<Self> {
        let connection = nats.connection_count();
        let name = &stream.config.name;
        nats.ensure_output_streams().await?;
        let deliver_policy = nats.resume(kind, stream, stored).await?;
        let consumer = nats.recreate_consumer(kind, stream, deliver_policy).await?;
        let made = consumer.cached_info();
        let start = match made.config.deliver_policy {
            DeliverPolicy::ByStartSequence { start_sequence } => Some(start_sequence - 1),
            // The consumer starts at a time, and the stream has no message that recent.
            DeliverPolicy::ByStartTime { .. } if made.num_pending == 0 => Some(stream.state.last_sequence),
            _ => None,
        };
        let within = |wanted: usize, limit: i64| if limit > 0 { wanted.min(limit as usize) } else { wanted };
        let pulls = consumer
            .stream()
            .max_messages_per_batch(within(2 * MAX_BATCH_MESSAGES, made.config.max_batch))
            .max_bytes_per_batch((2 * nats.max_payload()).max(16 << 20))
            .expires(REQUEST_TIMEOUT)
            .heartbeat(Duration::from_secs(3));
        let subjects = [format!("{}.CONSUMER.MSG.NEXT.{name}.", api_prefix(&nats.settings)), "$JS.ACK.".into()];
        let violations = nats.status.violations.subscribe();
        let messages = nats.call(&subjects[0], pulls.messages()).await?.ready_chunks(MAX_BATCH_MESSAGES);
        info!(stream = name, from = start.map(|start| start + 1), "reading {}", kind.name());
        let keeps_all = stream.config.retention == RetentionPolicy::Limits;
        Ok(Self {
            nats,
            stream: name.clone(),
            epoch: epoch(stream),
            messages,
            start,
            read: None,
            sent: 0,
            is_whole_stream: kind.is_queue() && keeps_all && nats.consumer_filter(kind, stream).is_none(),
            pending: made.num_pending,
            connection,
            unacknowledged: Vec::new(),
            ack_policy: made.config.ack_policy,
            subjects,
            violations,
        })
    }

    /// Returns the next messages, in order and without repeats. The result is empty if none arrives within
    /// [`POLL_TIMEOUT`]. After an error, the caller must open a new subscription.
    pub async fn next(&mut self) -> Result<Vec<NatsMessage>> {
        let subjects = self.subjects.each_ref().map(String::as_str);
        let messages = tokio::select! {
            biased;
            error = next_violation(&mut self.violations, &subjects) => return Err(error),
            messages = self.messages.next() => messages.context("the consumer was deleted")?,
            () = tokio::time::sleep(POLL_TIMEOUT) => Vec::new(),
        };
        // After a reconnection the server may have a different history, so the position must be checked again.
        ensure!(self.nats.connection_count() == self.connection && self.nats.is_connected(), "the connection was lost");
        let mut batch = Vec::with_capacity(messages.len());
        for message in messages {
            let message = message?;
            let info = message.info().map_err(|error| anyhow!(error))?;
            self.sent += 1;
            self.pending = info.pending;
            if info.consumer_sequence != self.sent {
                bail!("a message went missing on the way");
            }
            if Some(info.stream_sequence) > self.read {
                if let Some(last) = self.read.or(self.start)
                    && self.is_whole_stream
                    && info.stream_sequence > last + 1
                {
                    report_gap(&self.stream, last, info.stream_sequence);
                }
                self.read = Some(info.stream_sequence);
                let header = |name: &str| {
                    message.headers.as_ref().and_then(|headers| headers.get(name)).map(ToString::to_string)
                };
                let time = info.published.unix_timestamp_nanos();
                batch.push(NatsMessage {
                    subject: message.subject.to_string(),
                    payload: message.payload.clone(),
                    media_type: header("Content-Type"),
                    is_mapped: header(MAPPED_HEADER).is_some(),
                    is_backlog: header(BACKLOG_HEADER).is_some_and(|value| value == "true"),
                    metadata: header(METADATA_HEADER).and_then(|metadata| serde_json::from_str(&metadata).ok()),
                    time: Timestamp::from_nanosecond(time)?,
                    position: Position {
                        epoch: self.epoch.clone(),
                        sequence: info.stream_sequence,
                        time: Some(time as i64),
                    },
                });
            }
            if self.ack_policy == AckPolicy::All {
                self.unacknowledged.clear();
            }
            self.unacknowledged.push(message);
        }
        Ok(batch)
    }

    /// Acknowledges the previous batch and returns the next one, or `None` once the stream has no more messages.
    pub async fn next_until_end(&mut self) -> Result<Option<Vec<NatsMessage>>> {
        let wait = async {
            loop {
                self.acknowledge().await?;
                if self.pending == 0 {
                    return Ok(None);
                }
                let batch = self.next().await?;
                if !batch.is_empty() {
                    return Ok(Some(batch));
                }
            }
        };
        tokio::time::timeout(Duration::from_secs(15), wait).await.context("the stream stopped short")?
    }

    /// Returns the sequence of the last message returned, or else the one after which reading started, or else 0.
    pub fn sequence(&self) -> u64 {
        self.read.or(self.start).unwrap_or(0)
    }

    pub fn epoch(&self) -> &str {
        &self.epoch
    }

    /// Returns whether messages were pending when the last one was sent or, before that, when the subscription opened.
    pub fn has_more(&self) -> bool {
        self.pending > 0
    }

    /// Acknowledges every message that [`Self::next`] has returned.
    pub async fn acknowledge(&mut self) -> Result<()> {
        for message in std::mem::take(&mut self.unacknowledged) {
            self.nats.call(&self.subjects[1], async { message.ack().await.map_err(|error| anyhow!(error)) }).await?;
        }
        Ok(())
    }
}
