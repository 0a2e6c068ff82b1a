//! The outbox: stored alerts on their way to webhooks and to people, at least once each.

use std::panic::AssertUnwindSafe;
use std::sync::{Arc, MutexGuard, PoisonError};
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

use super::{Core, Daemon};
use crate::account::UserId;
use crate::delivery::channel::{Address, AddressError};
use crate::delivery::{Failure, FailureKind, Post};
use crate::failpoint::failpoint;
use crate::net::{retry, shown};
use crate::store::{Delivery, Store};

/// How many requests one destination gets at once while it is answering, and how many destinations are served at once.
const AT_ONCE: usize = 8;
const DESTINATIONS: usize = 64;
/// A destination that is down is probed at least this often, so that it is soon noticed when it is back.
const LONGEST_PAUSE: Duration = Duration::from_secs(60);
const AGAIN: Duration = Duration::from_secs(1);

/// How a destination has been answering.
#[derive(Clone, Copy, Default)]
struct Health {
    failures: u32,
    paused_until: Option<Instant>,
}

/// Gives each destination a task of its own, so that a dead one delays no other.
pub async fn deliver(daemon: Arc<Daemon>, drained: CancellationToken) -> Result<()> {
    let mut fresh = daemon.core.deliveries.clone();
    let mut tasks = JoinSet::new();
    // `None` while a task has the destination.
    let mut destinations: HashMap<String, Option<Health>> = HashMap::default();
    loop {
        let is_last = drained.is_cancelled();
        fresh.mark_unchanged();
        // A destination that a task has just now keeps its request until the task is done.
        daemon.retried().retain(|destination| match destinations.get_mut(destination) {
            Some(None) => true,
            Some(Some(health)) => {
                health.paused_until = None;
                false
            }
            None => false,
        });
        let (now, mut wait) = (Timestamp::now(), LONGEST_PAUSE);
        let mut waiting = daemon.read(|store| store.waiting_destinations()).await.unwrap_or_else(|error| {
            error!("cannot read the outbox, and will keep trying: {error:#}");
            wait = AGAIN;
            Vec::new()
        });
        waiting.sort_by_key(|(_, due)| *due);
        for (destination, due) in waiting {
            let Some(health) = destinations.get(&destination).copied().unwrap_or(Some(Health::default())) else {
                continue;
            };
            let pause = health.paused_until.map(|until| until.saturating_duration_since(Instant::now()));
            match Duration::try_from(due.duration_since(now)).unwrap_or_default().max(pause.unwrap_or_default()) {
                until if !until.is_zero() => wait = wait.min(until),
                // A standby may be sending these by now.
                _ if !daemon.is_in_charge() => wait = wait.min(AGAIN),
                _ if tasks.len() < DESTINATIONS => {
                    destinations.insert(destination.clone(), None);
                    tasks.spawn(attempt(daemon.clone(), destination, health));
                }
                _ => {}
            }
        }
        if is_last && tasks.is_empty() {
            return Ok(());
        }
        tokio::select! {
            Some(ended) = tasks.join_next() => match ended? {
                (destination, Health { failures: 0, .. }) => _ = destinations.remove(&destination),
                (destination, health) => _ = destinations.insert(destination, Some(health)),
            },
            _ = fresh.changed() => {}
            () = drained.cancelled(), if !is_last => {}
            () = sleep(wait) => {}
        }
    }
}

/// Sends what is due for one destination, and records how it went.
async fn attempt(daemon: Arc<Daemon>, destination: String, health: Health) -> (String, Health) {
    let paused = |pause: Duration| Health { failures: health.failures + 1, paused_until: Some(Instant::now() + pause) };
    let usual_pause = retry::backoff(health.failures + 1, 0).min(LONGEST_PAUSE);
    // People get their messages one at a time and in order, no faster than their service allows.
    let pace = destination.parse::<Address>().ok().map(|address| address.pace());
    let round = async {
        let (address, limit) = (destination.clone(), if health.failures == 0 && pace.is_none() { AT_ONCE } else { 1 });
        let read = move |store: &Store| {
            Ok((store.stop_reason(&address)?, store.due_deliveries(&address, Timestamp::now(), limit)?))
        };
        let (stop, due) = daemon.read(read).await?;
        if let Some(reason) = stop {
            let address = destination.clone();
            daemon.change(move |core| core.give_up_while_stopped(&address, &reason)).await?;
            return Ok(Health::default());
        }
        failpoint("sending")?;
        let outcomes = join_all(due.iter().map(|delivery| daemon.send(delivery))).await;
        outcomes.iter().for_each(|outcome| daemon.metrics.delivered(outcome.is_ok()));
        failpoint("sent")?;
        let failures = || outcomes.iter().filter_map(|outcome| outcome.as_ref().err());
        let asked = failures().filter_map(|failure| failure.retry_after).max();
        let pause = asked.or(failures().any(|failure| failure.kind == FailureKind::Down).then_some(usual_pause));
        let retry_for = daemon.retry_for;
        daemon
            .change(move |core| {
                core.store.transaction(|| {
                    due.iter()
                        .zip(outcomes)
                        .try_for_each(|(delivery, outcome)| core.settle(delivery, outcome, retry_for))
                })
            })
            .await?;
        daemon.stopping.run_until_cancelled(sleep(pace.unwrap_or_default())).await;
        anyhow::Ok(pause.map_or(Health::default(), |pause| paused(pause.max(Duration::from_millis(500)))))
    };
    let health = round.await.unwrap_or_else(|error| {
        error!(destination = named(&destination), "cannot record deliveries: {error:#}");
        paused(usual_pause)
    });
    (destination, health)
}

