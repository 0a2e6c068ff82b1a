//! Trying a profile on recent items, away from the matching.

use std::sync::atomic::Ordering;
use std::time::{Duration, Instant};

use anyhow::Result;
use foldhash::HashMap;
use jiff::{SignedDuration, Timestamp};
use serde::Serialize;
use tidings_learn::stats::{Sketch, Stories};
use tidings_match::item::{Document, Role, timestamp};
use tidings_match::text::count;
use utoipa::ToSchema;

use super::{Daemon, Refusal};
use crate::account::UserId;
use crate::alert::Alert;
use crate::engine::Past;
use crate::profile::{Profile, ProfileError};
use crate::search::query::{STREAM, Watched, recent};

const SHOWN: usize = 20;
/// Items that span less time than this say nothing of a rate.
const SHORTEST_SPAN: SignedDuration = SignedDuration::from_mins(10);

#[derive(Serialize, ToSchema)]
pub struct Preview {
    /// How many recent items were tried.
    pub items: usize,
    pub matches: usize,
    /// Null if the items span too little time to tell.
    pub per_day: Option<f64>,
    /// The best and newest of the matches, less copies of a story.
    pub alerts: Vec<Alert>,
    /// Likely mistakes in the rule, and why any items were not tried or not decided.
    pub warnings: Vec<String>,
}

/// Each item's source and time, and whether it matched. Sources are taken apart, since one feed may reach
/// back a day and another a year.
fn per_day(items: impl Iterator<Item = (String, Timestamp, bool)>) -> Option<f64> {
    let mut sources = HashMap::<_, Vec<_>>::default();
    items.for_each(|(source, time, matched)| sources.entry(source).or_default().push((time, matched)));
    let rate = |mut items: Vec<(Timestamp, bool)>| {
        // The oldest quarter is left out of the pace, since a feed may keep a pinned entry for years.
        items.sort();
        let recent = &items[items.len() / 4..];
        let span = Some(recent.last()?.0.duration_since(recent[0].0)).filter(|span| *span >= SHORTEST_SPAN)?;
        let share = items.iter().filter(|(_, matched)| *matched).count() as f64 / items.len() as f64;
        Some(share * (recent.len() - 1) as f64 * 86_400.0 / span.as_secs_f64())
    };
    sources.into_values().filter_map(rate).reduce(|sum, rate| sum + rate)
}

/// Each match's place, and its alert unless it is a copy of an earlier one.
fn first_copies(matches: Vec<(usize, Document, Alert)>) -> Vec<(usize, Option<Alert>)> {
    let mut stories = Stories::default();
    let first = |(at, document, alert): (usize, Document, Alert)| {
        let story = Sketch::of(&document).map(|sketch| stories.place(at as u64, document.arrived, sketch));
        (at, story.is_none_or(|story| story == at as u64).then_some(alert))
    };
    matches.into_iter().map(first).collect()
}

impl Daemon {
    /// What `profile` would have delivered. If it is an edit of the stored one, that one's judgements count.
    pub async fn preview(&self, mut profile: Profile, is_edit: bool, asker: UserId) -> Result<Preview, Refusal> {
        let timeout = self.explorer.timeout;
        let turn = self.previewers.turn(asker, timeout.max(Duration::from_secs(1))).await?;
        let Watched { profile, mut trial, .. } = self
            .change(move |core| {
                let old = core.store.profile(&profile.id)?.filter(|_| is_edit);
                if old.is_none() {
                    profile.id = "preview".into();
                }
                profile.check_sizes(old.as_ref().map(|old| &old.profile)).map_err(Refusal::invalid)?;
                let draft = core.draft(profile, old.as_ref())?;
                Ok::<_, Refusal>(core.watch(draft, old.is_some())?)
            })
            .await?;
        let model = trial.embedder().filter(|_| profile.learns()).map(String::from);
        let sample = self.query(move |store| {
            let last = store.last_item()?;
            recent(store, &mut (last.saturating_sub(STREAM as u64) + 1..=last).rev(), model.as_deref())
        });
        let sample = sample.await?;
        let dated = |(_, arrived, item): &Past| {
            let time = item.role(Role::Published).and_then(timestamp).unwrap_or(*arrived);
            (item.source().unwrap_or_default().into_owned(), time, false)
        };
        let mut dated: Vec<_> = sample.iter().map(dated).collect();
        let job = turn.run(move |abandoned| {
            let started = Instant::now();
            let mut warnings = trial.adopt(&profile, &sample)?;
            let run = trial.run(&sample, || abandoned.load(Ordering::Relaxed) || started.elapsed() > timeout);
            let is_cut_short = run.tried < sample.len();
            let slow = || format!("the preview took too long, and tried only {}", count(run.tried, "item"));
            warnings.extend(run.warning().or(is_cut_short.then(slow)));
            Ok::<_, ProfileError>((first_copies(run.matches), run.tried, warnings))
        });
        let (mut found, tried, warnings) = job.await?.map_err(Refusal::invalid)?;
        dated.truncate(tried);
        found.iter().for_each(|(at, _)| dated[*at].2 = true);
        let score = |alert: &Option<Alert>| alert.as_ref().map_or(0.0, |alert| alert.score);
        found.sort_by(|(a, one), (b, other)| score(other).total_cmp(&score(one)).then(dated[*b].1.cmp(&dated[*a].1)));
        Ok(Preview {
            items: dated.len(),
            matches: found.len(),
            per_day: per_day(dated.into_iter()),
            alerts: found.into_iter().filter_map(|(_, alert)| alert).take(SHOWN).collect(),
            warnings: warnings.iter().map(ToString::to_string).collect(),
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_source_counts_at_its_own_pace() {
        let source = |name: &'static str, hours: i64| {
            (0..10).map(move |at| (name.to_owned(), Timestamp::from_second(at * hours * 3600).unwrap(), at < 5))
        };
        // Half of 24 items a day, and half of one.
        assert_eq!(per_day(source("wire", 1).chain(source("blog", 24)).chain(source("dump", 0))), Some(12.5));
        assert_eq!(per_day(source("dump", 0)), None);
        let pinned = [true, false].map(|matched| ("wire".to_owned(), "1950-01-01T00:00Z".parse().unwrap(), matched));
        assert_eq!(per_day(source("wire", 1).chain(pinned)), Some(12.0));
    }
}
