//! How far the consumers have read each NATS stream, and waiting for them to catch up.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use tokio::sync::watch;
use tokio::time::timeout;
use tokio_util::sync::CancellationToken;

use super::RequestError;
use crate::nats::{Nats, StreamKind};
use crate::unavailable::unavailable;

/// How long a request waits for an item that may still be on a stream.
pub const ITEM_WAIT: Duration = Duration::from_secs(10);
/// If a consumer has not advanced for this long, the server is asked whether any message is left for it.
const IDLE_TIMEOUT: Duration = Duration::from_millis(250);

/// By stream kind and stream name, the sequence of the last message handled. `None` while the consumer is not reading.
type Sequences = HashMap<(StreamKind, String), Option<u64>>;

#[derive(Clone)]
pub struct StreamProgress {
    nats: Option<Arc<Nats>>,
    sequences: watch::Sender<Sequences>,
    stopping: CancellationToken,
}

impl StreamProgress {
    pub fn new(nats: Option<Arc<Nats>>, stopping: CancellationToken) -> Self {
        Self { nats, sequences: watch::Sender::default(), stopping }
    }

    /// Replaces the streams of one kind. They count as not being read until [`Self::record`] says otherwise.
    pub fn set_streams(&self, kind: StreamKind, streams: impl Iterator<Item = String>) {
        self.sequences.send_modify(|sequences| {
            sequences.retain(|(other, _), _| *other != kind);
            sequences.extend(streams.map(|stream| ((kind, stream), None)));
        });
    }

    pub fn record(&self, kind: StreamKind, stream: &str, handled: Option<u64>) {
        self.sequences.send_if_modified(|sequences| sequences.insert((kind, stream.into()), handled) != Some(handled));
    }

    /// Returns whether each of these kinds has a stream, and every stream is being read.
    pub fn is_reading(&self, kinds: &[StreamKind]) -> bool {
        let sequences = self.sequences.borrow();
        let has_stream = |kind: &StreamKind| sequences.keys().any(|(other, _)| other == kind);
        kinds.iter().all(has_stream) && sequences.values().all(Option::is_some)
    }

    /// Waits until every message that a stream holds at this moment has been handled.
    pub async fn wait_for_end(&self, kind: StreamKind) -> Result<()> {
        let Some(nats) = &self.nats else { return Ok(()) };
        let stream = nats.stream_of(kind).await?;
        let key = (kind, stream.config.name);
        let end = Some(stream.state.last_sequence);
        let mut sequences = self.sequences.subscribe();
        sequences.wait_for(|sequences| sequences.get(&key).is_some_and(|handled| *handled >= end)).await?;
        Ok(())
    }

    /// Waits until the items that the streams hold at this moment have been handled, or until `has_enough`.
    /// There is no timeout: an item may be called unknown only once it cannot be on a stream.
    pub async fn wait_for_items<F>(&self, mut has_enough: impl FnMut() -> F) -> Result<()>
    where
        F: Future<Output = Result<bool>>,
    {
        let Some(nats) = &self.nats else { return Ok(()) };
        if has_enough().await? {
            return Ok(());
        }
        let mut sequences = self.sequences.subscribe();
        for stream in nats.streams_of(StreamKind::Items).await? {
            let key = (StreamKind::Items, stream.config.name);
            let handled_in = |sequences: &Sequences| sequences.get(&key).copied().flatten();
            loop {
                let handled = handled_in(&sequences.borrow_and_update());
                if has_enough().await? {
                    return Ok(());
                }
                if handled >= Some(stream.state.last_sequence) {
                    break;
                }
                let is_idle =
                    timeout(IDLE_TIMEOUT, sequences.wait_for(|now| handled_in(now) != handled)).await.is_err();
                // The stream's last message may be on a subject that the consumer filters out.
                if is_idle && handled.is_some() && nats.lag_in(&key.1).await? == 0 {
                    break;
                }
                ensure!(!self.stopping.is_cancelled(), unavailable("the daemon is stopping"));
            }
        }
        Ok(())
    }

    /// Waits up to `limit` for the items that the streams hold at this moment.
    /// Returns `true` once they are handled, and fails at the limit. Without NATS, returns `false` at once.
    pub async fn catch_up(&self, limit: Duration) -> Result<bool> {
        if self.nats.is_none() {
            return Ok(false);
        }
        let outcome = timeout(limit, self.wait_for_items(|| std::future::ready(Ok(false)))).await.ok();
        outcome.context(unavailable("the item has not come yet, but may be among those that wait on NATS"))??;
        Ok(true)
    }

    /// Runs `attempt`. If that names an unknown item, catches up with the item streams and runs it once more.
    pub async fn retry_if_item_unknown<T, F>(&self, mut attempt: impl FnMut() -> F) -> Result<T, RequestError>
    where
        F: Future<Output = Result<T, RequestError>>,
    {
        let outcome = attempt().await;
        if matches!(outcome, Err(RequestError::UnknownItem(_))) && self.catch_up(ITEM_WAIT).await? {
            return attempt().await;
        }
        outcome
    }
}
