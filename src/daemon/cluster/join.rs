//! Between winning a lease and loading the engine: bringing the store and NATS into line.

use std::collections::BTreeMap;
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use jiff::Timestamp;
use tidings_learn::stats::SAMPLE;
use tidings_match::item::Mapping;
use tracing::info;

use super::follow::change_in;
use super::progress::{Progress, Record, post_progress};
use super::{Cluster, ledger_epochs};
use crate::account::new_key;
use crate::daemon::letters::LetterItems;
use crate::daemon::publish::{published, set_published};
use crate::daemon::{Core, Daemon};
use crate::delivery::Secret;
use crate::nats::{Inlet, Letter, Nats, Subscription};
use crate::shard::Shard;
use crate::store::{Ledger, Membership, Position, REREAD, SETTLED, Store};

/// Keys of the board: where the stream of alerts ended when the cluster got its id, and the signing keys.
const FOUNDED: &str = "founded";
const SECRETS: &str = "secrets";
const JOINING: &str = "join the cluster";
/// Room in a row's message for all but the row.
const ENVELOPE: usize = 1024;

/// Why a data folder cannot be part of this cluster. Trying again would not help.
#[derive(Debug, thiserror::Error)]
#[error("{0}")]
pub struct Unfit(pub(super) String);

struct Joiner<'a> {
    daemon: &'a Daemon,
    cluster: &'a Cluster,
    nats: &'a Nats,
}

/// Waits for the lease, and then tries until it has joined. Any step can be cut off and done again.
pub async fn join(daemon: &Daemon) -> Result<()> {
    let Some((cluster, nats)) = daemon.cluster.as_ref().zip(daemon.nats.as_ref()) else { return Ok(()) };
    let joiner = Joiner { daemon, cluster, nats };
    cluster.lease.won.run_until_cancelled(joiner.stand_by()).await.transpose()?;
    loop {
        let attempt = if cluster.shard.is_desk() { joiner.as_desk().await } else { joiner.as_follower().await };
        match attempt {
            Ok(joined) => {
                cluster.joined.get_or_init(|| joined);
                daemon.core.troubles.clear(JOINING);
                return Ok(());
            }
            Err(error) if error.is::<Unfit>() => return Err(error),
            Err(error) => daemon.report_trouble(JOINING, &error),
        }
        tokio::time::sleep(Duration::from_millis(500)).await;
    }
}

/// Stores these messages' items without matching them.
fn fill_archive(core: &Core, letters: &[Letter], mapping: &Mapping) -> Result<()> {
    for letter in letters {
        for (items, _) in LetterItems::new(letter, mapping) {
            items.into_iter().try_for_each(|item| core.admit(item).map(drop))?;
        }
        core.store.set_position(Inlet::Items.name(), &letter.position)?;
    }
    Ok(())
}

fn unfit<T>(why: &str) -> Result<T> {
    Err(Unfit(why.into()).into())
}

