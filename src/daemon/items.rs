//! Items in: one transaction holds a batch's items, their alerts, their deliveries and the stream's position.

use std::collections::VecDeque;
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Result, ensure};
use foldhash::HashMap;
use jiff::Timestamp;
use rayon::prelude::*;
use tidings_learn::cluster::threads::Gist;
use tidings_learn::stats::Sketch;
use tidings_match::item::{Item, REPEAT_MILLISECONDS, recurrence};
use tidings_match::panics::{Panic, contain};
use tidings_match::text::shorten;
use tracing::{error, warn};

use super::alerts::{Likeness, Raised};
use super::{Core, Daemon, Refusal};
use crate::alert::Alert;
use crate::engine::{Arrival, Decided, Kind, Version};
use crate::failpoint::failpoint;
use crate::nats::Nats;
use crate::store::{NewAlert, Pending, Position, StoredItem};
use crate::unavailable::unavailable;

/// The most items in one transaction, so that other work gets a turn.
const BATCH: usize = 512;
/// How long a caller over HTTP is held for the retraining that its own items set off.
const UPKEEP_WAIT: Duration = Duration::from_secs(10);

pub struct Incoming {
    item: Item,
    sent: Sent,
}

/// All of an item that is needed to take it again, cheap to copy.
#[derive(Clone)]
struct Sent {
    json: Arc<str>,
    time: Timestamp,
    /// Whether it only fills the archive.
    is_backlog: bool,
    is_reread: bool,
}

impl Incoming {
    pub fn new(item: Item, time: Timestamp, is_backlog: bool) -> Self {
        if let Ok(Some(warning)) = contain(|| item.date_warning()) {
            warn!("{warning}");
        }
        Self { sent: Sent { json: item.to_json().into(), time, is_backlog, is_reread: false }, item }
    }

    /// Has it matched even if it is stored already, since that may have been against other profiles.
    pub fn reread(&mut self) {
        self.sent.is_reread = true;
    }
}

/// What came of taking items.
#[derive(Default)]
pub struct Taken {
    /// The JSON of each alert that they raised.
    pub alerts: Vec<String>,
    /// The place of each item that was set aside, and why.
    pub set_aside: Vec<(usize, String)>,
}

/// Where items come from.
#[derive(Clone)]
pub enum Origin {
    /// A caller is paced by the retraining that the stream's growth brings, so that the same calls give the same
    /// alerts. Matching itself never waits for training.
    Caller,
    /// A stream, with the name and value of its position once these items are taken, unless they end within a message.
    Stream(Option<(String, Position)>),
}

impl Daemon {
    /// Stores and matches items.
    pub(super) async fn take(&self, mut items: VecDeque<Incoming>, origin: Origin) -> Result<Taken> {
        let (mut taken, count) = (Taken::default(), items.len());
        loop {
            let (origin, first) = (origin.clone(), count - items.len());
            let (rest, batch, upkeep) = self
                .change(move |core| {
                    let revision = core.engine.revision();
                    let batch = items.drain(..items.len().min(core.engine.room()).min(BATCH)).collect();
                    let position = if let Origin::Stream(position) = &origin { position.as_ref() } else { None };
                    let batch = core.ingest(batch, position.filter(|_| items.is_empty()))?;
                    let is_paced = matches!(origin, Origin::Caller) && core.engine.revision() > revision;
                    let upkeep = is_paced.then(|| core.engine.in_upkeep().map(String::from).collect());
                    anyhow::Ok((items, batch, upkeep.map(|profiles| core.when_trained(profiles))))
                })
                .await?;
            taken.alerts.extend(batch.alerts);
            taken.set_aside.extend(batch.set_aside.into_iter().map(|(at, why)| (first + at, why)));
            if let Some(upkeep) = upkeep {
                // Slow training is no reason to fail: the items are stored.
                _ = tokio::time::timeout(UPKEEP_WAIT, upkeep).await;
            }
            if rest.is_empty() {
                return Ok(taken);
            }
            items = rest;
        }
    }

    /// The connection that items from callers and feeds go through, if they go through one. They are kept out of a
    /// stream that is someone else's, except in a cluster, where it is the only way to every shard.
    pub fn item_stream(&self) -> Option<&Nats> {
        self.nats.as_ref().filter(|nats| nats.has_own_items() || self.cluster.is_some())
    }

    /// Makes items safe: on the item stream, or else stored and matched.
    pub async fn accept_items(&self, items: Vec<Item>, is_backlog: bool) -> Result<Taken> {
        if items.is_empty() {
            return Ok(Taken::default());
        }
        if let Some(nats) = self.item_stream() {
            nats.publish_items(items.iter().map(Item::to_json).collect(), is_backlog).await?;
            return Ok(Taken::default());
        }
        let now = Timestamp::now();
        let items = tokio::task::spawn_blocking(move || {
            items.into_iter().map(|item| Incoming::new(item, now, is_backlog)).collect()
        })
        .await?;
        self.take(items, Origin::Caller).await
    }
}

