use std::time::Duration;

use anyhow::Result;
use clap::Args;
use serde_json::Value;
use tidings_match::text::shorten;

use super::client::{Client, elements, text};
use super::{Outcome, eprint_line, print_line, warn};
use crate::alert::Alert;

const POLL_INTERVAL: Duration = Duration::from_millis(300);

/// Show the latest alerts, and follow new ones
#[derive(Args)]
pub struct Options {
    /// Show only this profile's alerts
    #[arg(long, short, value_name = "ID")]
    profile: Option<String>,
    /// Keep printing alerts as they come
    #[arg(long, short)]
    follow: bool,
    /// How many of the latest alerts to start with
    #[arg(long, short = 'n', value_name = "N", default_value_t = 20)]
    last: u32,
    /// Start with the first alert ever
    #[arg(long, conflicts_with = "last")]
    all: bool,
    /// Print JSON, one alert a line
    #[arg(long)]
    json: bool,
    #[command(flatten)]
    client: Client,
}

impl Options {
    pub fn run(self) -> Result<Outcome> {
        let query = [("profile", self.profile.clone()), ("last", (!self.all).then(|| self.last.to_string()))];
        let mut after = None;
        let mut shown = 0;
        let mut is_disconnected = false;
        loop {
            let outcome = self.client.pages("/v1/alerts", &query, after.clone(), |page| {
                after = Some(text(&page["next"]));
                for alert in elements(&page["alerts"]) {
                    shown += 1;
                    show(alert, self.json)?;
                }
                Ok(())
            });
            match outcome {
                Ok(_) if !self.follow => break,
                Ok(_) => is_disconnected = false,
                // With --follow, polling continues through a restart of the daemon. An I/O error means that standard
                // output failed.
                Err(error) if self.follow && after.is_some() && !error.is::<std::io::Error>() => {
                    if !is_disconnected {
                        warn(format_args!("{error:#}; still trying"));
                    }
                    is_disconnected = true;
                }
                Err(error) => return Err(error),
            }
            std::thread::sleep(POLL_INTERVAL);
        }
        if shown == 0 {
            // An unknown profile is an error, not an empty list.
            if let Some(id) = &self.profile {
                self.client.get(&Client::profile_path(id, "")?, &())?;
            }
            eprint_line("no alerts yet");
        }
        Ok(Outcome::Success)
    }
}

pub fn show(alert: &Value, as_json: bool) -> Result<()> {
    if as_json {
        return Ok(print_line(alert)?);
    }
    let alert: Alert = serde_json::from_value(alert.clone())?;
    let headline = shorten(if alert.title.is_empty() { &alert.snippet } else { &alert.title }, 70);
    Ok(print_line(format_args!(
        "{:<12} {:.2}  {}  {headline}  [{}]",
        alert.profile,
        alert.score,
        alert.item.replace('\n', " "),
        alert.reason_summary()
    ))?)
}