impl Joiner<'_> {
    async fn write<T: Send + 'static>(&self, work: impl FnOnce(&Store) -> Result<T> + Send + 'static) -> Result<T> {
        self.daemon.change(|core| core.store.transaction(|| work(&core.store))).await
    }

    fn membership(&self, cluster: &str) -> Membership {
        Membership {
            disk: self.cluster.disk.clone(),
            place: Some((cluster.into(), self.cluster.shard.to_string())),
            is_outdated: false,
        }
    }

    /// Hands each batch of a stream's messages, from a position to its end, to `take` in a transaction.
    async fn replay(
        &self,
        inlet: Inlet,
        from: Option<Position>,
        take: impl Fn(&Core, &[Letter]) -> Result<()> + Copy + Send + 'static,
    ) -> Result<()> {
        let mut subscription =
            Subscription::open(self.nats, inlet, &self.nats.stream_of(inlet).await?, from.as_ref()).await?;
        while let Some(letters) = subscription.next_stored().await? {
            self.daemon.change(move |core| core.store.transaction(|| take(core, &letters))).await?;
        }
        Ok(())
    }

    /// Ends only if the folder could not take over, which is better known now than when it has to.
    async fn stand_by(&self) -> Result<()> {
        loop {
            match self.look_on().await {
                Err(error) if error.is::<Unfit>() => return Err(error),
                _ => tokio::time::sleep(Duration::from_millis(500)).await,
            }
        }
    }

    /// Marks the folder as outdated once another has written as the desk.
    async fn look_on(&self) -> Result<()> {
        let Some(record) = Record::read(self.nats).await? else { return Ok(()) };
        if self.cluster.shard.is_desk() {
            self.refuse_if_foreign(&record).await?;
        }
        match self.daemon.read(Store::membership).await? {
            Some(old) if !old.is_outdated && record.disk != self.cluster.disk => {
                self.write(move |store| store.set_membership(&Membership { is_outdated: true, ..old })).await
            }
            _ => Ok(()),
        }
    }

    /// Fails if being the desk of the cluster on NATS would wipe out what this folder has from elsewhere.
    async fn refuse_if_foreign(&self, record: &Record) -> Result<()> {
        let local = self.daemon.read(|store| Ok((store.membership()?.and_then(|it| it.place), store.is_in_use()?)));
        match local.await? {
            (None, true) => unfit(
                "this data folder has profiles or accounts of its own, and NATS holds a cluster's. Join with an \
                 empty folder, or delete the cluster's streams and buckets to found a new one from this",
            ),
            (Some((known, _)), _) if known != record.cluster => unfit(
                "NATS holds another cluster than this data folder's, or one founded anew since; join with an empty folder",
            ),
            _ => Ok(()),
        }
    }

    /// Whether the folder was last used for this very shard.
    async fn is_unchanged(&self) -> Result<bool> {
        Ok(self.daemon.read(Store::membership).await?.and_then(|old| old.shard()) == Some(self.cluster.shard))
    }

    async fn as_follower(&self) -> Result<(String, Vec<String>)> {
        let record = Record::read(self.nats).await?.context("shard 1 has yet to start")?;
        let (membership, ledgers) =
            (self.membership(&record.cluster), [Ledger::Profiles, Ledger::Judgements].map(Inlet::Ledger));
        self.align_items(self.is_unchanged().await?).await?;
        self.write(move |store| {
            if store.membership()?.is_some_and(|old| old.place != membership.place) {
                store.clear_for_replica(i64::MAX as u64)?;
                ledgers.iter().try_for_each(|ledger| store.forget_position(ledger.name()))?;
            }
            store.set_membership(&membership)
        })
        .await?;
        for ledger in ledgers {
            let from = self.daemon.read(move |store| store.position(ledger.name())).await?;
            self.replay(ledger, from, move |core, letters| {
                core.store_share(letters)?;
                letters.last().map_or(Ok(()), |last| core.store.set_position(ledger.name(), &last.position))
            })
            .await?;
        }
        Ok((record.cluster, record.epochs))
    }

    async fn as_desk(&self) -> Result<(String, Vec<String>)> {
        let (record, epochs) = (Record::read(self.nats).await?, ledger_epochs(self.nats).await?);
        if let Some(record) = &record {
            self.refuse_if_foreign(record).await?;
        }
        let local = self.daemon.read(|store| {
            let membership = store.membership()?.context("the folder has lost its mark")?;
            Ok((membership.place.map(|(id, _)| id), membership.is_outdated, store.last_numbers()?))
        });
        let ((known, is_outdated, numbers), is_unchanged) = (local.await?, self.is_unchanged().await?);
        let is_current = |record: &Record| {
            let is_behind =
                record.standing.numbers.iter().any(|(table, last)| numbers.get(table).is_some_and(|own| own < last));
            record.disk == self.cluster.disk && !is_behind && !is_outdated
        };
        let cluster = match (known, record) {
            (Some(known), Some(record)) if is_current(&record) && record.epochs == epochs => Ok(known),
            (Some(known), Some(record)) if is_current(&record) => self.fill_nats(known).await,
            // Under a new id, since this may not be the latest folder, and that one must not be rebuilt from it.
            (Some(_), None) if !is_outdated => self.fill_nats(self.new_id().await?).await,
            (_, Some(record)) if record.epochs == epochs => self.rebuild(record).await,
            (None, None) if self.nats.end_of(Inlet::Ledger(Ledger::Accounts)).await?.sequence == 0 => {
                self.found().await
            }
            _ => unfit(
                "NATS holds only a part of the cluster's data; start the node that last had shard 1, which has all",
            ),
        }?;
        self.align_items(is_unchanged).await?;
        let (membership, room) = (self.membership(&cluster), self.room());
        self.write(move |store| store.set_membership(&membership).and_then(|()| store.start_journal(room))).await?;
        Ok((cluster, epochs))
    }

    fn room(&self) -> usize {
        self.nats.max_payload().saturating_sub(ENVELOPE)
    }

    /// Makes a cluster of a daemon that was on its own, or of an empty folder.
    async fn found(&self) -> Result<String> {
        self.nats.stream_of(Inlet::Items).await?;
        match self.daemon.read(|store| store.position(Inlet::Items.name())).await? {
            Some(position) => {
                post_progress(self.nats, Shard::WHOLE, &position).await?;
                self.write(move |store| store.set_position(SETTLED, &position)).await?;
            }
            // The other shards' models need recent items to be trained against.
            None if self.nats.has_own_items() => {
                let latest =
                    |store: &Store| store.items_after(store.last_item()?.saturating_sub(SAMPLE as u64), SAMPLE);
                let items = self.daemon.read(latest).await?.into_iter().map(|stored| stored.item);
                let items = items.filter(|item| !item.is_anonymous()).map(|item| item.to_json());
                self.nats.publish_items(items.filter(|json| json.len() < self.room()).collect(), true).await?;
            }
            None => {}
        }
        self.fill_nats(self.new_id().await?).await
    }

    /// The alerts that are on NATS already have another desk's numbers, and are no part of this cluster's history.
    async fn new_id(&self) -> Result<String> {
        self.nats.post(FOUNDED, &self.nats.end_of(Inlet::Alerts).await?, None).await?;
        new_key()
    }

    async fn fill_nats(&self, cluster: String) -> Result<String> {
        info!("putting this folder's profiles, accounts and judgements on NATS");
        let secrets: BTreeMap<_, _> = self.daemon.secrets.iter().map(|(purpose, it)| (*purpose, it.reveal())).collect();
        self.nats.post(SECRETS, &secrets, None).await?;
        let (membership, room) = (self.membership(&cluster), self.room());
        self.write(move |store| {
            store.start_journal(room)?;
            store.journal_everything().context("a profile, a list or a judgement cannot be shared")?;
            store.set_membership(&membership)
        })
        .await?;
        Ok(cluster)
    }

    /// Fills an empty or outdated desk from NATS. Nothing here queues a delivery that was not queued there.
    async fn rebuild(&self, Record { cluster, standing, .. }: Record) -> Result<String> {
        info!("rebuilding shard 1 from NATS");
        let membership = Membership { is_outdated: true, ..self.membership(&cluster) };
        self.write(move |store| {
            store.set_membership(&membership)?;
            store.forget_position(SETTLED)?;
            store.clear_for_replica(published(store)?.unwrap_or(0))
        })
        .await?;
        let (secrets, _) = self.nats.posted::<BTreeMap<String, Secret>>(SECRETS).await?.unwrap_or_default();
        for (purpose, own, theirs) in
            self.daemon.secrets.iter().filter_map(|(name, own)| Some((name, own, secrets.get(*name)?)))
        {
            theirs.keep_in(&self.daemon.data, purpose)?;
            own.adopt(theirs);
        }
        // Stand-ins for items that the stream has dropped come first, so that they do not pass for recent.
        self.adopt_alerts(self.nats.oldest_item().await?).await?;
        self.align_items(false).await?;
        self.adopt_alerts(Timestamp::MAX).await?;
        let on_nats = standing.numbers.get("alerts").copied().unwrap_or(0);
        for ledger in Ledger::ALL {
            self.replay(Inlet::Ledger(ledger), None, move |core, letters| {
                letters.iter().filter_map(change_in).try_for_each(|change| core.store.apply(&change, on_nats))
            })
            .await?;
        }
        // Any item yet to be read may have a stand-in by now.
        let end = self.nats.end_of(Inlet::Items).await?;
        self.write(move |store| {
            store.set_position(REREAD, &end)?;
            for (inlet, position) in [(Inlet::Feedback, &standing.feedback), (Inlet::Matches, &standing.matches)] {
                store.forget_position(inlet.name())?;
                position.iter().try_for_each(|position| store.set_position(inlet.name(), position))?;
            }
            store.number_after(&standing.numbers)?;
            set_published(store, store.last_alert()?)
        })
        .await?;
        Ok(cluster)
    }

    async fn adopt_alerts(&self, before: Timestamp) -> Result<()> {
        let founded = self.nats.posted(FOUNDED).await?.map(|(position, _)| position);
        self.replay(Inlet::Alerts, founded, move |core, letters| {
            let alerts =
                letters.iter().filter_map(|letter| str::from_utf8(&letter.payload).ok().zip(letter.facts.as_ref()));
            alerts
                .filter(|(_, facts)| facts.raised < before)
                .try_for_each(|(json, facts)| core.store.adopt_alert(json, facts))
        })
        .await
    }

    /// Moves this store's place in the item stream to where the shard's matching is known to stand. Items before
    /// that only fill the archive, and those after it are matched even if they are here already.
    ///
    /// If NATS knows nothing of the shard, a folder that `had_it` knows best.
    async fn align_items(&self, had_it: bool) -> Result<()> {
        let (name, epoch) = (Inlet::Items.name(), self.nats.end_of(Inlet::Items).await?.epoch);
        let (progress, shard) = (Progress::read(self.nats).await?, self.cluster.shard);
        let (own, reread) = self.daemon.read(move |store| Ok((store.position(name)?, store.position(REREAD)?))).await?;
        let [own, reread] = [own, reread].map(|position| position.filter(|position| position.is_in(&epoch)));
        let read_to = own.as_ref().map_or(0, |position| position.sequence);
        let known_here = if had_it && !progress.knows(shard) { read_to } else { 0 };
        let sequence = progress.of(shard).max(known_here);
        let time = progress.time_of(sequence).or(own.as_ref().filter(|_| sequence == read_to).and_then(|own| own.time));
        let start = Position { epoch, sequence, time };
        if read_to < start.sequence {
            let stream = self.nats.stream_of(Inlet::Items).await?;
            let mut subscription = Subscription::open(self.nats, Inlet::Items, &stream, own.as_ref()).await?;
            while subscription.sequence() < start.sequence
                && let Some(mut letters) = subscription.next_stored().await?
            {
                // In a stream with another history, a later item may have an earlier number.
                letters.retain(|letter| {
                    letter.position.sequence <= sequence && time.is_none_or(|time| letter.position.time <= Some(time))
                });
                let mapping = self.daemon.mapping.clone();
                self.daemon
                    .change(move |core| core.store.transaction(|| fill_archive(core, &letters, &mapping)))
                    .await?;
            }
        }
        ensure!(self.daemon.is_in_charge(), "the shard's lease has not been renewed");
        let reread = Position { sequence: read_to.max(reread.map_or(0, |mark| mark.sequence)), ..start.clone() };
        self.write(move |store| {
            store.set_position(REREAD, &reread)?;
            if start.sequence > 0 { store.set_position(name, &start) } else { store.forget_position(name) }
        })
        .await
    }
}
