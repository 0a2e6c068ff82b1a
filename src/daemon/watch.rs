//! Keeping the store in step with the profile files.
//!
//! The files are polled rather than watched: that works alike for editors that rename, for network
//! disks, and for the links that Kubernetes swaps.

use std::collections::{BTreeMap, BTreeSet};
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::sync::{Arc, PoisonError};
use std::time::{Duration, Instant};

use anyhow::Result;
use foldhash::HashSet;
use serde::Serialize;
use tokio::task::spawn_blocking;
use tracing::{error, info, warn};

use super::{Core, Daemon, Refusal};
use crate::account::OPERATOR;
use crate::files::{self, Entry, Location};
use crate::profile::Profile;

const POLL: Duration = Duration::from_millis(300);
/// A file with a problem is tried again this often, since what it lacks, such as an example, may have come.
const RETRY: Duration = Duration::from_secs(30);
/// Profiles stored in one go, between which matching carries on.
const BATCH: usize = 500;
const PROBLEMS_PER_FILE: usize = 20;

#[derive(Clone, PartialEq, Serialize, utoipa::ToSchema)]
#[schema(as = FileProblem)]
pub struct Problem {
    pub file: String,
    pub detail: String,
}

/// By path: whether it is a list, and what changes when it is written.
type Stamps = BTreeMap<PathBuf, (bool, [i64; 4])>;

fn stamps(root: &Path) -> std::io::Result<Stamps> {
    let stamp = |file: PathBuf, is_list| {
        let about =
            file.metadata().map(|about| [about.ino() as i64, about.size() as i64, about.ctime(), about.ctime_nsec()]);
        (file, (is_list, about.unwrap_or_default()))
    };
    let lists = files::list_files(root)?.into_iter().map(|file| stamp(file, true));
    Ok(files::profile_files(root)?.into_iter().map(|file| stamp(file, false)).chain(lists).collect())
}

fn name(file: &Path) -> String {
    file.file_name().unwrap_or_default().to_string_lossy().into_owned()
}

/// A file's profiles with their lines, and what could not be read.
#[derive(Default)]
struct Parsed {
    profiles: Vec<(Option<usize>, Profile)>,
    errors: Vec<String>,
}

fn parse(file: &Path) -> Parsed {
    let failed = |panic| Parsed { errors: vec![format!("{}: {panic}", file.display())], ..Parsed::default() };
    tidings_match::panics::contain(|| read_profiles(file)).unwrap_or_else(failed)
}

fn read_profiles(file: &Path) -> Parsed {
    let (mut parsed, mut ids) = (Parsed::default(), HashSet::default());
    files::read_profiles(file, |entry| match entry {
        Entry::Profile(at, profile) if !ids.insert(profile.id.clone()) => {
            parsed.errors.push(at.message(&profile.id, "this id is used twice"))
        }
        Entry::Profile(at, profile) => parsed.profiles.push((at.line, *profile)),
        Entry::Error(error) => parsed.errors.push(error),
        Entry::Warning(warning) => warn!("{warning}"),
    });
    parsed
}

#[derive(Default)]
pub struct Watcher {
    synced: Stamps,
    problems: Vec<Problem>,
}

impl Watcher {
    pub async fn run(mut self, daemon: Arc<Daemon>) -> Result<()> {
        let (mut previous, mut tried) = (None, Instant::now());
        loop {
            tokio::select! {
                () = daemon.stopping.cancelled() => return Ok(()),
                () = daemon.reload.notified() => self.synced.clear(),
                () = tokio::time::sleep(POLL) => {}
            }
            let Some(root) = daemon.profiles.clone() else { continue };
            let now = spawn_blocking(move || stamps(&root).ok()).await?;
            // A file that is still being written is left until it has been still for one poll.
            let has_settled = now == previous && now.as_ref() != Some(&self.synced);
            if has_settled || !self.problems.is_empty() && tried.elapsed() > RETRY {
                tried = Instant::now();
                _ = self.sync(&daemon).await.inspect_err(|error| error!("cannot take in the profile files: {error:#}"));
            }
            previous = now;
        }
    }

    pub async fn sync(&mut self, daemon: &Daemon) -> Result<()> {
        let root = daemon.profiles.clone();
        // A standby that lacks the files must not take that for their removal.
        if root.is_none() && daemon.cluster.is_some() {
            return Ok(());
        }
        let problems = match spawn_blocking(move || root.map_or(Ok(Stamps::new()), |root| stamps(&root))).await? {
            Ok(now) => {
                let is_stale = |file: &PathBuf| {
                    self.synced.get(file) != now.get(file)
                        || self.problems.iter().any(|problem| problem.file == name(file))
                };
                let stale = |lists: bool| {
                    now.iter()
                        .filter(|(file, (is_list, _))| *is_list == lists && is_stale(file))
                        .map(|(file, _)| file.clone())
                        .collect()
                };
                let present: BTreeSet<_> = now.keys().map(|file| name(file)).collect();
                let mut problems = sync_lists(daemon, stale(true)).await?;
                problems.extend(sync_profiles(daemon, stale(false), &present).await?);
                problems.extend(daemon.change(move |core| core.drop_lists_not_in(&present)).await?);
                self.synced = now;
                problems
            }
            Err(error) => {
                let file = daemon.profiles.clone().unwrap_or_default().display().to_string();
                vec![Problem { detail: format!("{file}: {error}"), file }]
            }
        };
        for problem in problems.iter().filter(|problem| !self.problems.contains(problem)) {
            error!("{}\nany last good version stays in force", problem.detail);
        }
        daemon.problems.lock().unwrap_or_else(PoisonError::into_inner).clone_from(&problems);
        self.problems = problems;
        Ok(())
    }
}

