//! Checking passwords, and not too many of them.

use std::net::IpAddr;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::{Duration, Instant};

use axum::http::StatusCode;
use foldhash::HashMap;
use tidings_match::text::shorten;
use tokio::sync::Semaphore;

use super::{Answer, Problem};
use crate::account::{User, verify_password};
use crate::web::App;

const WINDOW: Duration = Duration::from_secs(15 * 60);
/// Each hash takes 19 MB and a core.
const HASHES_AT_ONCE: usize = 2;

/// What failures are counted by: an address, a name, or both.
type Key = (Option<IpAddr>, Option<String>);

/// Each with its limit. The one on a name alone is loose, so that one stranger cannot lock its owner out.
fn keys(address: IpAddr, name: &str) -> [(Key, u32); 3] {
    // One IPv6 host has a whole /64.
    let address = match address.to_canonical() {
        IpAddr::V6(address) => IpAddr::V6((address.to_bits() >> 64 << 64).into()),
        address => address,
    };
    let (address, name) = (Some(address), Some(shorten(name.trim(), 70).to_lowercase()));
    [((address, name.clone()), 5), ((address, None), 50), ((None, name), 100)]
}

pub struct Throttle {
    /// When each window began, and the failures in it.
    failures: Mutex<HashMap<Key, (Instant, u32)>>,
    hashing: Arc<Semaphore>,
}

impl Default for Throttle {
    fn default() -> Self {
        Self { failures: Mutex::default(), hashing: Arc::new(Semaphore::new(HASHES_AT_ONCE)) }
    }
}

impl Throttle {
    fn failures(&self) -> MutexGuard<'_, HashMap<Key, (Instant, u32)>> {
        self.failures.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// Counts an attempt as failed before it is tried, so that many at once gain nothing. Or says how long to wait.
    fn attempt(&self, keys: &[(Key, u32)], now: Instant) -> Result<(), Duration> {
        let mut failures = self.failures();
        failures.retain(|_, (start, _)| now < *start + WINDOW);
        let full = keys.iter().filter_map(|(key, most)| failures.get(key).filter(|(_, count)| count >= most));
        if let Some(start) = full.map(|(start, _)| *start).max() {
            return Err(start + WINDOW - now);
        }
        keys.iter().for_each(|(key, _)| failures.entry(key.clone()).or_insert((now, 0)).1 += 1);
        Ok(())
    }

    pub async fn hash<T: Send + 'static>(&self, work: impl FnOnce() -> T + Send + 'static) -> anyhow::Result<T> {
        let turn = self.hashing.clone().acquire_owned().await?;
        Ok(tokio::task::spawn_blocking(move || (work(), turn).0).await?)
    }

    /// The user with this name and password, if there is one.
    pub async fn check(&self, app: &App, from: IpAddr, name: String, password: String) -> Answer<Option<User>> {
        let keys = keys(from, &name);
        self.attempt(&keys, Instant::now()).map_err(|wait| {
            let detail = format!("too many wrong passwords; try again in {} minutes", wait.as_secs().div_ceil(60));
            Problem { retry_after: Some(wait), ..Problem::new(StatusCode::TOO_MANY_REQUESTS, detail) }
        })?;
        let found = app.database.read(move |store| {
            let user = store.user_by_name(&name)?;
            Ok((user.as_ref().map(|user| store.password_hash(user.id)).transpose()?.flatten(), user))
        });
        let (hash, user) = found.await?;
        if !self.hash(move || verify_password(&password, hash.as_deref())).await? {
            return Ok(None);
        }
        let mut failures = self.failures();
        for (key, _) in &keys {
            failures.entry(key.clone()).and_modify(|(_, count)| *count = count.saturating_sub(1));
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
        let (throttle, start) = (Throttle::default(), Instant::now());
        let attempt = |host: u8, name: &str, minute: u64| {
            throttle.attempt(&keys([192, 0, 2, host].into(), name), start + Duration::from_secs(60 * minute))
        };
        (0..5).for_each(|minute| attempt(1, "ann", minute).unwrap());
        assert_eq!(attempt(1, " Ann", 5), Err(Duration::from_secs(600)));
        assert_eq!([attempt(2, "ann", 5), attempt(1, "bob", 5), attempt(1, "ann", 15)], [Ok(()); 3]);
    }
}
