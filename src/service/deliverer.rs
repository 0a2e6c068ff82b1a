//! Sending queued deliveries to webhooks and to people, at least once each.

use std::panic::AssertUnwindSafe;
use std::sync::{Arc, Mutex, PoisonError};
use std::time::{Duration, Instant};

use anyhow::Result;
use foldhash::{HashMap, HashSet};
use futures_util::FutureExt;
use futures_util::future::join_all;
use jiff::Timestamp;
use tidings_match::panics::{Panic, panic_point};
use tokio::task::JoinSet;
use tokio::time::sleep;
use tokio_util::sync::CancellationToken;
use tracing::{error, warn};

use super::addresses::display_address;
use super::cluster::Node;
use super::database::Database;
use super::metrics::Metrics;
use super::signals::{OwnerWarnings, Signal};
use crate::account::UserId;
use crate::delivery::channel::{Address, Transports};
use crate::delivery::{DeliveryError, DeliveryErrorKind, WebhookRequest, Webhooks};
use crate::failpoint::failpoint;
use crate::net::retry;
use crate::store::{Delivery, Store};

/// How many requests one webhook gets at once, as long as it is answering.
const MAX_REQUESTS_PER_WEBHOOK: usize = 8;
const MAX_CONCURRENT_DESTINATIONS: usize = 64;
/// The longest pause for a destination that is down, unless it asks for more with `Retry-After`.
const MAX_PAUSE: Duration = Duration::from_secs(60);
const MIN_PAUSE: Duration = Duration::from_millis(500);
/// How soon the queue is read again after the database failed, or while the lease has not been renewed.
const RECHECK_INTERVAL: Duration = Duration::from_secs(1);

/// The backoff state of a destination. The default is a healthy destination.
#[derive(Clone, Copy, Default)]
struct Backoff {
    failures: u32,
    paused_until: Option<Instant>,
}

impl Backoff {
    /// `pause` is the wait that the destination asked for. With `None`, the wait grows exponentially.
    fn after_failure(self, pause: Option<Duration>) -> Self {
        let failures = self.failures + 1;
        let pause = pause.unwrap_or(retry::backoff(failures, 0).min(MAX_PAUSE)).max(MIN_PAUSE);
        Self { failures, paused_until: Some(Instant::now() + pause) }
    }
}

/// A destination that is healthy and idle has no entry in the map of states.
enum DestinationState {
    Sending,
    Failing(Backoff),
}

/// The destinations that a user has asked to have tried at once.
pub type RetryRequests = Arc<Mutex<HashSet<String>>>;

pub struct Deliverer {
    pub database: Database,
    pub webhooks: Webhooks,
    pub transports: Arc<Transports>,
    pub node: Node,
    pub policy: RetryPolicy,
    pub retry_requests: RetryRequests,
    pub new_deliveries: Signal,
    pub metrics: Arc<Metrics>,
    pub stopping: CancellationToken,
}

impl Deliverer {
    /// Each destination gets a task of its own, so that a dead one delays no other.
    /// Once `drain` is cancelled, returns as soon as nothing is being sent and nothing can be sent at once.
    pub async fn run(self: Arc<Self>, drain: CancellationToken) -> Result<()> {
        let mut new_deliveries = self.new_deliveries.subscribe();
        let mut tasks = JoinSet::new();
        let mut states = HashMap::default();
        loop {
            let is_draining = drain.is_cancelled();
            new_deliveries.mark_unchanged();
            self.apply_retry_requests(&mut states);
            let wait = self.start_due(&mut states, &mut tasks).await;
            if is_draining && tasks.is_empty() {
                return Ok(());
            }
            tokio::select! {
                Some(ended) = tasks.join_next() => {
                    let (destination, backoff) = ended?;
                    if backoff.failures == 0 {
                        states.remove(&destination);
                    } else {
                        states.insert(destination, DestinationState::Failing(backoff));
                    }
                }
                _ = new_deliveries.changed() => {}
                () = drain.cancelled(), if !is_draining => {}
                () = sleep(wait) => {}
            }
        }
    }

    /// Ends the pause of each destination that a user asked to retry. If an attempt on the destination is under way,
    /// the request is kept until that attempt has ended.
    fn apply_retry_requests(&self, states: &mut HashMap<String, DestinationState>) {
        let mut requests = self.retry_requests.lock().unwrap_or_else(PoisonError::into_inner);
        for destination in requests.iter() {
            if let Some(DestinationState::Failing(backoff)) = states.get_mut(destination) {
                backoff.paused_until = None;
            }
        }
        requests.retain(|destination| matches!(states.get(destination), Some(DestinationState::Sending)));
    }

