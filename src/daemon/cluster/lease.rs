//! One node for each shard. A lease is a key that its holder keeps rewriting, each time over its own revision.
//!
//! It has lapsed once another node has seen it unchanged for its length, by that node's own stopwatch. So no two
//! clocks need agree.

use std::sync::{Arc, Mutex, PoisonError};
use std::time::{Duration, Instant};

use anyhow::{Context, Result, anyhow, bail};
use foldhash::HashMap;
use serde::{Deserialize, Serialize};
use tidings_match::text::plainly;
use tokio::sync::watch;
use tokio::time::{sleep, timeout};
use tokio_util::sync::CancellationToken;
use tracing::{debug, info, warn};

use crate::account::new_key;
use crate::daemon::Daemon;
use crate::nats::Nats;
use crate::settings::Settings;
use crate::shard::Shard;

const PREFIX: &str = "lease";
const RENEWING: &str = "renew the shard's lease";
const WINNING: &str = "get the shard's lease";
/// A lease is renewed at least this often.
const LONGEST_PACE: Duration = Duration::from_secs(1);

/// A lease's value. One that has been given up is `null`.
#[derive(Clone, PartialEq, Serialize, Deserialize)]
struct Holder {
    /// Only one process can use a data folder, so a lease with this node's disk is of one that has ended.
    disk: String,
    process: String,
    shards: u32,
    url: String,
    length: Duration,
}

pub struct Lease {
    shard: Shard,
    own: Holder,
    pub(super) length: Duration,
    /// When the last write that is known to have succeeded was sent.
    renewed: Mutex<Option<Instant>>,
    pub(in crate::daemon) won: CancellationToken,
    desk: watch::Sender<Option<String>>,
    /// The latest revision of the first shard's lease, and when it was first seen.
    desk_renewed: Mutex<(u64, Instant)>,
}

fn key(shard: Shard) -> String {
    format!("{PREFIX}.{}", shard.number)
}

/// Whether any node has a lease that it has not given up.
pub async fn has_nodes(nats: &Nats) -> bool {
    let is_held = |leases: Vec<(String, Option<Holder>, u64)>| leases.iter().any(|(_, holder, _)| holder.is_some());
    nats.has_board().await && nats.all_posted(PREFIX).await.is_ok_and(is_held)
}

/// The shards of this layout whose lease nobody is renewing.
pub async fn vacant_shards(nats: &Nats, layout: Shard) -> Result<Vec<Shard>> {
    let leases = nats.all_posted::<Option<Holder>>(PREFIX).await?;
    let revisions = |leases: &[(String, Option<Holder>, u64)], shard: Shard| {
        let held = leases.iter().find(|(name, ..)| *name == key(shard));
        held.and_then(|(_, holder, revision)| holder.as_ref().filter(|it| it.shards == layout.count).map(|_| *revision))
    };
    sleep(3 * LONGEST_PACE).await;
    let later = nats.all_posted(PREFIX).await?;
    Ok(layout.all().filter(|shard| revisions(&later, *shard) <= revisions(&leases, *shard)).collect())
}

impl Lease {
    pub(super) fn new(shard: Shard, disk: &str, settings: &Settings) -> Result<Self> {
        let (url, length) = (settings.advertise()?.origin().ascii_serialization(), settings.lease);
        let own = Holder { disk: disk.into(), process: new_key()?, shards: shard.count, url, length };
        Ok(Self {
            shard,
            own,
            length,
            renewed: Mutex::default(),
            won: CancellationToken::new(),
            desk: watch::Sender::default(),
            desk_renewed: Mutex::new((0, Instant::now())),
        })
    }

    pub fn is_won(&self) -> bool {
        self.won.is_cancelled()
    }

    pub fn is_fresh(&self) -> bool {
        self.renewed.lock().unwrap_or_else(PoisonError::into_inner).is_some_and(|sent| sent.elapsed() < self.length)
    }

    /// Where the first shard's node is, unless its lease has been seen to lapse.
    pub fn desk(&self) -> watch::Receiver<Option<String>> {
        self.desk.subscribe()
    }

    async fn find_desk(&self, nats: &Nats) -> Result<()> {
        let (holder, revision) = nats.posted::<Option<Holder>>(&key(Shard::WHOLE)).await?.unwrap_or_default();
        let mut renewed = self.desk_renewed.lock().unwrap_or_else(PoisonError::into_inner);
        if renewed.0 != revision {
            *renewed = (revision, Instant::now());
        }
        self.desk.send_replace(holder.filter(|it| renewed.1.elapsed() <= it.length).map(|holder| holder.url));
        Ok(())
    }

    async fn write(&self, nats: &Nats, over: u64) -> Result<u64> {
        let sent = Instant::now();
        let revision = nats.post(&key(self.shard), &self.own, Some(over)).await?;
        *self.renewed.lock().unwrap_or_else(PoisonError::into_inner) = Some(sent);
        Ok(revision)
    }

