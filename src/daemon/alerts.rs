//! From a match to a stored alert: its place among the stories, and who is to hear of it.

use anyhow::Result;
use jiff::Timestamp;
use tidings_learn::cluster::threads::{Gist, Threads};
use tidings_learn::stats::{Bag, Sketch, Stories};
use tidings_learn::topic::Reading;
use tidings_match::item::Document;
use tidings_match::panics::contain;

use super::Core;
use super::destinations::Routes;
use crate::alert::Alert;
use crate::engine::Audience;
use crate::store::{NewAlert, Notice, Pending};

/// The recent items that have raised alerts, as copies of stories and as parts of running ones.
#[derive(Default)]
pub struct Recent {
    pub stories: Stories,
    pub threads: Threads,
}

/// What an item is compared with those by.
pub struct Likeness(pub Option<Sketch>, pub Option<Gist>);

/// What one transaction has put in the outbox.
#[derive(Default)]
pub struct Raised {
    pub alerts: Vec<String>,
    recent: Recent,
    has_deliveries: bool,
    has_notices: bool,
    routes: Routes,
}

/// An item that has its place.
#[derive(Clone, Copy)]
pub struct Placed {
    item: u64,
    story: u64,
    time: Timestamp,
}

impl Core {
    /// Runs `work` in one transaction, and then wakes whoever has something to send. Gives each new alert's JSON.
    /// A panic in `work` becomes an error, and changes nothing.
    pub(super) fn raising<T>(
        &mut self,
        work: impl FnOnce(&Self, &mut Raised) -> Result<T>,
    ) -> Result<(T, Vec<String>)> {
        let mut raised = Raised { recent: std::mem::take(&mut self.recent), ..Raised::default() };
        let outcome = self.store.transaction(|| contain(|| work(self, &mut raised))?);
        self.recent = raised.recent;
        let outcome = outcome.inspect_err(|_| {
            self.recent.stories.forget_after(self.engine.seen());
            self.recent.threads.forget_after(self.engine.seen());
        })?;
        self.metrics.alerts.inc_by(if self.shard.is_desk() { raised.alerts.len() as u64 } else { 0 });
        self.alerts.send_if_modified(|()| !raised.alerts.is_empty());
        self.deliveries.send_if_modified(|()| raised.has_deliveries);
        self.notices.send_if_modified(|()| raised.has_notices);
        Ok((outcome, raised.alerts))
    }

    pub(super) fn gist(&self, document: &Document) -> Option<Gist> {
        let corpus = self.engine.corpus(self.language)?;
        Some(Gist::of(&Bag::of(document, self.language), &corpus.vocabulary))
    }

    /// An item takes its place with its first alert, and keeps it.
    pub(super) fn place(
        &self,
        item: u64,
        time: Timestamp,
        likeness: impl FnOnce() -> Likeness,
        raised: &mut Raised,
    ) -> Result<Placed> {
        if item <= self.engine.seen() && self.store.has_alerted(item)? {
            return Ok(Placed { item, story: self.store.story_of(item)?, time });
        }
        let Likeness(sketch, gist) = likeness();
        let story = sketch.map_or(item, |sketch| raised.recent.stories.place(item, time, sketch));
        let thread = match gist {
            _ if story != item => self.store.add_copy(item, story).and_then(|()| self.store.thread_of(story))?,
            Some(gist) => raised.recent.threads.place(item, time, &gist),
            None => item,
        };
        (thread != item).then(|| self.store.add_to_thread(item, thread)).transpose()?;
        Ok(Placed { item, story, time })
    }

    /// Stores an alert, unless it is stored already, and queues it for whoever is to hear of it.
    pub(super) fn raise(
        &self,
        Placed { item, story, time }: Placed,
        (mut alert, mut json): (Alert, String),
        reading: Option<&Reading>,
        audience: Audience,
        raised: &mut Raised,
    ) -> Result<()> {
        let first = (story != item).then(|| self.store.first_alert(story, &alert.profile, audience.owner));
        let original;
        (original, alert.duplicate_of) = first.transpose()?.flatten().unzip();
        if original.is_some() {
            json = serde_json::to_string(&alert)?;
        }
        let (profile, owner) = (alert.profile.as_str(), audience.owner);
        let new = NewAlert { item, profile, owner, raised: time, reading, original, json: &json };
        let Some(number) = self.store.add_alert(&new)? else { return Ok(()) };
        let notice = Notice { alert: number, item, story, score: alert.score };
        let [delivery, notice] = self.route(profile, audience, notice, &mut raised.routes)?;
        raised.has_deliveries |= delivery;
        raised.has_notices |= notice;
        raised.alerts.push(json);
        Ok(())
    }

    /// As [`Self::raise`], for an item that came earlier.
    pub(super) fn raise_late(
        &self,
        pending: Pending,
        time: Timestamp,
        to: Audience,
        raised: &mut Raised,
    ) -> Result<()> {
        let Some(stored) = self.store.item(pending.item)? else { return Ok(()) };
        let likeness = || {
            let document = Document::new(stored.item, stored.arrived);
            Likeness(Sketch::of(&document), self.gist(&document))
        };
        let (placed, json) =
            (self.place(pending.item, time, likeness, raised)?, serde_json::to_string(&pending.alert)?);
        self.raise(placed, (pending.alert, json), pending.reading.as_ref(), to, raised)
    }
}
