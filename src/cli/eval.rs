use std::fs::File;
use std::io::Write;
use std::path::PathBuf;

use anyhow::{Context, Result};
use clap::Args;
use indicatif::{ProgressBar, ProgressStyle};
use serde_json::{Map, Value, json};

use super::{ConfigFile, Done, eval_search, misuse, say, say_table, use_threads};
use crate::eval::{Measures, Protocol, Reliability, Run, Stream, replay, report};

/// Replay labelled streams through the daemon's engine, and score what it delivers
///
/// Each item is decided once, as it arrives, and a profile learns an item's label only if it
/// delivered it. T11SU is 0.333 for delivering nothing, and 1 for perfection.
///
/// Example: tidings eval news --compare classifier=lda --report report.html
#[derive(Args)]
pub struct Options {
    /// A folder with items.jsonl, topics.jsonl, qrels.txt and stream.json, or a file from `tidings profiles export`
    #[arg(value_name = "STREAM", required = true)]
    streams: Vec<PathBuf>,
    /// Profile keys to set in every run, as in update=ide,dial=0.6
    #[arg(long, value_name = "KEY=VALUE,...", value_parser = keys)]
    set: Option<Map<String, Value>>,
    /// Run again with these keys set too, side by side; give it again for more
    #[arg(long, value_name = "KEY=VALUE,...", value_parser = keys)]
    compare: Vec<Map<String, Value>>,
    /// Score ranked search instead: each topic is a query over every item. Keys are then those of a search, as in
    /// blind=true, measure=cosine or expand=metric+lsi
    #[arg(long, conflicts_with_all = ["cold", "empty", "judge", "batch", "reliability", "run", "report"])]
    search: bool,
    /// Give profiles their statement and no examples
    #[arg(long)]
    cold: bool,
    /// Skip the warm-up, as on a daemon that has seen nothing
    #[arg(long)]
    empty: bool,
    /// The share of alerts that get feedback
    #[arg(long, value_name = "SHARE", default_value_t = 1.0)]
    judge: f64,
    /// How many items arrive between rounds of feedback
    #[arg(long, value_name = "N", default_value_t = 20, value_parser = clap::value_parser!(u32).range(1..))]
    batch: u32,
    /// Show each topic's measures too
    #[arg(long)]
    topics: bool,
    /// Show how often alerts of each score were relevant
    #[arg(long)]
    reliability: bool,
    /// Print everything as JSON, one run a line
    #[arg(long)]
    json: bool,
    /// Write `topic<TAB>item` for each alert of the first run
    #[arg(long, value_name = "FILE")]
    run: Option<PathBuf>,
    /// Write an HTML report with learning curves
    #[arg(long, value_name = "FILE")]
    report: Option<PathBuf>,
    #[command(flatten)]
    config: ConfigFile,
}

fn keys(text: &str) -> Result<Map<String, Value>> {
    let pair = |pair: &str| {
        let (key, value) = pair.split_once('=').context("write key=value, as in classifier=lda")?;
        Ok((key.trim().to_owned(), value.parse().unwrap_or_else(|_| value.trim().into())))
    };
    text.split(',').map(pair).collect()
}

fn check_profile_keys(keys: &Map<String, Value>) -> Result<()> {
    tidings_formats::typed::<crate::profile::Profile>(&keys.clone().into())?;
    match ["id", "best"].into_iter().find(|key| keys.contains_key(*key)) {
        Some(key) => anyhow::bail!("`{key}` cannot be set for a replay"),
        None => Ok(()),
    }
}

pub fn label(keys: &Map<String, Value>) -> String {
    let pairs: Vec<_> = keys.iter().map(|(key, value)| format!("{key}={}", super::client::text(value))).collect();
    if pairs.is_empty() { "default".into() } else { pairs.join(",") }
}

fn row(labels: [&str; 2], measures: Measures, last: String) -> Vec<String> {
    labels
        .map(String::from)
        .into_iter()
        .chain(measures.values().map(|value| format!("{value:.3}")))
        .chain([last])
        .collect()
}

fn heading(labels: [&str; 2], last: &str) -> Vec<String> {
    labels.into_iter().chain(Measures::NAMES).chain([last]).map(String::from).collect()
}

/// Each topic's id, measures, and counts of hits, false alarms and relevant items.
fn topics<'a>(run: &'a Run) -> impl Iterator<Item = (&'a str, Measures, (usize, usize, usize))> {
    run.stream.topics.iter().enumerate().map(|(at, topic)| {
        let counts = run.counts(at, 0..usize::MAX);
        (topic.profile.id.as_str(), Measures::new(counts.0, counts.1, counts.2), counts)
    })
}