    /// Starts a task for each idle destination that has a delivery due. Returns how long to wait before looking again.
    async fn start_due(
        self: &Arc<Self>,
        states: &mut HashMap<String, DestinationState>,
        tasks: &mut JoinSet<(String, Backoff)>,
    ) -> Duration {
        let now = Timestamp::now();
        let mut waiting = match self.database.read(|store| store.waiting_destinations()).await {
            Ok(waiting) => waiting,
            Err(error) => {
                error!("cannot read the outbox, and will keep trying: {error:#}");
                return RECHECK_INTERVAL;
            }
        };
        waiting.sort_by_key(|(_, due)| *due);
        let mut wait = MAX_PAUSE;
        for (destination, due) in waiting {
            let backoff = match states.get(&destination) {
                Some(DestinationState::Sending) => continue,
                Some(DestinationState::Failing(backoff)) => *backoff,
                None => Backoff::default(),
            };
            let pause = backoff.paused_until.map(|until| until.saturating_duration_since(Instant::now()));
            let delay = Duration::try_from(due.duration_since(now)).unwrap_or_default().max(pause.unwrap_or_default());
            if !delay.is_zero() {
                wait = wait.min(delay);
            } else if !self.node.holds_lease() {
                // A standby may have taken over, and may be sending these deliveries.
                wait = wait.min(RECHECK_INTERVAL);
            } else if tasks.len() < MAX_CONCURRENT_DESTINATIONS {
                states.insert(destination.clone(), DestinationState::Sending);
                tasks.spawn(self.clone().serve_destination(destination, backoff));
            }
        }
        wait
    }

    async fn serve_destination(self: Arc<Self>, destination: String, backoff: Backoff) -> (String, Backoff) {
        let backoff = self.send_due(&destination, backoff).await.unwrap_or_else(|error| {
            error!(destination = display_address(&destination), "cannot record deliveries: {error:#}");
            backoff.after_failure(None)
        });
        (destination, backoff)
    }

    /// Sends what is due for one destination, records the outcomes, and returns the destination's new backoff.
    async fn send_due(&self, destination: &str, backoff: Backoff) -> Result<Backoff> {
        // People get their messages one at a time and in order, no faster than their channel allows.
        let channel_interval = destination.parse::<Address>().ok().map(|address| address.min_interval());
        let limit = if backoff.failures == 0 && channel_interval.is_none() { MAX_REQUESTS_PER_WEBHOOK } else { 1 };
        let address = destination.to_owned();
        let read = move |store: &Store| {
            Ok((store.stop_reason(&address)?, store.due_deliveries(&address, Timestamp::now(), limit)?))
        };
        let (stop_reason, due) = self.database.read(read).await?;
        if let Some(reason) = stop_reason {
            let address = destination.to_owned();
            self.database.write(move |store| expire_if_stopped(store, &address, &reason)).await?;
            return Ok(Backoff::default());
        }

        failpoint("sending")?;
        let outcomes = join_all(due.iter().map(|delivery| self.send_catching_panics(delivery))).await;
        for outcome in &outcomes {
            self.metrics.record_delivery(outcome.is_ok());
        }
        failpoint("sent")?;

        let failures = || outcomes.iter().filter_map(|outcome| outcome.as_ref().err());
        let retry_after = failures().filter_map(|failure| failure.retry_after).max();
        let must_pause = retry_after.is_some() || failures().any(|failure| failure.kind == DeliveryErrorKind::Down);
        let policy = self.policy.clone();
        let record = move |store: &Store| {
            for (delivery, outcome) in due.iter().zip(outcomes) {
                match outcome {
                    Ok(()) => store.finish_delivery(delivery.seq)?,
                    Err(failure) => policy.record_failure(store, delivery, &failure)?,
                }
            }
            Ok(())
        };
        self.database.transaction(record).await?;
        self.stopping.run_until_cancelled(sleep(channel_interval.unwrap_or_default())).await;
        Ok(if must_pause { backoff.after_failure(retry_after) } else { Backoff::default() })
    }

    /// A delivery that causes a panic becomes a dead letter.
    async fn send_catching_panics(&self, delivery: &Delivery) -> Result<(), DeliveryError> {
        let outcome = AssertUnwindSafe(self.send(delivery)).catch_unwind().await;
        outcome.unwrap_or_else(|payload| Err(DeliveryError::new(DeliveryErrorKind::Rejected, Panic::from(payload))))
    }

