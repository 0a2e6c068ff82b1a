//! Setting aside a profile that cannot be matched, so that the others go on.

use anyhow::Result;
use tidings_match::item::Undecided;
use tidings_match::panics::contain;
use tracing::{error, warn};

use super::{Core, Refusal};
use crate::engine::Decided;
use crate::store::ProfileFault;

/// If more profiles than this panic on one item, the item is to blame.
const MOST_PANICS: usize = 3;

impl Core {
    /// Call within the batch's transaction. Gives the faults that are news, for [`Self::report_faults`].
    pub(super) fn record_undecided(&self, items: &[Decided]) -> Result<Vec<ProfileFault>> {
        let mut news = Vec::new();
        for Decided { document, undecided, .. } in items {
            let panics = undecided.iter().filter(|(_, why)| *why != Undecided::OverBudget).count();
            for (slot, why) in undecided {
                let (profile, is_strike) =
                    (self.engine.id_of(*slot), *why == Undecided::OverBudget || panics <= MOST_PANICS);
                news.extend(self.store.note_undecided(profile, document.item.id(), &why.to_string(), is_strike)?);
            }
        }
        Ok(news)
    }

    pub(super) fn report_faults(&mut self, news: Vec<ProfileFault>) -> Result<()> {
        for ProfileFault { profile, reason, item, set_aside, .. } in news {
            if set_aside {
                self.take_out_of_force(&profile, &reason)?;
            } else {
                warn!(profile, item, "a profile could not decide an item, and may have missed it: {reason}");
            }
        }
        Ok(())
    }

    /// Runs a change to the engine on one profile's behalf. If that panics, the profile is set aside.
    pub(super) fn change_engine(&mut self, profile: &str, change: impl FnOnce(&mut Self)) -> Result<()> {
        let Err(panic) = contain(|| change(self)) else { return Ok(()) };
        self.needs_reload = true;
        self.set_aside(profile, &panic.to_string())
    }

    pub(super) fn set_aside(&mut self, profile: &str, reason: &str) -> Result<()> {
        self.store.set_profile_aside(profile, reason)?;
        self.take_out_of_force(profile, reason)
    }

    fn take_out_of_force(&mut self, profile: &str, reason: &str) -> Result<()> {
        error!(profile, "a profile is set aside until it is changed or retried: {reason}");
        if !self.needs_reload {
            self.engine.remove(profile);
        }
        if let Some(stored) = self.store.profile(profile)? {
            self.warn_owner(
                stored.owner,
                format!("Tidings has set aside your profile {profile}, which raises no alerts now"),
            );
        }
        Ok(())
    }

    /// Forgets a profile's fault, and puts the profile in force again. Saving it tells its shard to do the same.
    pub fn retry_profile(&mut self, id: &str) -> Result<(), Refusal> {
        let stored = self.stored_profile(id)?;
        self.store.transaction(|| self.store.save_profile(&stored))?;
        self.reinstall(&stored)
    }
}
