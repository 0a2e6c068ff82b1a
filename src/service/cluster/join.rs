//! Joining a cluster: making the store and NATS agree, after the lease is acquired and before the engine is loaded.
//!
//! Any step can be interrupted and run again.

use std::collections::BTreeMap;
use std::path::Path;
use std::time::Duration;

use anyhow::{Context, Result, bail, ensure};
use jiff::Timestamp;
use tidings_learn::stats::SAMPLE_SIZE;
use tidings_match::item::Mapping;
use tokio::time::sleep;
use tracing::info;

use super::checkpoint::{CoordinatorRecord, ShardProgress};
use super::{Cluster, Identity, UnusableFolder};
use crate::account::generate_key;
use crate::delivery::Secret;
use crate::nats::{Nats, NatsMessage, StreamKind, Subscription};
use crate::service::database::Database;
use crate::service::decode::MessageItems;
use crate::service::outages::Outages;
use crate::service::publish_cursor;
use crate::service::writer::replica::{decode_change, store_changes};
use crate::shard::Shard;
use crate::store::{Membership, Position, REMATCH_POSITION, ReplicatedLog, SETTLED_POSITION, Store};

/// The key of the position at which the alert stream ended when the cluster got its id.
const FOUNDED_KEY: &str = "founded";
/// The key of the cluster's signing secrets.
const SECRETS_KEY: &str = "secrets";
/// The name of the outage that a failure to join reports.
const JOINING: &str = "join the cluster";
/// The bytes of a replicated row's message that are reserved for everything but the row.
const ENVELOPE_BYTES: usize = 1024;
const RETRY_INTERVAL: Duration = Duration::from_millis(500);

pub struct Joiner<'a> {
    pub cluster: &'a Cluster,
    pub database: &'a Database,
    pub mapping: &'a Mapping,
    pub data_folder: &'a Path,
    /// The signing secrets that the data folder keeps, each with its purpose.
    pub secrets: &'a [(&'static str, Secret)],
}

