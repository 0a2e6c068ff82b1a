use anyhow::Result;
use clap::Args;
use serde_json::Value;

use super::client::{elements, text};
use super::query::{QueryOptions, Selectors};
use super::{Outcome, print_table};

/// Show the terms of a search, a profile or the latest items as a hierarchy, and list those that are rising
#[derive(Args)]
pub struct Options {
    #[command(flatten)]
    selectors: Selectors,
    #[command(flatten)]
    query: QueryOptions,
}

fn show(response: &Value) -> std::io::Result<()> {
    let mut rows = Vec::new();
    if let terms @ [_, ..] = elements(&response["terms"]) {
        rows.push(vec!["TERM".into(), format!("OF {}", response["items"])]);
        let indent = |term: &Value| "  ".repeat(term["depth"].as_u64().unwrap_or(0) as usize);
        rows.extend(terms.iter().map(|term| vec![indent(term) + &text(&term["term"]), text(&term["items"])]));
    }
    if let rising @ [_, ..] = elements(&response["rising"]) {
        let [recent, earlier] = [&response["recent_items"], &response["earlier_items"]];
        rows.extend([
            Vec::new(),
            vec!["RISING".into(), format!("OF THE LATEST {recent}"), format!("OF {earlier} BEFORE")],
        ]);
        rows.extend(rising.iter().map(|term| ["term", "recent", "earlier"].map(|key| text(&term[key])).into()));
    }
    print_table(&rows)
}

impl Options {
    pub fn run(self) -> Result<Outcome> {
        self.query.run("/v1/vocabulary", self.selectors.params(), show)?;
        Ok(Outcome::Success)
    }
}
