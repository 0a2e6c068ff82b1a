//! Publishing items, alerts, row changes and dead letters. Each call returns only after JetStream has acknowledged
//! every message.

use anyhow::{Context, Result};
use async_nats::jetstream::message::PublishMessage;
use futures_util::{StreamExt, TryStreamExt, stream};
use serde_json::{Value, json};
use tidings_match::item::scalar_text;
use tracing::warn;

use super::api::{REQUEST_TIMEOUT, api_prefix};
use super::connection::HEADER_BYTES;
use super::streams::MATCHES_SUBJECT;
use super::{Nats, NatsMessage, StreamKind};
use crate::account::hash_key;
use crate::alert::Alert;
use crate::store::{AlertMetadata, ReplicatedLog, RowChange, StoredAlert};
use crate::unavailable::unavailable;

/// The header that marks an item from a caller or a feed, to which the field mapping must not be applied again.
pub const MAPPED_HEADER: &str = "Tidings-Mapped";
/// The header that marks an item to be stored and counted without raising alerts.
pub const BACKLOG_HEADER: &str = "Tidings-Backlog";
/// The header that holds an alert's [`AlertMetadata`] as JSON, in a cluster.
pub const METADATA_HEADER: &str = "Tidings-Facts";
const MAX_CONCURRENT_PURGES: usize = 32;
/// The limit on unacknowledged items, over all callers. A server that syncs each message to disk must be able to store
/// this many within the timeout.
pub(super) const MAX_ITEMS_IN_FLIGHT: usize = 512;
/// The bytes reserved for an alert's headers, which in a cluster include its metadata.
const ALERT_HEADER_BYTES: usize = 512;

/// Returns the subject for a changed row. A part of the key that is not safe as a subject token is replaced by its
/// digest.
fn subject(change: &RowChange) -> Result<String> {
    let token = |part| {
        let text = scalar_text(part).unwrap_or_default();
        let is_plain = crate::profile::check_id(&text).is_ok();
        if is_plain { text.into_owned() } else { format!("={}", &hash_key(&text)[..32]) }
    };
    let key = change.key.iter().map(token).collect::<Vec<_>>().join(".");
    Ok(match change.log()? {
        ReplicatedLog::Judgements => format!("tidings.judgements.{key}"),
        bucket => format!("$KV.{}.{}.{key}", StreamKind::Log(bucket).stream_name(), change.table),
    })
}

/// Strips the text from an alert that is longer than `max_bytes` bytes, so that it does not block the alerts after it.
fn fit_alert(json: String, max_bytes: usize) -> Result<String> {
    if json.len() <= max_bytes {
        return Ok(json);
    }
    let alert: Alert = serde_json::from_str(&json)?;
    warn!(alert = alert.id, "an alert is over the server's max_payload, and is published without its text");
    Ok(serde_json::to_string(&Alert {
        title: String::new(),
        url: None,
        snippet: String::new(),
        why: Vec::new(),
        ..alert
    })?)
}

impl Nats {
    /// Adds the JetStream domain's API prefix to a bucket's subject, which cannot reach another domain without it.
    pub(super) fn with_domain_prefix(&self, subject: String) -> String {
        let is_prefixed = self.settings.nats_domain.is_some() && subject.starts_with("$KV.");
        if is_prefixed { format!("{}.{subject}", api_prefix(&self.settings)) } else { subject }
    }

    /// Sends all the messages, and then waits for each to be acknowledged. Callers pass at most 1,000 at a time.
    /// `subject_prefix` is the prefix that their subjects share.
    async fn publish(&self, subject_prefix: &str, messages: Vec<(String, PublishMessage)>) -> Result<()> {
        let context = &self.link()?.bulk;
        let work = async {
            let mut confirmations = Vec::with_capacity(messages.len());
            for (subject, message) in messages {
                confirmations.push(context.send_publish(self.with_domain_prefix(subject), message).await?);
            }
            // Each acknowledgement gets the context's full timeout, counted from the previous one.
            for confirmation in confirmations {
                confirmation.await?;
            }
            anyhow::Ok(())
        };
        self.call_with_timeout(12 * REQUEST_TIMEOUT, subject_prefix, work).await
    }

    /// Returns the subject on which items from HTTP callers and feeds are published.
    pub(super) async fn http_subject(&self) -> Result<String> {
        let pattern = match self.filter(StreamKind::Items).filter(|_| self.settings.items_stream.is_none()) {
            Some(filter) => filter.to_owned(),
            None => {
                let config = self.stream_of(StreamKind::Items).await?.config;
                let why = format!(
                    "a cluster takes items from callers and feeds through its stream, and {} has no subject",
                    config.name
                );
                let first = config.subjects.into_iter().next().context(unavailable(why))?;
                self.filter(StreamKind::Items).map_or(first, String::from)
            }
        };
        Ok(pattern.replace(['*', '>'], "http"))
    }

