//! From the store back into the engine.

use std::sync::Arc;

use anyhow::Result;
use jiff::Timestamp;
use rayon::prelude::*;
use tidings_learn::cluster::threads::{THREAD_LIFE, THREADS};
use tidings_learn::stats::{Bag, SAMPLE, STORIES, STORY_LIFE, Sketch};
use tidings_learn::topic::REMEMBERED;
use tidings_match::item::Document;
use tidings_match::text::Language;
use tracing::error;

use super::publish::{published, set_published};
use super::{Core, Refusal};
use crate::engine::{History, Tally};
use crate::store::StoredProfile;

const PAGE: usize = 256;
/// How many stored items the choice of keys starts from.
const PRIMING: usize = 1024;

impl Core {
    pub(super) fn restore(&mut self, with_nats: bool) -> Result<()> {
        // Alerts from before NATS was first used are not news to anyone there.
        if with_nats && published(&self.store)?.is_none() {
            set_published(&self.store, self.store.last_alert()?)?;
        }
        (self.engine, self.recent) = (self.engine.afresh(self.store.last_item()?), Default::default());
        self.restore_corpus(self.language)?;
        let firsts = self.store.first_copies(Timestamp::now() - STORY_LIFE.max(THREAD_LIFE), STORIES)?;
        for (age, number) in firsts.into_iter().rev().enumerate().rev() {
            let Some(stored) = self.store.item(number)? else { continue };
            let time = stored.arrived;
            let likeness =
                |document: &Document| (Sketch::of(document), (age < THREADS).then(|| self.gist(document)).flatten());
            let (sketch, gist) = stored.analyse(likeness).unwrap_or_default();
            if let Some(sketch) = sketch {
                self.recent.stories.add(number, time, sketch);
            }
            if let Some(gist) = gist {
                self.recent.threads.restore(self.store.thread_of(number)?, time, &gist);
            }
        }
        for list in self.store.lists()? {
            self.engine.set_list(&list.name, list.entries);
        }
        let mut after = String::new();
        while let page @ [.., last] = &self.store.profiles_after(None, &after, PAGE)?[..] {
            page.iter().try_for_each(|stored| self.put_in_force(stored))?;
            after.clone_from(&last.profile.id);
        }
        Ok(())
    }

    pub(super) fn put_in_force(&mut self, stored: &StoredProfile) -> Result<()> {
        let id = &stored.profile.id;
        // The first shard counts every profile's regular expressions against its owner's budget.
        let may_have_regex =
            self.shard.is_desk() && stored.profile.rule.as_ref().is_some_and(|rule| rule.contains('/'));
        match (self.shard.holds(id) || may_have_regex).then(|| self.reinstall(stored)) {
            Some(Err(Refusal::Failed(error))) => return Err(error),
            Some(Err(refusal)) => {
                error!(profile = id, "this stored profile is not in force: {refusal}");
                self.unfit.insert(id.clone());
            }
            _ => _ = self.unfit.remove(id),
        }
        Ok(())
    }

    /// Shows the matcher the latest items, and names the profiles that cannot deliver until they are trained.
    pub(super) fn prime(&mut self) -> Result<Vec<String>> {
        for start in (self.engine.seen().saturating_sub(PRIMING as u64)..self.engine.seen()).step_by(PAGE) {
            for stored in self.store.items_after(start, PAGE)? {
                stored.analyse(|document| self.engine.prime(document));
            }
        }
        Ok(self.engine.untrained().map(String::from).collect())
    }

    /// Brings a language's statistics up to date from their last snapshot. A language that has none
    /// starts from the latest items, so no start ever reads the whole archive.
    pub(super) fn restore_corpus(&mut self, language: Language) -> Result<()> {
        if self.engine.corpus(language).is_some() {
            return Ok(());
        }
        const MOST_REPLAYED: u64 = 200_000;
        let seen = self.engine.seen();
        let sample = seen.saturating_sub(SAMPLE as u64);
        let first = if language == self.language { seen.saturating_sub(MOST_REPLAYED) } else { sample };
        let (counted, vocabulary) = self.store.statistics(language)?.unwrap_or((first, Default::default()));
        self.engine.corpus_mut(language).vocabulary = vocabulary;
        let mut after = counted.min(sample).max(seen.saturating_sub(MOST_REPLAYED));
        loop {
            let mut page = self.store.items_after(after, PAGE)?;
            let Some(last) = page.last() else { return Ok(()) };
            after = last.seq;
            self.understand(
                page.iter_mut().filter(|stored| stored.seq > sample).map(|stored| (stored.seq, &mut stored.item)),
            )?;
            let corpus = self.engine.corpus_mut(language);
            let bags: Vec<_> = page
                .into_par_iter()
                .filter_map(|stored| Some((stored.seq, stored.analyse(|document| Bag::of(document, language))?)))
                .collect();
            bags.into_iter().for_each(|(number, bag)| corpus.add(number, Arc::new(bag), number > counted));
        }
    }

    pub(super) fn history(&self, stored: &StoredProfile) -> Result<History> {
        let id = &stored.profile.id;
        if !stored.profile.learns() {
            return Ok(History::default());
        }
        let latest = self.store.latest_alerts(id, stored.profile.daily_cap.unwrap_or(1) as usize)?;
        let day = Tally::day_of(latest.first().map_or(Timestamp::UNIX_EPOCH, |(_, time)| *time));
        let tally = Tally {
            alerts: self.store.alert_count(id, stored.born)?,
            last: latest.first().map_or(0, |(item, _)| *item).max(stored.born),
            day,
            today: latest.iter().filter(|(_, time)| Tally::day_of(*time) == day).count() as u32,
        };
        let mut judgements = self.store.judgements(id, None, REMEMBERED)?;
        self.understand(judgements.iter_mut().map(|judged| (judged.arrival, &mut judged.item)))?;
        let (relevant, not_relevant) = self.store.judgement_counts(id)?;
        Ok(History {
            tally,
            judgements: judgements
                .into_iter()
                .map(|judged| (judged.item, judged.arrival, judged.verdict, judged.reading))
                .collect(),
            judged: (relevant + not_relevant) as u32,
            model: self.store.model(id)?,
        })
    }
}