    /// Gives the lease's revision, or why it must wait. `seen` has when each revision in the way was first seen.
    async fn try_to_win(&self, nats: &Nats, seen: &mut HashMap<u64, Instant>) -> Result<Result<u64, String>> {
        let (leases, own_key) = (nats.all_posted::<Option<Holder>>(PREFIX).await?, key(self.shard));
        seen.retain(|seen, _| leases.iter().any(|(.., revision)| revision == seen));
        let (mut obstacle, mut lapsed) = (None, Vec::new());
        for (name, holder, revision) in &leases {
            let Some(holder) = holder.as_ref().filter(|it| *name == own_key || it.shards != self.shard.count) else {
                continue;
            };
            if holder.disk == self.own.disk
                || seen.entry(*revision).or_insert_with(Instant::now).elapsed() > holder.length
            {
                lapsed.extend((*name != own_key).then_some((name, *revision)));
            } else if holder.shards == self.shard.count {
                obstacle = Some(format!("{} has the shard", holder.url));
            } else {
                obstacle = Some(format!(
                    "{} is one of {} shards; all nodes must agree on the number",
                    holder.url, holder.shards
                ));
            }
        }
        if let Some(obstacle) = obstacle {
            return Ok(Err(obstacle));
        }
        for (name, revision) in lapsed {
            nats.post(name, &None::<Holder>, Some(revision)).await?;
        }
        let over = leases.iter().find(|(name, ..)| *name == own_key).map_or(0, |(.., revision)| *revision);
        self.write(nats, over).await.map(Ok)
    }

    async fn win(&self, daemon: &Daemon, nats: &Nats, pace: Duration) -> u64 {
        let (mut seen, mut told, start) = (HashMap::default(), String::new(), Instant::now());
        loop {
            let attempt = async {
                self.find_desk(nats).await?;
                self.try_to_win(nats, &mut seen).await
            };
            let outcome = attempt.await;
            if outcome.is_ok() {
                daemon.core.troubles.clear(WINNING);
            }
            match outcome {
                Ok(Ok(revision)) => return revision,
                Ok(Err(obstacle)) if obstacle != told => {
                    info!(shard = %self.shard, "standing by: {obstacle}");
                    told = obstacle;
                }
                Ok(Err(_)) => {}
                Err(error) => {
                    // The holder may not have been able to renew it meanwhile either.
                    seen.clear();
                    // The first attempt often comes before the connection does.
                    if start.elapsed() > Duration::from_secs(1) {
                        daemon.report_trouble(WINNING, &error);
                    }
                }
            }
            sleep(pace.min(start.elapsed() + pace / 20)).await;
        }
    }

    /// Gives the lease's revision, or `None` if it is no longer this node's.
    async fn renew(&self, nats: &Nats, over: u64) -> Result<Option<u64>> {
        if let Ok(revision) = self.write(nats, over).await {
            return Ok(Some(revision));
        }
        // An earlier write may have been stored, and only its confirmation lost.
        let posted = nats.posted::<Option<Holder>>(&key(self.shard)).await?;
        Ok(posted.filter(|(holder, _)| holder.as_ref() == Some(&self.own)).map(|(_, revision)| revision))
    }
}

/// Wins the lease, keeps it until `done`, and gives it up. If it is lost, or if this node has been unable to write
/// to its database for the lease's length, this stops the daemon and fails.
pub async fn hold_lease(daemon: Arc<Daemon>, done: CancellationToken) -> Result<()> {
    let Some(cluster) = &daemon.cluster else { return Ok(()) };
    let (lease, nats) = (&cluster.lease, daemon.nats.as_ref().context("NATS is not in use")?);
    let pace = (lease.length / 5).min(LONGEST_PACE);
    let Some(mut revision) = daemon.stopping.run_until_cancelled(lease.win(&daemon, nats, pace)).await else {
        return Ok(());
    };
    info!(shard = %lease.shard, "took the shard's lease");
    lease.won.cancel();
    let step_down = || {
        *lease.renewed.lock().unwrap_or_else(PoisonError::into_inner) = None;
        daemon.stopping.cancel();
    };
    let mut outcome = Ok(());
    while done.run_until_cancelled(sleep(pace)).await.is_some() {
        if let Some(cause) = daemon.core.troubles.local_for(lease.length) {
            step_down();
            outcome = Err(anyhow!("gave up shard {}, so that a standby can take it: {cause}", lease.shard));
            break;
        }
        match timeout(lease.length / 3, lease.renew(nats, revision)).await.context("NATS is slow to answer").flatten() {
            Ok(Some(renewed)) => revision = renewed,
            Ok(None) => {
                step_down();
                bail!("the lease of shard {} has passed to another node, or is gone from NATS", lease.shard);
            }
            Err(error) if !lease.is_fresh() => daemon.report_trouble(RENEWING, &error),
            Err(error) => debug!("the lease was not renewed this time: {}", plainly(&error)),
        }
        if lease.is_fresh() {
            daemon.core.troubles.clear(RENEWING);
        }
        if let Ok(Err(error)) = timeout(pace, lease.find_desk(nats)).await {
            debug!("cannot find the node of shard 1 this time: {}", plainly(&error));
        }
    }
    let given_up = timeout(Duration::from_secs(2), nats.post(&key(lease.shard), &None::<Holder>, Some(revision))).await;
    if !matches!(given_up, Ok(Ok(_))) {
        warn!("cannot give up the lease, so a standby must wait for it to lapse");
    }
    outcome
}
