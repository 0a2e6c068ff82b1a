use anyhow::Result;
use clap::Args;
use serde_json::Value;
use unicode_width::UnicodeWidthStr;

use super::client::{elements, text};
use super::query::{QueryOptions, in_context, timeline};
use super::{Outcome, print_line, print_table};

/// Show how a word or a phrase is used in the stored items, and how often over time
#[derive(Args)]
pub struct Options {
    #[arg(value_name = "WORD", required = true)]
    words: Vec<String>,
    /// kwic for keywords in context, kwac for whole sentences, or kwoc for each form of the word and its items
    #[arg(long, default_value = "kwic")]
    style: String,
    /// How many occurrences to show
    #[arg(long, short = 'n', value_name = "N", default_value_t = 20)]
    limit: u32,
    #[command(flatten)]
    query: QueryOptions,
}

impl Options {
    fn show(&self, response: &Value) -> std::io::Result<()> {
        let lines = elements(&response["lines"]);
        let mut rows = Vec::new();
        // In the kwic style, lines are padded so that their keywords line up.
        let left_width = |line: &Value| text(&line["before"]).width();
        let keyword_column = if self.style == "kwic" { lines.iter().map(left_width).max().unwrap_or(0) } else { 0 };
        for line in lines {
            let padding = " ".repeat(keyword_column.saturating_sub(left_width(line)));
            rows.push(vec![text(&line["item"]), padding + &in_context(line)]);
        }
        if lines.is_empty() {
            for form in elements(&response["forms"]) {
                let items: Vec<_> = elements(&form["items"]).iter().map(text).collect();
                rows.push(vec![text(&form["word"]), text(&form["uses"]), items.join(" ")]);
            }
        }
        print_table(&rows)?;
        if response["items"] != 0 {
            print_line("")?;
        }
        print_table(&timeline(&response["timeline"]))
    }

    pub fn run(self) -> Result<Outcome> {
        let params = [("word", self.words.join(" ")), ("style", self.style.clone()), ("limit", self.limit.to_string())];
        let params = params.map(|(key, value)| (key, Some(value))).into();
        self.query.run("/v1/concordance", params, |response| self.show(response))?;
        Ok(Outcome::Success)
    }
}
