//! Async access to the store, for services that do not need the engine.

use std::path::{Path, PathBuf};
use std::sync::{Arc, Mutex, PoisonError};

use anyhow::{Context, Result};
use tokio::sync::Semaphore;

use super::writer::WriterHandle;
use crate::store::Store;

const READERS_PER_POOL: usize = 8;

#[derive(Clone)]
pub struct Database {
    writer: WriterHandle,
    internal_readers: ReaderPool,
    request_readers: ReaderPool,
}

impl Database {
    pub fn new(folder: &Path, writer: WriterHandle) -> Self {
        Self { writer, internal_readers: ReaderPool::new(folder), request_readers: ReaderPool::new(folder) }
    }

    /// Reads the store for the daemon's own work, or to authenticate a request.
    pub async fn read<T: Send + 'static>(&self, work: impl FnOnce(&Store) -> Result<T> + Send + 'static) -> Result<T> {
        self.internal_readers.read(work).await
    }

    /// Reads the store to answer a request. These reads have their own pool, so they never delay deliveries or probes.
    pub async fn query<T: Send + 'static>(&self, work: impl FnOnce(&Store) -> Result<T> + Send + 'static) -> Result<T> {
        self.request_readers.read(work).await
    }

    /// Runs `work` on the writer thread. Each statement commits by itself; [`Self::transaction`] groups them.
    pub async fn write<T, E>(&self, work: impl FnOnce(&Store) -> Result<T, E> + Send + 'static) -> Result<T, E>
    where
        T: Send + 'static,
        E: From<anyhow::Error> + Send + 'static,
    {
        self.writer.call(|writer| work(writer.store())).await
    }

    /// Runs `work` on the writer thread, in one transaction.
    pub async fn transaction<T: Send + 'static>(
        &self,
        work: impl FnOnce(&Store) -> Result<T> + Send + 'static,
    ) -> Result<T> {
        self.write(|store| store.transaction(|| work(store))).await
    }
}

/// Read-only connections, opened on demand. Reading through them never blocks the writer.
#[derive(Clone)]
struct ReaderPool {
    folder: Arc<PathBuf>,
    idle: Arc<Mutex<Vec<Store>>>,
    permits: Arc<Semaphore>,
}

impl ReaderPool {
    fn new(folder: &Path) -> Self {
        Self {
            folder: Arc::new(folder.into()),
            idle: Arc::default(),
            permits: Arc::new(Semaphore::new(READERS_PER_POOL)),
        }
    }

    async fn read<T: Send + 'static>(&self, work: impl FnOnce(&Store) -> Result<T> + Send + 'static) -> Result<T> {
        let Self { folder, idle, permits } = self.clone();
        let permit = permits.acquire_owned().await?;
        let read = move || {
            let _permit = permit;
            let spare = idle.lock().unwrap_or_else(PoisonError::into_inner).pop();
            let store = match spare {
                Some(store) => store,
                None => Store::open_read_only(&folder).context("cannot open the database")?,
            };
            let outcome = work(&store);
            idle.lock().unwrap_or_else(PoisonError::into_inner).push(store);
            outcome
        };
        tokio::task::spawn_blocking(read).await?
    }
}
