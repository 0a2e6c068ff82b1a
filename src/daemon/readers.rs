//! Connections that read the store without holding up the matching.

use std::path::{Path, PathBuf};
use std::sync::{Arc, Mutex, PoisonError};

use anyhow::{Context, Result};
use tokio::sync::Semaphore;

use crate::store::Store;

/// How many reads one pool runs at once.
const AT_ONCE: usize = 8;

pub struct Readers {
    data: PathBuf,
    idle: Arc<Mutex<Vec<Store>>>,
    turns: Arc<Semaphore>,
}

impl Readers {
    pub fn new(data: &Path) -> Self {
        Self { data: data.into(), idle: Arc::default(), turns: Arc::new(Semaphore::new(AT_ONCE)) }
    }

    pub async fn read<T: Send + 'static>(&self, work: impl FnOnce(&Store) -> Result<T> + Send + 'static) -> Result<T> {
        let (turn, idle, data) = (self.turns.clone().acquire_owned().await?, self.idle.clone(), self.data.clone());
        let read = move || {
            let (_turn, idle) = (turn, || idle.lock().unwrap_or_else(PoisonError::into_inner));
            let spare = idle().pop();
            let store = spare.map_or_else(|| Store::open_to_read(&data), Ok).context("cannot open the database")?;
            let outcome = work(&store);
            idle().push(store);
            outcome
        };
        tokio::task::spawn_blocking(read).await?
    }
}
