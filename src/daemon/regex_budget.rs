//! How much memory each user's regular expressions take, against the setting `regex_megabytes`.

use foldhash::HashMap;

use crate::account::UserId;

pub struct RegexBudget {
    /// For each user, in bytes.
    limit: usize,
    by_profile: HashMap<String, (UserId, usize)>,
    by_user: HashMap<UserId, usize>,
}

impl RegexBudget {
    pub fn new(megabytes: u32) -> Self {
        Self { limit: (megabytes as usize) << 20, by_profile: HashMap::default(), by_user: HashMap::default() }
    }

    /// A profile that takes no more than it did always passes, so one that is stored can still be edited.
    pub fn check(&self, profile: &str, owner: UserId, bytes: usize) -> Result<(), String> {
        let before = self.by_profile.get(profile).map_or(0, |(_, bytes)| *bytes);
        let others = self.by_user.get(&owner).map_or(0, |all| all.saturating_sub(before));
        if bytes <= before || others + bytes <= self.limit {
            return Ok(());
        }
        Err(format!(
            "its regular expressions take {} KiB and those of your other profiles {} KiB, which is over the limit of {} MiB \
             (`regex_megabytes`); use smaller repeat counts, or [a-z0-9] in place of \\w",
            bytes >> 10,
            others >> 10,
            self.limit >> 20
        ))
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
