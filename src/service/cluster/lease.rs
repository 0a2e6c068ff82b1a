//! The lease that gives each shard to one node. A lease is a key that its holder keeps rewriting with compare-and-set.
//!
//! A lease has lapsed once another node has seen it unchanged for the lease's length. That node measures the time with
//! its own monotonic clock, so the nodes' clocks need not agree.

use std::sync::{Mutex, PoisonError};
use std::time::{Duration, Instant};

use anyhow::{Context, Result, anyhow, bail};
use foldhash::HashMap;
use serde::{Deserialize, Serialize};
use tidings_match::text::error_chain;
use tokio::sync::watch;
use tokio::time::{sleep, timeout};
use tokio_util::sync::CancellationToken;
use tracing::{debug, info, warn};

use crate::account::generate_key;
use crate::nats::Nats;
use crate::service::outages::Outages;
use crate::settings::Settings;
use crate::shard::Shard;

const PREFIX: &str = "lease";
const MAX_RENEWAL_INTERVAL: Duration = Duration::from_secs(1);
const RELEASE_TIMEOUT: Duration = Duration::from_secs(2);

/// The names of the outages that a lease reports.
const RENEWING: &str = "renew the shard's lease";
const ACQUIRING: &str = "get the shard's lease";

/// The value of a lease's key. A released lease has the value `null`.
#[derive(Clone, PartialEq, Serialize, Deserialize)]
struct Holder {
    /// The id of the holder's data folder. Only one process can use a folder, so a lease with this node's own id
    /// belongs to a process that has ended.
    #[serde(rename = "disk")]
    folder_id: String,
    process: String,
    shards: u32,
    url: String,
    length: Duration,
}

enum Attempt {
    Acquired {
        revision: u64,
    },
    /// Holds the reason, for the log.
    Blocked(String),
}

pub struct Lease {
    shard: Shard,
    own: Holder,
    pub(super) length: Duration,
    /// When the last confirmed write was sent.
    renewed: Mutex<Option<Instant>>,
    /// Cancelled once, when this node acquires the lease.
    pub(super) acquired: CancellationToken,
    coordinator_url: watch::Sender<Option<String>>,
    /// The latest revision of the coordinator's lease, and when this node first saw that revision.
    coordinator_renewed: Mutex<(u64, Instant)>,
}

fn key(shard: Shard) -> String {
    format!("{PREFIX}.{}", shard.number)
}

/// Returns whether any node has a lease that it has not released.
pub async fn has_nodes(nats: &Nats) -> bool {
    let is_held = |leases: Vec<(String, Option<Holder>, u64)>| leases.iter().any(|(_, holder, _)| holder.is_some());
    nats.has_cluster_bucket().await && nats.kv_list(PREFIX).await.is_ok_and(is_held)
}

/// Returns the shards of this layout whose lease no node is renewing. This takes three seconds.
pub async fn vacant_shards(nats: &Nats, layout: Shard) -> Result<Vec<Shard>> {
    let leases = nats.kv_list::<Option<Holder>>(PREFIX).await?;
    let revisions = |leases: &[(String, Option<Holder>, u64)], shard: Shard| {
        let held = leases.iter().find(|(name, ..)| *name == key(shard));
        held.and_then(|(_, holder, revision)| holder.as_ref().filter(|it| it.shards == layout.count).map(|_| *revision))
    };
    sleep(3 * MAX_RENEWAL_INTERVAL).await;
    let later = nats.kv_list(PREFIX).await?;
    Ok(layout.all().filter(|shard| revisions(&later, *shard) <= revisions(&leases, *shard)).collect())
}

impl Lease {
    pub(super) fn new(shard: Shard, folder_id: &str, settings: &Settings) -> Result<Self> {
        let url = settings.advertised_url()?.origin().ascii_serialization();
        let length = settings.lease;
        Ok(Self {
            shard,
            own: Holder { folder_id: folder_id.into(), process: generate_key()?, shards: shard.count, url, length },
            length,
            renewed: Mutex::default(),
            acquired: CancellationToken::new(),
            coordinator_url: watch::Sender::default(),
            coordinator_renewed: Mutex::new((0, Instant::now())),
        })
    }

    /// Returns whether the lease was renewed so recently that no other node can have taken it.
    pub fn is_valid(&self) -> bool {
        self.renewed.lock().unwrap_or_else(PoisonError::into_inner).is_some_and(|sent| sent.elapsed() < self.length)
    }

    /// The value is `None` while the coordinator's lease is not held, or has been seen to lapse.
    pub fn coordinator_url(&self) -> watch::Receiver<Option<String>> {
        self.coordinator_url.subscribe()
    }

    async fn find_coordinator(&self, nats: &Nats) -> Result<()> {
        let (holder, revision) = nats.kv_get::<Option<Holder>>(&key(Shard::SINGLE)).await?.unwrap_or_default();
        let mut renewed = self.coordinator_renewed.lock().unwrap_or_else(PoisonError::into_inner);
        if renewed.0 != revision {
            *renewed = (revision, Instant::now());
        }
        let live_holder = holder.filter(|holder| renewed.1.elapsed() <= holder.length);
        self.coordinator_url.send_replace(live_holder.map(|holder| holder.url));
        Ok(())
    }

    async fn write(&self, nats: &Nats, expected_revision: u64) -> Result<u64> {
        let sent = Instant::now();
        let revision = nats.kv_put(&key(self.shard), &self.own, Some(expected_revision)).await?;
        *self.renewed.lock().unwrap_or_else(PoisonError::into_inner) = Some(sent);
        Ok(revision)
    }

