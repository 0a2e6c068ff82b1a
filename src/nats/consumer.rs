//! The durable consumer through which a daemon reads a stream: choosing its name, and creating it within the server's
//! limits.

use std::time::Duration;

use anyhow::{Context, Result, ensure};
use async_nats::jetstream::ErrorCode;
use async_nats::jetstream::consumer::{self, AckPolicy, DeliverPolicy, PullConsumer, pull};
use async_nats::jetstream::stream::{ConsumerErrorKind, Info, RetentionPolicy};
use serde_json::{Value, json};
use tracing::info;

use super::api::{Forbidden, api_prefix, error_code};
use super::connection::locked;
use super::subscription::MAX_BATCH_MESSAGES;
use super::{Nats, StreamKind};
use crate::account::hash_key;

/// The prefix of the description of every consumer that Tidings creates.
const DESCRIPTION_PREFIX: &str = "Tidings on ";
const ACK_WAIT: Duration = Duration::from_secs(120);
/// How long another daemon's consumer is observed for activity before it is taken over.
const TAKEOVER_WAIT: Duration = Duration::from_secs(1);

/// Returns the sequence of the last message that a consumer has acknowledged, or that it was configured to skip.
pub(super) fn acknowledged_through(consumer: &consumer::Info) -> u64 {
    let skipped = match consumer.config.deliver_policy {
        DeliverPolicy::ByStartSequence { start_sequence } => start_sequence.saturating_sub(1),
        _ if consumer.delivered.consumer_sequence == 0 => consumer.delivered.stream_sequence,
        _ => 0,
    };
    consumer.ack_floor.stream_sequence.max(skipped)
}

/// Returns whether a consumer belongs to any Tidings daemon. Releases with schema version 4 set no description, so
/// their consumers are recognised by name and settings.
pub(super) fn is_tidings_consumer(consumer: &consumer::Info, kind: StreamKind) -> bool {
    let config = &consumer.config;
    match &config.description {
        Some(description) => description.starts_with(DESCRIPTION_PREFIX),
        None => {
            consumer.name.ends_with(&format!("-{}", kind.name()))
                && (config.ack_policy, config.ack_wait) == (AckPolicy::All, ACK_WAIT)
        }
    }
}

impl Nats {
    /// Returns the description of this daemon's consumers. It names the host and the data folder, which only one daemon
    /// can use at a time.
    pub(super) fn consumer_description(&self) -> String {
        let host = std::fs::read_to_string("/proc/sys/kernel/hostname").unwrap_or_default();
        let data = &self.settings.data;
        format!("{DESCRIPTION_PREFIX}{}, in {}", host.trim(), data.canonicalize().as_ref().unwrap_or(data).display())
    }

    pub(super) fn default_consumer_name(&self, kind: StreamKind) -> String {
        let shard = self.settings.shard.map(|shard| format!("-shard{}", shard.number)).unwrap_or_default();
        format!("{}{shard}-{}", self.settings.consumer, kind.name())
    }

    /// Returns `None` if the consumer does not exist, or if this user may not inspect it.
    pub(super) async fn consumer(&self, stream: &str, name: &str) -> Result<Option<consumer::Info>> {
        match self
            .api_optional(&format!("CONSUMER.INFO.{stream}.{name}"), &json!({}), ErrorCode::CONSUMER_NOT_FOUND)
            .await
        {
            Err(error) if error.is::<Forbidden>() => Ok(None),
            found => found,
        }
    }

    /// Returns the default consumer name, or a name unique to this daemon if another daemon is using the default. In a
    /// cluster, the shard's lease decides who uses the default name.
    pub(super) async fn choose_consumer_name(&self, kind: StreamKind, stream: &str) -> Result<String> {
        let default_name = self.default_consumer_name(kind);
        let consumer_description = self.consumer_description();
        if self.settings.shard.is_some() {
            return Ok(default_name);
        }
        let unique = format!("{}-{}-{}", self.settings.consumer, &hash_key(&consumer_description)[..8], kind.name());
        if self.consumer(stream, &unique).await?.is_none() {
            let before = self.consumer(stream, &default_name).await?;
            let Some(before) =
                before.filter(|before| before.config.description.as_ref() != Some(&consumer_description))
            else {
                return Ok(default_name);
            };
            tokio::time::sleep(TAKEOVER_WAIT).await;
            let is_read = |now: consumer::Info| {
                now.num_waiting > 0
                    || now.created != before.created
                    || now.delivered.consumer_sequence != before.delivered.consumer_sequence
            };
            if !self.consumer(stream, &default_name).await?.is_some_and(is_read) {
                info!(
                    stream,
                    consumer = default_name,
                    was = before.config.description,
                    "taking over a consumer that nobody is reading"
                );
                return Ok(default_name);
            }
        }
        let warning = format!(
            "another daemon has had the consumer {default_name} of {stream}, so this one uses {unique}. Both get every message; \
             give each its own `consumer`, or make them a cluster with --shard"
        );
        self.set_warning(format!("consumer {default_name} of {stream}"), Some(warning));
        Ok(unique)
    }

    /// Returns the consumer's subject filter, or `None` if the consumer reads the whole stream.
    pub(super) fn consumer_filter(&self, kind: StreamKind, stream: &Info) -> Option<&str> {
        self.filter(kind).filter(|filter| stream.config.subjects != [*filter])
    }

