//! `tidings eval --search`, which scores ranked search with each topic as a query.

use anyhow::Result;
use indicatif::ProgressBar;
use serde_json::{Map, Value, json};
use tidings_formats::deserialize_object;

use super::eval::label;
use super::{print_line, print_table, usage_error, warn};
use crate::eval::{LabelledStream, RankingMeasures, rank};
use crate::search::query::Selection;
use crate::settings::Settings;

/// The `--topics` and `--json` flags.
pub struct Output {
    pub topics: bool,
    pub json: bool,
}

fn row(labels: [&str; 2], ranking: &RankingMeasures) -> Vec<String> {
    let values = [Some(ranking.map), Some(ranking.ndcg10), ranking.residual_map, ranking.feedback_map];
    let values = values.map(|value| value.map_or("-".into(), |value| format!("{value:.3}")));
    labels.map(String::from).into_iter().chain(values).collect()
}

pub fn run(
    streams: &[LabelledStream],
    variants: &[Map<String, Value>],
    settings: &Settings,
    output: Output,
) -> Result<()> {
    let parse_selection = |keys: &Map<String, Value>| {
        if let Some(key) = keys.keys().find(|key| ["text", "rule", "profile", "like", "unlike"].contains(&key.as_str()))
        {
            return Err(usage_error(format!("`{key}` comes from each topic")));
        }
        deserialize_object::<Selection>(&keys.clone().into()).map_err(usage_error)
    };
    let selections = variants.iter().map(parse_selection).collect::<Result<Vec<_>>>()?;
    let config = settings.search_config(warn)?;
    let bar = ProgressBar::new(streams.iter().map(|stream| (stream.topics.len() * variants.len()) as u64).sum());
    let mut rows =
        vec![["stream", "settings", "MAP", "nDCG@10", "residual MAP", "with feedback"].map(String::from).into()];
    for stream in streams {
        for (keys, rankings) in variants.iter().zip(rank(stream, &selections, &config, || bar.inc(1))?) {
            let label = label(keys);
            let mean = RankingMeasures::mean(&rankings);
            let topics = stream.topics.iter().map(|topic| topic.profile.id.as_str()).zip(&rankings);
            if output.json {
                let topics: Map<_, _> = topics.map(|(id, ranking)| (id.to_owned(), json!(ranking))).collect();
                print_line(json!({"stream": stream.name, "settings": label, "mean": mean, "topics": topics}))?;
                continue;
            }
            if output.topics {
                rows.extend(topics.map(|(id, ranking)| row([&format!("  {id}"), &label], ranking)));
            }
            rows.push(row([&stream.name, &label], &mean));
        }
    }
    bar.finish_and_clear();
    if !output.json {
        print_table(&rows)?;
    }
    Ok(())
}
