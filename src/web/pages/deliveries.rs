//! The deliveries page: the destinations, and the deliveries that are failing.

use askama::Template;
use axum::extract::State;

use super::{Layout, Page, count, render, sentence};
use crate::profile::Profile;
use crate::schedule::{Cadence, DestinationPlan};
use crate::service::database::Database;
use crate::service::destinations::Destinations;
use crate::web::access::Caller;
use crate::web::api::deliveries::DeliveryView;
use crate::web::api::destinations::{self, DestinationView};

const MAX_FAILURES_SHOWN: usize = 50;

#[derive(Template)]
#[template(path = "deliveries.html")]
struct Deliveries {
    layout: Layout,
    destinations: Vec<DestinationView>,
    profiles: Vec<Profile>,
    blank: DestinationPlan,
    has_mail: bool,
    /// The deliveries that have failed and are being retried.
    waiting: Vec<DeliveryView>,
    dead: Vec<DeliveryView>,
}

impl Deliveries {
    const WEEKDAYS: [&str; 7] = ["Monday", "Tuesday", "Wednesday", "Thursday", "Friday", "Saturday", "Sunday"];

    /// Returns each list's title, its deliveries, and whether they are dead letters.
    fn failures(&self) -> [(&str, &[DeliveryView], bool); 2] {
        [("Being tried again", &self.waiting, false), ("Given up on", &self.dead, true)]
    }

    fn schedule(&self, plan: &DestinationPlan) -> String {
        match plan.schedule {
            Cadence::Immediate => "At once".into(),
            Cadence::Hourly => "Hourly digest".into(),
            Cadence::Daily => format!("Daily digest at {}", plan.at),
            Cadence::Weekly => format!("{:?}s at {}", plan.weekday, plan.at),
        }
    }

    fn profiles_text(&self, plan: &DestinationPlan) -> String {
        match &plan.profiles {
            None => "all profiles".into(),
            Some(ids) if ids.is_empty() => "the profiles that name it".into(),
            Some(ids) => count(&ids.len(), "profile"),
        }
    }

    fn is_on(&self, plan: &DestinationPlan, weekday: &str) -> bool {
        Self::WEEKDAYS[plan.weekday as usize] == weekday
    }

    fn is_chosen(&self, plan: &DestinationPlan, profile: &Profile) -> bool {
        plan.profiles.as_ref().is_some_and(|ids| ids.contains(&profile.id))
    }
}

pub async fn deliveries(
    State(database): State<Database>,
    State(destination_service): State<Destinations>,
    caller: Caller,
    layout: Layout,
) -> Page {
    let user = caller.user.id;
    let owner = caller.owner_filter();
    let destinations = destinations::list(State(database.clone()), caller).await?.0.destinations;
    let found = database.query(move |store| {
        let waiting = store.failing_deliveries(owner, MAX_FAILURES_SHOWN)?;
        let dead = store.deliveries(owner, true, 0, MAX_FAILURES_SHOWN)?;
        let [waiting, dead] = [waiting, dead].map(|all| all.into_iter().map(Into::into).collect());
        Ok((store.profiles_after(Some(user), "", 200)?, waiting, dead))
    });
    let (profiles, waiting, dead) = found.await?;
    let profiles = profiles.into_iter().map(|stored| stored.profile).collect();
    render(&Deliveries {
        layout,
        destinations,
        profiles,
        blank: DestinationPlan::default(),
        has_mail: destination_service.addresses.has_mail_server,
        waiting,
        dead,
    })
}