impl Daemon {
    /// Queues dead letters again: one, or all. For a delivery that is waiting, it cuts the wait short.
    /// Either way, their destinations are no longer stopped or paused. Gives how many there were.
    pub async fn retry_deliveries(&self, owner: Option<UserId>, id: Option<i64>) -> Result<usize> {
        let retried = self.retried.clone();
        self.change(move |core| {
            let (store, now) = (&core.store, Timestamp::now());
            let destinations = store.destinations_of(owner, id)?;
            let count = store.transaction(|| {
                destinations.iter().try_for_each(|destination| store.resume_destination(destination))?;
                let is_hastened = id.map_or(Ok(false), |id| store.hasten_delivery(owner, id, now))?;
                anyhow::Ok(store.retry_dead_letters(owner, id, now)? + usize::from(is_hastened))
            })?;
            retried.lock().unwrap_or_else(PoisonError::into_inner).extend(destinations);
            core.deliveries.send_replace(());
            Ok(count)
        })
        .await
    }

    fn retried(&self) -> MutexGuard<'_, HashSet<String>> {
        self.retried.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// A delivery that sets off a panic becomes a dead letter.
    async fn send(&self, delivery: &Delivery) -> Result<(), Failure> {
        let outcome = AssertUnwindSafe(self.send_unguarded(delivery)).catch_unwind().await;
        outcome.unwrap_or_else(|payload| Err(Failure::new(FailureKind::Rejected, Panic::from(payload).to_string())))
    }

    async fn send_unguarded(&self, delivery: &Delivery) -> Result<(), Failure> {
        panic_point("sending", &delivery.alert);
        let Some(message) = &delivery.message else {
            let Delivery { destination, trusted, profile, alert_id, alert, .. } = delivery;
            return self.webhooks.send(Post { destination, trusted: *trusted, profile, alert_id, alert }).await;
        };
        let address =
            delivery.destination.parse().map_err(|reason: AddressError| Failure::new(FailureKind::Refused, reason))?;
        self.channels.send(&address, message, delivery.trusted).await
    }
}

/// A webhook's or a person's address, with no secret in it.
pub fn named(destination: &str) -> String {
    destination.parse::<Address>().map_or_else(|_| shown(destination), |address| address.shown())
}

impl Core {
    /// Makes dead letters of all that waits for a destination, unless it has been resumed meanwhile.
    fn give_up_while_stopped(&self, destination: &str, reason: &str) -> Result<()> {
        if self.store.stop_reason(destination)?.is_some() {
            self.store.expire_deliveries(
                destination,
                Timestamp::MAX,
                &format!("not sent, since the destination is stopped: {reason}"),
            )?;
        }
        Ok(())
    }

    fn stop_destination(&self, delivery: &Delivery, reason: &str) -> Result<()> {
        if self.store.stop_reason(&delivery.destination)?.is_none() {
            let destination = named(&delivery.destination);
            error!(destination, "stopped sending, since the refusal is permanent ({reason}); see `tidings deliveries`");
            self.warn_owner(delivery.owner, format!("Tidings has stopped sending to {destination}: {reason}"));
        }
        self.store.stop_destination(delivery.seq, reason)?;
        self.give_up_while_stopped(&delivery.destination, reason)
    }

    fn settle(&self, delivery: &Delivery, outcome: Result<(), Failure>, retry_for: Duration) -> Result<()> {
        let Err(failure) = outcome else { return self.store.finish_delivery(delivery.seq) };
        if failure.kind == FailureKind::Gone {
            return self.stop_destination(delivery, &failure.reason);
        }
        let (now, destination) = (Timestamp::now(), named(&delivery.destination));
        let given_up = now.saturating_sub(retry_for)?;
        let wait = retry::backoff(delivery.attempts + 1, delivery.seq);
        let due = (delivery.queued > given_up && failure.kind != FailureKind::Rejected).then(|| now + wait);
        self.store.fail_delivery(delivery.seq, &failure.reason, due)?;
        failure.retry_after.map(|asked| self.store.hold_deliveries(&delivery.destination, now + asked)).transpose()?;
        // Only one delivery at a time is tried on a destination that is down, so the others expire untried.
        let others = if failure.kind == FailureKind::Down {
            self.store.expire_deliveries(&delivery.destination, given_up, &failure.reason)?
        } else {
            0
        };
        match others + usize::from(due.is_none()) {
            0 => warn!(
                destination,
                alert = delivery.alert_id,
                attempt = delivery.attempts + 1,
                "a delivery failed, and will be retried: {}",
                failure.reason
            ),
            count => error!(destination, count, "gave up on a delivery ({}); see `tidings deliveries`", failure.reason),
        }
        Ok(())
    }
}
