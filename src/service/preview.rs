//! Trying an unsaved profile on recent items, on a worker thread.

use std::sync::atomic::Ordering;
use std::time::{Duration, Instant};

use anyhow::Result;
use foldhash::HashMap;
use jiff::{SignedDuration, Timestamp};
use serde::Serialize;
use tidings_learn::stats::{MinHashSignature, StoryIndex};
use tidings_match::item::{Document, Role, timestamp};
use tidings_match::text::pluralize;
use utoipa::ToSchema;

use super::RequestError;
use super::database::Database;
use super::workers::Workers;
use super::writer::WriterHandle;
use crate::account::UserId;
use crate::alert::Alert;
use crate::engine::PastItem;
use crate::profile::Profile;
use crate::search::query::{MAX_SAMPLE_ITEMS, TargetProfile, recent_sample};

const MAX_ALERTS_SHOWN: usize = 20;
/// A source whose items span less time than this gives no estimate of a rate.
const MIN_SPAN: SignedDuration = SignedDuration::from_mins(10);
/// A preview waits at least this long for a free thread, even if `search_timeout` is shorter.
const MIN_THREAD_WAIT: Duration = Duration::from_secs(1);

#[derive(Serialize, ToSchema)]
pub struct Preview {
    /// How many recent items were tried.
    pub items: usize,
    pub matches: usize,
    /// The estimated number of alerts a day. Null if the items span too little time to tell.
    pub per_day: Option<f64>,
    /// The best and newest matches, without near-duplicates.
    pub alerts: Vec<Alert>,
    /// Likely mistakes in the rule, and why any items were not tried or not decided.
    pub warnings: Vec<String>,
}

pub struct Previewer {
    writer: WriterHandle,
    database: Database,
    workers: Workers,
    timeout: Duration,
}

impl Previewer {
    pub fn new(writer: WriterHandle, database: Database, timeout: Duration) -> Result<Self> {
        Ok(Self { writer, database, workers: Workers::new("preview")?, timeout })
    }

    /// Returns what `profile` would have delivered. If `is_edit`, the stored profile's judgements count.
    pub async fn preview(&self, profile: Profile, is_edit: bool, user: UserId) -> Result<Preview, RequestError> {
        let timeout = self.timeout;
        let thread = self.workers.reserve(user, timeout.max(MIN_THREAD_WAIT)).await?;
        let TargetProfile { profile, mut trial, .. } =
            self.writer.call(move |writer| writer.inspect().trial_of_draft(profile, is_edit)).await?;
        let embedding_model = trial.embedder().filter(|_| profile.learns()).map(String::from);
        let sample = self.database.query(move |store| {
            let last = store.last_item()?;
            recent_sample(
                store,
                &mut (last.saturating_sub(MAX_SAMPLE_ITEMS as u64) + 1..=last).rev(),
                embedding_model.as_deref(),
            )
        });
        let sample = sample.await?;
        let job = thread.run(move |cancelled| {
            let start = Instant::now();
            let mut warnings = trial.install(&profile, &sample).map_err(RequestError::invalid)?;
            let run = trial.run(&sample, || cancelled.load(Ordering::Relaxed) || start.elapsed() > timeout);
            if let Some(warning) = run.warning() {
                warnings.push(warning);
            } else if run.tried < sample.len() {
                warnings.push(format!("the preview took too long, and tried only {}", pluralize(run.tried, "item")));
            }
            Ok(summarize(&sample[..run.tried], run.matches, warnings))
        });
        job.await?
    }
}

/// Each match comes with its index in `tried`.
fn summarize(tried: &[PastItem], matches: Vec<(usize, Document, Alert)>, warnings: Vec<String>) -> Preview {
    let mut observations: Vec<_> = tried.iter().map(Observation::unmatched).collect();
    let match_count = matches.len();
    let mut stories = StoryIndex::default();
    let mut first_copies = Vec::new();
    for (index, document, alert) in matches {
        observations[index].matched = true;
        let story =
            MinHashSignature::of(&document).map(|signature| stories.assign(index as u64, document.arrived, signature));
        if story.is_none_or(|story| story == index as u64) {
            first_copies.push((observations[index].time, alert));
        }
    }
    first_copies.sort_by(|(a_time, a), (b_time, b)| b.score.total_cmp(&a.score).then(b_time.cmp(a_time)));
    Preview {
        items: tried.len(),
        matches: match_count,
        per_day: matches_per_day(observations),
        alerts: first_copies.into_iter().map(|(_, alert)| alert).take(MAX_ALERTS_SHOWN).collect(),
        warnings,
    }
}

struct Observation {
    source: String,
    /// When the item was published, or else when it arrived.
    time: Timestamp,
    matched: bool,
}

impl Observation {
    fn unmatched((_, arrived, item): &PastItem) -> Self {
        let time = item.role(Role::Published).and_then(timestamp).unwrap_or(*arrived);
        Self { source: item.source().unwrap_or_default().into_owned(), time, matched: false }
    }
}

/// Adds up a rate for each source, because one feed may reach back a day and another a year.
fn matches_per_day(observations: impl IntoIterator<Item = Observation>) -> Option<f64> {
    let mut by_source = HashMap::<_, Vec<_>>::default();
    for Observation { source, time, matched } in observations {
        by_source.entry(source).or_default().push((time, matched));
    }
    let rate = |mut items: Vec<(Timestamp, bool)>| {
        // The oldest quarter does not count towards the item rate, because a feed may keep a pinned entry for years.
        items.sort();
        let recent = &items[items.len() / 4..];
        let span = Some(recent.last()?.0.duration_since(recent[0].0)).filter(|span| *span >= MIN_SPAN)?;
        let share = items.iter().filter(|(_, matched)| *matched).count() as f64 / items.len() as f64;
        Some(share * (recent.len() - 1) as f64 * 86_400.0 / span.as_secs_f64())
    };
    by_source.into_values().filter_map(rate).reduce(|sum, rate| sum + rate)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_source_counts_at_its_own_rate() {
        let source = |name: &'static str, hours: i64| {
            (0..10).map(move |at| Observation {
                source: name.into(),
                time: Timestamp::from_second(at * hours * 3600).unwrap(),
                matched: at < 5,
            })
        };
        // Half of the wire's 24 items a day match, and half of the blog's one.
        assert_eq!(matches_per_day(source("wire", 1).chain(source("blog", 24)).chain(source("dump", 0))), Some(12.5));
        assert_eq!(matches_per_day(source("dump", 0)), None);
        let time = "1950-01-01T00:00Z".parse().unwrap();
        let pinned = [true, false].map(|matched| Observation { source: "wire".into(), time, matched });
        assert_eq!(matches_per_day(source("wire", 1).chain(pinned)), Some(12.0));
    }
}
