//! Opening the database, or refusing to.

use std::fs::{self, File, TryLockError};
use std::os::unix::fs::DirBuilderExt;
use std::path::Path;
use std::time::Duration;

use anyhow::{Context, Result, bail, ensure};
use rusqlite::{Connection, ErrorCode, OpenFlags};
use rusqlite_migration::{M, Migrations};
use serde::Deserialize;

use super::Store;
use crate::delivery::Secret;

/// All that are due run in one transaction.
const MIGRATIONS: &[M] = &[
    M::up(include_str!("../../migrations/001-initial.sql")),
    M::up(include_str!("../../migrations/002-people.sql")),
    M::up(include_str!("../../migrations/003-archive.sql")),
    M::up(include_str!("../../migrations/004-operating.sql")),
    M::up(include_str!("../../migrations/005-faults.sql")),
];
pub(super) const FILE: &str = "tidings.db";
/// A file up to this size is read through for damage at each start.
const CHECKED_BYTES: u64 = 256 << 20;
/// How long another process's lock is waited for.
pub(super) const PATIENCE: Duration = Duration::from_secs(5);
const REMEDY: &str = "`tidings restore` brings back a backup";

/// What a commit waits for. Either survives a crash of the daemon.
#[derive(Clone, Copy, Debug, Default, PartialEq, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Durability {
    /// The disk: a power cut loses nothing that was acknowledged.
    #[default]
    Full,
    /// The operating system: a power cut can lose the last commits, but does no damage.
    Normal,
}

/// Makes the folder if need be, and keeps every other daemon out of it.
pub(super) fn lock(folder: &Path) -> Result<File> {
    // It holds password hashes and destinations' tokens.
    let made = fs::DirBuilder::new().recursive(true).mode(0o700).create(folder);
    made.with_context(|| format!("cannot make the data folder {}", folder.display()))?;
    let lock = File::create(folder.join("lock")).with_context(|| format!("cannot write to {}", folder.display()))?;
    match lock.try_lock() {
        Err(TryLockError::WouldBlock) => bail!("another daemon is using the data folder {}", folder.display()),
        other => other.context("cannot lock the data folder").map(|()| lock),
    }
}

/// The database's bytes, which are 0 only in a folder that no daemon has run in.
fn size_in(folder: &Path) -> Result<u64> {
    let (bytes, witness) =
        (folder.join(FILE).metadata().map_or(0, |about| about.len()), Secret::file_in(folder, "link"));
    ensure!(
        bytes > 0 || !witness.exists(),
        "it is missing or empty, though this folder has been used. {REMEDY}; to start afresh, remove {}",
        witness.display()
    );
    Ok(bytes)
}

impl Store {
    /// Opens the folder's database to write, which only one process may do at a time.
    pub fn open(folder: &Path, durability: Durability) -> Result<Self> {
        let (lock, path) = (lock(folder)?, folder.join(FILE));
        let open = || {
            let bytes = size_in(folder)?;
            let mut store = Self::around(Connection::open(&path)?, Some(lock))?;
            if !store.is_current()? && bytes == 0 {
                store.connection.pragma_update(None, "auto_vacuum", "incremental")?;
            }
            (bytes <= CHECKED_BYTES).then(|| store.check()).transpose()?;
            let connection = &mut store.connection;
            connection.pragma_update(None, "journal_mode", "wal")?;
            connection.pragma_update(
                None,
                "synchronous",
                if durability == Durability::Full { "full" } else { "normal" },
            )?;
            // In KiB, and in pages. Checkpoints this far apart write a busy index page once rather than often.
            connection.pragma_update(None, "cache_size", -32_768)?;
            connection.pragma_update(None, "wal_autocheckpoint", 8192)?;
            connection.pragma_update(None, "journal_size_limit", 64 << 20)?;
            Migrations::from_slice(MIGRATIONS).to_latest(connection)?;
            Ok(store)
        };
        open().map_err(with_remedy).with_context(|| format!("cannot open {}", path.display()))
    }

    /// Opens the folder's database for a small change, whether or not a daemon is using it.
    pub fn open_beside(folder: &Path) -> Result<Self> {
        let lock = File::open(folder.join("lock")).ok();
        if !lock.is_some_and(|lock| matches!(lock.try_lock(), Err(TryLockError::WouldBlock))) {
            return Self::open(folder, Durability::Full);
        }
        let store = Self::at(&folder.join(FILE), OpenFlags::SQLITE_OPEN_READ_WRITE)?;
        ensure!(store.is_current()?, "the daemon that is using {} is an older version of Tidings", folder.display());
        Ok(store)
    }

    /// Opens the database of a running daemon, to read without holding it up.
    pub fn open_to_read(folder: &Path) -> Result<Self> {
        Self::at(&folder.join(FILE), OpenFlags::SQLITE_OPEN_READ_ONLY)
    }

    /// As [`Self::open_to_read`], for a folder that may be new.
    pub fn open_as_it_is(folder: &Path) -> Result<Option<Self>> {
        (size_in(folder)? > 0).then(|| Self::open_to_read(folder)).transpose()
    }

