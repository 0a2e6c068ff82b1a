//! The options and output that are shared by the commands that query the stored items.

use anyhow::Result;
use clap::Args;
use serde_json::Value;
use tidings_match::text::shorten;

use super::client::{Client, elements, text};
use super::{eprint_line, print_line};

/// The parameters of a query string. Those with no value are omitted.
pub type QueryParams = Vec<(&'static str, Option<String>)>;

/// The options that select items.
#[derive(Args)]
pub struct Selectors {
    /// Words to search for
    #[arg(value_name = "WORDS")]
    words: Vec<String>,
    /// A rule that the items must satisfy
    #[arg(long, allow_hyphen_values = true)]
    rule: Option<String>,
    /// Select the items that this profile has delivered or would deliver
    #[arg(long, short, value_name = "ID", conflicts_with_all = ["words", "rule", "like"])]
    pub profile: Option<String>,
    /// The id of an item to find more like; may be repeated
    #[arg(long, value_name = "ITEM")]
    like: Vec<String>,
    /// The id of an item to find fewer like; may be repeated
    #[arg(long, value_name = "ITEM")]
    unlike: Vec<String>,
}

impl Selectors {
    pub fn params(&self) -> QueryParams {
        let judged = |key, items: &[String]| items.iter().map(|item| (key, Some(item.clone()))).collect::<Vec<_>>();
        let selectors =
            vec![("text", Some(self.words.join(" "))), ("rule", self.rule.clone()), ("profile", self.profile.clone())];
        [selectors, judged("like", &self.like), judged("unlike", &self.unlike)].concat()
    }
}

/// The options that every query takes.
#[derive(Args)]
pub struct QueryOptions {
    /// Only items published from this date, or from this long ago, such as 7d
    #[arg(long, value_name = "WHEN")]
    from: Option<String>,
    /// Only items up to and including this date
    #[arg(long, value_name = "WHEN")]
    to: Option<String>,
    /// The language to stem in, or none
    #[arg(long)]
    language: Option<String>,
    /// Print JSON
    #[arg(long)]
    json: bool,
    #[command(flatten)]
    pub client: Client,
}

impl QueryOptions {
    /// Sends the query and returns the response. Prints the response with `show`, or as JSON with `--json`, and prints
    /// its notes on standard error.
    pub fn run(
        &self,
        path: &str,
        mut params: QueryParams,
        show: impl FnOnce(&Value) -> std::io::Result<()>,
    ) -> Result<Value> {
        params.extend([("from", self.from.clone()), ("to", self.to.clone()), ("language", self.language.clone())]);
        let response = self.client.get(path, &params)?;
        if self.json {
            print_line(&response)?;
        } else {
            show(&response)?;
        }
        for note in elements(&response["notes"]) {
            eprint_line(text(note));
        }
        Ok(response)
    }
}

/// Returns a hit's title, or its snippet if it has no title, shortened for a table.
pub fn headline(hit: &Value) -> String {
    shorten(&text(if hit["title"] == "" { &hit["snippet"] } else { &hit["title"] }), 80)
}

/// Formats a concordance line: the word in brackets, between its left and right context.
pub fn in_context(line: &Value) -> String {
    format!("{}[{}]{}", text(&line["before"]), text(&line["word"]), text(&line["after"]))
}

/// Returns a histogram of matches over time, with one table row for each period.
pub fn timeline(spans: &Value) -> Vec<Vec<String>> {
    let matches = |span: &Value| span["matches"].as_u64().unwrap_or(0);
    let max_matches = elements(spans).iter().map(matches).max().unwrap_or(0).max(1);
    let row = |span: &Value| {
        let from = text(&span["from"]).replace(":00Z", "").replace('T', " ");
        vec![
            from,
            format!("{} of {}", span["matches"], span["items"]),
            "#".repeat((40 * matches(span)).div_ceil(max_matches) as usize),
        ]
    };
    elements(spans).iter().map(row).collect()
}
