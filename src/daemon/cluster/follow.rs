//! What one shard takes from another: the desk takes matches, and the rest take profiles and judgements.

use std::collections::BTreeSet;

use anyhow::Result;
use jiff::Timestamp;
use tidings_match::item::{Document, digest_in, recurrence};
use tracing::error;

use crate::alert::Alert;
use crate::daemon::Core;
use crate::daemon::items::Incoming;
use crate::nats::{Inlet, Letter};
use crate::store::{Change, Pending, StoredJudgement};

/// `None`, and a line in the log, for a message that no node wrote. A key that someone else deleted has no value.
pub(super) fn change_in(letter: &Letter) -> Option<Change> {
    let read = serde_json::from_slice(&letter.payload);
    read.inspect_err(|error| error!(subject = letter.subject, "ignored a message that is not a row: {error}")).ok()
}

/// The id and source of the item that a match or a judgement is of; and for a match, when it came.
pub fn item_named_in(letter: &Letter) -> Option<(String, String, Timestamp)> {
    if let Some(facts) = &letter.facts {
        let alert: Alert = serde_json::from_slice(&letter.payload).ok()?;
        return Some((alert.item, alert.source.unwrap_or_default(), facts.raised));
    }
    let change: Change = serde_json::from_slice(&letter.payload).ok()?;
    Some((change.name(1).into(), change.name(2).into(), letter.time))
}

impl Core {
    /// Raises each as an alert of its own, unless it has been raised already or its profile is gone.
    pub(in crate::daemon) fn take_matches(&mut self, letters: &[Letter]) -> Result<()> {
        let Some(last) = letters.last() else { return Ok(()) };
        let (mut matches, mut stand_ins) = (Vec::new(), Vec::new());
        for letter in letters {
            let read = serde_json::from_slice::<Alert>(&letter.payload).ok().zip(letter.facts.as_ref());
            let Some((mut alert, facts)) = read else {
                error!(sequence = letter.position.sequence, "ignored a message that is not a match");
                continue;
            };
            match self.store.counterpart(&alert.item, alert.source.as_deref().unwrap_or_default(), facts.raised)? {
                Some((_, id)) => alert.rename(id),
                None => {
                    // An earlier item with the same content may have that id here.
                    if let Some(digest) = digest_in(&alert.item)
                        && self.store.item_number(&alert.item, alert.source.as_deref().unwrap_or_default())?.is_some()
                    {
                        alert.rename(recurrence(digest, facts.raised));
                    }
                    stand_ins.extend(alert.stand_in().map(|item| Incoming::new(item, facts.raised, true)));
                }
            }
            matches.push((alert, facts));
        }
        if !stand_ins.is_empty() {
            self.ingest(stand_ins, None)?;
        }
        let raised = self.raising(|core, raised| {
            for (alert, facts) in matches {
                let stored = core.store.profile(&alert.profile)?.filter(|stored| stored.owner == facts.owner);
                let item = core.store.item_number(&alert.item, alert.source.as_deref().unwrap_or_default())?;
                let Some((stored, item)) = stored.zip(item) else { continue };
                let pending = Pending { item, alert, reading: facts.reading };
                let Some(best) = stored.profile.best else {
                    core.raise_late(pending, facts.raised, stored.audience(), raised)?;
                    continue;
                };
                if let Some(found) = core.store.item(item)? {
                    let document = Document::new(found.item, found.arrived);
                    let merit = core.engine.merit_of(&stored.profile, pending.alert.score, &document);
                    core.store.hold(&pending, merit, facts.raised, best)?;
                }
            }
            core.store.set_position(Inlet::Matches.name(), &last.position)
        });
        raised.map(drop)
    }

    /// Stores the lists, and the profiles and judgements of this shard. Gives the changes that it made.
    pub(super) fn store_share(&self, letters: &[Letter]) -> Result<Vec<Change>> {
        let is_ours = |change: &Change| change.table == "lists" || self.shard.holds(change.name(0));
        let changes: Vec<_> = letters.iter().filter_map(change_in).filter(is_ours).collect();
        self.store.transaction(|| changes.iter().try_for_each(|change| self.store.apply(change, 0)))?;
        Ok(changes)
    }

    /// As [`Self::store_share`], and puts them in force. The position moves last, so a failure leaves none out.
    pub(in crate::daemon) fn follow(&mut self, inlet: Inlet, letters: &[Letter]) -> Result<()> {
        let mut stale = BTreeSet::new();
        for change in self.store_share(letters)? {
            let name = change.name(0);
            match change.table.as_str() {
                "lists" => match self.store.list(name)? {
                    Some(list) => {
                        self.engine.set_list(name, list.entries);
                        stale.extend(self.unfit.iter().cloned());
                    }
                    None if self.engine.user_of_list(name).is_none() => self.engine.remove_list(name),
                    None => {}
                },
                "judgements" if change.row.is_some() => self.learn(name, change.name(1), change.name(2))?,
                _ => _ = stale.insert(name.to_owned()),
            }
        }
        for id in stale {
            match self.store.profile(&id)? {
                Some(stored) => self.put_in_force(&stored)?,
                None => {
                    self.engine.remove(&id);
                    self.unfit.remove(&id);
                }
            }
        }
        letters.last().map_or(Ok(()), |last| self.store.set_position(inlet.name(), &last.position))
    }

    /// Gives the engine a stored judgement. The desk has no model to tell a near miss by, so that is done here.
    fn learn(&mut self, profile: &str, id: &str, source: &str) -> Result<()> {
        let found = self.store.judgements(profile, Some(id), usize::MAX)?;
        let is_it = |judged: &StoredJudgement| judged.item.source().unwrap_or_default() == source;
        let Some(mut judged) = found.into_iter().find(is_it) else { return Ok(()) };
        self.understand([(judged.arrival, &mut judged.item)])?;
        if judged.reading.is_none() && judged.arrival > 0 {
            let near_miss = || self.engine.near_miss(profile, &Document::new(judged.item.clone(), Timestamp::now()));
            judged.reading = self.store.reading(judged.arrival, profile)?.unwrap_or_else(near_miss);
            judged.reading.map(|_| self.store.save_judgement(profile, &judged)).transpose()?;
        }
        self.engine.judge(profile, judged.item, judged.arrival, Some(judged.verdict), judged.reading);
        Ok(())
    }
}
