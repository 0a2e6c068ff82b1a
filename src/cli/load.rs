//! Profile files into an engine that has no store.

use std::path::Path;

use anyhow::Result;
use tidings_match::item::Item;
use tidings_match::text::count;

use super::{complain, misuse, warn};
use crate::engine::{Compiled, Engine, History};
use crate::files::{self, Entry, Location};
use crate::profile::{Example, Profile};
use crate::settings::Settings;

const ERRORS_SHOWN: usize = 50;

/// What loading met, besides good profiles.
#[derive(Default)]
pub struct Findings {
    pub errors: usize,
    pub warnings: usize,
}

impl Findings {
    pub fn error(&mut self, message: String) {
        self.errors += 1;
        if self.errors <= ERRORS_SHOWN {
            complain(message);
        }
    }

    pub fn warn(&mut self, message: String) {
        self.warnings += 1;
        warn(message);
    }
}

pub fn inline_examples(profile: &Profile) -> Vec<(u64, Item)> {
    profile
        .examples
        .iter()
        .filter_map(|example| if let Example::Inline(item) = example { Some((0, (**item).clone())) } else { None })
        .collect()
}

/// Reports every error, and installs every profile that has none. `inspect` sees each just before that.
pub fn load(
    engine: &mut Engine,
    path: &Path,
    findings: &mut Findings,
    mut inspect: impl FnMut(Location, &Profile, &Compiled, &mut Findings),
) -> Result<()> {
    let listed = files::profile_files(path).and_then(|profiles| Ok((profiles, files::list_files(path)?)));
    let (profile_files, list_files) = listed.map_err(|error| misuse(format!("{}: {error}", path.display())))?;
    for file in list_files {
        match files::read_list(&file) {
            Ok((entries, warning)) => {
                warning.into_iter().for_each(|warning| findings.warn(warning));
                engine.set_list(&files::stem(&file), entries);
            }
            Err(error) => findings.error(error.to_string()),
        }
    }
    for file in &profile_files {
        files::read_profiles(file, |entry| match entry {
            Entry::Profile(at, profile) if engine.has_profile(&profile.id) => {
                findings.error(at.message(&profile.id, "this id is used twice"))
            }
            Entry::Profile(at, profile) => match engine.compile(&profile, &inline_examples(&profile), true) {
                Ok(compiled) => {
                    inspect(at, &profile, &compiled, findings);
                    engine.install(compiled, History::default());
                }
                Err(cause) => findings.error(at.message(&profile.id, cause)),
            },
            Entry::Error(error) => findings.error(error),
            Entry::Warning(warning) => findings.warn(warning),
        });
    }
    if engine.profile_count() == 0 && findings.errors == 0 {
        findings.warn(format!("{}: there are no profiles here", path.display()));
    }
    Ok(())
}

pub fn empty(settings: &Settings) -> Result<Engine> {
    settings.engine(complain).map_err(misuse)
}

/// An engine that is ready for items, or an error if any profile has one.
pub fn engine(path: &Path, settings: &Settings) -> Result<Engine> {
    let (mut engine, mut findings) = (empty(settings)?, Findings::default());
    load(&mut engine, path, &mut findings, |at, profile, _, findings| {
        if profile.examples.iter().any(|example| matches!(example, Example::Stored(_))) {
            let cause = "examples given by id are left out, since only a daemon stores items; give them inline";
            if profile.about.is_none() && inline_examples(profile).is_empty() {
                findings.error(at.message(&profile.id, cause));
            } else {
                findings.warn(at.message(&profile.id, cause));
            }
        }
    })?;
    if findings.errors > 0 {
        return Err(misuse(format!("{} in {}; nothing was done", count(findings.errors, "error"), path.display())));
    }
    engine.train_all();
    Ok(engine)
}