    async fn send(&self, delivery: &Delivery) -> Result<(), DeliveryError> {
        let Delivery { destination, trusted, profile, alert_id, alert, message, .. } = delivery;
        panic_point("sending", alert);
        let Some(message) = message else {
            return self
                .webhooks
                .send(WebhookRequest { destination, trusted: *trusted, profile, alert_id, alert })
                .await;
        };
        let address =
            destination.parse::<Address>().map_err(|error| DeliveryError::new(DeliveryErrorKind::Refused, error))?;
        self.transports.send(&address, message, *trusted).await
    }

    /// Queues dead letters again: the one with this `id`, or all. A delivery that is still waiting is made due at once.
    /// Their destinations are resumed. Returns how many deliveries were affected.
    pub async fn retry(&self, owner: Option<UserId>, id: Option<i64>) -> Result<usize> {
        let requests = self.retry_requests.clone();
        let new_deliveries = self.new_deliveries.clone();
        let retry = move |store: &Store| {
            let now = Timestamp::now();
            let destinations = store.delivery_destinations(owner, id)?;
            let count = store.transaction(|| {
                for destination in &destinations {
                    store.resume_destination(destination)?;
                }
                let was_waiting = id.map_or(Ok(false), |id| store.retry_delivery_now(owner, id, now))?;
                anyhow::Ok(store.retry_dead_letters(owner, id, now)? + usize::from(was_waiting))
            })?;
            requests.lock().unwrap_or_else(PoisonError::into_inner).extend(destinations);
            new_deliveries.notify();
            Ok(count)
        };
        self.database.write(retry).await
    }
}

/// Decides what becomes of a failed delivery.
#[derive(Clone)]
pub struct RetryPolicy {
    /// A delivery that has been queued for longer than this becomes a dead letter at its next failure.
    pub retry_for: Duration,
    pub warnings: OwnerWarnings,
}

impl RetryPolicy {
    fn record_failure(&self, store: &Store, delivery: &Delivery, failure: &DeliveryError) -> Result<()> {
        let DeliveryError { kind, reason, retry_after } = failure;
        if *kind == DeliveryErrorKind::Gone {
            return self.stop_destination(store, delivery, reason);
        }
        let now = Timestamp::now();
        let expiry = now.saturating_sub(self.retry_for)?;
        let attempt = delivery.attempts + 1;
        let will_retry = delivery.queued > expiry && *kind != DeliveryErrorKind::Rejected;
        let due = will_retry.then(|| now + retry::backoff(attempt, delivery.seq));
        store.fail_delivery(delivery.seq, reason, due)?;
        if let Some(wait) = retry_after {
            store.postpone_deliveries(&delivery.destination, now + *wait)?;
        }
        let mut count = usize::from(!will_retry);
        // A destination that is down gets only one delivery at a time, so the others have to expire without an attempt.
        if *kind == DeliveryErrorKind::Down {
            count += store.expire_deliveries(&delivery.destination, expiry, reason)?;
        }
        let destination = display_address(&delivery.destination);
        if count == 0 {
            warn!(destination, alert = delivery.alert_id, attempt, "a delivery failed, and will be retried: {reason}");
        } else {
            error!(destination, count, "gave up on a delivery ({reason}); see `tidings deliveries`");
        }
        Ok(())
    }

    fn stop_destination(&self, store: &Store, delivery: &Delivery, reason: &str) -> Result<()> {
        if store.stop_reason(&delivery.destination)?.is_none() {
            let destination = display_address(&delivery.destination);
            error!(destination, "stopped sending, since the refusal is permanent ({reason}); see `tidings deliveries`");
            self.warnings.send(delivery.owner, format!("Tidings has stopped sending to {destination}: {reason}"));
        }
        store.stop_destination(delivery.seq, reason)?;
        expire_if_stopped(store, &delivery.destination, reason)
    }
}

/// Turns every delivery that waits for a stopped destination into a dead letter, unless a user has just resumed it.
fn expire_if_stopped(store: &Store, destination: &str, reason: &str) -> Result<()> {
    if store.stop_reason(destination)?.is_some() {
        let reason = format!("not sent, since the destination is stopped: {reason}");
        store.expire_deliveries(destination, Timestamp::MAX, &reason)?;
    }
    Ok(())
}
