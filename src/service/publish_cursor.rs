//! The stored number of the last alert that was published to NATS.

use anyhow::Result;

use crate::store::{Position, Store};

/// The cursor's name in the table of stream positions.
const NAME: &str = "alerts";

/// Returns `None` if this data folder has never been used with NATS.
pub fn load(store: &Store) -> Result<Option<u64>> {
    Ok(store.position(NAME)?.map(|position| position.sequence))
}

pub fn save(store: &Store, alert: u64) -> Result<()> {
    store.save_position(NAME, &Position::new("", alert))
}