    pub(super) fn consumer_config(
        &self,
        kind: StreamKind,
        stream: &Info,
        name: &str,
        start: DeliverPolicy,
    ) -> Result<pull::Config> {
        let retention = stream.config.retention;
        let is_in_cluster = self.settings.shard.is_some();
        ensure!(
            retention == RetentionPolicy::Limits || !is_in_cluster,
            "for a cluster, the stream {} must have limits-based retention, so that a standby can read it again",
            stream.config.name
        );
        // Shards and second daemons come and go, so the server deletes their consumers after a time unused. A
        // standalone daemon's default consumer never expires (a threshold of 0), so it keeps its messages.
        let hours_unused = if is_in_cluster {
            1
        } else if name == self.default_consumer_name(kind) {
            0
        } else {
            7 * 24
        };
        let is_work_queue = retention == RetentionPolicy::WorkQueue;
        Ok(pull::Config {
            durable_name: Some(name.into()),
            description: Some(self.consumer_description()),
            deliver_policy: if is_work_queue { DeliverPolicy::All } else { start },
            ack_policy: if retention == RetentionPolicy::Limits { AckPolicy::All } else { AckPolicy::Explicit },
            ack_wait: ACK_WAIT,
            max_ack_pending: 4 * MAX_BATCH_MESSAGES as i64,
            inactive_threshold: Duration::from_hours(hours_unused),
            filter_subject: self.consumer_filter(kind, stream).unwrap_or_default().to_owned(),
            ..pull::Config::default()
        })
    }

    /// Creates a consumer. If JetStream rejects the configuration, retries with the server's defaults for
    /// `max_ack_pending` and `inactive_threshold`, which are within its limits.
    pub(super) async fn create_consumer(&self, stream: &str, config: pull::Config) -> Result<PullConsumer> {
        let subject = format!(
            "{}.CONSUMER.CREATE.{stream}.{}",
            api_prefix(&self.settings),
            config.durable_name.as_deref().unwrap_or_default()
        );
        let create = async |config: pull::Config| {
            let context = &self.link()?.control;
            let created = async {
                context.create_consumer_on_stream(config, stream).await.map_err(|error| match error.kind() {
                    ConsumerErrorKind::JetStream(cause) => anyhow::Error::from(cause),
                    _ => error.into(),
                })
            };
            self.call(&subject, created).await
        };
        match create(config.clone()).await {
            Err(error) if error_code(&error).is_some() => {
                create(pull::Config { max_ack_pending: 0, inactive_threshold: Duration::ZERO, ..config }).await
            }
            outcome => outcome,
        }
    }

    pub(super) async fn delete_consumer(&self, stream: &str, name: &str) -> Result<()> {
        // The server accepts this request only with an empty body, so it cannot go through `api`.
        let subject = format!("{}.CONSUMER.DELETE.{stream}.{name}", api_prefix(&self.settings));
        let link = self.link()?;
        let answer = self.call(&subject, link.client.request(subject.clone(), Default::default())).await?;
        let answer: Value = serde_json::from_slice(&answer.payload)?;
        let is_gone = answer["error"].is_null() || answer["error"]["code"] == 404;
        ensure!(is_gone, "cannot delete the consumer {name} of {stream}: {}", answer["error"]["description"]);
        Ok(())
    }

    /// Deletes and recreates the consumer. Waiting for the old one to redeliver would be slow, and out of order.
    ///
    /// A stream with interest retention drops the messages that no consumer wants, so a temporary second consumer holds
    /// them in the meantime.
    pub(super) async fn recreate_consumer(
        &self,
        kind: StreamKind,
        stream: &Info,
        start: DeliverPolicy,
    ) -> Result<PullConsumer> {
        let stream_name = &stream.config.name;
        let name = self.choose_consumer_name(kind, stream_name).await?;
        let config = self.consumer_config(kind, stream, &name, start)?;
        let holder = (stream.config.retention == RetentionPolicy::Interest).then(|| format!("{name}-holder"));
        if let Some(holder) = &holder {
            let holding = pull::Config {
                durable_name: Some(holder.clone()),
                deliver_policy: DeliverPolicy::All,
                ..config.clone()
            };
            self.create_consumer(stream_name, holding).await.context("cannot hold the stream's messages")?;
        }
        self.delete_consumer(stream_name, &name).await?;
        let consumer = self.create_consumer(stream_name, config).await?;
        if let Some(holder) = &holder {
            self.delete_consumer(stream_name, holder).await?;
        }
        if kind == StreamKind::Items {
            locked(&self.item_consumers).insert(stream_name.clone(), name);
        }
        Ok(consumer)
    }

    /// Returns how many messages of an item stream this daemon has not yet acknowledged.
    pub async fn lag_in(&self, stream: &str) -> Result<u64> {
        let name = locked(&self.item_consumers).get(stream).cloned().context("the stream is not read yet")?;
        let consumer = self.consumer(stream, &name).await?.context("the consumer is gone")?;
        Ok(consumer.num_pending + consumer.num_ack_pending as u64)
    }

    /// Returns the sum of [`Self::lag_in`] over all the item streams.
    pub async fn lag(&self) -> Result<u64> {
        let mut lag = 0;
        for stream in self.streams_of(StreamKind::Items).await? {
            lag += self.lag_in(&stream.config.name).await?;
        }
        Ok(lag)
    }
}
