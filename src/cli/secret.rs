use std::path::PathBuf;

use anyhow::Result;
use clap::Args;

use super::{ConfigFile, Done, misuse, path_flag, say};
use crate::delivery::Secret;

/// Print the secret that a webhook's receiver checks signatures with
///
/// Alone, it is the secret for every profile in files. A profile made through the API has one for
/// each of its destinations. Run this where the daemon runs, with its settings.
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
    pub fn run(self) -> Result<Done> {
        let settings = self.config.settings(vec![("data", path_flag(&self.data))])?;
        let secret = match settings.webhook_secret {
            Some(secret) => secret,
            None if settings.data.is_dir() => Secret::kept_in(&settings.data, "webhook")?,
            None => {
                return Err(misuse(format!(
                    "there is no data folder {}; give the daemon's with --data",
                    settings.data.display()
                )));
            }
        };
        let own = self
            .profile
            .zip(self.destination)
            .map(|(profile, destination)| secret.for_destination(&profile, &destination));
        say(own.unwrap_or(secret).reveal())?;
        Ok(Done::Fully)
    }
}
