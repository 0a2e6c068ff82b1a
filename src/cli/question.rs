//! What the commands that ask about the archive have in common.

use anyhow::Result;
use clap::Args;
use serde_json::Value;
use tidings_match::text::shorten;

use super::client::{Client, elements, text};
use super::{complain, say};

pub type Pairs = Vec<(&'static str, Option<String>)>;

/// Which items.
#[derive(Args)]
pub struct Which {
    /// Plain words
    #[arg(value_name = "WORDS")]
    words: Vec<String>,
    /// A rule that the items must satisfy
    #[arg(long, allow_hyphen_values = true)]
    rule: Option<String>,
    /// What this profile has delivered or would deliver
    #[arg(long, short, value_name = "ID", conflicts_with_all = ["words", "rule", "like"])]
    pub profile: Option<String>,
    /// An item to find more like, by its id; give it again for more
    #[arg(long, value_name = "ITEM")]
    like: Vec<String>,
    /// An item that was not wanted
    #[arg(long, value_name = "ITEM")]
    unlike: Vec<String>,
}

impl Which {
    pub fn pairs(&self) -> Pairs {
        let judged = |key, items: &[String]| items.iter().map(|item| (key, Some(item.clone()))).collect::<Vec<_>>();
        let own =
            vec![("text", Some(self.words.join(" "))), ("rule", self.rule.clone()), ("profile", self.profile.clone())];
        [own, judged("like", &self.like), judged("unlike", &self.unlike)].concat()
    }
}

#[derive(Args)]
pub struct Question {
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

impl Question {
    /// Prints the answer by `show`, or as JSON; and its notes on standard error.
    pub fn ask(&self, path: &str, mut pairs: Pairs, show: impl FnOnce(&Value) -> std::io::Result<()>) -> Result<Value> {
        pairs.extend([("from", self.from.clone()), ("to", self.to.clone()), ("language", self.language.clone())]);
        let answer = self.client.get(path, &pairs)?;
        if self.json { say(&answer) } else { show(&answer) }?;
        elements(&answer["notes"]).iter().map(text).for_each(complain);
        Ok(answer)
    }
}

pub fn headline(hit: &Value) -> String {
    shorten(&text(if hit["title"] == "" { &hit["snippet"] } else { &hit["title"] }), 80)
}

/// A use of a word, between what comes before and after it.
pub fn in_context(line: &Value) -> String {
    format!("{}[{}]{}", text(&line["before"]), text(&line["word"]), text(&line["after"]))
}

/// A row and a bar for each span.
pub fn timeline(spans: &Value) -> Vec<Vec<String>> {
    let matches = |span: &Value| span["matches"].as_u64().unwrap_or(0);
    let most = elements(spans).iter().map(matches).max().unwrap_or(0).max(1);
    let row = |span: &Value| {
        let from = text(&span["from"]).replace(":00Z", "").replace('T', " ");
        vec![
            from,
            format!("{} of {}", span["matches"], span["items"]),
            "#".repeat((40 * matches(span)).div_ceil(most) as usize),
        ]
    };
    elements(spans).iter().map(row).collect()
}
