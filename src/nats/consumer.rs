//! The durable consumer through which a daemon reads a stream: choosing its name, and creating it within the server's
//! limits.

use std::time::Duration;

use anyhow::{Context, Result, ensure};
use async_nats::jetstream::ErrorCode;
use async_nats::jetstream::consumer::{self, AckPolicy, DeliverPolicy, PullConsumer, pull};
use async_nats::jetstream::stream::{ConsumerErrorKind, Info, RetentionPolicy};
use serde_json::{Value, json};
use tracing::info;

use super::api::{Forbidden, code, prefix};
use super::connection::locked;
use super::subscription::BATCH;
use super::{Inlet, Nats};
use crate::account::digest;

/// The prefix of the description of every consumer that Tidings creates.
const DESCRIPTION: &str = "Tidings on ";
const ACK_WAIT: Duration = Duration::from_secs(120);
/// How long another daemon's consumer is observed for activity before it is taken over.
const WATCH: Duration = Duration::from_secs(1);

/// Returns the sequence of the last message that a consumer has acknowledged, or that it was configured to skip.
pub(super) fn handled(consumer: &consumer::Info) -> u64 {
    let skipped = match consumer.config.deliver_policy {
        DeliverPolicy::ByStartSequence { start_sequence } => start_sequence.saturating_sub(1),
        _ if consumer.delivered.consumer_sequence == 0 => consumer.delivered.stream_sequence,
        _ => 0,
    };
    consumer.ack_floor.stream_sequence.max(skipped)
}

/// Returns whether a consumer belongs to any Tidings daemon. Releases with schema version 4 set no description, so
/// their consumers are recognised by name and settings.
pub(super) fn is_of_tidings(consumer: &consumer::Info, inlet: Inlet) -> bool {
    let config = &consumer.config;
    match &config.description {
        Some(description) => description.starts_with(DESCRIPTION),
        None => {
            consumer.name.ends_with(&format!("-{}", inlet.name()))
                && (config.ack_policy, config.ack_wait) == (AckPolicy::All, ACK_WAIT)
        }
    }
}

impl Nats {
    /// Returns the description of this daemon's consumers. It names the host and the data folder, which only one daemon
    /// can use at a time.
    pub(super) fn identity(&self) -> String {
        let host = std::fs::read_to_string("/proc/sys/kernel/hostname").unwrap_or_default();
        let data = &self.settings.data;
        format!("{DESCRIPTION}{}, in {}", host.trim(), data.canonicalize().as_ref().unwrap_or(data).display())
    }

    pub(super) fn usual_name(&self, inlet: Inlet) -> String {
        let shard = self.settings.shard.map(|shard| format!("-shard{}", shard.number)).unwrap_or_default();
        format!("{}{shard}-{}", self.settings.consumer, inlet.name())
    }

    /// Returns `None` if the consumer does not exist, or if this user may not inspect it.
    pub(super) async fn consumer(&self, stream: &str, name: &str) -> Result<Option<consumer::Info>> {
        match self.find(&format!("CONSUMER.INFO.{stream}.{name}"), &json!({}), ErrorCode::CONSUMER_NOT_FOUND).await {
            Err(error) if error.is::<Forbidden>() => Ok(None),
            found => found,
        }
    }

