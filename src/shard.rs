//! Assigns each profile to one shard of a cluster, by a hash of its id.

use std::fmt;
use std::str::FromStr;

use serde::Deserialize;
use sha2::{Digest, Sha256};

const MAX_SHARDS: u32 = 4096;

/// One of `count` partitions of the profiles. `number` runs from 1 to `count`.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Deserialize)]
#[serde(try_from = "String")]
pub struct Shard {
    pub number: u32,
    pub count: u32,
}

impl Shard {
    /// The only shard of a layout with one shard, which has every profile.
    pub const SINGLE: Self = Self { number: 1, count: 1 };

    /// Returns whether this shard is the coordinator. The first shard is, and besides matching it handles accounts, the
    /// inbox, feeds and deliveries.
    pub fn is_coordinator(self) -> bool {
        self.number == 1
    }

    /// Returns every shard of the same layout, including this one.
    pub fn all(self) -> impl Iterator<Item = Self> {
        (1..=self.count).map(move |number| Self { number, ..self })
    }

    /// Returns the shard of the same layout that owns the profile with this id. The hash must never change, because
    /// nodes of different versions have to agree on it.
    pub fn owner_of(self, profile: &str) -> Self {
        let hash = Sha256::digest(profile)[..4].iter().fold(0, |hash, byte| hash << 8 | u32::from(*byte));
        Self { number: hash % self.count + 1, ..self }
    }

    pub fn owns(self, profile: &str) -> bool {
        self.count == 1 || self.owner_of(profile) == self
    }
}

#[derive(Debug, PartialEq, thiserror::Error)]
#[error("`{0}` is not a shard such as 2/4: they count from 1, and there may be {MAX_SHARDS}")]
pub struct InvalidShard(String);

impl FromStr for Shard {
    type Err = InvalidShard;

    fn from_str(text: &str) -> Result<Self, InvalidShard> {
        let invalid = || InvalidShard(text.into());
        let (number, count) = text.split_once('/').ok_or_else(invalid)?;
        let number = number.trim().parse().map_err(|_| invalid())?;
        let count = count.trim().parse().map_err(|_| invalid())?;
        if !(1..=count).contains(&number) || count > MAX_SHARDS {
            return Err(invalid());
        }
        Ok(Self { number, count })
    }
}

impl TryFrom<String> for Shard {
    type Error = InvalidShard;

    fn try_from(text: String) -> Result<Self, InvalidShard> {
        text.parse()
    }
}

impl fmt::Display for Shard {
    fn fmt(&self, out: &mut fmt::Formatter) -> fmt::Result {
        write!(out, "{}/{}", self.number, self.count)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_profiles_shard_is_fixed_by_the_sha256_of_its_id() {
        // The digest of "abc" starts with ba7816bf, which is 3,128,432,319.
        assert_eq!([2, 4, 10, 1000].map(|count| Shard { number: 1, count }.owner_of("abc").number), [2, 4, 10, 320]);
    }

    #[test]
    fn shards_count_from_one() {
        assert_eq!("2/4".parse(), Ok(Shard { number: 2, count: 4 }));
        for wrong in ["0/4", "5/4", "1/0", "2", "a/b", "1/5000", "-1/2", ""] {
            assert!(wrong.parse::<Shard>().is_err(), "{wrong}");
        }
    }
}