    pub async fn publish_items(&self, items: Vec<String>, is_backlog: bool) -> Result<()> {
        let subject = self.http_subject().await?;
        let mut items = items.into_iter();
        let message = |json: String| {
            let message = PublishMessage::build().header(MAPPED_HEADER, "true").payload(json.into());
            (subject.clone(), if is_backlog { message.header(BACKLOG_HEADER, "true") } else { message })
        };
        while items.len() > 0 {
            // The permits for a whole chunk are acquired at once, so no caller holds some while it waits for more.
            let part: Vec<_> = items.by_ref().take(MAX_ITEMS_IN_FLIGHT / 2).map(message).collect();
            let _permits = self
                .call_with_timeout(3 * REQUEST_TIMEOUT, &subject, self.items_in_flight.acquire_many(part.len() as u32))
                .await?;
            self.publish(&subject, part).await?;
        }
        Ok(())
    }

    /// Publishes alerts. A shard other than the coordinator sends them to the coordinator, which publishes them.
    pub async fn publish_alerts(&self, alerts: Vec<(StoredAlert, AlertMetadata)>) -> Result<()> {
        let shard = self.settings.shard;
        let max_bytes = self.max_payload().saturating_sub(ALERT_HEADER_BYTES);
        let is_follower = shard.is_some_and(|shard| !shard.is_coordinator());
        let subject_prefix = if is_follower { MATCHES_SUBJECT } else { "tidings.alerts." };
        let message = |(alert, metadata): (StoredAlert, AlertMetadata)| {
            let mut message = PublishMessage::build().payload(fit_alert(alert.json, max_bytes)?.into());
            if shard.is_some() {
                message = message.header(METADATA_HEADER, serde_json::to_string(&metadata)?);
            }
            Ok(if is_follower {
                (MATCHES_SUBJECT.into(), message)
            } else {
                (format!("{subject_prefix}{}", alert.profile), message.message_id(alert.id))
            })
        };
        self.publish(subject_prefix, alerts.into_iter().map(message).collect::<Result<_>>()?).await
    }

    /// Publishes row changes. A deletion is published as a tombstone for the other shards to apply. No shard follows
    /// the coordinator's own log, so a deleted row is purged from that log instead.
    pub async fn publish_changes(&self, changes: Vec<RowChange>) -> Result<()> {
        let mut messages = Vec::new();
        let mut purges = Vec::new();
        for change in changes {
            let message = PublishMessage::build().payload(serde_json::to_vec(&change)?.into());
            match (&change.row, change.log()?) {
                (Some(_), _) => messages.push((subject(&change)?, message)),
                (None, ReplicatedLog::Coordinator) => purges.push(subject(&change)?),
                (None, _) => messages.push((subject(&change)?, message.header("KV-Operation", "DEL"))),
            }
        }
        // The subjects share no prefix, so a permission violation on any subject fails the call.
        self.publish("", messages).await?;
        if !purges.is_empty() {
            let operation = &format!(
                "STREAM.PURGE.{}",
                self.stream_of(StreamKind::Log(ReplicatedLog::Coordinator)).await?.config.name
            );
            let purge =
                |subject: String| async move { self.api::<Value>(operation, &json!({ "filter": subject })).await };
            let purges: Vec<_> = purges.into_iter().map(purge).collect();
            stream::iter(purges).buffer_unordered(MAX_CONCURRENT_PURGES).try_collect::<Vec<_>>().await?;
        }
        Ok(())
    }

    /// Publishes a rejected message as a dead letter, with the reason in a header. The payload is unchanged, unless it
    /// must be truncated to leave space for the headers.
    pub async fn publish_dead_letter(&self, kind: StreamKind, rejected: &NatsMessage, reason: &str) -> Result<()> {
        let max_bytes = self.max_payload().saturating_sub(reason.len() + rejected.subject.len() + 2 * HEADER_BYTES);
        let mut message = PublishMessage::build()
            .message_id(format!(
                "{}-{}-{}-{}",
                kind.name(),
                rejected.position.epoch,
                rejected.position.sequence,
                rejected.time.as_nanosecond()
            ))
            .header("Tidings-Reason", reason)
            .header("Tidings-Subject", rejected.subject.as_str())
            .header("Tidings-Sequence", rejected.position.sequence.to_string());
        if rejected.payload.len() > max_bytes {
            message = message.header("Tidings-Truncated", "true");
        }
        let message = message.payload(rejected.payload.slice(..max_bytes.min(rejected.payload.len())));
        let subject = format!("tidings.dead.{}", kind.name());
        self.publish(&subject, vec![(subject.clone(), message)]).await
    }
}
