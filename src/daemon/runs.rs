//! Profiles that run on a schedule, and deliver the best of what has matched since their last run.

use std::sync::Arc;
use std::time::Duration;

use anyhow::Result;
use jiff::Timestamp;
use tracing::error;

use super::{Core, Daemon, Refusal};
use crate::schedule::{Pace, Preferences};
use crate::store::Store;

const LOOK: Duration = Duration::from_secs(5);

/// A profile that has lost its schedule is due at once.
fn due(store: &Store, now: Timestamp) -> Result<Vec<String>> {
    let mut due = Vec::new();
    for (id, since) in store.holding_profiles()? {
        let Some(stored) = store.profile(&id)?.filter(|stored| !stored.profile.paused) else { continue };
        let time_zone = store.user(stored.owner)?.and_then(|user| user.preferences.time_zone);
        let clock = Preferences { time_zone, ..Preferences::default() };
        due.extend(
            stored.profile.plan().is_none_or(|plan| plan.due(since, Pace::default(), now, &clock) <= now).then_some(id),
        );
    }
    Ok(due)
}

pub async fn run_on_schedule(daemon: Arc<Daemon>) -> Result<()> {
    let work = async {
        loop {
            let due = daemon.read(|store| due(store, Timestamp::now())).await.unwrap_or_else(|error| {
                error!("cannot read which profiles are due to run, and will keep trying: {error:#}");
                Vec::new()
            });
            for profile in due {
                let id = profile.clone();
                if let Err(error) = daemon.change(move |core| core.run_profile(&id)).await {
                    error!(profile, "cannot run a scheduled profile, and will keep trying: {error}");
                }
            }
            tokio::time::sleep(LOOK).await;
        }
    };
    daemon.stopping.run_until_cancelled(work).await.unwrap_or(Ok(()))
}

impl Core {
    /// Gives the JSON of the alerts, best first.
    pub fn run_profile(&mut self, id: &str) -> Result<Vec<String>, Refusal> {
        let stored = self.stored_profile(id)?;
        let best = stored.profile.best.map_or(usize::MAX, |best| best as usize);
        let ((), alerts) = self.raising(|core, raised| {
            let mut held = core.store.release(id)?.into_iter().take(best);
            held.try_for_each(|pending| core.raise_late(pending, Timestamp::now(), stored.audience(), raised))
        })?;
        Ok(alerts)
    }
}
