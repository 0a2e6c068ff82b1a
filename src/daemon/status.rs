//! Whether the daemon is at work, and if it is quiet, whether that is for want of news.

use std::sync::Arc;
use std::time::Duration;

use anyhow::Result;
use jiff::Timestamp;
use serde::Serialize;
use tokio::time::{sleep, timeout};
use utoipa::ToSchema;

use super::Daemon;
use super::publish::published;
use crate::nats::{Inlet, Nats};

/// How long something may wait to go out with nothing leaving, unless `quiet_after` is shorter.
const STALL: Duration = Duration::from_secs(15 * 60);
/// How long the matching thread may take over one piece of work before it counts as stuck.
const STUCK: Duration = Duration::from_secs(60);

#[derive(Serialize, ToSchema)]
pub struct Flow {
    /// No item has come for `quiet_after`.
    pub nothing_coming_in: bool,
    /// Alerts have waited a quarter of an hour for NATS, or for their destinations with none delivered.
    pub nothing_going_out: bool,
    /// Items come and are matched, and none has raised an alert for `quiet_after`.
    pub no_news: bool,
    #[schema(value_type = Option<String>, format = DateTime)]
    pub last_item: Option<Timestamp>,
    #[schema(value_type = Option<String>, format = DateTime)]
    pub last_alert: Option<Timestamp>,
    /// Since the daemon started.
    #[schema(value_type = Option<String>, format = DateTime)]
    pub last_delivery: Option<Timestamp>,
}

/// Makes the daemon unready while its matching thread does not answer, as when the disk hangs.
pub async fn watch_matching(daemon: Arc<Daemon>) -> Result<()> {
    let work = async {
        loop {
            let mut answer = std::pin::pin!(daemon.core.call(|_| ()));
            while timeout(STUCK, &mut answer).await.is_err() {
                daemon.core.troubles.report("match items", "the matching thread does not answer", true);
            }
            daemon.core.troubles.clear("match items");
            sleep(STUCK / 12).await;
        }
    };
    daemon.stopping.run_until_cancelled(work).await.unwrap_or(Ok(()))
}

impl Daemon {
    /// Why a call cannot hand over items just now, if it cannot. With NATS they may go on the stream, and wait there.
    pub fn cannot_take_items(&self) -> Option<String> {
        match () {
            () if self.stopping.is_cancelled() => Some("the daemon is stopping".into()),
            () if self.is_standby() => {
                Some("this node is standing by, until it can have its shard; the log says why".into())
            }
            () if !self.is_loaded() => Some("profiles are still being loaded".into()),
            () => self.item_stream()?.usable().err().map(|error| error.to_string()),
        }
    }

    /// Why items are not being turned into alerts just now, if they are not.
    pub fn unready(&self) -> Option<String> {
        let troubles = self.core.troubles.messages();
        if !troubles.is_empty() && !self.stopping.is_cancelled() {
            return Some(troubles.join("; "));
        }
        let is_read = |inlet: &Inlet| {
            let reading = self.reading.borrow();
            reading.keys().any(|(read, _)| read == inlet) && reading.values().all(Option::is_some)
        };
        let is_reading = self.inlets().iter().all(is_read) && self.nats.as_ref().is_none_or(Nats::is_connected);
        self.cannot_take_items().or((!is_reading).then(|| "the streams on NATS are not being read yet".into()))
    }

    pub async fn flow(&self) -> Result<Flow> {
        let has_nats = self.nats.is_some();
        let stored = self.read(move |store| {
            let unpublished =
                published(store)?.filter(|_| has_nats).map_or(Ok(None), |last| store.raised_after(last))?;
            Ok((store.last_arrival()?, store.last_raised()?, store.oldest_waiting()?, unpublished))
        });
        let (last_item, last_alert, oldest_waiting, unpublished) = stored.await?;
        let (last_item, last_delivery) = (last_item.max(self.metrics.last_item()), self.metrics.last_delivery());
        let now = Timestamp::now();
        let is_older = |time: Timestamp, age: Duration| now.duration_since(time).as_secs_f64() > age.as_secs_f64();
        let is_stalled = |time: Timestamp| is_older(time, STALL.min(self.quiet_after));
        let nothing_coming_in = is_older(last_item.unwrap_or(self.started), self.quiet_after);
        let nothing_going_out = oldest_waiting.is_some_and(is_stalled) && last_delivery.is_none_or(is_stalled)
            || unpublished.is_some_and(is_stalled) && self.metrics.last_published().is_none_or(is_stalled);
        let is_working = last_item.is_some() && !nothing_coming_in && !nothing_going_out && self.unready().is_none();
        let no_news = is_working && last_alert.is_none_or(|time| is_older(time, self.quiet_after));
        Ok(Flow { nothing_coming_in, nothing_going_out, no_news, last_item, last_alert, last_delivery })
    }
}