    pub(super) fn at(path: &Path, flags: OpenFlags) -> Result<Self> {
        Self::around(Connection::open_with_flags(path, flags)?, None)
    }

    fn around(connection: Connection, lock: Option<File>) -> Result<Self> {
        connection.busy_timeout(PATIENCE)?;
        connection.set_prepared_statement_cache_capacity(128);
        Ok(Self { connection, outage: Default::default(), _lock: lock })
    }

    /// Whether it needs no migration. Fails if it is from a newer version.
    pub fn is_current(&self) -> Result<bool> {
        let version = self.number("PRAGMA user_version", [])? as usize;
        ensure!(version <= MIGRATIONS.len(), "it was written by a newer version of Tidings");
        Ok(version == MIGRATIONS.len())
    }

    /// Reads every page, and fails if one is damaged.
    pub fn check(&self) -> Result<()> {
        match self.connection.query_row("PRAGMA quick_check(1)", [], |row| row.get::<_, String>(0))? {
            verdict if verdict == "ok" => Ok(()),
            fault => {
                let code = rusqlite::ffi::Error::new(rusqlite::ffi::SQLITE_CORRUPT);
                Err(rusqlite::Error::SqliteFailure(code, Some(fault.replace('\n', " "))).into())
            }
        }
    }

    pub(super) fn watched<T>(&self, write: rusqlite::Result<T>) -> rusqlite::Result<T> {
        write.inspect_err(|error| self.outage.update(|known| cause_of_outage(error).or(known)))
    }

    /// Why a write has failed since the last call, if that was for the state of the file or the disk.
    pub fn take_outage(&self) -> Option<&'static str> {
        self.outage.take()
    }

    /// Writes about as much as a batch of items does, and takes it back. It does not wait for a lock.
    pub fn try_writing(&self) -> Result<()> {
        self.connection.busy_timeout(Duration::ZERO)?;
        let written = self
            .execute("REPLACE INTO positions (name, epoch, sequence) VALUES ('probe', hex(zeroblob(250000)), 0)", []);
        let outcome = written.and_then(|_| self.forget_position("probe"));
        self.connection.busy_timeout(PATIENCE)?;
        outcome
    }

    /// The bytes that the folder's databases take, and those that its disk has free.
    pub fn room(folder: &Path) -> Result<(u64, u64)> {
        let is_database = |entry: &fs::DirEntry| entry.file_name().to_string_lossy().contains(".db");
        let files = folder.read_dir()?.flatten().filter(is_database);
        let disk = rustix::fs::statvfs(folder)?;
        Ok((files.filter_map(|file| Some(file.metadata().ok()?.len())).sum(), disk.f_bavail * disk.f_frsize))
    }
}

fn cause_of_outage(error: &rusqlite::Error) -> Option<&'static str> {
    Some(match error.sqlite_error_code()? {
        ErrorCode::DatabaseBusy | ErrorCode::DatabaseLocked => "the database is locked by another process",
        ErrorCode::DiskFull => "the disk is full",
        ErrorCode::SystemIoFailure => "the disk reports an I/O error, and may be full",
        ErrorCode::ReadOnly | ErrorCode::CannotOpen | ErrorCode::PermissionDenied => {
            "the database cannot be opened for writing"
        }
        _ => return None,
    })
}

/// The cause in plain words, if an error comes from a state of the file or the disk that may pass.
pub fn outage(error: &anyhow::Error) -> Option<&'static str> {
    error.downcast_ref().and_then(cause_of_outage)
}

/// Whether SQLite has found that a file is not as it wrote it.
pub fn is_damage(error: &anyhow::Error) -> bool {
    let code = error.downcast_ref::<rusqlite::Error>().and_then(rusqlite::Error::sqlite_error_code);
    matches!(code, Some(ErrorCode::DatabaseCorrupt | ErrorCode::NotADatabase))
}

pub fn with_remedy(error: anyhow::Error) -> anyhow::Error {
    if is_damage(&error) { error.context(format!("it is damaged ({REMEDY})")) } else { error }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_migration_that_fails_leaves_the_database_as_it_was() {
        let folder = tempfile::tempdir().unwrap();
        let mut connection = Connection::open(folder.path().join(FILE)).unwrap();
        Migrations::from_slice(MIGRATIONS).to_version(&mut connection, 1).unwrap();
        connection.execute_batch("CREATE TABLE journal (in_the_way)").unwrap();
        let error = Store::open(folder.path(), Durability::Full).err().unwrap();
        assert!(format!("{error:#}").contains("journal already exists"), "{error:#}");
        let store = Store::open_to_read(folder.path()).unwrap();
        assert_eq!(store.number("PRAGMA user_version", []).unwrap(), 1);
        assert_eq!(store.number("SELECT count(*) FROM sqlite_schema WHERE name = 'users'", []).unwrap(), 0);
    }
}
