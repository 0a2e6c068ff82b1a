//! Whether a data folder may serve in the role that the settings give it.

use anyhow::Result;

use crate::settings::Settings;
use crate::shard::Shard;
use crate::store::{Membership, Store};

/// Why a data folder cannot take its role. Trying again would not help.
#[derive(Debug, thiserror::Error)]
pub enum UnusableFolder {
    #[error(
        "{folder} is the folder of shard {shard} of a cluster. Give --shard; or, to leave the cluster, restore a backup \
         of shard 1"
    )]
    BelongsToCluster { folder: String, shard: Shard },
    #[error(
        "{folder} is the folder of shard {shard}, and shard 1 keeps other things than the rest; use an empty folder"
    )]
    OtherRole { folder: String, shard: Shard },
    #[error("{folder} holds profiles or accounts of its own, which only shard 1 can bring into a cluster")]
    FollowerHasData { folder: String },
    #[error(
        "this data folder has profiles or accounts of its own, and NATS holds a cluster's. Join with an empty folder, \
         or delete the cluster's streams and buckets to found a new one from this"
    )]
    BothHaveData,
    #[error("NATS holds another cluster than this data folder's, or one founded anew since; join with an empty folder")]
    OtherCluster,
    #[error("NATS holds only a part of the cluster's data; start the node that last had shard 1, which has all")]
    NatsIncomplete,
}

/// Fails with [`UnusableFolder`] if the folder's own records rule out its role. Joining also checks it against NATS.
pub fn check_folder(settings: &Settings, store: &Store) -> Result<()> {
    let folder = settings.data.display().to_string();
    let previous = store.membership()?.as_ref().and_then(Membership::shard);
    let error = match (previous, settings.shard) {
        (Some(shard), None) => UnusableFolder::BelongsToCluster { folder, shard },
        (Some(shard), Some(now)) if shard.is_coordinator() != now.is_coordinator() => {
            UnusableFolder::OtherRole { folder, shard }
        }
        (None, Some(now)) if !now.is_coordinator() && store.has_user_data()? => {
            UnusableFolder::FollowerHasData { folder }
        }
        _ => return Ok(()),
    };
    Err(error.into())
}