async fn sync_lists(daemon: &Daemon, stale: Vec<PathBuf>) -> Result<Vec<Problem>> {
    let mut problems = Vec::new();
    for path in stale {
        let (file, shown, list) = (name(&path), path.display().to_string(), files::stem(&path));
        let detail = match spawn_blocking(move || files::read_list(&path)).await? {
            Ok((entries, warning)) => {
                warning.inspect(|warning| warn!("{warning}"));
                let owner = file.clone();
                match daemon.change(move |core| core.put_list(&list, entries, Some(&owner))).await {
                    Ok(_) => continue,
                    Err(Refusal::Failed(error)) => return Err(error),
                    Err(refusal) => format!("{shown}: {refusal}"),
                }
            }
            Err(error) => error.to_string(),
        };
        problems.push(Problem { file, detail });
    }
    Ok(problems)
}

async fn sync_profiles(daemon: &Daemon, stale: Vec<PathBuf>, present: &BTreeSet<String>) -> Result<Vec<Problem>> {
    let parsed: Vec<_> = spawn_blocking(move || stale.into_iter().map(|file| (parse(&file), file)).collect()).await?;
    // What a file no longer holds is dropped, unless the file is broken and so may not mean it. Another file may take it over.
    let mut dropped = HashSet::default();
    for file in daemon.read(|store| store.profile_files()).await? {
        let kept: HashSet<_> = match parsed.iter().find(|(_, path)| name(path) == file) {
            Some((parsed, _)) if parsed.errors.is_empty() => {
                parsed.profiles.iter().map(|(_, profile)| &profile.id).collect()
            }
            None if !present.contains(&file) => HashSet::default(),
            _ => continue,
        };
        let owner = file.clone();
        let owned = daemon.read(move |store| store.profiles_of_file(&owner)).await?;
        dropped.extend(owned.into_iter().filter(|id| !kept.contains(id)).map(|id| (id, file.clone())));
    }
    let (dropped, mut problems) = (Arc::new(dropped), Vec::new());
    for (Parsed { profiles, mut errors }, path) in parsed {
        let mut profiles = profiles.into_iter();
        while profiles.len() > 0 {
            let (batch, path, dropped) = (profiles.by_ref().take(BATCH).collect(), path.clone(), dropped.clone());
            errors.extend(daemon.change(move |core| core.put_from_file(&path, batch, &dropped)).await?);
        }
        problems.extend(errors.into_iter().take(PROBLEMS_PER_FILE).map(|detail| Problem { file: name(&path), detail }));
    }
    daemon.change(move |core| core.drop_profiles(&dropped)).await?;
    Ok(problems)
}

impl Core {
    /// Gives a message for each profile that was refused. `dropped` pairs ids with the files that have let them go.
    fn put_from_file(
        &mut self,
        path: &Path,
        profiles: Vec<(Option<usize>, Profile)>,
        dropped: &HashSet<(String, String)>,
    ) -> Result<Vec<String>> {
        let (file, mut errors, mut staged) = (Some(name(path)), Vec::new(), Vec::new());
        self.store.transaction(|| {
            for (line, profile) in profiles {
                let (id, old) = (profile.id.clone(), self.store.profile(&profile.id)?);
                let outcome = match old.as_ref().map(|old| (&old.file, old.profile == profile)) {
                    Some((owner, true)) if *owner == file => continue,
                    Some((None, _)) => Err(Refusal::Conflict(
                        "a profile with this id was made through the API; delete that one first".into(),
                    )),
                    Some((Some(owner), _))
                        if Some(owner) != file.as_ref() && !dropped.contains(&(id.clone(), owner.clone())) =>
                    {
                        Err(Refusal::Conflict(format!("this id is already used in {owner}")))
                    }
                    _ => self.stage(profile, file.clone(), OPERATOR, old),
                };
                match outcome {
                    Ok(change) => staged.push(change),
                    Err(Refusal::Failed(error)) => return Err(error),
                    Err(refusal) => errors.push(Location { file: path, line }.message(&id, refusal)),
                }
            }
            Ok(())
        })?;
        if !staged.is_empty() {
            info!(file = %path.display(), profiles = staged.len(), "took in new or changed profiles");
        }
        staged.into_iter().try_for_each(|change| self.install(change))?;
        Ok(errors)
    }

    fn drop_profiles(&mut self, dropped: &HashSet<(String, String)>) -> Result<()> {
        let mut gone = Vec::new();
        self.store.transaction(|| {
            for (id, file) in dropped {
                if self.store.profile(id)?.is_some_and(|stored| stored.file.as_ref() == Some(file)) {
                    self.store.delete_profile(id)?;
                    gone.push(id);
                }
            }
            anyhow::Ok(())
        })?;
        if !gone.is_empty() {
            info!(profiles = gone.len(), "removed profiles that are no longer in the files; their judgements are kept");
        }
        gone.into_iter().for_each(|id| self.engine.remove(id));
        Ok(())
    }

    fn drop_lists_not_in(&mut self, present: &BTreeSet<String>) -> Result<Vec<Problem>> {
        let mut problems = Vec::new();
        for list in self.store.lists()? {
            let Some(file) = list.file.filter(|file| !present.contains(file)) else { continue };
            match self.delete_list(&list.name, true) {
                Err(Refusal::Failed(error)) => return Err(error),
                Err(refusal) => problems.push(Problem { detail: format!("{file} is gone, but {refusal}"), file }),
                Ok(()) => {}
            }
        }
        Ok(problems)
    }
}
