//! Threads for long computations that users request, such as previews and searches, so that matching never waits.

use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, Mutex, PoisonError};
use std::time::Duration;

use anyhow::{Context, Result};
use foldhash::HashMap;
use tidings_match::panics::catch_panic;
use tokio::sync::{OwnedSemaphorePermit, Semaphore, oneshot};

use super::RequestError;
use crate::account::UserId;

const THREADS: usize = 3;
/// Fewer than [`THREADS`], so that one user cannot occupy every thread.
const THREADS_PER_USER: usize = 2;

pub struct Workers {
    /// Each thread has a rayon pool of its own, so that it cannot steal work from another user's job.
    idle: Arc<Mutex<Vec<Arc<rayon::ThreadPool>>>>,
    permits: Arc<Semaphore>,
    user_permits: Mutex<HashMap<UserId, Arc<Semaphore>>>,
}

/// A reserved thread, on which one job can run.
pub struct Reservation {
    idle: Arc<Mutex<Vec<Arc<rayon::ThreadPool>>>>,
    permits: [OwnedSemaphorePermit; 2],
}

/// Sets its flag when dropped. A request's future is dropped when the client disconnects.
struct CancelOnDrop(Arc<AtomicBool>);

impl Drop for CancelOnDrop {
    fn drop(&mut self) {
        self.0.store(true, Ordering::Relaxed);
    }
}

impl Workers {
    pub fn new(name: &'static str) -> Result<Self> {
        let pool = |number| {
            let builder = rayon::ThreadPoolBuilder::new().num_threads(1).stack_size(tidings_match::rule::STACK_BYTES);
            builder.thread_name(move |_| format!("{name}-{number}")).build().map(Arc::new)
        };
        Ok(Self {
            idle: Arc::new(Mutex::new((0..THREADS).map(pool).collect::<Result<_, _>>()?)),
            permits: Arc::new(Semaphore::new(THREADS)),
            user_permits: Mutex::default(),
        })
    }

    /// Waits up to `timeout` for a free thread.
    pub async fn reserve(&self, user: UserId, timeout: Duration) -> Result<Reservation, RequestError> {
        let own = {
            let mut users = self.user_permits.lock().unwrap_or_else(PoisonError::into_inner);
            users.entry(user).or_insert_with(|| Arc::new(Semaphore::new(THREADS_PER_USER))).clone()
        };
        let wait = async { anyhow::Ok([own.acquire_owned().await?, self.permits.clone().acquire_owned().await?]) };
        let permits = tokio::time::timeout(timeout, wait).await;
        let permits = permits
            .map_err(|_| RequestError::Busy("too many searches or previews are under way; try again shortly".into()))?;
        Ok(Reservation { idle: self.idle.clone(), permits: permits? })
    }
}

impl Reservation {
    /// `job` receives a flag that is set if the client disconnects, and should then return early.
    pub async fn run<T: Send + 'static>(self, job: impl FnOnce(Arc<AtomicBool>) -> T + Send + 'static) -> Result<T> {
        let Self { idle, permits } = self;
        let (reply, answer) = oneshot::channel();
        let pool = idle.lock().unwrap_or_else(PoisonError::into_inner).pop().context("no thread is free")?;
        let cancel_on_drop = CancelOnDrop(Arc::default());
        let cancelled = cancel_on_drop.0.clone();
        let used = pool.clone();
        pool.spawn(move || {
            let outcome = catch_panic(|| job(cancelled));
            idle.lock().unwrap_or_else(PoisonError::into_inner).push(used);
            drop(permits);
            // Sending fails if the client has disconnected.
            _ = reply.send(outcome);
        });
        Ok(answer.await??)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[tokio::test]
    async fn one_user_leaves_a_thread_for_others_and_an_abandoned_job_frees_its_own() {
        let workers = Workers::new("test").unwrap();
        let forever = Duration::from_secs(90);
        let mut endless = Vec::new();
        for _ in 0..THREADS_PER_USER {
            endless.push(tokio::spawn(workers.reserve(1, forever).await.unwrap().run(|cancelled| {
                while !cancelled.load(Ordering::Relaxed) {
                    std::thread::sleep(Duration::from_millis(1));
                }
            })));
        }
        assert!(matches!(workers.reserve(1, Duration::from_millis(10)).await, Err(RequestError::Busy(_))));
        assert_eq!(workers.reserve(2, forever).await.unwrap().run(|_| 7).await.unwrap(), 7);
        for job in &endless {
            job.abort();
        }
        assert!(workers.reserve(1, forever).await.unwrap().run(|_| panic!("a bug")).await.is_err());
        assert_eq!(workers.reserve(1, forever).await.unwrap().run(|_| 8).await.unwrap(), 8);
    }
}
