use anyhow::Result;
use clap::Args;
use serde_json::Value;

use super::client::{elements, text};
use super::query::{QueryOptions, Selectors, headline};
use super::{Outcome, eprint_line, print_line, print_table};

/// Group a search's results, a profile's items or the latest items into labelled stories
#[derive(Args)]
pub struct Options {
    #[command(flatten)]
    selectors: Selectors,
    /// Cluster the items' terms rather than the items
    #[arg(long)]
    terms: bool,
    /// The clustering method: average, complete, single or ward, which make a tree; or one-pass, centroids, cliques,
    /// star, string or single-link
    #[arg(long)]
    method: Option<String>,
    /// The similarity that the members of a cluster must have, from 0 to 1
    #[arg(long)]
    threshold: Option<f32>,
    /// Draw the tree's main branches
    #[arg(long)]
    tree: bool,
    /// Only this branch, by the key that --tree shows
    #[arg(long, value_name = "KEY")]
    branch: Option<String>,
    /// Search the tree from the top down for these words
    #[arg(long, value_name = "WORDS", conflicts_with = "tree")]
    find: Option<String>,
    #[command(flatten)]
    query: QueryOptions,
}

fn show_cluster(cluster: &Value) -> std::io::Result<()> {
    let items = elements(&cluster["items"]);
    let terms = elements(&cluster["terms"]);
    if items.is_empty() {
        return print_line(terms.iter().map(text).collect::<Vec<_>>().join(", "));
    }
    print_line(format_args!("{} ({})", text(&cluster["label"]), items.len()))?;
    print_table(&items.iter().map(|hit| vec![String::new(), text(&hit["item"]), headline(hit)]).collect::<Vec<_>>())
}

/// Draws the cluster tree. A branch's `parent` is the index of an earlier branch.
fn show_tree(branches: &[Value]) -> std::io::Result<()> {
    let mut rows = Vec::new();
    let mut margins = Vec::<String>::new();
    for (index, branch) in branches.iter().enumerate() {
        let is_last = branches[index + 1..].iter().all(|later| later["parent"] != branch["parent"]);
        let parent_margin = branch["parent"].as_u64().and_then(|parent| margins.get(parent as usize));
        let (connector, continuation) = if is_last { ("└ ", "  ") } else { ("├ ", "│ ") };
        let indented = |suffix: &str| parent_margin.map(|margin| format!("{margin}{suffix}")).unwrap_or_default();
        rows.push(vec![indented(connector) + &text(&branch["label"]), text(&branch["size"]), text(&branch["key"])]);
        margins.push(indented(continuation));
    }
    print_table(&rows)
}

impl Options {
    pub fn run(self) -> Result<Outcome> {
        let mut params = self.selectors.params();
        params.extend([("of", self.terms.then(|| "terms".into())), ("method", self.method), ("branch", self.branch)]);
        params.extend([("threshold", self.threshold.map(|threshold| threshold.to_string())), ("find", self.find)]);
        self.query.run("/v1/clusters", params, |response| match (&response["found"], elements(&response["tree"])) {
            (Value::Null, tree @ [_, ..]) if self.tree => show_tree(tree),
            (Value::Null, _) => {
                if self.tree && !elements(&response["clusters"]).is_empty() {
                    eprint_line("this method makes no tree; average, complete, single and ward do");
                }
                for cluster in elements(&response["clusters"]) {
                    show_cluster(cluster)?;
                }
                match elements(&response["rest"]["items"]).len() + elements(&response["rest"]["terms"]).len() {
                    0 => Ok(()),
                    rest => print_line(format_args!("and {rest} on their own")),
                }
            }
            (found, _) => show_cluster(found),
        })?;
        Ok(Outcome::Success)
    }
}
