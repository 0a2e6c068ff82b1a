//! How far each shard has come, as far as NATS knows. A node that takes a shard over starts from there.

use std::collections::BTreeMap;

use anyhow::{Context, Result};
use serde::{Deserialize, Serialize};

use super::Cluster;
use crate::nats::{Inlet, Nats};
use crate::shard::Shard;
use crate::store::{Position, Store};

const PREFIX: &str = "progress";
const DESK: &str = "desk";

/// A store at one moment.
#[derive(Clone, PartialEq, Serialize, Deserialize)]
pub struct Standing {
    items: Option<Position>,
    pub(super) feedback: Option<Position>,
    pub(super) matches: Option<Position>,
    /// By table, the last number given.
    pub(super) numbers: BTreeMap<String, u64>,
}

/// The desk's last word: NATS has all that its store held at that standing.
#[derive(Serialize, Deserialize)]
pub(super) struct Record {
    pub cluster: String,
    pub disk: String,
    pub epochs: Vec<String>,
    pub standing: Standing,
}

impl Standing {
    pub fn of(store: &Store) -> Result<Self> {
        let [items, feedback, matches] =
            [Inlet::Items, Inlet::Feedback, Inlet::Matches].map(|it| store.position(it.name()));
        Ok(Self { items: items?, feedback: feedback?, matches: matches?, numbers: store.last_numbers()? })
    }
}

impl Record {
    pub async fn read(nats: &Nats) -> Result<Option<Self>> {
        Ok(nats.posted(DESK).await?.map(|(record, _)| record))
    }
}

/// Says that NATS has every match of this shard's profiles for the items up to `position`.
pub(super) async fn post_progress(nats: &Nats, shard: Shard, position: &Position) -> Result<()> {
    nats.post(&format!("{PREFIX}.{}-of-{}", shard.number, shard.count), position, None).await.map(drop)
}

/// How far each shard, of any layout, has come in the item stream. What was posted of an earlier stream of the same
/// name, or of messages that a restore has undone, is left out.
pub(super) struct Progress(BTreeMap<Shard, Position>);

impl Progress {
    pub async fn read(nats: &Nats) -> Result<Self> {
        let posted = nats.all_posted::<Position>(PREFIX).await?;
        // After the records, so that none of this stream's is beyond its end.
        let (stream, mut progress) = (nats.stream_of(Inlet::Items).await?, BTreeMap::new());
        for (key, position, _) in posted {
            let shard = key.split_once('.').and_then(|(_, shard)| shard.replace("-of-", "/").parse().ok());
            if let Some(shard) = shard
                && nats.has_history(&stream, &position).await? != Some(false)
            {
                progress.insert(shard, position);
            }
        }
        Ok(Self(progress))
    }

    pub fn knows(&self, shard: Shard) -> bool {
        self.0.contains_key(&shard)
    }

    fn own(&self, shard: Shard) -> u64 {
        self.0.get(&shard).map_or(0, |position| position.sequence)
    }

    /// When the stream took the item with this sequence, if a shard has said.
    pub fn time_of(&self, sequence: u64) -> Option<i64> {
        self.0.values().filter(|position| position.sequence == sequence).find_map(|position| position.time)
    }

    /// The last item that all of a shard's profiles have been matched against, by it or under any other layout.
    pub fn of(&self, shard: Shard) -> u64 {
        let layouts = self.0.keys().filter(|first| first.is_desk());
        layouts.filter_map(|first| first.all().map(|each| self.own(each)).min()).fold(self.own(shard), u64::max)
    }
}

impl Cluster {
    pub async fn post(&self, nats: &Nats, standing: &Standing) -> Result<()> {
        let (cluster, epochs) = self.joined.get().cloned().context("this node has not joined")?;
        if self.shard.is_desk() {
            let record = Record { cluster, epochs, disk: self.disk.clone(), standing: standing.clone() };
            nats.post(DESK, &record, None).await?;
        }
        match &standing.items {
            Some(position) => post_progress(nats, self.shard, position).await,
            None => Ok(()),
        }
    }

    /// The last item that every shard has matched.
    pub async fn settled(&self, nats: &Nats) -> Result<Position> {
        let (epoch, progress) = (nats.end_of(Inlet::Items).await?.epoch, Progress::read(nats).await?);
        let sequence = self.shard.all().map(|shard| progress.of(shard)).min().unwrap_or(0);
        Ok(Position { epoch, sequence, time: progress.time_of(sequence) })
    }

    /// The last message of an inlet that no node will need again.
    pub async fn done(&self, nats: &Nats, inlet: Inlet) -> Result<u64> {
        if inlet == Inlet::Items {
            return Ok(self.settled(nats).await?.sequence);
        }
        let epoch = nats.end_of(inlet).await?.epoch;
        let standing = Record::read(nats).await?.map(|record| record.standing);
        let position =
            standing.and_then(|standing| if inlet == Inlet::Matches { standing.matches } else { standing.feedback });
        Ok(position.filter(|position| position.is_in(&epoch)).map_or(0, |position| position.sequence))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_new_layout_starts_where_the_slowest_shard_of_the_old_one_stopped() {
        let posted = [("1/1", 10), ("1/2", 70), ("2/2", 50), ("1/3", 90), ("2/3", 30), ("2/4", 99)];
        let progress =
            Progress(posted.map(|(shard, sequence)| (shard.parse().unwrap(), Position::new("", sequence))).into());
        let of = |shard: &str| progress.of(shard.parse().unwrap());
        assert_eq!(["1/3", "2/3", "3/3", "1/2", "1/1", "1/4"].map(of), [90, 50, 50, 70, 50, 50]);
    }
}
