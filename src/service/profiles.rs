//! Changing profiles and lists on behalf of the API, and running scheduled profiles.

use std::time::Duration;

use anyhow::Result;
use jiff::Timestamp;
use tracing::error;

use super::RequestError;
use super::database::Database;
use super::stream_progress::StreamProgress;
use super::writer::{Lists, Profiles, WriterHandle};
use crate::schedule::{Preferences, RateLimiter};
use crate::store::Store;

const SCHEDULE_CHECK_INTERVAL: Duration = Duration::from_secs(5);

#[derive(Clone)]
pub struct ProfileService {
    writer: WriterHandle,
    progress: StreamProgress,
}

impl ProfileService {
    pub fn new(writer: WriterHandle, progress: StreamProgress) -> Self {
        Self { writer, progress }
    }

    /// Runs `work` on the writer thread. No other change comes between its steps.
    pub async fn with_profiles<T: Send + 'static>(
        &self,
        work: impl FnOnce(&mut Profiles) -> Result<T, RequestError> + Send + 'static,
    ) -> Result<T, RequestError> {
        self.writer.call(|writer| work(&mut writer.profiles())).await
    }

    /// As [`Self::with_profiles`], but runs `work` again if it names an example that may still be on a stream.
    pub async fn save<T: Send + 'static>(
        &self,
        work: impl Fn(&mut Profiles) -> Result<T, RequestError> + Clone + Send + 'static,
    ) -> Result<T, RequestError> {
        self.progress.retry_if_item_unknown(|| self.with_profiles(work.clone())).await
    }

    pub async fn with_lists<T: Send + 'static>(
        &self,
        work: impl FnOnce(&mut Lists) -> Result<T, RequestError> + Send + 'static,
    ) -> Result<T, RequestError> {
        self.writer.call(|writer| work(&mut writer.lists())).await
    }

    /// Raises the best matches that a scheduled profile has had since its last run. Returns their JSON, best first.
    pub async fn run_now(&self, id: String) -> Result<Vec<String>, RequestError> {
        self.writer.call(move |writer| writer.release_held(&id)).await
    }

    /// Runs each scheduled profile when it is due.
    pub async fn run_schedules(self, database: Database) -> Result<()> {
        loop {
            let due = database.read(|store| due_profiles(store, Timestamp::now())).await.unwrap_or_else(|error| {
                error!("cannot read which profiles are due to run, and will keep trying: {error:#}");
                Vec::new()
            });
            for profile in due {
                if let Err(error) = self.run_now(profile.clone()).await {
                    error!(profile, "cannot run a scheduled profile, and will keep trying: {error}");
                }
            }
            tokio::time::sleep(SCHEDULE_CHECK_INTERVAL).await;
        }
    }
}

/// A profile that holds matches but no longer has a schedule is due at once.
fn due_profiles(store: &Store, now: Timestamp) -> Result<Vec<String>> {
    let mut due = Vec::new();
    for (id, since) in store.profiles_with_held_matches()? {
        let Some(stored) = store.profile(&id)?.filter(|stored| !stored.profile.paused) else { continue };
        // The owner's time zone applies to a run, but their quiet hours do not.
        let time_zone = store.user(stored.owner)?.and_then(|user| user.preferences.time_zone);
        let preferences = Preferences { time_zone, ..Preferences::default() };
        if stored
            .profile
            .run_schedule()
            .is_none_or(|plan| plan.next_due(since, RateLimiter::default(), now, &preferences) <= now)
        {
            due.push(id);
        }
    }
    Ok(due)
}
