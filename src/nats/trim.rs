//! Purging processed messages from a stream that Tidings created. Such a stream refuses new messages when it is full.

use std::time::Duration;

use anyhow::Result;
use async_nats::jetstream::consumer;
use async_nats::jetstream::stream::Info;
use jiff::Timestamp;
use serde_json::{Value, json};
use tracing::error;

use super::consumer::{acknowledged_through, is_tidings_consumer};
use super::{Nats, StreamKind};

/// A consumer is idle if it has no pull request or push subscriber, and has been sent nothing for this long.
const IDLE_AFTER: Duration = Duration::from_secs(60);

fn is_idle(consumer: &consumer::Info) -> bool {
    let last = consumer.delivered.last_active.map_or(0, |time| time.unix_timestamp());
    consumer.num_waiting == 0
        && !consumer.push_bound
        && Timestamp::now().as_second() - last > IDLE_AFTER.as_secs() as i64
}

/// A stream's consumers, divided by who reads through them.
pub(super) struct Consumers {
    /// The consumers of this daemon, or of its cluster.
    ours: Vec<consumer::Info>,
    others: Vec<consumer::Info>,
}

impl Nats {
    /// Returns the stream that Tidings created for this kind, if it is over half full. Otherwise clears the warning
    /// about consumers that hold it up.
    pub async fn stream_to_trim(&self, kind: StreamKind) -> Result<Option<Info>> {
        let is_half_full =
            |stream: &Info| stream.config.max_bytes > 0 && stream.state.bytes > stream.config.max_bytes as u64 / 2;
        let stream = self.stream_named(&kind.stream_name()).await?.filter(is_half_full);
        if stream.is_none() {
            self.set_warning(format!("trimming {}", kind.stream_name()), None);
        }
        Ok(stream)
    }

    /// Lists the consumers of a stream that is over half full. Sets a warning that names any foreign consumer which has
    /// not read the older half.
    pub(super) async fn list_consumers(&self, kind: StreamKind, stream: &Info) -> Result<Consumers> {
        let name = &stream.config.name;
        let mut consumers: Vec<consumer::Info> = Vec::new();
        while consumers.len() < stream.state.consumer_count {
            let mut page: Value =
                self.api(&format!("CONSUMER.LIST.{name}"), &json!({"offset": consumers.len()})).await?;
            match serde_json::from_value::<Option<Vec<_>>>(page["consumers"].take())? {
                Some(page) if !page.is_empty() => consumers.extend(page),
                _ => break,
            }
        }
        let is_ours = |consumer: &consumer::Info| {
            let rest = consumer.name.strip_prefix(&self.settings.consumer).and_then(|rest| rest.strip_prefix('-'));
            let is_of_cluster = rest.is_some_and(|rest| rest == kind.name() || rest.starts_with("shard"));
            if self.settings.shard.is_some() {
                is_of_cluster
            } else {
                consumer.config.description == Some(self.consumer_description())
            }
        };
        let (ours, others): (Vec<_>, Vec<_>) = consumers.into_iter().partition(is_ours);
        let middle = stream.state.first_sequence.midpoint(stream.state.last_sequence);
        let behind: Vec<_> = others
            .iter()
            .filter(|other| acknowledged_through(other) < middle)
            .map(|other| other.name.as_str())
            .collect();
        let warning =
            format!("the stream {name} is over half full, and is held up by the consumer {}", behind.join(" and "));
        self.set_warning(format!("trimming {name}"), (!behind.is_empty()).then_some(warning));
        Ok(Consumers { ours, others })
    }

    /// Purges the messages that every consumer has acknowledged.
    ///
    /// In a cluster, `done` is the sequence that all shards have processed. It replaces the progress of our own
    /// consumers, and the newer half of the stream is kept for a node that has to be rebuilt.
    ///
    /// Once the stream is three quarters full, an idle consumer no longer holds up the purge, unless it belongs to
    /// another Tidings daemon.
    pub async fn trim(&self, kind: StreamKind, stream: &Info, done: Option<u64>) -> Result<()> {
        let name = &stream.config.name;
        let state = &stream.state;
        let Consumers { ours, others } = self.list_consumers(kind, stream).await?;
        let middle = state.first_sequence.midpoint(state.last_sequence);
        let own = done.map(|done| done.min(middle)).or(ours.iter().map(acknowledged_through).min());
        let Some(own) = own else { return Ok(()) };
        let is_nearly_full = state.bytes > stream.config.max_bytes as u64 / 4 * 3;
        let (ignored, awaited): (Vec<_>, Vec<_>) =
            others.iter().partition(|other| is_nearly_full && is_idle(other) && !is_tidings_consumer(other, kind));
        let mut floor = awaited.into_iter().map(acknowledged_through).fold(own, u64::min);
        // An idle consumer loses unread messages only from the older half of the stream.
        floor = ignored.iter().map(|other| acknowledged_through(other).max(middle)).fold(floor, u64::min);
        if floor >= state.first_sequence {
            self.api::<Value>(&format!("STREAM.PURGE.{name}"), &json!({"seq": floor + 1})).await?;
            for idle in ignored.into_iter().filter(|other| acknowledged_through(other) < floor) {
                error!(
                    stream = name,
                    consumer = idle.name,
                    through = floor,
                    "dropped messages that an idle consumer had not read, to make room"
                );
            }
        }
        Ok(())
    }
}
