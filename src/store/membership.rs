//! The cluster and shard that a data folder belongs to.

use anyhow::{Result, bail};
use serde::{Deserialize, Serialize};

use super::{Position, Store};
use crate::shard::Shard;

/// The name of the row of `positions` whose `epoch` column holds the [`Membership`] as JSON.
const MEMBERSHIP_KEY: &str = "cluster";
/// The name of a position in the item stream. Items up to it are matched again even if they are already stored.
pub const REMATCH_POSITION: &str = "reread";
/// The name of a position in the item stream. The coordinator has every shard's alerts for the items up to it.
pub const SETTLED_POSITION: &str = "settled";

#[derive(Clone, Serialize, Deserialize)]
pub struct Membership {
    /// A random id that is unique to this data folder.
    #[serde(rename = "disk")]
    pub folder_id: String,
    /// The cluster's id, and the shard as text such as `2/4`. `None` until the folder first joins a cluster.
    #[serde(rename = "place")]
    pub cluster_and_shard: Option<(String, String)>,
    /// Whether another node has been the coordinator since this one was, or a rebuild of this folder is unfinished.
    pub is_outdated: bool,
}

impl Membership {
    pub fn shard(&self) -> Option<Shard> {
        self.cluster_and_shard.as_ref()?.1.parse().ok()
    }
}

impl Store {
    pub fn membership(&self) -> Result<Option<Membership>> {
        Ok(self.position(MEMBERSHIP_KEY)?.map(|kept| serde_json::from_str(&kept.epoch)).transpose()?)
    }

    pub fn set_membership(&self, membership: &Membership) -> Result<()> {
        self.save_position(MEMBERSHIP_KEY, &Position::new(serde_json::to_string(membership)?, 0))
    }

    /// Fails if the folder belongs to a cluster but is not the current coordinator's, which alone has all the data.
    pub fn require_coordinator(&self) -> Result<()> {
        let Some(membership) = self.membership()? else { return Ok(()) };
        match membership.shard() {
            Some(shard) if !shard.is_coordinator() => {
                bail!("this folder is that of shard {shard}; run this on shard 1, which has everything")
            }
            // The folder has data of its own, so it was never admitted to the cluster.
            None if self.has_user_data()? => Ok(()),
            _ if membership.is_outdated => bail!("this folder is that of a standby; run this on shard 1's node"),
            _ => Ok(()),
        }
    }

    /// Turns the database into that of a standalone daemon. The item position is rewound to [`SETTLED_POSITION`], so
    /// that the daemon matches again the items for which another shard's alerts may not have arrived.
    pub(super) fn leave_cluster(&self) -> Result<()> {
        if self.membership()?.is_some() {
            let sql = "REPLACE INTO positions (name, epoch, sequence)
                SELECT ?1, epoch, max(sequence) FROM positions WHERE name IN (?1, 'items')
                AND epoch = (SELECT epoch FROM positions WHERE name = 'items') GROUP BY epoch";
            self.execute(sql, [REMATCH_POSITION])?;
            self.execute("UPDATE OR REPLACE positions SET name = 'items' WHERE name = ?", [SETTLED_POSITION])?;
        }
        self.stop_journal()?;
        self.trim_journal(i64::MAX as u64)?;
        for name in [MEMBERSHIP_KEY, SETTLED_POSITION, "matches"] {
            self.delete_position(name)?;
        }
        Ok(())
    }
}
