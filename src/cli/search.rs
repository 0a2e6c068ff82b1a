use anyhow::Result;
use clap::Args;

use super::client::{elements, text};
use super::query::{Question, Which, headline};
use super::{Done, complain, say_table};

/// Search the stored items by plain words, by a rule, or by example
///
/// Example: tidings search port strike --rule 'NOT title:football' --from 7d
#[derive(Args)]
pub struct Options {
    #[command(flatten)]
    which: Which,
    /// How many results to show
    #[arg(long, short = 'n', value_name = "N", default_value_t = 20)]
    limit: u32,
    /// Use blind (pseudo-relevance) feedback: search again with the words of the best results
    #[arg(long)]
    blind: bool,
    /// Add the words that these sources suggest; see `tidings suggest --help`
    #[arg(long, value_name = "SOURCE,...")]
    expand: Option<String>,
    /// The ranking function: bm25, likelihood, inner-product, cosine, croft, dice or jaccard
    #[arg(long)]
    measure: Option<String>,
    /// Rank a rule's near misses too: fuzzy, mmm, paice, pnorm or salton
    #[arg(long, value_name = "MODEL")]
    soft: Option<String>,
    #[command(flatten)]
    question: Question,
}

impl Options {
    pub fn run(self) -> Result<Done> {
        let mut pairs = self.which.pairs();
        pairs.extend([("limit", Some(self.limit.to_string())), ("blind", Some(self.blind.to_string()))]);
        pairs.extend([("expand", self.expand), ("measure", self.measure), ("soft", self.soft)]);
        self.question.ask("/v1/search", pairs, |answer| {
            if let added @ [_, ..] = elements(&answer["added"]) {
                complain(format_args!("also looking for {}", added.iter().map(text).collect::<Vec<_>>().join(", ")));
            }
            let row = |hit: &serde_json::Value| {
                let score = hit["score"].as_f64().unwrap_or(0.0);
                let date = text(&hit["date"]).chars().take(10).collect();
                vec![format!("{score:.2}"), text(&hit["item"]), date, headline(hit)]
            };
            say_table(&elements(&answer["hits"]).iter().map(row).collect::<Vec<_>>())
        })?;
        Ok(Done::Fully)
    }
}