    /// A live lease blocks this node if it is for the same shard, or for a cluster with another number of shards.
    /// `first_seen` records when each blocking revision was first seen.
    async fn try_acquire(&self, nats: &Nats, first_seen: &mut HashMap<u64, Instant>) -> Result<Attempt> {
        self.find_coordinator(nats).await?;
        let leases = nats.kv_list::<Option<Holder>>(PREFIX).await?;
        let own_key = key(self.shard);
        first_seen.retain(|seen, _| leases.iter().any(|(.., revision)| revision == seen));
        let mut blocker = None;
        let mut lapsed = Vec::new();
        for (name, holder, revision) in &leases {
            let Some(holder) = holder else { continue };
            if *name != own_key && holder.shards == self.shard.count {
                continue;
            }
            let has_lapsed = holder.folder_id == self.own.folder_id
                || first_seen.entry(*revision).or_insert_with(Instant::now).elapsed() > holder.length;
            if !has_lapsed {
                blocker = Some(holder);
            } else if *name != own_key {
                lapsed.push((name, *revision));
            }
        }
        if let Some(Holder { url, shards, .. }) = blocker {
            return Ok(Attempt::Blocked(if *shards == self.shard.count {
                format!("{url} has the shard")
            } else {
                format!("{url} is one of {shards} shards; all nodes must agree on the number")
            }));
        }
        for (name, revision) in lapsed {
            nats.kv_put(name, &None::<Holder>, Some(revision)).await?;
        }
        let current = leases.iter().find(|(name, ..)| *name == own_key).map_or(0, |(.., revision)| *revision);
        Ok(Attempt::Acquired { revision: self.write(nats, current).await? })
    }

    /// Waits as a standby until the lease is free. Returns the lease's revision.
    async fn acquire(&self, nats: &Nats, outages: &Outages, interval: Duration) -> u64 {
        let start = Instant::now();
        let mut first_seen = HashMap::default();
        let mut logged_reason = String::new();
        loop {
            let attempt = self.try_acquire(nats, &mut first_seen).await;
            if attempt.is_ok() {
                outages.clear(ACQUIRING);
            }
            match attempt {
                Ok(Attempt::Acquired { revision }) => return revision,
                Ok(Attempt::Blocked(reason)) if reason != logged_reason => {
                    info!(shard = %self.shard, "standing by: {reason}");
                    logged_reason = reason;
                }
                Ok(Attempt::Blocked(_)) => {}
                Err(error) => {
                    // The holder may have been unable to reach NATS too, so the wait for a lapse starts again.
                    first_seen.clear();
                    // The first attempt often comes before the connection is up, which is not an outage.
                    if start.elapsed() > Duration::from_secs(1) {
                        outages.report(ACQUIRING, &error);
                    }
                }
            }
            sleep(interval.min(start.elapsed() + interval / 20)).await;
        }
    }

    /// Returns the lease's new revision, or `None` if this node has lost the lease.
    async fn renew(&self, nats: &Nats, revision: u64) -> Result<Option<u64>> {
        if let Ok(renewed) = self.write(nats, revision).await {
            return Ok(Some(renewed));
        }
        // An earlier write may have been stored, with only its confirmation lost.
        let stored = nats.kv_get::<Option<Holder>>(&key(self.shard)).await?;
        Ok(stored.filter(|(holder, _)| holder.as_ref() == Some(&self.own)).map(|(_, revision)| revision))
    }

    /// Acquires the lease, renews it until `done`, and releases it. Cancels `stopping` and fails if the lease is lost,
    /// or if this node has been unable to write to its database for the lease's length.
    pub async fn hold(
        &self,
        nats: &Nats,
        outages: &Outages,
        stopping: &CancellationToken,
        done: &CancellationToken,
    ) -> Result<()> {
        let interval = (self.length / 5).min(MAX_RENEWAL_INTERVAL);
        let Some(mut revision) = stopping.run_until_cancelled(self.acquire(nats, outages, interval)).await else {
            return Ok(());
        };
        info!(shard = %self.shard, "took the shard's lease");
        self.acquired.cancel();
        let step_down = || {
            *self.renewed.lock().unwrap_or_else(PoisonError::into_inner) = None;
            stopping.cancel();
        };
        let mut outcome = Ok(());
        while done.run_until_cancelled(sleep(interval)).await.is_some() {
            if let Some(cause) = outages.local_longer_than(self.length) {
                step_down();
                outcome = Err(anyhow!("gave up shard {}, so that a standby can take it: {cause}", self.shard));
                break;
            }
            match timeout(self.length / 3, self.renew(nats, revision)).await.context("NATS is slow to answer").flatten()
            {
                Ok(Some(renewed)) => revision = renewed,
                Ok(None) => {
                    step_down();
                    bail!("the lease of shard {} has passed to another node, or is gone from NATS", self.shard);
                }
                Err(error) if !self.is_valid() => outages.report(RENEWING, &error),
                Err(error) => debug!("the lease was not renewed this time: {}", error_chain(&error)),
            }
            if self.is_valid() {
                outages.clear(RENEWING);
            }
            if let Ok(Err(error)) = timeout(interval, self.find_coordinator(nats)).await {
                debug!("cannot find the node of shard 1 this time: {}", error_chain(&error));
            }
        }
        let released = timeout(RELEASE_TIMEOUT, nats.kv_put(&key(self.shard), &None::<Holder>, Some(revision))).await;
        if !matches!(released, Ok(Ok(_))) {
            warn!("cannot give up the lease, so a standby must wait for it to lapse");
        }
        outcome
    }
}