/// An item's alerts, each with its JSON, and what it is compared by if it has any.
type Explained = (Vec<(Alert, String)>, Option<Likeness>);

impl Core {
    /// If the batch sets off a panic, its items are taken one by one, and each that does so again is set aside.
    pub(super) fn ingest(&mut self, items: Vec<Incoming>, position: Option<&(String, Position)>) -> Result<Taken> {
        ensure!(!self.needs_reload, unavailable("the profiles are being loaded again"));
        let copies: Vec<_> = items.iter().map(|incoming| incoming.sent.clone()).collect();
        match self.ingest_together(items, position) {
            Err(error) if error.is::<Panic>() => {}
            outcome => return Ok(Taken { alerts: outcome?, set_aside: Vec::new() }),
        }
        let mut taken = Taken::default();
        for (at, sent) in copies.into_iter().enumerate() {
            let (item, json): (Item, _) = (serde_json::from_str(&sent.json)?, sent.json.clone());
            let id = item.id().to_owned();
            match self.ingest_together(vec![Incoming { item, sent }], None) {
                Ok(alerts) => taken.alerts.extend(alerts),
                Err(error) => {
                    let reason = format!("the item {id:?} is set aside: {}", error.downcast::<Panic>()?);
                    if self.store.add_reject(None, &reason, json.as_bytes())? {
                        error!("{reason}");
                    }
                    taken.set_aside.push((at, reason));
                }
            }
        }
        if let Some((name, position)) = position {
            self.store.set_position(name, position)?;
        }
        Ok(taken)
    }

    /// The engine learns of the items only once they are committed, so a failure leaves it as it was.
    fn ingest_together(&mut self, items: Vec<Incoming>, position: Option<&(String, Position)>) -> Result<Vec<String>> {
        let ((growth, decided, faults), alerts) = self.raising(|core, raised| {
            let admitted = items.into_iter().filter_map(|incoming| core.admit(incoming).transpose());
            let (numbers, mut arrivals): (Vec<u64>, Vec<Arrival>) =
                admitted.collect::<Result<Vec<_>>>()?.into_iter().unzip();
            core.understand(numbers.iter().copied().zip(arrivals.iter_mut().map(|arrival| &mut arrival.item)))?;
            let mut versions = Vec::with_capacity(numbers.len());
            for (&item, arrival) in numbers.iter().zip(&arrivals) {
                let alerted = if arrival.kind == Kind::Edit { core.store.profiles_alerted(item)? } else { Vec::new() };
                versions.push(Version { item, alerted });
            }
            let (mut batch, engine) = (core.engine.decide_after(arrivals, &versions), &core.engine);
            let explain = |Decided { document, hits, bag, .. }: &mut Decided| {
                let alerts = hits.iter().map(|hit| engine.alert(document, hit));
                let alerts = alerts.map(|alert| serde_json::to_string(&alert).map(|json| (alert, json)));
                let gist = || Some(Gist::of(bag.as_ref()?, &engine.corpora().first()?.vocabulary));
                Ok((alerts.collect::<Result<_, _>>()?, hits.first().map(|_| Likeness(Sketch::of(document), gist()))))
            };
            let explained: Vec<Explained> =
                batch.items.par_iter_mut().with_min_len(8).map(explain).collect::<Result<_>>()?;
            for ((item, decided), explained) in numbers.into_iter().zip(&batch.items).zip(explained) {
                core.conclude(item, decided, explained, raised)?;
            }
            if let Some((name, position)) = position {
                core.store.set_position(name, position)?;
            }
            let faults = core.record_undecided(&batch.items)?;
            core.note_sources(&batch.items)?;
            failpoint("committing")?;
            Ok((batch.growth, batch.items, faults))
        })?;
        self.engine.absorb(growth);
        self.metrics.matched(&decided, self.engine.profile_count());
        self.report_faults(faults)?;
        failpoint("committed")?;
        Ok(alerts)
    }

    fn note_sources(&self, items: &[Decided]) -> Result<()> {
        let documents = items.iter().map(|decided| &decided.document).filter(|_| self.shard.is_desk());
        let latest: HashMap<_, _> = documents.map(|one| (one.item.source().unwrap_or_default(), one.arrived)).collect();
        latest.into_iter().try_for_each(|(source, time)| self.store.note_source(&source, time, self.quiet_after))
    }

