use std::path::PathBuf;

use anyhow::Result;
use clap::Args;

use super::{ConfigFile, Outcome, path_flag, print_line, usage_error};
use crate::delivery::Secret;

/// Print the secret with which a webhook's receiver verifies signatures
///
/// With no arguments, this prints the secret that all profiles in files share. A profile made through the API has a
/// separate secret for each destination. Run this on the daemon's machine, with the daemon's settings.
#[derive(Args)]
pub struct Options {
    /// The id of a profile made through the API
    #[arg(requires = "destination")]
    profile: Option<String>,
    /// The address, exactly as that profile's `notify` has it
    destination: Option<String>,
    /// The daemon's data folder [default: data]
    #[arg(long, value_name = "DIR")]
    data: Option<PathBuf>,
    #[command(flatten)]
    config: ConfigFile,
}

impl Options {
    pub fn run(self) -> Result<Outcome> {
        let settings = self.config.settings(vec![("data", path_flag(&self.data))])?;
        let secret = match settings.webhook_secret {
            Some(secret) => secret,
            None if settings.data.is_dir() => Secret::load_or_create(&settings.data, "webhook")?,
            None => {
                return Err(usage_error(format!(
                    "there is no data folder {}; give the daemon's with --data",
                    settings.data.display()
                )));
            }
        };
        let derived = self
            .profile
            .zip(self.destination)
            .map(|(profile, destination)| secret.for_destination(&profile, &destination));
        print_line(derived.unwrap_or(secret).reveal())?;
        Ok(Outcome::Success)
    }
}
