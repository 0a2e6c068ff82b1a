//! All that a daemon puts on its streams. Each call returns once the streams have confirmed it.

use anyhow::{Context, Result};
use async_nats::jetstream::context::PublishAckFuture;
use async_nats::jetstream::message::PublishMessage;
use futures_util::{StreamExt, TryStreamExt, stream};

use super::connection::HEADER_ROOM;
use super::streams::MATCHES;
use super::{Inlet, Letter, Nats};
use crate::account::digest;
use crate::item::scalar_text;
use crate::store::{AlertFacts, Change, Ledger, StoredAlert};

/// Marks an item that came over HTTP, and so has had the field mapping applied.
pub const MAPPED: &str = "Tidings-Mapped";
/// Marks an item that is to be stored and counted, and to raise no alert.
pub const BACKLOG: &str = "Tidings-Backlog";
/// Holds an alert's [`AlertFacts`], in a cluster.
pub const FACTS: &str = "Tidings-Facts";
const PURGES_AT_ONCE: usize = 32;

/// A part of the key stands as it is if a subject can hold it so, and as its digest if not.
fn subject(change: &Change) -> Result<String> {
    let token = |part| {
        let text = scalar_text(part).unwrap_or_default();
        let is_plain = crate::profile::check_id(&text).is_ok();
        if is_plain { text.into_owned() } else { format!("={}", &digest(&text)[..32]) }
    };
    let key = change.key.iter().map(token).collect::<Vec<_>>().join(".");
    Ok(match change.ledger()? {
        Ledger::Judgements => format!("tidings.judgements.{key}"),
        bucket => format!("$KV.{}.{}.{key}", Inlet::Ledger(bucket).own_name(), change.table),
    })
}

impl Nats {
    /// Sends all, and then waits for the stream to confirm each.
    async fn publish(&self, messages: impl Iterator<Item = (String, PublishMessage)>) -> Result<()> {
        self.usable()?;
        let mut confirmations: Vec<PublishAckFuture> = Vec::new();
        let mut messages = messages.peekable();
        while let Some((subject, message)) = messages.next() {
            confirmations.push(self.jetstream.send_publish(subject, message).await?);
            if confirmations.len() == 1000 || messages.peek().is_none() {
                for confirmation in confirmations.drain(..) {
                    confirmation.await?;
                }
            }
        }
        Ok(())
    }

    pub async fn publish_items(&self, items: Vec<String>, is_backlog: bool) -> Result<()> {
        let subject = self.http_subject.lock().unwrap_or_else(std::sync::PoisonError::into_inner).clone();
        let subject = subject.context("the item stream is not ready, or has no subject to publish on")?;
        let message = |json: String| {
            let message = PublishMessage::build().header(MAPPED, "true").payload(json.into());
            (subject.clone(), if is_backlog { message.header(BACKLOG, "true") } else { message })
        };
        self.publish(items.into_iter().map(message)).await
    }

    /// A shard other than the first sends its alerts to that one, which publishes them in turn.
    pub async fn publish_alerts(&self, alerts: Vec<(StoredAlert, AlertFacts)>) -> Result<()> {
        let message = |(alert, facts): (StoredAlert, AlertFacts)| {
            let mut message = PublishMessage::build().payload(alert.json.into());
            if self.shard.is_some() {
                message = message.header(FACTS, serde_json::to_string(&facts)?);
            }
            Ok(match self.shard {
                Some(shard) if !shard.is_desk() => (MATCHES.into(), message),
                _ => (format!("tidings.alerts.{}", alert.profile), message.message_id(alert.id)),
            })
        };
        self.publish(alerts.into_iter().map(message).collect::<Result<Vec<_>>>()?.into_iter()).await
    }

    /// A deletion leaves a marker for the other shards to follow, except in the ledger that none follows.
    pub async fn publish_changes(&self, changes: Vec<Change>) -> Result<()> {
        let (mut messages, mut purges) = (Vec::new(), Vec::new());
        for change in changes {
            let message = PublishMessage::build().payload(serde_json::to_vec(&change)?.into());
            match (&change.row, change.ledger()?) {
                (Some(_), _) => messages.push((subject(&change)?, message)),
                (None, Ledger::Desk) => purges.push(subject(&change)?),
                (None, _) => messages.push((subject(&change)?, message.header("KV-Operation", "DEL"))),
            }
        }
        self.publish(messages.into_iter()).await?;
        if !purges.is_empty() {
            let desk = self.stream_of(Inlet::Ledger(Ledger::Desk)).await?;
            let purges: Vec<_> = purges.into_iter().map(|subject| desk.purge().filter(subject).into_future()).collect();
            stream::iter(purges).buffer_unordered(PURGES_AT_ONCE).try_collect::<Vec<_>>().await?;
        }
        Ok(())
    }

    /// The message goes on unchanged, with the reason in a header.
    pub async fn publish_dead(&self, inlet: Inlet, letter: &Letter, reason: &str) -> Result<()> {
        let room = self.max_payload().saturating_sub(reason.len() + letter.subject.len() + 2 * HEADER_ROOM);
        let mut message = PublishMessage::build()
            .message_id(format!("{}-{}-{}", inlet.name(), letter.position.epoch, letter.position.sequence))
            .header("Tidings-Reason", reason)
            .header("Tidings-Subject", letter.subject.as_str())
            .header("Tidings-Sequence", letter.position.sequence.to_string());
        if letter.payload.len() > room {
            message = message.header("Tidings-Truncated", "true");
        }
        let message = message.payload(letter.payload.slice(..room.min(letter.payload.len())));
        self.publish([(format!("tidings.dead.{}", inlet.name()), message)].into_iter()).await
    }
}