    /// Raises one item's alerts, or holds them for their profiles' next runs.
    fn conclude(
        &self,
        item: u64,
        decided: &Decided,
        (alerts, mut likeness): Explained,
        raised: &mut Raised,
    ) -> Result<()> {
        let (time, mut placed) = (decided.document.arrived, None);
        for (hit, (alert, json)) in decided.hits.iter().zip(alerts) {
            let reading = hit.learned.as_ref().map(|learned| learned.opinion.reading);
            if !self.shard.is_desk() {
                // The first shard does the rest.
                let (profile, owner, reading) =
                    (&alert.profile, self.engine.audience(hit.slot).owner, reading.as_ref());
                let new = NewAlert { item, profile, owner, raised: time, reading, original: None, json: &json };
                raised.alerts.extend(self.store.add_alert(&new)?.map(|_| json));
                continue;
            }
            if let Some((best, merit)) = self.engine.merit(hit, &decided.document) {
                self.store.hold(&Pending { item, alert, reading }, merit, time, best)?;
                continue;
            }
            if let Some(likeness) = likeness.take() {
                placed = Some(self.place(item, time, || likeness, raised)?);
            }
            let audience = self.engine.audience(hit.slot);
            placed.map(|placed| self.raise(placed, (alert, json), reading.as_ref(), audience, raised)).transpose()?;
        }
        Ok(())
    }

    /// Stores an item, and gives its number. `None` for a repeat, which changes nothing.
    pub(super) fn admit(&self, incoming: Incoming) -> Result<Option<(u64, Arrival)>> {
        let Incoming { mut item, sent: Sent { json, time, is_backlog, is_reread } } = incoming;
        if item.is_anonymous()
            && let Some((id, arrived)) = self.store.latest_with_digest(item.id())?
        {
            let is_repeat = (time.as_millisecond() - arrived).abs() < REPEAT_MILLISECONDS;
            if is_repeat && !is_reread {
                return Ok(None);
            }
            item.identify(if is_repeat { id } else { recurrence(item.id(), time) });
        }
        let added = self.store.add_item(&item, &json, time)?;
        let mut number = if added.is_some() { added } else { self.store.edit_item(&item, &json)? };
        if number.is_none() && is_reread {
            number = self.store.item_number(item.id(), &item.source().unwrap_or_default())?;
        }
        let kind = match (added, is_backlog) {
            (Some(_), false) => Kind::New,
            (Some(_), true) => Kind::Backlog,
            (None, false) => Kind::Edit,
            (None, true) => return Ok(None),
        };
        Ok(number.map(|number| (number, Arrival { item, time, kind })))
    }

    /// The one stored item with this id, and this source if one is given.
    pub fn find_item(&self, id: &str, source: Option<&str>) -> Result<StoredItem, Refusal> {
        let mut found = self.store.items_named(id, source.map(str::trim))?;
        let id = shorten(id, 100);
        if found.len() > 1 {
            let sources: Vec<_> = found
                .iter()
                .map(|stored| format!("{:?}", shorten(&stored.item.source().unwrap_or_default(), 40)))
                .collect();
            return Err(Refusal::Invalid(format!(
                "several items have the id `{id}`; give the `source` too: {}",
                sources.join(" or ")
            )));
        }
        let from = source.map(|source| format!(" from the source `{}`", shorten(source, 100))).unwrap_or_default();
        self.understand(found.iter_mut().map(|stored| (stored.seq, &mut stored.item)))?;
        found.pop().ok_or_else(|| Refusal::NoItem(format!("there is no item `{id}`{from}")))
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::settings::Settings;

    #[tokio::test]
    async fn an_item_with_no_id_is_a_repeat_for_ten_minutes_and_then_news() {
        crate::net::install_tls();
        let folder = tempfile::tempdir().unwrap();
        let daemon =
            Daemon::open(&Settings { data: folder.path().into(), ..Settings::default() }, &Default::default(), None)
                .await
                .unwrap();
        let profile = serde_json::from_str(r#"{"id": "disk", "rule": "disk"}"#).unwrap();
        daemon.change(|core| core.put_profile(profile, 0)).await.unwrap();
        let mut alerts = Vec::new();
        for (minute, expected) in [(0, 1), (9, 0), (10, 1), (10, 0), (19, 0), (25, 1)] {
            let item = Incoming::new(
                Item::from_text("disk full").unwrap(),
                Timestamp::from_second(1_800_000_000 + 60 * minute).unwrap(),
                false,
            );
            let raised = daemon.take([item].into(), Origin::Caller).await.unwrap().alerts;
            assert_eq!(raised.len(), expected, "minute {minute}");
            alerts.extend(raised.iter().map(|json| serde_json::from_str::<Alert>(json).unwrap().id));
        }
        alerts.dedup();
        assert_eq!(alerts.len(), 3);
    }
}
