use std::io::Write;
use std::path::PathBuf;

use anyhow::{Context, Result};
use clap::{Args, CommandFactory};
use clap_complete::Shell;

use super::{Cli, Outcome};

/// Write a man page for each command
#[derive(Args)]
pub struct Manual {
    /// The folder to put them in, such as /usr/local/share/man/man1
    folder: PathBuf,
}

impl Manual {
    pub fn run(self) -> Result<Outcome> {
        let context = || format!("cannot write to {}", self.folder.display());
        std::fs::create_dir_all(&self.folder).with_context(context)?;
        clap_mangen::generate_to(Cli::command(), &self.folder).with_context(context)?;
        Ok(Outcome::Success)
    }
}

/// Print a shell's completions for these commands
#[derive(Args)]
pub struct Completions {
    shell: Shell,
}

impl Completions {
    pub fn run(self) -> Result<Outcome> {
        let mut script = Vec::new();
        clap_complete::generate(self.shell, &mut Cli::command(), "tidings", &mut script);
        std::io::stdout().write_all(&script)?;
        Ok(Outcome::Success)
    }
}
