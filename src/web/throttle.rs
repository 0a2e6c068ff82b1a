//! Verifies passwords, with limits on failed attempts and on concurrent hashing.

use std::net::IpAddr;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::{Duration, Instant};

use axum::http::StatusCode;
use foldhash::HashMap;
use tidings_match::text::shorten;
use tokio::sync::Semaphore;

use super::{HttpResult, Problem};
use crate::account::{User, verify_password};
use crate::service::database::Database;

const FAILURE_WINDOW: Duration = Duration::from_secs(15 * 60);
/// Each hash takes 19 MB and a core.
const MAX_CONCURRENT_HASHES: usize = 2;

/// Failures are counted per client address, per user name, and per pair of the two.
type Key = (Option<IpAddr>, Option<String>);

/// Returns the keys of an attempt, each with its maximum failures per window. The pair comes first. The limit on a name
/// alone is high, so that a single stranger cannot lock the user out.
fn keys(address: IpAddr, name: &str) -> [(Key, u32); 3] {
    // One IPv6 host has a whole /64.
    let address = match address.to_canonical() {
        IpAddr::V6(address) => IpAddr::V6((address.to_bits() >> 64 << 64).into()),
        address => address,
    };
    let address = Some(address);
    let name = Some(shorten(name.trim(), 70).to_lowercase());
    [((address, name.clone()), 5), ((address, None), 50), ((None, name), 100)]
}

pub struct Throttle {
    /// For each key, the start of its window and the number of failures since then.
    failures: Mutex<HashMap<Key, (Instant, u32)>>,
    hashing: Arc<Semaphore>,
}

impl Default for Throttle {
    fn default() -> Self {
        Self { failures: Mutex::default(), hashing: Arc::new(Semaphore::new(MAX_CONCURRENT_HASHES)) }
    }
}

impl Throttle {
    fn failures(&self) -> MutexGuard<'_, HashMap<Key, (Instant, u32)>> {
        self.failures.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// Counts an attempt as failed in advance, so that concurrent attempts cannot exceed a limit. If a limit has been
    /// reached, returns the time to wait.
    fn attempt(&self, keys: &[(Key, u32)], now: Instant) -> Result<(), Duration> {
        let mut failures = self.failures();
        failures.retain(|_, (start, _)| now < *start + FAILURE_WINDOW);
        let full = keys.iter().filter_map(|(key, limit)| failures.get(key).filter(|(_, count)| count >= limit));
        if let Some(start) = full.map(|(start, _)| *start).max() {
            return Err(start + FAILURE_WINDOW - now);
        }
        for (key, _) in keys {
            let (_, count) = failures.entry(key.clone()).or_insert((now, 0));
            *count += 1;
        }
        Ok(())
    }

    /// Runs password hashing on a blocking thread, which holds its permit even if the request is cancelled.
    pub async fn hash<T: Send + 'static>(&self, work: impl FnOnce() -> T + Send + 'static) -> anyhow::Result<T> {
        let permit = self.hashing.clone().acquire_owned().await?;
        let task = tokio::task::spawn_blocking(move || {
            let _permit = permit;
            work()
        });
        Ok(task.await?)
    }

    /// Returns the user with this name and password, if there is one. Answers 429 after too many failures.
    pub async fn check(
        &self,
        database: &Database,
        from: IpAddr,
        name: String,
        password: String,
    ) -> HttpResult<Option<User>> {
        let keys = keys(from, &name);
        self.attempt(&keys, Instant::now()).map_err(|wait| {
            let detail = format!("too many wrong passwords; try again in {} minutes", wait.as_secs().div_ceil(60));
            Problem { retry_after: Some(wait), ..Problem::new(StatusCode::TOO_MANY_REQUESTS, detail) }
        })?;
        let found = database.read(move |store| {
            let user = store.user_by_name(&name)?;
            let hash = match &user {
                Some(user) => store.password_hash(user.id)?,
                None => None,
            };
            Ok((hash, user))
        });
        let (hash, user) = found.await?;
        if !self.hash(move || verify_password(&password, hash.as_deref())).await? {
            return Ok(None);
        }
        // The attempt succeeded: take back the failure that was counted in advance, and reset the pair's count.
        let mut failures = self.failures();
        for (key, _) in &keys {
            if let Some((_, count)) = failures.get_mut(key) {
                *count = count.saturating_sub(1);
            }
        }
        failures.remove(&keys[0].0);
        Ok(user)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn five_failures_shut_one_address_out_of_one_name_for_a_quarter_of_an_hour() {
        let throttle = Throttle::default();
        let start = Instant::now();
        let attempt = |host: u8, name: &str, minute: u64| {
            throttle.attempt(&keys([192, 0, 2, host].into(), name), start + Duration::from_secs(60 * minute))
        };
        for minute in 0..5 {
            attempt(1, "ann", minute).unwrap();
        }
        assert_eq!(attempt(1, " Ann", 5), Err(Duration::from_secs(600)));
        assert_eq!([attempt(2, "ann", 5), attempt(1, "bob", 5), attempt(1, "ann", 15)], [Ok(()); 3]);
    }
}
