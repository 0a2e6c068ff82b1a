use anyhow::Result;
use clap::Args;
use reqwest::Method;
use serde_json::Value;

use super::client::{Client, elements, text};
use super::query::{QueryOptions, Selectors, in_context};
use super::{Outcome, eprint_line, print_line, print_table, usage_error};

/// Suggest words to add to a profile or a search, and words to exclude
///
/// Example: tidings suggest --profile oil --apply crude
#[derive(Args)]
pub struct Options {
    #[command(flatten)]
    selectors: Selectors,
    /// The sources of suggestions: any of association, metric, scalar, context, similarity, statistical, dice,
    /// information, lsi, synonyms, wordnet and history
    #[arg(long, value_name = "SOURCE,...")]
    sources: Option<String>,
    /// Apply the suggestion for this word to the profile
    #[arg(long, value_name = "WORD", requires = "profile")]
    apply: Option<String>,
    #[command(flatten)]
    query: QueryOptions,
}

/// Returns each suggestion with its kind, which is `add` or `exclude`.
fn suggestions(response: &Value) -> impl Iterator<Item = (&str, &Value)> {
    ["add", "exclude"]
        .into_iter()
        .flat_map(|kind| elements(&response[kind]).iter().map(move |suggestion| (kind, suggestion)))
}

fn show(response: &Value) -> std::io::Result<()> {
    let row = |(kind, suggestion): (&str, &Value)| {
        let counts =
            [("+", &suggestion["more"]), ("-", &suggestion["fewer"])].into_iter().filter(|(_, count)| **count != 0);
        let counts: Vec<_> = counts.map(|(sign, count)| format!("{sign}{count}")).collect();
        vec![kind.into(), text(&suggestion["word"]), counts.join(" "), in_context(&suggestion["example"])]
    };
    let rows: Vec<_> = suggestions(response).map(row).collect();
    print_table(&rows)?;
    if !rows.is_empty() {
        let items = &response["items"];
        eprint_line(format_args!("+ and - are the items that it would gain and lose, out of the last {items}"));
    }
    Ok(())
}

impl Options {
    pub fn run(self) -> Result<Outcome> {
        let params = [self.selectors.params(), vec![("sources", self.sources)]].concat();
        let response = self
            .query
            .run("/v1/suggestions", params, |response| if self.apply.is_some() { Ok(()) } else { show(response) })?;
        if let Some((word, id)) = self.apply.zip(self.selectors.profile) {
            let Some((_, chosen)) =
                suggestions(&response).find(|(_, suggestion)| text(&suggestion["word"]).eq_ignore_ascii_case(&word))
            else {
                return Err(usage_error(format!(
                    "`{word}` is not among the suggestions; run this without --apply to see them"
                )));
            };
            self.query.client.call(Method::PATCH, &Client::profile_path(&id, "")?, Some(&chosen["change"]))?;
            for (key, value) in chosen["change"].as_object().into_iter().flatten() {
                print_line(format_args!("{key} = {}", text(value)))?;
            }
        }
        Ok(Outcome::Success)
    }
}