impl Joiner<'_> {
    /// Waits for the lease, then keeps trying until it has joined. Fails only with [`UnusableFolder`].
    pub async fn join(&self, outages: &Outages) -> Result<()> {
        if let Some(error) = self.cluster.lease.acquired.run_until_cancelled(self.stand_by()).await {
            return Err(error);
        }
        loop {
            let is_coordinator = self.cluster.shard.is_coordinator();
            let attempt = if is_coordinator { self.join_as_coordinator().await } else { self.join_as_follower().await };
            match attempt {
                Ok(identity) => {
                    self.cluster.joined.get_or_init(|| identity);
                    outages.clear(JOINING);
                    return Ok(());
                }
                Err(error) if error.is::<UnusableFolder>() => return Err(error),
                Err(error) => outages.report(JOINING, &error),
            }
            sleep(RETRY_INTERVAL).await;
        }
    }

    fn nats(&self) -> &Nats {
        &self.cluster.nats
    }

    fn membership(&self, cluster_id: &str) -> Membership {
        let cluster_and_shard = Some((cluster_id.into(), self.cluster.shard.to_string()));
        Membership { folder_id: self.cluster.folder_id.clone(), cluster_and_shard, is_outdated: false }
    }

    fn max_row_bytes(&self) -> usize {
        self.nats().max_payload().saturating_sub(ENVELOPE_BYTES)
    }

    /// Reads a stream from a position to its end, and runs `apply` on each batch in a transaction.
    async fn replay(
        &self,
        kind: StreamKind,
        from: Option<Position>,
        apply: impl Fn(&Store, &[NatsMessage]) -> Result<()> + Copy + Send + 'static,
    ) -> Result<()> {
        let stream = self.nats().stream_of(kind).await?;
        let mut subscription = Subscription::open(self.nats(), kind, &stream, from.as_ref()).await?;
        while let Some(messages) = subscription.next_until_end().await? {
            self.database.transaction(move |store| apply(store, &messages)).await?;
        }
        Ok(())
    }

    /// Keeps checking this folder against the cluster. Returns only if the folder could not take over, so that the
    /// operator learns of that before a failover.
    async fn stand_by(&self) -> anyhow::Error {
        loop {
            match self.check_against_coordinator().await {
                Err(error) if error.is::<UnusableFolder>() => return error,
                _ => sleep(RETRY_INTERVAL).await,
            }
        }
    }

    /// Marks this folder as outdated once a node with another folder has written as the coordinator.
    async fn check_against_coordinator(&self) -> Result<()> {
        let Some(record) = CoordinatorRecord::read(self.nats()).await? else { return Ok(()) };
        if self.cluster.shard.is_coordinator() {
            self.check_same_cluster(&record).await?;
        }
        if let Some(old) = self.database.read(Store::membership).await?
            && !old.is_outdated
            && record.folder_id != self.cluster.folder_id
        {
            self.database.transaction(|store| store.set_membership(&Membership { is_outdated: true, ..old })).await?;
        }
        Ok(())
    }

    /// Fails if becoming the coordinator of the cluster on NATS would erase data that this folder has from elsewhere.
    async fn check_same_cluster(&self, record: &CoordinatorRecord) -> Result<()> {
        let (membership, has_data) =
            self.database.read(|store| Ok((store.membership()?, store.has_user_data()?))).await?;
        match membership.and_then(|membership| membership.cluster_and_shard) {
            None if has_data => bail!(UnusableFolder::BothHaveData),
            Some((cluster_id, _)) if cluster_id != record.cluster => bail!(UnusableFolder::OtherCluster),
            _ => Ok(()),
        }
    }

    /// Returns whether this folder was last used for the same shard of the same layout.
    async fn had_this_shard(&self) -> Result<bool> {
        Ok(self.database.read(Store::membership).await?.and_then(|old| old.shard()) == Some(self.cluster.shard))
    }

    async fn join_as_follower(&self) -> Result<Identity> {
        const LOGS: [StreamKind; 2] =
            [StreamKind::Log(ReplicatedLog::Profiles), StreamKind::Log(ReplicatedLog::Judgements)];
        let record = CoordinatorRecord::read(self.nats()).await?.context("shard 1 has yet to start")?;
        self.align_item_position(self.had_this_shard().await?).await?;
        let membership = self.membership(&record.cluster);
        let reset_if_moved = move |store: &Store| {
            if store.membership()?.is_some_and(|old| old.cluster_and_shard != membership.cluster_and_shard) {
                store.clear_for_replica(i64::MAX as u64)?;
                for log in LOGS {
                    store.delete_position(log.name())?;
                }
            }
            store.set_membership(&membership)
        };
        self.database.transaction(reset_if_moved).await?;
        let shard = self.cluster.shard;
        for log in LOGS {
            let from = self.database.read(move |store| store.position(log.name())).await?;
            let apply = move |store: &Store, messages: &[NatsMessage]| {
                store_changes(store, shard, messages)?;
                if let Some(last) = messages.last() {
                    store.save_position(log.name(), &last.position)?;
                }
                Ok(())
            };
            self.replay(log, from, apply).await?;
        }
        Ok(Identity { id: record.cluster, epochs: record.epochs })
    }

    /// Decides whether this folder or NATS has the cluster's latest data, and copies that data to the other.
    async fn join_as_coordinator(&self) -> Result<Identity> {
        let record = CoordinatorRecord::read(self.nats()).await?;
        let epochs = self.cluster.log_epochs().await?;
        if let Some(record) = &record {
            self.check_same_cluster(record).await?;
        }
        let (local, numbers) = self.database.read(|store| Ok((store.membership()?, store.last_row_ids()?))).await?;
        let Membership { cluster_and_shard, is_outdated, .. } = local.context("the folder has lost its mark")?;
        let had_this_shard = self.had_this_shard().await?;
        let folder_is_current = record.as_ref().is_some_and(|record| {
            let mut recorded = record.checkpoint.numbers.iter();
            let is_behind = recorded.any(|(table, last)| numbers.get(table).is_some_and(|own| own < last));
            record.folder_id == self.cluster.folder_id && !is_behind && !is_outdated
        });
        let nats_is_complete = record.as_ref().is_some_and(|record| record.epochs == epochs);
        let id = match (cluster_and_shard, record) {
            (Some((id, _)), Some(_)) if folder_is_current && nats_is_complete => id,
            (Some((id, _)), Some(_)) if folder_is_current => self.copy_to_nats(id).await?,
            // Another folder may be newer than this one. A new id keeps that folder from being rebuilt from this data.
            (Some(_), None) if !is_outdated => self.copy_to_nats(self.new_cluster_id().await?).await?,
            (_, Some(record)) if nats_is_complete => self.rebuild_from_nats(record).await?,
            (None, None) if self.nats().end_position(StreamKind::Log(ReplicatedLog::Accounts)).await?.sequence == 0 => {
                self.create_cluster().await?
            }
            _ => bail!(UnusableFolder::NatsIncomplete),
        };
        self.align_item_position(had_this_shard).await?;
        let membership = self.membership(&id);
        let max_row_bytes = self.max_row_bytes();
        let finish = move |store: &Store| {
            store.set_membership(&membership)?;
            store.start_journal(max_row_bytes)
        };
        self.database.transaction(finish).await?;
        Ok(Identity { id, epochs })
    }

    /// Creates a cluster from the folder of a daemon that ran alone, or from an empty folder. Returns the cluster's id.
    async fn create_cluster(&self) -> Result<String> {
        self.nats().stream_of(StreamKind::Items).await?;
        if let Some(position) = self.database.read(|store| store.position(StreamKind::Items.name())).await? {
            ShardProgress::write(self.nats(), Shard::SINGLE, &position).await?;
            self.database.transaction(move |store| store.save_position(SETTLED_POSITION, &position)).await?;
        } else if self.nats().has_own_items() {
            // The followers need recent items as the background against which their models are trained.
            let latest =
                |store: &Store| store.items_after(store.last_item()?.saturating_sub(SAMPLE_SIZE as u64), SAMPLE_SIZE);
            let items = self.database.read(latest).await?.into_iter().map(|stored| stored.item);
            let items = items.filter(|item| !item.is_anonymous()).map(|item| item.to_json());
            self.nats().publish_items(items.filter(|json| json.len() < self.max_row_bytes()).collect(), true).await?;
        }
        self.copy_to_nats(self.new_cluster_id().await?).await
    }

    /// Returns a new id, and records on NATS where the alert stream ends. Earlier alerts were numbered by another
    /// coordinator, and are not part of the new cluster's history.
    async fn new_cluster_id(&self) -> Result<String> {
        self.nats().kv_put(FOUNDED_KEY, &self.nats().end_position(StreamKind::Alerts).await?, None).await?;
        generate_key()
    }

    /// Adds every replicated row to the journal, from which the publisher sends it. Returns `cluster_id`.
    async fn copy_to_nats(&self, cluster_id: String) -> Result<String> {
        info!("putting this folder's profiles, accounts and judgements on NATS");
        let secrets: BTreeMap<_, _> =
            self.secrets.iter().map(|(purpose, secret)| (*purpose, secret.reveal())).collect();
        self.nats().kv_put(SECRETS_KEY, &secrets, None).await?;
        let membership = self.membership(&cluster_id);
        let max_row_bytes = self.max_row_bytes();
        let journal = move |store: &Store| {
            store.start_journal(max_row_bytes)?;
            store.journal_everything().context("a profile, a list or a judgement cannot be shared")?;
            store.set_membership(&membership)
        };
        self.database.transaction(journal).await?;
        Ok(cluster_id)
    }

    /// Fills an empty or outdated folder from NATS, and returns the cluster's id.
    /// The only deliveries that end up queued are those that the previous coordinator had queued.
    async fn rebuild_from_nats(&self, record: CoordinatorRecord) -> Result<String> {
        let CoordinatorRecord { cluster: cluster_id, checkpoint, .. } = record;
        info!("rebuilding shard 1 from NATS");
        let membership = Membership { is_outdated: true, ..self.membership(&cluster_id) };
        let clear = move |store: &Store| {
            store.set_membership(&membership)?;
            store.delete_position(SETTLED_POSITION)?;
            store.clear_for_replica(publish_cursor::load(store)?.unwrap_or(0))
        };
        self.database.transaction(clear).await?;
        self.copy_secrets().await?;
        // An alert whose item has left the stream gets a placeholder item. Those alerts are copied before the stream's
        // items, so that no placeholder counts as a recent item.
        self.copy_alerts(self.nats().oldest_item_time().await?).await?;
        self.align_item_position(false).await?;
        self.copy_alerts(Timestamp::MAX).await?;
        let last_published_alert = checkpoint.numbers.get("alerts").copied().unwrap_or(0);
        for log in ReplicatedLog::ALL {
            let apply = move |store: &Store, messages: &[NatsMessage]| {
                for change in messages.iter().filter_map(decode_change) {
                    store.apply_change(&change, last_published_alert)?;
                }
                Ok(())
            };
            self.replay(StreamKind::Log(log), None, apply).await?;
        }
        // Any unread item may have a placeholder by now, and must be matched all the same.
        let end = self.nats().end_position(StreamKind::Items).await?;
        let save_positions = move |store: &Store| {
            store.save_position(REMATCH_POSITION, &end)?;
            for (kind, position) in
                [(StreamKind::Feedback, &checkpoint.feedback), (StreamKind::Matches, &checkpoint.matches)]
            {
                store.delete_position(kind.name())?;
                if let Some(position) = position {
                    store.save_position(kind.name(), position)?;
                }
            }
            store.advance_row_ids(&checkpoint.numbers)?;
            publish_cursor::save(store, store.last_alert()?)
        };
        self.database.transaction(save_positions).await?;
        Ok(cluster_id)
    }

    async fn copy_secrets(&self) -> Result<()> {
        let (shared, _) = self.nats().kv_get::<BTreeMap<String, Secret>>(SECRETS_KEY).await?.unwrap_or_default();
        for (purpose, own) in self.secrets {
            if let Some(shared) = shared.get(*purpose) {
                shared.save(self.data_folder, purpose)?;
                own.replace_key(shared);
            }
        }
        Ok(())
    }

    async fn copy_alerts(&self, raised_before: Timestamp) -> Result<()> {
        let founded = self.nats().kv_get(FOUNDED_KEY).await?.map(|(position, _)| position);
        let apply = move |store: &Store, messages: &[NatsMessage]| {
            for message in messages {
                if let (Ok(json), Some(metadata)) = (str::from_utf8(&message.payload), &message.metadata)
                    && metadata.raised < raised_before
                {
                    store.import_alert(json, metadata)?;
                }
            }
            Ok(())
        };
        self.replay(StreamKind::Alerts, founded, apply).await
    }

    /// Moves this store's position in the item stream to the last item that the shard is known to have matched.
    /// Items up to there are stored without matching. Later items will be matched even if they are stored already.
    ///
    /// If NATS has no record of the shard and this folder `had_this_shard`, the folder's own position is trusted.
    async fn align_item_position(&self, had_this_shard: bool) -> Result<()> {
        let name = StreamKind::Items.name();
        let shard = self.cluster.shard;
        let epoch = self.nats().end_position(StreamKind::Items).await?.epoch;
        let progress = ShardProgress::read(self.nats()).await?;
        let stored =
            self.database.read(move |store| Ok([store.position(name)?, store.position(REMATCH_POSITION)?])).await?;
        let [own, rematch] = stored.map(|position| position.filter(|position| position.belongs_to(&epoch)));
        let read_through = own.as_ref().map_or(0, |position| position.sequence);

        let matched_here = if had_this_shard && !progress.contains(shard) { read_through } else { 0 };
        let sequence = progress.matched_through(shard).max(matched_here);
        let own_time = own.as_ref().filter(|_| sequence == read_through).and_then(|own| own.time);
        let start = Position { epoch, sequence, time: progress.time_of(sequence).or(own_time) };
        if read_through < start.sequence {
            self.store_items_unmatched(own.as_ref(), &start).await?;
        }

        ensure!(self.cluster.lease.is_valid(), "the shard's lease has not been renewed");
        let rematch_through = read_through.max(rematch.map_or(0, |position| position.sequence));
        let save = move |store: &Store| {
            store.save_position(REMATCH_POSITION, &Position { sequence: rematch_through, ..start.clone() })?;
            if start.sequence > 0 { store.save_position(name, &start) } else { store.delete_position(name) }
        };
        self.database.transaction(save).await
    }

    async fn store_items_unmatched(&self, from: Option<&Position>, through: &Position) -> Result<()> {
        let stream = self.nats().stream_of(StreamKind::Items).await?;
        let mut subscription = Subscription::open(self.nats(), StreamKind::Items, &stream, from).await?;
        while subscription.sequence() < through.sequence
            && let Some(mut messages) = subscription.next_until_end().await?
        {
            // After a restore of NATS, a later item may have an earlier sequence, so the time is compared too.
            messages.retain(|NatsMessage { position, .. }| {
                position.sequence <= through.sequence && (through.time.is_none() || position.time <= through.time)
            });
            let mapping = self.mapping.clone();
            let store_items = move |store: &Store| {
                for message in &messages {
                    for item in MessageItems::new(message, &mapping).flat_map(|(items, _)| items) {
                        item.store(store)?;
                    }
                    store.save_position(StreamKind::Items.name(), &message.position)?;
                }
                Ok(())
            };
            self.database.transaction(store_items).await?;
        }
        Ok(())
    }
}
