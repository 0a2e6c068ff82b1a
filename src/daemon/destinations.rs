//! Which people hear of an alert, and changing that.

use std::collections::hash_map::Entry;

use anyhow::Result;
use foldhash::HashMap;
use jiff::Timestamp;
use tidings_match::text::shorten;

use super::{Core, Refusal};
use crate::account::{OPERATOR, UserId};
use crate::delivery::channel::{Address, AddressError};
use crate::engine::Audience;
use crate::net::GuardError;
use crate::profile::is_webhook;
use crate::schedule::Plan;
use crate::store::{Destination, Notice};

const MOST_PER_USER: usize = 100;
const LONGEST_ADDRESS: usize = 2000;

/// Why nothing could be sent to an address.
#[derive(Debug, thiserror::Error)]
pub enum DestinationError {
    #[error(transparent)]
    Address(#[from] AddressError),
    #[error(transparent)]
    Guard(#[from] GuardError),
    #[error("an address may be {LONGEST_ADDRESS} bytes long")]
    TooLong,
    #[error("no mail can be sent until the operator sets `smtp_url` and `mail_from`")]
    NoMailServer,
}

/// The choosing destinations of each owner met so far in one batch.
pub type Routes = HashMap<UserId, Vec<Destination>>;

/// One way to write each address, so that it is told once however it was named.
fn spelling(given: &str) -> String {
    let given = given.trim();
    match (given.parse::<Address>(), given.split_once(':')) {
        (Ok(mailbox), _) if mailbox.endpoint().is_none() => format!("mailto:{}", mailbox.shown()),
        (Ok(address), Some((_, rest))) if is_webhook(given) => format!("{}+https:{rest}", address.channel()),
        (_, Some((scheme, rest))) => format!("{}:{rest}", scheme.to_ascii_lowercase()),
        _ => given.into(),
    }
}

impl Core {
    /// Queues an alert for each webhook and each person that is to hear of it. Says whether there was one of each.
    pub(super) fn route(&self, profile: &str, to: Audience, notice: Notice, routes: &mut Routes) -> Result<[bool; 2]> {
        let (now, mut queued) = (Timestamp::now(), [false; 2]);
        let mut tell = |destination: &Destination| {
            queued[1] |= !destination.plan.paused;
            if destination.plan.paused { Ok(()) } else { self.store.add_notice(destination.id, notice, now) }
        };
        let choosing = match routes.entry(to.owner) {
            Entry::Occupied(known) => known.into_mut(),
            Entry::Vacant(place) => place.insert(self.store.choosing_destinations(to.owner)?),
        };
        let chooses = |plan: &Plan| plan.profiles.as_ref().is_none_or(|ids| ids.iter().any(|id| id == profile));
        choosing.iter().filter(|destination| chooses(&destination.plan)).try_for_each(&mut tell)?;
        // An address in `notify` becomes a destination, so that it too can be paced, scheduled and unsubscribed.
        for address in to.notify.iter().filter(|address| !is_webhook(address)).map(|address| spelling(address)) {
            let plan = Plan { profiles: Some(Vec::new()), ..Plan::default() };
            let known = self.store.destination_at(to.owner, &address)?;
            let added = known.is_none().then(|| self.store.add_destination(to.owner, &address, to.trusted, &plan));
            known.or(added.transpose()?.flatten()).iter().try_for_each(&mut tell)?;
        }
        for (at, address) in to.notify.iter().enumerate().filter(|(_, address)| is_webhook(address)) {
            if to.notify[..at].contains(address) {
                continue;
            }
            self.store.queue_delivery(notice.alert, address, to, now)?;
            queued[0] = true;
        }
        Ok(queued)
    }

    /// Refuses an address for a person that came through the API and could not be sent to.
    pub(super) fn check_address(&self, text: &str) -> Result<(), DestinationError> {
        let address: Address = text.parse()?;
        match address.endpoint() {
            _ if text.len() > LONGEST_ADDRESS => Err(DestinationError::TooLong),
            Some(endpoint) => Ok(self.guard.check(endpoint)?),
            None if self.has_mail => Ok(()),
            None => Err(DestinationError::NoMailServer),
        }
    }

    /// Profiles that the `old` plan had may have been deleted since.
    fn check_plan(&self, owner: UserId, plan: &Plan, old: &Plan) -> Result<(), Refusal> {
        if plan.name.as_ref().is_some_and(|name| name.chars().count() > 100) {
            return Err(Refusal::Invalid("a destination's name may have 100 characters".into()));
        }
        for id in plan.profiles.iter().flatten().filter(|id| !old.profiles.iter().flatten().any(|had| had == *id)) {
            if self.store.profile_owner(id)? != Some(owner) {
                return Err(Refusal::Invalid(format!("`profiles`: you have no profile `{}`", shorten(id, 130))));
            }
        }
        Ok(())
    }

    pub fn add_destination(&self, owner: UserId, address: &str, plan: &Plan) -> Result<Destination, Refusal> {
        self.check_address(address).map_err(Refusal::invalid)?;
        self.check_plan(owner, plan, &Plan::default())?;
        let address = spelling(address);
        let known = self.store.choosing_destinations(owner)?;
        if known.len() >= MOST_PER_USER {
            return Err(Refusal::Conflict(format!("a user may have {MOST_PER_USER} destinations")));
        }
        let is_new = self.store.destination_at(owner, &address)?.is_none();
        let added = is_new.then(|| self.store.add_destination(owner, &address, false, plan)).transpose()?;
        added.flatten().ok_or_else(|| Refusal::Conflict("you have a destination with that address already".into()))
    }

    /// With an `owner`, another's destination is not there.
    pub fn destination(&self, id: i64, owner: Option<UserId>) -> Result<Destination, Refusal> {
        let found = self.store.destination(id)?.filter(|found| owner.is_none_or(|owner| owner == found.owner));
        found.ok_or_else(|| Refusal::NotFound(format!("there is no destination {id}")))
    }

    pub fn replan(&self, mut destination: Destination, plan: Plan) -> Result<Destination, Refusal> {
        self.check_plan(destination.owner, &plan, &destination.plan)?;
        destination.plan = plan;
        self.store.save_destination(&destination)?;
        self.notices.send_replace(());
        Ok(destination)
    }

    /// With their profiles, destinations and tokens. Their alerts stay, for admins.
    pub fn delete_user(&mut self, name: &str) -> Result<(), Refusal> {
        let missing = || Refusal::NotFound(format!("there is no user `{}`", shorten(name, 70)));
        let user = self.store.user_named(name)?.ok_or_else(missing)?.id;
        if user == OPERATOR {
            return Err(Refusal::Conflict("the first account owns the profile files, and stays".into()));
        }
        while let Some(stored) = self.store.profiles_after(Some(user), "", 1)?.pop() {
            self.delete_profile(&stored.profile.id)?;
        }
        Ok(self.store.transaction(|| {
            let destinations = self.store.destinations(Some(user))?;
            destinations.iter().try_for_each(|destination| self.store.delete_destination(destination))?;
            self.store.delete_user(user)
        })?)
    }
}
