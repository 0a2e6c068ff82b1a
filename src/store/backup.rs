//! Backup and restore. A backup is one file: a snapshot of the database, with an extra table for the data folder's
//! secrets.

use std::fs::{self, File};
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, ensure};
use jiff::Timestamp;
use rusqlite::OpenFlags;
use tempfile::NamedTempFile;

use super::Store;
use super::database::{DATABASE_FILE, lock};
use crate::delivery::Secret;

fn folder_of(file: &Path) -> &Path {
    file.parent().filter(|folder| !folder.as_os_str().is_empty()).unwrap_or(Path::new("."))
}

/// Syncs `draft` and moves it to `path` atomically. Fails rather than overwrite an existing file.
fn persist(temporary: NamedTempFile, path: &Path) -> Result<()> {
    temporary.as_file().sync_all()?;
    temporary.persist_noclobber(path).map_err(|failure| failure.error)?;
    Ok(File::open(folder_of(path))?.sync_all()?)
}

/// Writes a backup of `folder` to `file`, even while a daemon is using the folder. A backup of a cluster's coordinator
/// belongs to no cluster.
pub fn back_up(folder: &Path, file: &Path) -> Result<()> {
    let store = Store::open_read_only(folder).with_context(|| format!("{} holds no database", folder.display()))?;
    // An older schema is accepted. This call only rejects a newer one.
    store.is_schema_current()?;
    let temporary = NamedTempFile::new_in(folder_of(file))?;
    store.execute("VACUUM INTO ?", [temporary.path().to_str().context("the path is not UTF-8")?])?;
    let copy = Store::open_with_flags(temporary.path(), OpenFlags::SQLITE_OPEN_READ_WRITE)?;
    // The copy is not migrated, so that the version that wrote the database can restore it. Only schema versions from 4
    // on have cluster state.
    if copy.query_u64("PRAGMA user_version", [])? >= 4 {
        copy.require_coordinator()?;
        copy.leave_cluster()?;
    }
    copy.execute("CREATE TABLE secrets (purpose TEXT PRIMARY KEY, secret TEXT NOT NULL)", [])?;
    for purpose in Secret::PURPOSES.into_iter().filter(|purpose| Secret::path_in(folder, purpose).exists()) {
        copy.execute(
            "INSERT INTO secrets VALUES (?, ?)",
            (purpose, Secret::load_or_create(folder, purpose)?.reveal()),
        )?;
    }
    copy.check_integrity()?;
    drop(copy);
    persist(temporary, file)
}

/// Fails unless the file is an intact backup that this version can read.
pub fn check_backup(file: &Path) -> Result<()> {
    ensure!(file.metadata()?.is_file(), "it is not a file");
    let backup = Store::open_with_flags(file, OpenFlags::SQLITE_OPEN_READ_ONLY)?;
    backup.is_schema_current()?;
    backup.check_integrity()?;
    let has_secrets = backup.query_u64("SELECT 1 FROM sqlite_schema WHERE name = 'secrets'", [])? > 0;
    ensure!(has_secrets, "it was not made by `tidings backup`");
    Ok(())
}

/// Restores a backup, which must have passed [`check_backup`], into `folder`. If the folder already had a database,
/// returns the subfolder to which that was moved.
pub fn restore(file: &Path, folder: &Path) -> Result<Option<PathBuf>> {
    let mut backup = File::open(file)?;
    let _lock = lock(folder)?;
    let mut temporary = NamedTempFile::new_in(folder)?;
    std::io::copy(&mut backup, &mut temporary)?;
    let copy = Store::open_with_flags(temporary.path(), OpenFlags::SQLITE_OPEN_READ_WRITE)?;
    let secrets: Vec<(String, String)> =
        copy.query_all("SELECT * FROM secrets", [], |row| Ok((row.get(0)?, row.get(1)?)))?;
    copy.execute("DROP TABLE secrets", [])?;
    drop(copy);

    let database = ["", "-wal", "-shm"].map(|ending| format!("{DATABASE_FILE}{ending}"));
    let old: Vec<_> = database.into_iter().filter(|name| folder.join(name).exists()).collect();
    let replaced_folder = folder.join(format!("replaced-{}", Timestamp::now().strftime("%Y%m%dT%H%M%S%.3fZ")));
    if !old.is_empty() {
        fs::create_dir(&replaced_folder)?;
        // The secrets are copied rather than moved, so that after a crash here the folder is not mistaken for a new
        // one.
        for purpose in Secret::PURPOSES.into_iter().filter(|purpose| Secret::path_in(folder, purpose).exists()) {
            fs::copy(Secret::path_in(folder, purpose), Secret::path_in(&replaced_folder, purpose))?;
        }
        for name in &old {
            fs::rename(folder.join(name), replaced_folder.join(name))?;
        }
    }
    for (purpose, secret) in secrets.into_iter().filter(|(purpose, _)| Secret::PURPOSES.contains(&purpose.as_str())) {
        Secret::try_from(secret).map_err(anyhow::Error::msg)?.save(folder, &purpose)?;
    }
    persist(temporary, &folder.join(DATABASE_FILE))?;
    Ok((!old.is_empty()).then_some(replaced_folder))
}
