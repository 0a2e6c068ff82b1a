//! Choosing where to start reading a stream, and how to resume from a stored position.

use anyhow::{Context, Result};
use async_nats::jetstream::ErrorCode;
use async_nats::jetstream::consumer::DeliverPolicy;
use async_nats::jetstream::stream::{Info, RetentionPolicy};
use jiff::Timestamp;
use serde_json::{Value, json};
use tracing::{error, info};

use super::api::Forbidden;
use super::consumer::acknowledged_through;
use super::streams::{epoch, epoch_by_creation, is_own};
use super::{Nats, StreamKind};
use crate::settings::StartPosition;
use crate::store::Position;

/// In nanoseconds. A stream whose history has changed is read from this long before the last message that was read, in
/// case its server's clock is behind.
const CLOCK_MARGIN: i64 = 60_000_000_000;

fn after(sequence: u64) -> DeliverPolicy {
    DeliverPolicy::ByStartSequence { start_sequence: sequence + 1 }
}

fn from_time(nanoseconds: i64) -> Result<DeliverPolicy> {
    let time = std::time::SystemTime::try_from(Timestamp::from_nanosecond(nanoseconds.into())?)?;
    Ok(DeliverPolicy::ByStartTime { start_time: time.into() })
}

/// Logs the loss of the messages between the sequences `read` and `next`, both exclusive.
pub(super) fn report_gap(stream: &str, read: u64, next: u64) {
    error!(
        stream,
        from = read + 1,
        to = next - 1,
        "GAP: the stream dropped {} messages before they were read",
        next - read - 1
    );
}

impl Nats {
    /// Returns where to start in an item stream that has no stored position, according to the settings. `None` means
    /// the beginning. If the stream appeared after the daemon first read items with these settings, `since` is that
    /// time.
    pub async fn initial_position(&self, stream: &Info, since: Option<Timestamp>) -> Result<Option<Position>> {
        let name = &stream.config.name;
        let is_external = !self.has_own_items() && !is_own(stream);
        let Some(start) = self.settings.items_start.or(is_external.then_some(StartPosition::New)) else {
            return Ok(None);
        };
        let at = |sequence, time: Option<i128>| Position {
            time: time.map(|time| time as i64),
            ..Position::new(epoch(stream), sequence)
        };
        let state = &stream.state;
        let existing = self
            .consumer(name, &self.default_consumer_name(StreamKind::Items))
            .await?
            .as_ref()
            .map(acknowledged_through);
        let (position, choice) = match (start, since, existing) {
            _ if stream.config.retention == RetentionPolicy::WorkQueue => {
                (at(0, None), "all that it holds, since it is a work queue".into())
            }
            (_, _, Some(place)) => (at(place, None), "where its existing consumer is".into()),
            (StartPosition::All, ..) => (at(state.first_sequence.saturating_sub(1), None), "all that it holds".into()),
            (StartPosition::Time(time), ..) | (StartPosition::New, Some(time), _) => {
                (at(0, Some(time.as_nanosecond())), format!("items since {time}"))
            }
            (StartPosition::New, None, _) => {
                let time = (state.messages > 0).then(|| state.last_timestamp.unix_timestamp_nanos());
                (
                    at(state.last_sequence, time),
                    format!("new items only, passing over the {} that it holds", state.messages),
                )
            }
        };
        info!(stream = name, "reading a stream for the first time, and starting with {choice}; see `items_start`");
        if self.settings.shard.is_some() {
            self.get_or_put(&format!("start.{name}"), position).await.map(Some)
        } else {
            Ok(Some(position))
        }
    }

    /// Returns when the stream stored a message, in nanoseconds. Returns `None` if the message is gone, or if this user
    /// may not read it.
    async fn message_time(&self, stream: &str, sequence: u64) -> Result<Option<i64>> {
        let found = self
            .api_optional::<Value>(
                &format!("STREAM.MSG.GET.{stream}"),
                &json!({ "seq": sequence }),
                ErrorCode::NO_MESSAGE_FOUND,
            )
            .await;
        let found = match found {
            Ok(Some(found)) => found,
            Ok(None) => return Ok(None),
            Err(error) if error.is::<Forbidden>() => return Ok(None),
            Err(error) => return Err(error),
        };
        let time: Timestamp = found["message"]["time"].as_str().context("a message has no time")?.parse()?;
        Ok(Some(time.as_nanosecond() as i64))
    }

    /// Returns whether a position belongs to the stream's current history, or `None` if there is no message to check it
    /// against.
    ///
    /// A sequence number is trusted only if the message that has it is the one that was read. After the server's store
    /// is restored from a copy, sequence numbers repeat, and only the timestamps show which messages are new.
    pub async fn is_in_history(&self, stream: &Info, position: &Position) -> Result<Option<bool>> {
        let name = &stream.config.name;
        let state = &stream.state;
        let is_same_epoch = position.epoch == epoch(stream) || position.epoch == epoch_by_creation(stream);
        Ok(match position.time {
            _ if !position.belongs_to(name) || position.sequence > state.last_sequence => Some(false),
            None => Some(is_same_epoch),
            Some(_) if position.sequence == 0 => None,
            Some(_) if position.sequence < state.first_sequence => Some(is_same_epoch || !is_own(stream)),
            Some(time) => self.message_time(name, position.sequence).await?.map(|found| found == time),
        })
    }

    /// Returns the position with its message's time filled in. Returns `None` if the position already has a time, or if
    /// the stream cannot supply one.
    pub async fn with_time(&self, stream: &Info, position: &Position) -> Result<Option<Position>> {
        if position.time.is_some()
            || position.sequence == 0
            || self.is_in_history(stream, position).await? != Some(true)
        {
            return Ok(None);
        }
        let time = self.message_time(&stream.config.name, position.sequence).await?;
        Ok(time.map(|time| Position { time: Some(time), ..position.clone() }))
    }

    /// Returns the deliver policy that continues after `stored`, and logs an error if messages may have been lost.
    pub(super) async fn resume(
        &self,
        kind: StreamKind,
        stream: &Info,
        stored: Option<&Position>,
    ) -> Result<DeliverPolicy> {
        let name = &stream.config.name;
        let state = &stream.state;
        let beginning = state.first_sequence.saturating_sub(1);
        let Some(stored) = stored else { return Ok(after(beginning)) };
        match (self.is_in_history(stream, stored).await?, stored.time) {
            (Some(true), _) => {
                let keeps_all = kind.is_queue() && stream.config.retention == RetentionPolicy::Limits;
                if keeps_all && beginning > stored.sequence {
                    report_gap(name, stored.sequence, state.first_sequence);
                }
                return Ok(after(stored.sequence.max(beginning)));
            }
            (None, Some(time)) => return from_time(time),
            _ => {}
        }
        let since = stored.time.filter(|_| stored.belongs_to(&epoch(stream))).map(|time| time - CLOCK_MARGIN);
        error!(
            stream = name,
            "this is not the stream last read: it was made anew, or restored from a copy. Reading it {}; anything that was unread and is not in it is lost",
            if since.is_some() { "from the time of the last message read" } else { "from the start" }
        );
        since.map_or(Ok(after(beginning)), from_time)
    }
}