    /// Returns the default consumer name, or a name unique to this daemon if another daemon is using the default. In a
    /// cluster, the shard's lease decides who uses the default name.
    pub(super) async fn choose_name(&self, inlet: Inlet, stream: &str) -> Result<String> {
        let usual = self.usual_name(inlet);
        let identity = self.identity();
        if self.settings.shard.is_some() {
            return Ok(usual);
        }
        let apart = format!("{}-{}-{}", self.settings.consumer, &digest(&identity)[..8], inlet.name());
        if self.consumer(stream, &apart).await?.is_none() {
            let before = self.consumer(stream, &usual).await?;
            let Some(before) = before.filter(|before| before.config.description.as_ref() != Some(&identity)) else {
                return Ok(usual);
            };
            tokio::time::sleep(WATCH).await;
            let is_read = |now: consumer::Info| {
                now.num_waiting > 0
                    || now.created != before.created
                    || now.delivered.consumer_sequence != before.delivered.consumer_sequence
            };
            if !self.consumer(stream, &usual).await?.is_some_and(is_read) {
                info!(
                    stream,
                    consumer = usual,
                    was = before.config.description,
                    "taking over a consumer that nobody is reading"
                );
                return Ok(usual);
            }
        }
        let warning = format!(
            "another daemon has had the consumer {usual} of {stream}, so this one uses {apart}. Both get every message; \
             give each its own `consumer`, or make them a cluster with --shard"
        );
        self.warn(format!("consumer {usual} of {stream}"), Some(warning));
        Ok(apart)
    }

    /// Returns the consumer's subject filter, or `None` if the consumer reads the whole stream.
    pub(super) fn filter_within(&self, inlet: Inlet, stream: &Info) -> Option<&str> {
        self.filter(inlet).filter(|filter| stream.config.subjects != [*filter])
    }

    pub(super) fn consumer_config(
        &self,
        inlet: Inlet,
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
        } else if name == self.usual_name(inlet) {
            0
        } else {
            7 * 24
        };
        let is_work_queue = retention == RetentionPolicy::WorkQueue;
        Ok(pull::Config {
            durable_name: Some(name.into()),
            description: Some(self.identity()),
            deliver_policy: if is_work_queue { DeliverPolicy::All } else { start },
            ack_policy: if retention == RetentionPolicy::Limits { AckPolicy::All } else { AckPolicy::Explicit },
            ack_wait: ACK_WAIT,
            max_ack_pending: 4 * BATCH as i64,
            inactive_threshold: Duration::from_hours(hours_unused),
            filter_subject: self.filter_within(inlet, stream).unwrap_or_default().to_owned(),
            ..pull::Config::default()
        })
    }

    /// Creates a consumer. If JetStream rejects the configuration, retries with the server's defaults for
    /// `max_ack_pending` and `inactive_threshold`, which are within its limits.
    pub(super) async fn create_consumer(&self, stream: &str, config: pull::Config) -> Result<PullConsumer> {
        let subject = format!(
            "{}.CONSUMER.CREATE.{stream}.{}",
            prefix(&self.settings),
            config.durable_name.as_deref().unwrap_or_default()
        );
        let create = async |config: pull::Config| {
            let context = &self.link()?.control;
            let created = async {
                context.create_consumer_on_stream(config, stream).await.map_err(|error| match error.kind() {
                    ConsumerErrorKind::JetStream(refusal) => anyhow::Error::from(refusal),
                    _ => error.into(),
                })
            };
            self.call(&subject, created).await
        };
        match create(config.clone()).await {
            Err(error) if code(&error).is_some() => {
                create(pull::Config { max_ack_pending: 0, inactive_threshold: Duration::ZERO, ..config }).await
            }
            outcome => outcome,
        }
    }

    pub(super) async fn delete_consumer(&self, stream: &str, name: &str) -> Result<()> {
        // The server accepts this request only with an empty body, so it cannot go through `api`.
        let subject = format!("{}.CONSUMER.DELETE.{stream}.{name}", prefix(&self.settings));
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
    pub(super) async fn renew_consumer(
        &self,
        inlet: Inlet,
        stream: &Info,
        start: DeliverPolicy,
    ) -> Result<PullConsumer> {
        let stream_name = &stream.config.name;
        let name = self.choose_name(inlet, stream_name).await?;
        let config = self.consumer_config(inlet, stream, &name, start)?;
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
        if inlet == Inlet::Items {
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
        for stream in self.streams_of(Inlet::Items).await? {
            lag += self.lag_in(&stream.config.name).await?;
        }
        Ok(lag)
    }
}