impl Options {
    pub fn run(self) -> Result<Done> {
        if !(0.0..=1.0).contains(&self.judge) {
            return Err(misuse("--judge is a share from 0 to 1"));
        }
        let settings = self.config.settings(Vec::new())?;
        use_threads(settings.threads)?;
        let mut streams = self
            .streams
            .iter()
            .map(|path| Stream::read(path, !self.search).map_err(misuse))
            .collect::<Result<Vec<_>>>()?;
        // Made first, so that a bad path is not found only after a long run.
        let create = |path: &Option<PathBuf>| {
            path.as_ref()
                .map(|path| File::create(path).map_err(|error| misuse(format!("{}: {error}", path.display()))))
                .transpose()
        };
        let (run_file, report_file) = (create(&self.run)?, create(&self.report)?);
        let base = self.set.clone().unwrap_or_default();
        let variants: Vec<Map<_, _>> = [&Map::new()]
            .into_iter()
            .chain(&self.compare)
            .map(|keys| base.clone().into_iter().chain(keys.clone()).collect())
            .collect();
        if self.search {
            let output = eval_search::Output { topics: self.topics, json: self.json };
            return eval_search::run(&streams, &variants, &settings, output).map(|()| Done::Fully);
        }
        variants.iter().try_for_each(check_profile_keys).map_err(misuse)?;
        let engine = super::load::empty(&settings)?;
        let protocol = Protocol { cold: self.cold, empty: self.empty, judged: self.judge, batch: self.batch as usize };
        let total = streams.iter().map(|stream| stream.items.len() * variants.len()).sum::<usize>();
        let bar = ProgressBar::new(total as u64)
            .with_style(ProgressStyle::with_template("{msg} {wide_bar} {percent}%, {eta} left")?);
        if let Some(embedder) = engine.embedder() {
            bar.set_message("embedding");
            bar.inc_length(streams.iter().map(|stream| stream.items.len() as u64).sum());
            for items in streams.iter_mut().flat_map(|stream| stream.items.chunks_mut(64)) {
                bar.inc(items.len() as u64);
                crate::engine::embed_items(embedder, items);
            }
        }
        let mut runs = Vec::new();
        for (stream, keys) in streams.iter().flat_map(|stream| variants.iter().map(move |keys| (stream, keys))) {
            bar.set_message(format!("{}, {}", stream.name, label(keys)));
            runs.push(
                replay(stream, &label(keys), keys, protocol, &engine, |items| bar.inc(items as u64)).map_err(misuse)?,
            );
        }
        bar.finish_and_clear();
        if let Some(mut file) = run_file {
            let (run, stream) = (&runs[0], runs[0].stream);
            let lines = stream.topics.iter().zip(&run.delivered).flat_map(|(topic, sent)| {
                sent.iter().map(|sent| format!("{}\t{}\n", topic.profile.id, stream.items[sent.place].id()))
            });
            file.write_all(lines.collect::<String>().as_bytes())?;
        }
        if let Some(mut file) = report_file {
            let start =
                format!("Profiles started from their statement{}", if self.cold { " alone" } else { " and examples" });
            let protocol = format!(
                "{start}{}, and {:.0}% of alerts were judged.",
                if self.empty { " with no warm-up" } else { "" },
                100.0 * self.judge
            );
            file.write_all(report(&runs, &protocol)?.as_bytes())?;
        }
        if self.json {
            self.print_json(&runs)?
        } else {
            self.print(&runs, variants.len())?
        }
        Ok(Done::Fully)
    }

    fn print_json(&self, runs: &[Run]) -> std::io::Result<()> {
        runs.iter().try_for_each(|run| {
            let topics: Map<_, _> = topics(run).map(|(id, measures, _)| (id.to_owned(), json!(measures))).collect();
            say(json!({"stream": run.stream.name, "settings": run.label, "mean": run.measures(), "topics": topics, "reliability": Reliability::table(run.scores())}))
        })
    }

    /// `runs` has `variants` runs for each stream in turn.
    fn print(&self, runs: &[Run], variants: usize) -> std::io::Result<()> {
        for run in runs.iter().filter(|_| self.topics) {
            let rows = topics(run).map(|(id, measures, (hits, false_alarms, relevant))| {
                row([id, &run.label], measures, format!("{hits} of {relevant}, {false_alarms}"))
            });
            say_table(
                &[heading([&run.stream.name, "settings"], "hits, false alarms")]
                    .into_iter()
                    .chain(rows)
                    .chain([Vec::new()])
                    .collect::<Vec<_>>(),
            )?;
        }
        let mut rows = vec![heading(["stream", "settings"], "ms to train")];
        rows.extend(runs.iter().map(|run| {
            row([&run.stream.name, &run.label], run.measures(), format!("{:.1}", run.milliseconds_per_training()))
        }));
        let alike = |variant: usize| runs.iter().skip(variant).step_by(variants);
        for variant in (0..variants).filter(|_| runs.len() > variants) {
            let time = alike(variant).map(Run::milliseconds_per_training).sum::<f64>() / alike(variant).count() as f64;
            rows.push(row(
                ["mean", &runs[variant].label],
                Measures::mean(alike(variant).map(Run::measures)),
                format!("{time:.1}"),
            ));
        }
        say_table(&rows)?;
        for variant in (0..variants).filter(|_| self.reliability) {
            let mut rows = vec![
                Vec::new(),
                [runs[variant].label.as_str(), "alerts", "mean score", "relevant"].map(String::from).to_vec(),
            ];
            for tenth in Reliability::table(alike(variant).flat_map(Run::scores)) {
                let scores = format!("{:.1} to {:.1}", tenth.from, tenth.from + 0.1);
                rows.push(vec![
                    scores,
                    tenth.alerts.to_string(),
                    format!("{:.2}", tenth.mean_score),
                    format!("{:.2}", tenth.share_relevant),
                ]);
            }
            say_table(&rows)?;
        }
        Ok(())
    }
}
