//! Adding and changing the destinations at which people get their messages.

use tidings_match::text::shorten;

use super::RequestError;
use super::addresses::{AddressPolicy, canonical_address};
use super::database::Database;
use super::signals::Signal;
use crate::account::UserId;
use crate::schedule::{DestinationPlan, Preferences};
use crate::store::{Destination, Store};

const MAX_DESTINATIONS_PER_USER: usize = 100;

/// Where a method takes an optional `owner`, the destinations of other users are reported as not found.
#[derive(Clone)]
pub struct Destinations {
    pub database: Database,
    pub addresses: AddressPolicy,
    /// Tells the messenger that the time when a message is due may have changed.
    pub schedule_changed: Signal,
}

impl Destinations {
    pub async fn get(&self, id: i64, owner: Option<UserId>) -> Result<Destination, RequestError> {
        self.database.write(move |store| find(store, id, owner)).await
    }

    pub async fn add(&self, owner: UserId, address: &str, plan: DestinationPlan) -> Result<Destination, RequestError> {
        self.addresses.check_person(address).map_err(RequestError::invalid)?;
        let address = canonical_address(address);
        let add = move |store: &Store| {
            check_plan(store, owner, &plan, &DestinationPlan::default())?;
            if store.subscribing_destinations(owner)?.len() >= MAX_DESTINATIONS_PER_USER {
                return Err(RequestError::Conflict(format!(
                    "a user may have {MAX_DESTINATIONS_PER_USER} destinations"
                )));
            }
            if store.destination_by_address(owner, &address)?.is_none()
                && let Some(added) = store.add_destination(owner, &address, false, &plan)?
            {
                return Ok(added);
            }
            Err(RequestError::Conflict("you have a destination with that address already".into()))
        };
        self.database.write(add).await
    }

    /// Replaces a destination's plan with what `change` makes of the present one.
    pub async fn change_plan(
        &self,
        id: i64,
        owner: Option<UserId>,
        change: impl FnOnce(&DestinationPlan) -> Result<DestinationPlan, RequestError> + Send + 'static,
    ) -> Result<Destination, RequestError> {
        let schedule_changed = self.schedule_changed.clone();
        let update = move |store: &Store| {
            let mut destination = find(store, id, owner)?;
            let plan = change(&destination.plan)?;
            check_plan(store, destination.owner, &plan, &destination.plan)?;
            destination.plan = plan;
            store.save_destination(&destination)?;
            schedule_changed.notify();
            Ok(destination)
        };
        self.database.write(update).await
    }

    pub async fn delete(&self, id: i64, owner: Option<UserId>) -> Result<(), RequestError> {
        self.database.write(move |store| Ok(store.delete_destination(&find(store, id, owner)?)?)).await
    }

    /// Sets the time zone and the quiet hours that apply to all of a user's destinations.
    pub async fn set_preferences(&self, user: UserId, preferences: Preferences) -> anyhow::Result<()> {
        let schedule_changed = self.schedule_changed.clone();
        let update = move |store: &Store| {
            store.set_preferences(user, &preferences)?;
            schedule_changed.notify();
            Ok(())
        };
        self.database.write(update).await
    }
}

fn find(store: &Store, id: i64, owner: Option<UserId>) -> Result<Destination, RequestError> {
    let found = store.destination(id)?.filter(|found| owner.is_none_or(|owner| owner == found.owner));
    found.ok_or_else(|| RequestError::NotFound(format!("there is no destination {id}")))
}

/// Only newly subscribed profiles are checked, because one that `old` has may have been deleted since.
fn check_plan(store: &Store, owner: UserId, plan: &DestinationPlan, old: &DestinationPlan) -> Result<(), RequestError> {
    if plan.name.as_ref().is_some_and(|name| name.chars().count() > 100) {
        return Err(RequestError::invalid("a destination's name may have 100 characters"));
    }
    for id in plan.profiles.iter().flatten() {
        let is_new = !old.profiles.iter().flatten().any(|had| had == id);
        if is_new && store.profile_owner(id)? != Some(owner) {
            return Err(RequestError::Invalid(format!("`profiles`: you have no profile `{}`", shorten(id, 130))));
        }
    }
    Ok(())
}
