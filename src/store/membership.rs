//! A data folder's place in a cluster.

use anyhow::{Result, bail};
use serde::{Deserialize, Serialize};

use super::{Position, Store};
use crate::shard::Shard;

const MEMBERSHIP: &str = "cluster";
/// Names of positions in the item stream. Up to this one, items are matched even though they are stored.
pub const REREAD: &str = "reread";
/// Up to this one, the first shard has every shard's alerts.
pub const SETTLED: &str = "settled";

#[derive(Clone, Serialize, Deserialize)]
pub struct Membership {
    /// Tells this folder from every other.
    pub disk: String,
    /// The cluster's id, and the shard as it is written. `None` until it has first joined.
    pub place: Option<(String, String)>,
    /// Whether another folder has had shard 1 since this one did, or this one is only partly rebuilt.
    pub is_outdated: bool,
}

impl Membership {
    pub fn shard(&self) -> Option<Shard> {
        self.place.as_ref()?.1.parse().ok()
    }
}

impl Store {
    pub fn membership(&self) -> Result<Option<Membership>> {
        Ok(self.position(MEMBERSHIP)?.map(|kept| serde_json::from_str(&kept.epoch)).transpose()?)
    }

    pub fn set_membership(&self, membership: &Membership) -> Result<()> {
        self.set_position(MEMBERSHIP, &Position::new(serde_json::to_string(membership)?, 0))
    }

    /// Fails if the folder is of a cluster, and is not the one that has all of its data.
    pub fn need_desk(&self) -> Result<()> {
        let Some(membership) = self.membership()? else { return Ok(()) };
        match membership.shard() {
            Some(shard) if !shard.is_desk() => {
                bail!("this folder is that of shard {shard}; run this on shard 1, which has everything")
            }
            // It has data of its own, and so was never let in.
            None if self.is_in_use()? => Ok(()),
            _ if membership.is_outdated => bail!("this folder is that of a standby; run this on shard 1's node"),
            _ => Ok(()),
        }
    }

    /// On its own, it will match again the items for which another shard may have had alerts to come.
    pub(super) fn leave_cluster(&self) -> Result<()> {
        if self.membership()?.is_some() {
            let sql = "REPLACE INTO positions (name, epoch, sequence)
                SELECT ?1, epoch, max(sequence) FROM positions WHERE name IN (?1, 'items')
                AND epoch = (SELECT epoch FROM positions WHERE name = 'items') GROUP BY epoch";
            self.execute(sql, [REREAD])?;
            self.execute("UPDATE OR REPLACE positions SET name = 'items' WHERE name = ?", [SETTLED])?;
        }
        self.stop_journal()?;
        self.trim_journal(i64::MAX as u64)?;
        [MEMBERSHIP, SETTLED, "matches"].into_iter().try_for_each(|name| self.forget_position(name))
    }
}
