//! What keeps the daemon from its work just now. Any trouble makes it unready, and is logged once in a while.

use std::collections::BTreeMap;
use std::sync::{Mutex, MutexGuard, PoisonError};
use std::time::{Duration, Instant};

use tracing::{info, warn};

/// The same trouble is logged this often.
const REMIND: Duration = Duration::from_secs(30);

struct Trouble {
    cause: String,
    since: Instant,
    logged: Instant,
    /// Whether this node's own database is the cause, so that another node would do better.
    is_local: bool,
}

/// By the work that cannot be done, such as "read items from NATS".
#[derive(Default)]
pub struct Troubles(Mutex<BTreeMap<String, Trouble>>);

impl Troubles {
    fn all(&self) -> MutexGuard<'_, BTreeMap<String, Trouble>> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }

    pub fn report(&self, work: &str, cause: &str, is_local: bool) {
        let (mut all, now) = (self.all(), Instant::now());
        let old = all.get(work);
        if old.is_some_and(|old| old.cause == cause && old.logged.elapsed() < REMIND) {
            return;
        }
        warn!("cannot {work}, and will keep trying: {cause}");
        let since = old.filter(|old| old.is_local == is_local).map_or(now, |old| old.since);
        all.insert(work.into(), Trouble { cause: cause.into(), since, logged: now, is_local });
    }

    pub fn clear(&self, work: &str) {
        if self.all().remove(work).is_some() {
            info!("can {work} again");
        }
    }

    pub fn has(&self, work: &str) -> bool {
        self.all().contains_key(work)
    }

    pub fn messages(&self) -> Vec<String> {
        self.all().iter().map(|(work, trouble)| format!("cannot {work}: {}", trouble.cause)).collect()
    }

    /// The cause of a trouble with this node's database that has lasted so long.
    pub fn local_for(&self, time: Duration) -> Option<String> {
        let all = self.all();
        all.values()
            .find(|trouble| trouble.is_local && trouble.since.elapsed() > time)
            .map(|trouble| trouble.cause.clone())
    }
}
