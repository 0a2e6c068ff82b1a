use anyhow::Result;
use clap::{Args, Subcommand};
use reqwest::Method;

use super::client::{Client, elements, text};
use super::{Outcome, eprint_line, print_line, print_table};

/// List dead letters (deliveries that were given up on), and retry or discard them
#[derive(Args)]
pub struct Options {
    #[command(subcommand)]
    action: Option<Action>,
    /// List the deliveries that are still being tried, rather than the dead letters
    #[arg(long)]
    waiting: bool,
    /// Print JSON, one delivery a line
    #[arg(long)]
    json: bool,
    #[command(flatten)]
    client: Client,
}

#[derive(Subcommand)]
enum Action {
    /// Queue a dead letter again, or all of them
    Retry {
        /// The dead letter's id, as listed [default: all]
        id: Option<u64>,
    },
    /// Drop a dead letter; its alert stays
    Discard {
        /// The dead letter's id, as listed
        id: u64,
    },
}

impl Options {
    pub fn run(self) -> Result<Outcome> {
        match self.action {
            Some(Action::Retry { id }) => {
                let path = id.map_or("/v1/deliveries/retry".into(), |id| format!("/v1/deliveries/{id}/retry"));
                print_line(format_args!("{} queued again", self.client.call(Method::POST, &path, None)?["retried"]))?;
            }
            Some(Action::Discard { id }) => {
                self.client.call(Method::DELETE, &format!("/v1/deliveries/{id}"), None)?;
            }
            None => self.list()?,
        }
        Ok(Outcome::Success)
    }

    fn list(&self) -> Result<()> {
        const COLUMNS: [&str; 6] = ["id", "profile", "destination", "queued", "attempts", "error"];
        let state = if self.waiting { "waiting" } else { "dead" };
        let mut rows = vec![COLUMNS.map(str::to_uppercase).to_vec()];
        self.client.pages("/v1/deliveries", &[("state", Some(state.into()))], None, |page| {
            for delivery in elements(&page["deliveries"]) {
                if self.json {
                    print_line(delivery)?
                } else {
                    rows.push(COLUMNS.map(|column| text(&delivery[column])).to_vec())
                }
            }
            Ok(())
        })?;
        if self.json {
            return Ok(());
        }
        if rows.len() > 1 {
            print_table(&rows)?;
        } else {
            eprint_line(if self.waiting { "nothing is waiting" } else { "no dead letters" });
        }
        Ok(())
    }
}
