//! Threads for what callers ask to have worked out, such as previews and searches, away from the matching.

use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, Mutex, PoisonError};
use std::time::Duration;

use anyhow::{Context, Result};
use foldhash::HashMap;
use tidings_match::panics::contain;
use tokio::sync::{OwnedSemaphorePermit, Semaphore, oneshot};

use super::Refusal;
use crate::account::UserId;

/// One user's work never takes every thread.
const THREADS: usize = 3;
const THREADS_PER_USER: usize = 2;

pub struct Workers {
    /// A pool for each thread, so that parallel work within one job cannot take on a part of another's.
    idle: Arc<Mutex<Vec<Arc<rayon::ThreadPool>>>>,
    turns: Arc<Semaphore>,
    users_turns: Mutex<HashMap<UserId, Arc<Semaphore>>>,
}

/// The right to run one job.
pub struct Turn {
    idle: Arc<Mutex<Vec<Arc<rayon::ThreadPool>>>>,
    permits: [OwnedSemaphorePermit; 2],
}

/// Sets its flag when dropped, as a request's future is when its caller goes.
struct Abandonment(Arc<AtomicBool>);

impl Drop for Abandonment {
    fn drop(&mut self) {
        self.0.store(true, Ordering::Relaxed);
    }
}

impl Workers {
    pub fn new(name: &'static str) -> Result<Self> {
        let pool = |number| {
            let builder = rayon::ThreadPoolBuilder::new().num_threads(1).stack_size(tidings_match::rule::STACK);
            builder.thread_name(move |_| format!("{name}-{number}")).build().map(Arc::new)
        };
        Ok(Self {
            idle: Arc::new(Mutex::new((0..THREADS).map(pool).collect::<Result<_, _>>()?)),
            turns: Arc::new(Semaphore::new(THREADS)),
            users_turns: Mutex::default(),
        })
    }

    pub async fn turn(&self, user: UserId, patience: Duration) -> Result<Turn, Refusal> {
        let own = {
            let mut users = self.users_turns.lock().unwrap_or_else(PoisonError::into_inner);
            users.entry(user).or_insert_with(|| Arc::new(Semaphore::new(THREADS_PER_USER))).clone()
        };
        let wait = async { anyhow::Ok([own.acquire_owned().await?, self.turns.clone().acquire_owned().await?]) };
        let permits = tokio::time::timeout(patience, wait).await;
        let permits = permits
            .map_err(|_| Refusal::Busy("too many searches or previews are under way; try again shortly".into()))?;
        Ok(Turn { idle: self.idle.clone(), permits: permits? })
    }
}

impl Turn {
    /// `job` is handed a flag that is set once its caller has gone, and should then end early.
    pub async fn run<T: Send + 'static>(self, job: impl FnOnce(Arc<AtomicBool>) -> T + Send + 'static) -> Result<T> {
        let (Self { idle, permits }, (reply, answer)) = (self, oneshot::channel());
        let pool = idle.lock().unwrap_or_else(PoisonError::into_inner).pop().context("no thread is free")?;
        let abandonment = Abandonment(Arc::default());
        let (abandoned, used) = (abandonment.0.clone(), pool.clone());
        pool.spawn(move || {
            let outcome = contain(|| job(abandoned));
            idle.lock().unwrap_or_else(PoisonError::into_inner).push(used);
            drop(permits);
            // The caller may have gone.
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
        let (workers, forever) = (Workers::new("test").unwrap(), Duration::from_secs(90));
        let mut endless = Vec::new();
        for _ in 0..THREADS_PER_USER {
            endless.push(tokio::spawn(workers.turn(1, forever).await.unwrap().run(|abandoned| {
                while !abandoned.load(Ordering::Relaxed) {
                    std::thread::sleep(Duration::from_millis(1));
                }
            })));
        }
        assert!(matches!(workers.turn(1, Duration::from_millis(10)).await, Err(Refusal::Busy(_))));
        assert_eq!(workers.turn(2, forever).await.unwrap().run(|_| 7).await.unwrap(), 7);
        endless.iter().for_each(tokio::task::JoinHandle::abort);
        assert!(workers.turn(1, forever).await.unwrap().run(|_| panic!("a bug")).await.is_err());
        assert_eq!(workers.turn(1, forever).await.unwrap().run(|_| 8).await.unwrap(), 8);
    }
}
