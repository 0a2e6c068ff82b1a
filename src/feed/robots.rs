//! Checks URLs against their site's robots.txt (RFC 9309).

use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::{Duration, Instant};

use foldhash::HashMap;
use reqwest::StatusCode;
use texting_robots::Robot;
use tidings_formats::feed::link;
use url::{Origin, Url};

use super::http::{Client, run_blocking};
use super::{FetchError, Validators};

const USER_AGENT: &str = "tidings";
/// The RFC requires a crawler to parse at least this much of the file.
const MAX_BYTES: usize = 500 << 10;
/// The longest time for which the RFC lets a crawler use a cached copy.
const CACHE_TTL: Duration = Duration::from_secs(86_400);
const MAX_ORIGINS: usize = 256;

/// Each origin's robots.txt, and when it was fetched. A file is cached as text, whose size is bounded, and is compiled
/// for each use.
#[derive(Default)]
struct Cache(HashMap<Origin, (Instant, Arc<[u8]>)>);

impl Cache {
    fn get(&self, origin: &Origin, now: Instant) -> Option<Arc<[u8]>> {
        self.0.get(origin).filter(|(fetched, _)| now - *fetched < CACHE_TTL).map(|(_, file)| file.clone())
    }

    fn insert(&mut self, origin: Origin, file: Arc<[u8]>, now: Instant) {
        self.0.insert(origin, (now, file));
        if self.0.len() > MAX_ORIGINS {
            let oldest = self.0.values().map(|(fetched, _)| *fetched).min();
            self.0.retain(|_, (fetched, _)| Some(*fetched) != oldest);
        }
    }
}

pub struct Robots {
    client: Client,
    cache: Mutex<Cache>,
}

impl Robots {
    pub fn new(client: Client) -> Self {
        Self { client, cache: Mutex::default() }
    }

    /// Fails unless robots.txt allows `url`. A site with no robots.txt allows everything, and a site whose robots.txt
    /// cannot be fetched allows nothing.
    pub async fn admit(&self, url: Url) -> Result<(), FetchError> {
        let file = self.file(&url).await.map_err(|cause| FetchError::RobotsUnavailable(cause.into()))?;
        run_blocking(move || match Robot::new(USER_AGENT, &file) {
            Ok(robot) if robot.allowed(url.as_str()) => Ok(()),
            Ok(_) => Err(FetchError::RobotsDisallowed),
            Err(_) => Err(FetchError::RobotsTooComplex),
        })
        .await
    }

    async fn file(&self, url: &Url) -> Result<Arc<[u8]>, FetchError> {
        if let Some(file) = self.cache().get(&url.origin(), Instant::now()) {
            return Ok(file);
        }
        let address = link::parse(&format!("{}/robots.txt", url.origin().ascii_serialization()))?;
        let fetched = self.client.get(&address, &Validators::default()).await?;
        let file: Arc<[u8]> = if fetched.status().is_client_error() && fetched.status() != StatusCode::TOO_MANY_REQUESTS
        {
            Arc::default()
        } else {
            let body = fetched.body().await?;
            run_blocking(move || body.start(MAX_BYTES)).await?.into()
        };
        self.cache().insert(url.origin(), file.clone(), Instant::now());
        Ok(file)
    }

    fn cache(&self) -> MutexGuard<'_, Cache> {
        self.cache.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_cache_forgets_the_oldest_and_the_stale() {
        let origin = |n| Url::parse(&format!("http://site{n}.example/")).unwrap().origin();
        let mut cache = Cache::default();
        let start = Instant::now();
        for n in 0..=MAX_ORIGINS {
            cache.insert(origin(n), Arc::default(), start + Duration::from_secs(n as u64));
        }
        let is_kept = |n, hours: u64| cache.get(&origin(n), start + Duration::from_secs(hours * 3600)).is_some();
        assert_eq!([is_kept(0, 1), is_kept(1, 1), is_kept(1, 23), is_kept(1, 25)], [false, true, true, false]);
    }
}
