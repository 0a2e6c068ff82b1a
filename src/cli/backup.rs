use std::path::PathBuf;

use anyhow::{Context, Result};
use clap::Args;
use tidings_match::text::error_chain;

use super::{ConfigFile, Outcome, eprint_line, path_flag, print_line, usage_error};
use crate::{search, store};

#[derive(Args)]
struct DataFolder {
    /// The daemon's data folder [default: data]
    #[arg(long, value_name = "DIR")]
    data: Option<PathBuf>,
    #[command(flatten)]
    config: ConfigFile,
}

impl DataFolder {
    fn path(&self) -> Result<PathBuf> {
        Ok(self.config.settings(vec![("data", path_flag(&self.data))])?.data)
    }
}

/// Copy the data folder into one file, while the daemon runs
///
/// The backup is a consistent snapshot, and its integrity is checked. It holds the folder's secrets and users' tokens,
/// so keep it private. In a cluster, run this on shard 1.
#[derive(Args)]
pub struct Backup {
    /// The file to make; it must not exist
    file: PathBuf,
    #[command(flatten)]
    folder: DataFolder,
}

impl Backup {
    pub fn run(self) -> Result<Outcome> {
        let data = self.folder.path()?;
        let file = self.file.display();
        if !data.is_dir() {
            return Err(usage_error(format!(
                "there is no data folder {}; give the daemon's with --data",
                data.display()
            )));
        }
        if self.file.exists() {
            return Err(usage_error(format!("{file} exists already; name a new file")));
        }
        store::back_up(&data, &self.file).with_context(|| format!("cannot back up to {file}"))?;
        print_line(format_args!("backed {} up to {file}", data.display()))?;
        Ok(Outcome::Success)
    }
}

/// Restore the data folder from a backup, while the daemon is stopped
///
/// The backup is checked first. An existing database is moved to a subfolder rather than deleted.
#[derive(Args)]
pub struct Restore {
    /// A file that `tidings backup` made
    file: PathBuf,
    #[command(flatten)]
    folder: DataFolder,
}

impl Restore {
    pub fn run(self) -> Result<Outcome> {
        let data = self.folder.path()?;
        let file = self.file.display();
        store::check_backup(&self.file)
            .map_err(|error| usage_error(format!("cannot restore {file}: {}", error_chain(&error))))?;
        let replaced = store::restore(&self.file, &data).with_context(|| format!("cannot restore {file}"))?;
        search::index::delete_files(&data);
        if let Some(replaced) = replaced {
            eprint_line(format_args!("the database that was there is now in {}", replaced.display()));
        }
        print_line(format_args!("restored {} from {file}", data.display()))?;
        Ok(Outcome::Success)
    }
}
