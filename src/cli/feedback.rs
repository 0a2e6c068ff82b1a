use anyhow::Result;
use clap::{Args, ValueEnum};
use serde_json::json;

use super::client::{Client, elements, text};
use super::{Outcome, eprint_line};

/// Tell a profile whether an item was relevant
///
/// The item need not have been delivered. The command returns once the retrained profile is active.
///
/// Example: tidings feedback oil wire-1042 yes
#[derive(Args)]
pub struct Options {
    /// The profile's id
    profile: String,
    /// The item's id
    item: String,
    verdict: Answer,
    /// The item's source, if several have its id
    #[arg(long)]
    source: Option<String>,
    #[command(flatten)]
    client: Client,
}

#[derive(Clone, Copy, ValueEnum)]
enum Answer {
    /// More like this
    Yes,
    /// Not this
    No,
    /// Withdraw an earlier judgement
    Withdraw,
}

impl Options {
    pub fn run(self) -> Result<Outcome> {
        let relevant = match self.verdict {
            Answer::Yes => Some(true),
            Answer::No => Some(false),
            Answer::Withdraw => None,
        };
        let feedback = json!({"profile": self.profile, "item": self.item, "source": self.source, "relevant": relevant});
        let receipt = self.client.submit("/v1/feedback?wait=true", feedback.to_string())?;
        let refused = elements(&receipt["refused"]);
        for error in refused {
            eprint_line(text(&error["reason"]));
        }
        Ok(Outcome::from_rejected_count(refused.len()))
    }
}
