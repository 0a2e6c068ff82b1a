//! Several daemons as one, with NATS as all that they share. `docs/cluster.md` gives the whole picture.
//!
//! Each shard matches every item against its own profiles. The first is also the *desk*: the one writer of
//! profiles, accounts and judgements, and the one sender of alerts, to which the others hand their matches.

mod follow;
mod join;
mod lease;
mod progress;

use std::sync::{Arc, OnceLock};
use std::time::Duration;

use anyhow::{Context, Result, ensure};

pub use follow::item_named_in;
pub use join::{Unfit, join};
pub use lease::{Lease, has_nodes, hold_lease, vacant_shards};
pub use progress::Standing;

use super::Daemon;
use crate::account::new_key;
use crate::nats::{Inlet, Nats};
use crate::settings::Settings;
use crate::shard::Shard;
use crate::store::{Ledger, Membership, SETTLED, Store};
use crate::unavailable::unavailable;

/// How long a change may take to reach NATS before its maker is told that it has not.
const SHARING: Duration = Duration::from_secs(15);

pub struct Cluster {
    pub shard: Shard,
    disk: String,
    pub lease: Lease,
    /// Known once this node has joined: the cluster's id, and which streams its ledgers are.
    joined: OnceLock<(String, Vec<String>)>,
}

/// Refuses a data folder that cannot serve as it is asked to.
pub fn check_folder(settings: &Settings, store: &Store) -> Result<()> {
    let (membership, folder) = (store.membership()?, settings.data.display());
    match (membership.as_ref().and_then(Membership::shard), settings.shard) {
        (Some(was), None) => Err(Unfit(format!(
            "{folder} is the folder of shard {was} of a cluster. Give --shard; or, to leave the cluster, \
                 restore a backup of shard 1"
        ))),
        (Some(was), Some(now)) if was.is_desk() != now.is_desk() => Err(Unfit(format!(
            "{folder} is the folder of shard {was}, and shard 1 keeps other things than the rest; use an empty folder"
        ))),
        (None, Some(now)) if !now.is_desk() && store.is_in_use()? => Err(Unfit(format!(
            "{folder} holds profiles or accounts of its own, which only shard 1 can bring into a cluster"
        ))),
        _ => Ok(()),
    }?;
    Ok(())
}

impl Cluster {
    /// `None` for a daemon on its own.
    pub fn of(settings: &Settings, store: &Store) -> Result<Option<Self>> {
        check_folder(settings, store)?;
        let Some(shard) = settings.shard else { return Ok(None) };
        let membership =
            store.membership()?.unwrap_or(Membership { disk: new_key()?, place: None, is_outdated: false });
        store.set_membership(&membership)?;
        let lease = Lease::new(shard, &membership.disk, settings)?;
        Ok(Some(Self { shard, disk: membership.disk, lease, joined: OnceLock::new() }))
    }
}

async fn ledger_epochs(nats: &Nats) -> Result<Vec<String>> {
    let mut epochs = Vec::new();
    for ledger in Ledger::ALL {
        epochs.push(nats.end_of(Inlet::Ledger(ledger)).await?.epoch);
    }
    Ok(epochs)
}

/// Notes how far every shard's alerts are in the store, for a backup. Fails if a ledger is deleted from NATS,
/// so that the next start fills it again.
pub async fn oversee(daemon: Arc<Daemon>) -> Result<()> {
    let (cluster, nats) = daemon.cluster.as_ref().zip(daemon.nats.as_ref()).context("there is no cluster")?;
    let work = async {
        let mut noted = None;
        loop {
            if let (Ok(now), Some((_, known))) = (ledger_epochs(nats).await, cluster.joined.get()) {
                ensure!(
                    now == *known,
                    "a bucket or the stream of judgements is gone from NATS; a restart fills it again"
                );
            }
            let settle = async {
                let settled = cluster.settled(nats).await?;
                if noted.as_ref() != Some(&settled) {
                    daemon.read_to_end(nats, Inlet::Matches).await?;
                    let position = settled.clone();
                    daemon.change(move |core| core.store.set_position(SETTLED, &position)).await?;
                }
                anyhow::Ok(settled)
            };
            noted = tokio::time::timeout(4 * cluster.lease.length, settle).await.ok().and_then(Result::ok);
            tokio::time::sleep(cluster.lease.length / 3).await;
        }
    };
    daemon.stopping.run_until_cancelled(work).await.unwrap_or(Ok(()))
}

impl Daemon {
    pub fn shard(&self) -> Shard {
        self.cluster.as_ref().map_or(Shard::WHOLE, |cluster| cluster.shard)
    }

    /// Whether it has yet to get its shard's lease.
    pub fn is_standby(&self) -> bool {
        self.cluster.as_ref().is_some_and(|cluster| !cluster.lease.is_won())
    }

    /// Whether no other node can have taken this one's place.
    pub(super) fn is_in_charge(&self) -> bool {
        self.cluster.as_ref().is_none_or(|cluster| cluster.lease.is_fresh())
    }

    /// Waits until every change so far would outlive this node's disk.
    pub async fn shared(&self) -> Result<()> {
        if self.cluster.is_none() {
            return Ok(());
        }
        let (last, mut published) = (self.read(Store::last_entry).await?, self.entries_published.subscribe());
        self.to_publish.notify_one();
        let wait = tokio::time::timeout(SHARING, published.wait_for(|entry| *entry >= last)).await.map(drop);
        wait.ok().context(unavailable("the change is stored on shard 1, but NATS has not confirmed it yet"))
    }
}
