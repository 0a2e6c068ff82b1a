use anyhow::Result;
use clap::Args;
use serde_json::Value;

use super::client::{Client, elements, text};
use super::query::{QueryOptions, headline, timeline};
use super::{Outcome, print_line, print_section};

/// Show what a profile, as it is now, would have delivered over a past period
#[derive(Args)]
pub struct Options {
    #[arg(value_name = "ID")]
    profile: String,
    /// How many of the matches to show
    #[arg(long, short = 'n', value_name = "N", default_value_t = 20)]
    limit: u32,
    #[command(flatten)]
    query: QueryOptions,
}

fn show(response: &Value) -> std::io::Result<()> {
    let [matches, items, delivered, yes, no] =
        ["matches", "items", "delivered", "relevant", "not_relevant"].map(|key| &response[key]);
    print_line(format_args!(
        "{matches} of {items} items; {delivered} were delivered, {yes} judged relevant and {no} not"
    ))?;
    let row = |alert: &Value| {
        vec![format!("{:.2}", alert["score"].as_f64().unwrap_or(0.0)), text(&alert["item"]), headline(alert)]
    };
    print_section(&timeline(&response["timeline"]))?;
    print_section(&elements(&response["alerts"]).iter().map(row).collect::<Vec<_>>())
}

impl Options {
    pub fn run(self) -> Result<Outcome> {
        let path = Client::profile_path(&self.profile, "/backtest")?;
        self.query.run(&path, vec![("limit", Some(self.limit.to_string()))], show)?;
        Ok(Outcome::Success)
    }
}
