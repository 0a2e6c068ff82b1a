use std::io::{self, Write};
use std::path::PathBuf;
use std::time::Instant;

use anyhow::Result;
use clap::Args;
use jiff::Timestamp;
use rayon::prelude::*;
use serde::Serialize;

use super::inputs::{Inputs, Stretch, report};
use super::{ConfigFile, Done, complain, load, use_threads};
use crate::engine::{Arrival, Decided, Engine};
use crate::item::Mapping;
use crate::matcher::Prefilter;

/// Match items against profiles as a filter, with no daemon and no state
///
/// Prints one alert a line, as JSON, in the order of the items. A learned profile goes by its
/// statement, its inline examples and the items so far.
///
/// Example: tidings match --profiles profiles news.jsonl
#[derive(Args)]
pub struct Options {
    /// A TOML profile, a JSON Lines file of many, or a folder of either
    #[arg(long, value_name = "PATH")]
    profiles: PathBuf,
    #[command(flatten)]
    inputs: Inputs,
    /// Print whole alerts: id, source, title, url, snippet and why
    #[arg(long)]
    full: bool,
    /// How many threads to match on [default: one for each core]
    #[arg(long, value_name = "N")]
    threads: Option<u16>,
    /// What rules are filed under [default: words]
    #[arg(long, value_name = "KEYS")]
    prefilter: Option<Prefilter>,
    /// End standard error with a JSON line of counts and times
    #[arg(long)]
    stats: bool,
    #[command(flatten)]
    config: ConfigFile,
}

#[derive(Default, Serialize)]
struct Stats {
    items: usize,
    matches: usize,
    candidates: usize,
    load_seconds: f64,
    match_seconds: f64,
}

struct Filter<'a> {
    engine: Engine,
    mapping: &'a Mapping,
    full: bool,
    stats: Stats,
    refused: usize,
    warned: usize,
}

impl Options {
    pub fn run(self) -> Result<Done> {
        let mut settings = self.config.settings(vec![("threads", self.threads.map(|threads| threads.to_string()))])?;
        settings.prefilter = self.prefilter.unwrap_or(settings.prefilter);
        use_threads(settings.threads)?;
        let mut stretches = self.inputs.open(&settings.fields)?;
        // Within the pool, so that one thread means one.
        let mut filter = rayon::scope(|_| {
            let started = Instant::now();
            let engine = load::engine(&self.profiles, &settings)?;
            let stats = Stats { load_seconds: started.elapsed().as_secs_f64(), ..Stats::default() };
            let mut filter =
                Filter { engine, mapping: &settings.fields, full: self.full, stats, refused: 0, warned: 0 };
            let mut next = stretches.next();
            let started = Instant::now();
            while let Some(stretch) = next {
                let written;
                (written, next) = rayon::join(|| filter.pass(stretch), || stretches.next());
                written?;
            }
            filter.stats.match_seconds = started.elapsed().as_secs_f64();
            anyhow::Ok(filter)
        })?;
        if self.stats {
            complain(serde_json::to_string(&filter.stats)?);
        }
        // Freeing a million rules one by one would only delay the exit.
        std::mem::forget(std::mem::take(&mut filter.engine));
        Ok(Done::with(filter.refused))
    }
}

impl Filter<'_> {
    fn pass(&mut self, Stretch { name, records }: Stretch) -> io::Result<()> {
        let time = Timestamp::now();
        let read: Vec<_> = records
            .into_par_iter()
            .with_min_len(16)
            .map(|record| (record.line, record.into_item(self.mapping)))
            .collect();
        let mut arrivals = Vec::with_capacity(read.len());
        for (line, outcome) in read {
            report(&name, line, outcome.as_ref(), &mut self.warned);
            match outcome {
                Ok(item) => arrivals.push(Arrival { item, time, is_new: true }),
                Err(_) => self.refused += 1,
            }
        }
        // Small enough that a batch stays in each core's cache from analysis to printing.
        let (mut arrivals, size) = (arrivals.into_iter(), 48 * rayon::current_num_threads());
        while arrivals.len() > 0 {
            let mut batch = self.engine.decide(arrivals.by_ref().take(self.engine.room().min(size)).collect());
            let print =
                |items: &mut [Decided]| items.iter().try_fold(Vec::new(), |lines, decided| self.print(decided, lines));
            let printed: Vec<_> = batch.items.par_chunks_mut(16).map(print).collect::<io::Result<_>>()?;
            printed.iter().try_for_each(|lines| io::stdout().write_all(lines))?;
            self.stats.items += batch.items.len();
            self.stats.matches += batch.items.iter().map(|decided| decided.hits.len()).sum::<usize>();
            self.stats.candidates += batch.items.iter().map(|decided| decided.candidates).sum::<usize>();
            self.engine.absorb(&batch);
            self.engine.train_all();
        }
        Ok(())
    }

    fn print(&self, decided: &Decided, mut lines: Vec<u8>) -> io::Result<Vec<u8>> {
        let start = format!("{{\"item\":{},\"profile\":\"", serde_json::to_string(decided.document.item.id())?);
        for hit in &decided.hits {
            if self.full {
                serde_json::to_writer(&mut lines, &self.engine.alert(&decided.document, hit))?;
            } else {
                // A profile's id needs no escaping.
                lines.extend_from_slice(start.as_bytes());
                lines.extend_from_slice(self.engine.id_of(hit.slot).as_bytes());
                match hit.learned {
                    None => lines.extend_from_slice(b"\",\"score\":1.0}"),
                    Some(_) => write!(lines, "\",\"score\":{:?}}}", hit.score())?,
                }
            }
            lines.push(b'\n');
        }
        Ok(lines)
    }
}
