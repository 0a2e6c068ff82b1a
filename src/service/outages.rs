//! The failures that are keeping the daemon from its work. Any outage makes the daemon report that it is not ready.

use std::collections::BTreeMap;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::{Duration, Instant};

use tidings_match::text::error_chain;
use tracing::{info, warn};

use crate::store;

/// An outage whose cause stays the same is logged at most this often.
const LOG_INTERVAL: Duration = Duration::from_secs(30);

struct Outage {
    cause: String,
    since: Instant,
    logged: Instant,
    /// Whether this node's own database is the cause, in which case a standby should take over.
    is_local: bool,
}

/// Each outage is keyed by the activity that it blocks, such as "read items from NATS".
#[derive(Clone, Default)]
pub struct Outages(Arc<Mutex<BTreeMap<String, Outage>>>);

impl Outages {
    fn lock(&self) -> MutexGuard<'_, BTreeMap<String, Outage>> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }

    pub fn report(&self, activity: &str, error: &anyhow::Error) {
        self.record(activity, &error_chain(error), store::outage(error).is_some());
    }

    /// Reports an outage that this node's own database or writer thread causes.
    pub fn report_local(&self, activity: &str, cause: &str) {
        self.record(activity, cause, true);
    }

    fn record(&self, activity: &str, cause: &str, is_local: bool) {
        let mut outages = self.lock();
        let old = outages.get(activity);
        if old.is_some_and(|old| old.cause == cause && old.logged.elapsed() < LOG_INTERVAL) {
            return;
        }
        warn!("cannot {activity}, and will keep trying: {cause}");
        let now = Instant::now();
        let since = old.filter(|old| old.is_local == is_local).map_or(now, |old| old.since);
        outages.insert(activity.into(), Outage { cause: cause.into(), since, logged: now, is_local });
    }

    pub fn clear(&self, activity: &str) {
        if self.lock().remove(activity).is_some() {
            info!("can {activity} again");
        }
    }

    pub fn contains(&self, activity: &str) -> bool {
        self.lock().contains_key(activity)
    }

    pub fn messages(&self) -> Vec<String> {
        self.lock().iter().map(|(activity, outage)| format!("cannot {activity}: {}", outage.cause)).collect()
    }

    /// Returns the cause of a local outage that has lasted longer than `duration`, if there is one.
    pub fn local_longer_than(&self, duration: Duration) -> Option<String> {
        let outages = self.lock();
        let outage = outages.values().find(|outage| outage.is_local && outage.since.elapsed() > duration)?;
        Some(outage.cause.clone())
    }
}
