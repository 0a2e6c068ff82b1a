//! Keeping the store in step with the profile files and list files.
//!
//! The files are polled rather than watched, because polling also works for editors that save by renaming, for network
//! disks, and for the symbolic links that Kubernetes swaps.

use std::collections::{BTreeMap, BTreeSet};
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::sync::{Arc, Mutex, PoisonError};
use std::time::{Duration, Instant};

use anyhow::Result;
use foldhash::HashSet;
use serde::Serialize;
use tidings_match::panics::catch_panic;
use tokio::sync::Notify;
use tokio::task::spawn_blocking;
use tracing::{error, warn};

use super::RequestError;
use super::database::Database;
use super::writer::{RemovedFromFiles, Writer, WriterHandle, file_name};
use crate::files::{self, ProfileEntry};
use crate::profile::Profile;

const POLL_INTERVAL: Duration = Duration::from_millis(300);
/// A file with a problem is read again this often, because what it lacked, such as an example item, may have arrived.
const RETRY_INTERVAL: Duration = Duration::from_secs(30);
/// The most profiles in one transaction, so that matching is not delayed for long.
const MAX_BATCH: usize = 500;
const MAX_PROBLEMS_PER_FILE: usize = 20;

#[derive(Clone, PartialEq, Serialize, utoipa::ToSchema)]
pub struct FileProblem {
    pub file: String,
    pub detail: String,
}

#[derive(PartialEq)]
struct FileState {
    is_list: bool,
    /// The inode, the size, and the change time in seconds and nanoseconds. `None` if the metadata cannot be read.
    version: Option<(u64, u64, i64, i64)>,
}

/// The state of every profile file and list file at one moment.
#[derive(Default, PartialEq)]
pub struct Snapshot(BTreeMap<PathBuf, FileState>);

impl Snapshot {
    fn take(root: &Path) -> std::io::Result<Self> {
        let mut states = BTreeMap::new();
        for (is_list, files) in [(false, files::profile_files(root)?), (true, files::list_files(root)?)] {
            for file in files {
                let version =
                    file.metadata().ok().map(|meta| (meta.ino(), meta.size(), meta.ctime(), meta.ctime_nsec()));
                states.insert(file, FileState { is_list, version });
            }
        }
        Ok(Self(states))
    }
}

#[derive(Default)]
struct ParsedFile {
    /// Each profile with its line, if the file holds several.
    profiles: Vec<(Option<usize>, Profile)>,
    errors: Vec<String>,
}

impl ParsedFile {
    fn read(file: &Path) -> Self {
        let read = || {
            let mut parsed = Self::default();
            let mut ids = HashSet::default();
            files::read_profiles(file, |entry| match entry {
                ProfileEntry::Profile(at, profile) if !ids.insert(profile.id.clone()) => {
                    parsed.errors.push(at.message(&profile.id, "this id is used twice"));
                }
                ProfileEntry::Profile(at, profile) => parsed.profiles.push((at.line, *profile)),
                ProfileEntry::Error(error) => parsed.errors.push(error),
                ProfileEntry::Warning(warning) => warn!("{warning}"),
            });
            parsed
        };
        catch_panic(read)
            .unwrap_or_else(|panic| Self { errors: vec![format!("{}: {panic}", file.display())], ..Self::default() })
    }
}

pub struct ProfileFiles {
    /// The setting `profiles`.
    root: Option<PathBuf>,
    is_in_cluster: bool,
    writer: WriterHandle,
    database: Database,
    problems: Mutex<Vec<FileProblem>>,
    reload: Notify,
}

impl ProfileFiles {
    pub fn new(root: Option<PathBuf>, is_in_cluster: bool, writer: WriterHandle, database: Database) -> Self {
        Self { root, is_in_cluster, writer, database, problems: Mutex::default(), reload: Notify::new() }
    }

    /// Returns what was wrong with the files when they were last read.
    pub fn problems(&self) -> Vec<FileProblem> {
        self.problems.lock().unwrap_or_else(PoisonError::into_inner).clone()
    }

    /// Makes [`Self::watch`] read every file again, whether or not the file has changed.
    pub fn reload(&self) {
        self.reload.notify_one();
    }

    /// Polls the files until `stopping` completes. `synced` is the snapshot that [`Self::sync`] last brought in.
    pub async fn watch(self: Arc<Self>, mut synced: Snapshot, stopping: impl Future<Output = ()>) -> Result<()> {
        let mut stopping = std::pin::pin!(stopping);
        let mut previous = None;
        let mut last_sync = Instant::now();
        loop {
            tokio::select! {
                () = &mut stopping => return Ok(()),
                () = self.reload.notified() => synced = Snapshot::default(),
                () = tokio::time::sleep(POLL_INTERVAL) => {}
            }
            let Some(root) = self.root.clone() else { continue };
            let current = spawn_blocking(move || Snapshot::take(&root).ok()).await?;
            // A file may still be being written, so a change counts only once two polls in a row agree.
            let has_changed = current == previous && current.as_ref() != Some(&synced);
            let is_retry_due = last_sync.elapsed() > RETRY_INTERVAL && !self.problems().is_empty();
            if has_changed || is_retry_due {
                last_sync = Instant::now();
                if let Err(error) = self.sync(&mut synced).await {
                    error!("cannot take in the profile files: {error:#}");
                }
            }
            previous = current;
        }
    }

