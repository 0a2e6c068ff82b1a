use anyhow::Result;
use clap::Args;
use tidings_formats::ReadError;
use tidings_match::item::Item;
use tidings_match::text::pluralize;

use super::alerts::show;
use super::client::{Client, elements, text};
use super::inputs::{Inputs, report_record};
use super::{ConfigFile, Outcome, eprint_line, usage_error};

/// Send items to the daemon, and show the alerts that they raise
///
/// A daemon that uses NATS responds before it has matched the items. Follow its alerts with `tidings alerts -f`.
#[derive(Args)]
pub struct Options {
    #[command(flatten)]
    inputs: Inputs,
    /// Send this text as one item, in place of files
    #[arg(long, conflicts_with = "paths")]
    text: Option<String>,
    /// Print alerts as JSON, one a line
    #[arg(long)]
    json: bool,
    #[command(flatten)]
    client: Client,
    #[command(flatten)]
    config: ConfigFile,
}

impl Options {
    pub fn run(self) -> Result<Outcome> {
        let settings = self.config.settings(Vec::new())?;
        let mut accepted = 0;
        let mut refused = 0;
        let mut warned = 0;
        let mut send = |name: &str, outcomes: Vec<(usize, Result<Item, ReadError>)>| {
            let mut lines = Vec::new();
            let mut body = String::new();
            for (line, outcome) in &outcomes {
                report_record(name, *line, outcome.as_ref(), &mut warned);
                if let Ok(item) = outcome {
                    body += &item.to_json();
                    body.push('\n');
                    lines.push(*line);
                }
            }
            refused += outcomes.len() - lines.len();
            if !lines.is_empty() {
                let receipt = self.client.submit("/v1/items", body)?;
                for error in elements(&receipt["refused"]) {
                    let line = error["index"].as_u64().and_then(|index| lines.get(index as usize)).unwrap_or(&0);
                    eprint_line(format_args!("{name}:{line}: {}", text(&error["reason"])));
                }
                let newly_accepted = receipt["accepted"].as_u64().unwrap_or(0) as usize;
                accepted += newly_accepted;
                refused += lines.len().saturating_sub(newly_accepted);
                for alert in elements(&receipt["alerts"]) {
                    show(alert, self.json)?;
                }
            }
            anyhow::Ok(())
        };
        match &self.text {
            Some(text) => send("--text", vec![(1, Ok(Item::from_text(text).map_err(usage_error)?))])?,
            None => {
                for batch in self.inputs.open(&settings.fields)? {
                    let items =
                        batch.records.into_iter().map(|record| (record.line, record.into_item(&settings.fields)));
                    send(&batch.name, items.collect())?;
                }
            }
        }
        eprint_line(format_args!("{} accepted, {refused} refused", pluralize(accepted, "item")));
        Ok(Outcome::from_rejected_count(refused))
    }
}
