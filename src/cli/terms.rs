use anyhow::Result;
use clap::Args;
use serde_json::Value;

use super::client::{elements, text};
use super::query::{Question, Which};
use super::{Done, say_table};

/// Show the terms of a search, a profile or the latest items as a hierarchy, and list those that are rising
#[derive(Args)]
pub struct Options {
    #[command(flatten)]
    which: Which,
    #[command(flatten)]
    question: Question,
}

fn show(answer: &Value) -> std::io::Result<()> {
    let mut rows = Vec::new();
    if let terms @ [_, ..] = elements(&answer["terms"]) {
        rows.push(vec!["TERM".into(), format!("OF {}", answer["items"])]);
        let indent = |term: &Value| "  ".repeat(term["depth"].as_u64().unwrap_or(0) as usize);
        rows.extend(terms.iter().map(|term| vec![indent(term) + &text(&term["term"]), text(&term["items"])]));
    }
    if let rising @ [_, ..] = elements(&answer["rising"]) {
        let [recent, earlier] = [&answer["recent_items"], &answer["earlier_items"]];
        rows.extend([
            Vec::new(),
            vec!["RISING".into(), format!("OF THE LATEST {recent}"), format!("OF {earlier} BEFORE")],
        ]);
        rows.extend(rising.iter().map(|term| ["term", "recent", "earlier"].map(|key| text(&term[key])).into()));
    }
    say_table(&rows)
}

impl Options {
    pub fn run(self) -> Result<Done> {
        self.question.ask("/v1/vocabulary", self.which.pairs(), show)?;
        Ok(Done::Fully)
    }
}
