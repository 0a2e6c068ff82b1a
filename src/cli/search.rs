use anyhow::Result;
use clap::Args;

use super::client::{elements, text};
use super::query::{QueryOptions, Selectors, headline};
use super::{Outcome, eprint_line, print_table};

/// Search the stored items by plain words, by a rule, or by example
///
/// Example: tidings search port strike --rule 'NOT title:football' --from 7d
#[derive(Args)]
pub struct Options {
    #[command(flatten)]
    selectors: Selectors,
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
    query: QueryOptions,
}

impl Options {
    pub fn run(self) -> Result<Outcome> {
        let mut params = self.selectors.params();
        params.extend([("limit", Some(self.limit.to_string())), ("blind", Some(self.blind.to_string()))]);
        params.extend([("expand", self.expand), ("measure", self.measure), ("soft", self.soft)]);
        self.query.run("/v1/search", params, |response| {
            if let added @ [_, ..] = elements(&response["added"]) {
                eprint_line(format_args!("also looking for {}", added.iter().map(text).collect::<Vec<_>>().join(", ")));
            }
            let row = |hit: &serde_json::Value| {
                let score = hit["score"].as_f64().unwrap_or(0.0);
                let date = text(&hit["date"]).chars().take(10).collect();
                vec![format!("{score:.2}"), text(&hit["item"]), date, headline(hit)]
            };
            print_table(&elements(&response["hits"]).iter().map(row).collect::<Vec<_>>())
        })?;
        Ok(Outcome::Success)
    }
}
