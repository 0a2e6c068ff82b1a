//! Limits the memory of each user's compiled regular expressions to the setting `regex_megabytes`.

use foldhash::HashMap;

use crate::account::UserId;

#[derive(Debug, thiserror::Error)]
#[error(
    "its regular expressions take {} KiB and those of your other profiles {} KiB, which is over the limit of {} MiB \
     (`regex_megabytes`); use smaller repeat counts, or [a-z0-9] in place of \\w",
    bytes >> 10,
    others >> 10,
    limit >> 20
)]
pub struct OverBudget {
    bytes: usize,
    others: usize,
    limit: usize,
}

pub struct RegexBudget {
    /// In bytes, for each user.
    limit: usize,
    by_profile: HashMap<String, (UserId, usize)>,
    by_user: HashMap<UserId, usize>,
}

impl RegexBudget {
    pub fn new(megabytes: u32) -> Self {
        Self { limit: (megabytes as usize) << 20, by_profile: HashMap::default(), by_user: HashMap::default() }
    }

    /// Fails if `bytes` would put the owner over the limit.
    /// A profile that needs no more memory than before always passes, so a stored profile can still be edited.
    pub fn check(&self, profile: &str, owner: UserId, bytes: usize) -> Result<(), OverBudget> {
        let before = self.by_profile.get(profile).map_or(0, |(_, bytes)| *bytes);
        let others = self.by_user.get(&owner).map_or(0, |all| all.saturating_sub(before));
        if bytes <= before || others + bytes <= self.limit {
            return Ok(());
        }
        Err(OverBudget { bytes, others, limit: self.limit })
    }

    pub fn set(&mut self, profile: &str, owner: UserId, bytes: usize) {
        self.remove(profile);
        if bytes > 0 {
            self.by_profile.insert(profile.into(), (owner, bytes));
            *self.by_user.entry(owner).or_default() += bytes;
        }
    }

    pub fn remove(&mut self, profile: &str) {
        if let Some((owner, bytes)) = self.by_profile.remove(profile) {
            *self.by_user.entry(owner).or_default() -= bytes;
        }
    }
}