    /// Reads the files that have changed since `synced` or that had a problem, and updates `synced`.
    pub async fn sync(&self, synced: &mut Snapshot) -> Result<()> {
        // A standby that was not given the files must not treat them as deleted.
        if self.root.is_none() && self.is_in_cluster {
            return Ok(());
        }
        let root = self.root.clone();
        let current =
            spawn_blocking(move || root.map_or(Ok(Snapshot::default()), |root| Snapshot::take(&root))).await?;
        let old_problems = self.problems();
        let problems = match current {
            Ok(current) => {
                let problems = self.apply_changes(synced, &current, &old_problems).await?;
                *synced = current;
                problems
            }
            Err(error) => {
                let file = self.root.clone().unwrap_or_default().display().to_string();
                vec![FileProblem { detail: format!("{file}: {error}"), file }]
            }
        };
        for problem in problems.iter().filter(|problem| !old_problems.contains(problem)) {
            error!("{}\nany last good version stays in force", problem.detail);
        }
        *self.problems.lock().unwrap_or_else(PoisonError::into_inner) = problems;
        Ok(())
    }

    /// Lists are added before profiles and deleted after them, because rules refer to lists.
    async fn apply_changes(
        &self,
        synced: &Snapshot,
        current: &Snapshot,
        old_problems: &[FileProblem],
    ) -> Result<Vec<FileProblem>> {
        let mut stale_lists = Vec::new();
        let mut stale_profiles = Vec::new();
        for (path, state) in &current.0 {
            let had_problem = old_problems.iter().any(|problem| problem.file == file_name(path));
            if had_problem || synced.0.get(path) != Some(state) {
                let stale = if state.is_list { &mut stale_lists } else { &mut stale_profiles };
                stale.push(path.clone());
            }
        }
        let present: BTreeSet<_> = current.0.keys().map(|path| file_name(path)).collect();
        let mut problems = self.sync_lists(stale_lists).await?;
        problems.extend(self.sync_profiles(stale_profiles, &present).await?);
        problems.extend(self.writer.call(move |writer| delete_lists_without_file(writer, &present)).await?);
        Ok(problems)
    }

    async fn sync_lists(&self, paths: Vec<PathBuf>) -> Result<Vec<FileProblem>> {
        let mut problems = Vec::new();
        for path in paths {
            let file = file_name(&path);
            let name = files::stem(&path);
            let shown = path.display().to_string();
            let (entries, warning) = match spawn_blocking(move || files::read_list(&path)).await? {
                Ok(read) => read,
                Err(error) => {
                    problems.push(FileProblem { file, detail: error.to_string() });
                    continue;
                }
            };
            if let Some(warning) = warning {
                warn!("{warning}");
            }
            let owner = file.clone();
            match self.writer.call(move |writer| writer.lists().put(&name, entries, Some(&owner))).await {
                Ok(_) => {}
                Err(RequestError::Internal(error)) => return Err(error),
                Err(error) => problems.push(FileProblem { file, detail: format!("{shown}: {error}") }),
            }
        }
        Ok(problems)
    }

    async fn sync_profiles(&self, paths: Vec<PathBuf>, present: &BTreeSet<String>) -> Result<Vec<FileProblem>> {
        let parse = move || paths.into_iter().map(|path| (ParsedFile::read(&path), path)).collect();
        let parsed: Vec<_> = spawn_blocking(parse).await?;
        let removed = Arc::new(self.removed_profiles(&parsed, present).await?);
        let mut problems = Vec::new();
        for (ParsedFile { profiles, mut errors }, path) in parsed {
            let mut profiles = profiles.into_iter();
            while profiles.len() > 0 {
                let batch = profiles.by_ref().take(MAX_BATCH).collect();
                let (path, removed) = (path.clone(), removed.clone());
                errors.extend(
                    self.writer.call(move |writer| writer.profiles().put_from_file(&path, batch, &removed)).await?,
                );
            }
            let errors = errors.into_iter().take(MAX_PROBLEMS_PER_FILE);
            problems.extend(errors.map(|detail| FileProblem { file: file_name(&path), detail }));
        }
        self.writer.call(move |writer| writer.profiles().delete_removed_from_files(&removed)).await?;
        Ok(problems)
    }

    /// Returns the stored profiles that their file no longer defines.
    /// A file with errors keeps all its profiles, because its author may not have meant to remove any.
    async fn removed_profiles(
        &self,
        parsed: &[(ParsedFile, PathBuf)],
        present: &BTreeSet<String>,
    ) -> Result<RemovedFromFiles> {
        let mut removed = RemovedFromFiles::default();
        for file in self.database.read(|store| store.profile_files()).await? {
            let kept: HashSet<_> = match parsed.iter().find(|(_, path)| file_name(path) == file) {
                Some((parsed, _)) if parsed.errors.is_empty() => {
                    parsed.profiles.iter().map(|(_, profile)| &profile.id).collect()
                }
                None if !present.contains(&file) => HashSet::default(),
                _ => continue,
            };
            let owner = file.clone();
            let stored = self.database.read(move |store| store.profiles_of_file(&owner)).await?;
            removed.extend(stored.into_iter().filter(|id| !kept.contains(id)).map(|id| (id, file.clone())));
        }
        Ok(removed)
    }
}

/// A list that a profile still uses is kept, and reported as a problem.
fn delete_lists_without_file(writer: &mut Writer, present: &BTreeSet<String>) -> Result<Vec<FileProblem>> {
    let mut problems = Vec::new();
    for list in writer.store().lists()? {
        let Some(file) = list.file.filter(|file| !present.contains(file)) else { continue };
        match writer.lists().delete(&list.name, true) {
            Ok(()) => {}
            Err(RequestError::Internal(error)) => return Err(error),
            Err(error) => problems.push(FileProblem { detail: format!("{file} is gone, but {error}"), file }),
        }
    }
    Ok(problems)
}
