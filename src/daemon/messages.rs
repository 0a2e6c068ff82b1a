//! From waiting alerts to messages for people: single stories, summaries of a burst, and digests.

use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, Result};
use jiff::Timestamp;
use tidings_match::panics::contain;
use tidings_match::text::{count, shorten};
use tracing::{error, warn};

use super::{Core, Daemon, Links, Refusal};
use crate::account::{UserId, digest};
use crate::alert::Alert;
use crate::delivery::channel::{Address, Message, Story};
use crate::schedule::Cadence;
use crate::store::{Destination, Gathered, Store};

/// A warning goes to no more than so many of its owner's destinations.
const WARNED: usize = 5;
const STORIES_PER_MESSAGE: usize = 50;
/// Up to this many stories that come together get a message each.
const SEPARATE: usize = 3;
/// The clock is looked at this often anyway, since it may jump.
const LONGEST_WAIT: Duration = Duration::from_secs(30);
const SHORTEST_WAIT: Duration = Duration::from_millis(200);

/// Makes each destination's next message when it is due. What is waiting at a stop is still there at the start.
pub async fn compose_messages(daemon: Arc<Daemon>) -> Result<()> {
    let mut fresh = daemon.core.notices.clone();
    let work = async {
        loop {
            fresh.mark_unchanged();
            let wait = daemon.compose_due().await.unwrap_or_else(|error| {
                error!("cannot make messages, and will keep trying: {error:#}");
                LONGEST_WAIT
            });
            tokio::time::sleep(SHORTEST_WAIT).await;
            _ = tokio::time::timeout(wait.saturating_sub(SHORTEST_WAIT), fresh.changed()).await;
        }
    };
    daemon.stopping.run_until_cancelled(work).await.unwrap_or(Ok(()))
}

/// Tells owners what has stopped working for them, at the destinations of theirs that still work. Each is tried once,
/// since the pages go on showing the trouble.
pub async fn warn_owners(daemon: Arc<Daemon>) -> Result<()> {
    let mut warnings = daemon.core.warnings.lock().await;
    while let Some(Some((owner, heading))) = daemon.stopping.run_until_cancelled(warnings.recv()).await {
        if let Err(error) = daemon.tell(owner, heading).await {
            error!("cannot warn an owner: {error:#}");
        }
    }
    Ok(())
}

/// An item as a reader sees it, from its alerts with their numbers, the best first.
pub fn story(store: &Store, links: &Links, gathered: Gathered) -> Result<Story> {
    let [more, less] = links.votes(gathered.alerts.iter().map(|(number, _)| *number));
    let name = |(_, alert): &(u64, Alert)| {
        Ok(store.profile(&alert.profile)?.map_or(alert.profile.clone(), |stored| stored.profile.label().into()))
    };
    let profiles = gathered.alerts.iter().take(5).map(name).collect::<Result<_>>()?;
    let (_, Alert { id, title, url, source, snippet, .. }) =
        gathered.alerts.into_iter().next().context("a story has no alert")?;
    let (time, copies, follows) = (gathered.time, gathered.items - 1, gathered.follows);
    Ok(Story { id, time, title, url, source, snippet, profiles, copies, follows, more, less })
}

fn heading(cadence: Cadence, stories: &[Story], total: usize) -> String {
    let first = &stories[0];
    let headline = shorten(if first.title.is_empty() { &first.snippet } else { &first.title }, 120);
    let stories = count(total, "story");
    match cadence {
        Cadence::Immediate if total == 1 => format!("{}: {headline}", first.profiles.join(", ")),
        Cadence::Immediate => format!("{stories}, led by: {headline}"),
        digest => format!("{digest:?} digest: {stories}"),
    }
}

impl Daemon {
    /// Says how long it is until the next is due.
    async fn compose_due(&self) -> Result<Duration> {
        let now = Timestamp::now();
        let times = self.read(move |store| {
            let mut times = Vec::new();
            for (id, oldest) in store.noticed_destinations()? {
                let Some(destination) = store.destination(id)? else { continue };
                let person = store.user(destination.owner)?.map(|user| user.preferences).unwrap_or_default();
                times.push((id, destination.plan.due(oldest, destination.pace, now, &person)));
            }
            Ok(times)
        });
        let mut wait = LONGEST_WAIT;
        for (id, due) in times.await? {
            if due > now {
                wait = wait.min(due.duration_since(now).unsigned_abs());
                continue;
            }
            let links = self.links.clone();
            if let Err(error) = self.change(move |core| contain(|| core.compose(id, &links, now))?).await {
                error!(destination = id, "cannot make a message, and will keep trying: {error:#}");
            }
        }
        Ok(wait)
    }

    async fn tell(&self, owner: UserId, heading: String) -> Result<()> {
        // Through the writer, so that what the warning is about has been committed.
        let working = self.change(move |core| {
            let mut working = Vec::new();
            for destination in core.store.destinations(Some(owner))? {
                if working.len() < WARNED
                    && !destination.plan.paused
                    && core.store.stop_reason(&destination.address)?.is_none()
                {
                    working.push(destination);
                }
            }
            anyhow::Ok(working)
        });
        for destination in working.await? {
            let message = Message {
                id: digest(&format!("{} {}", Timestamp::now(), destination.id))[..32].to_owned(),
                heading: heading.clone(),
                stories: Vec::new(),
                omitted: 0,
                inbox: format!("{}/", self.links.base()),
                unsubscribe: Some(self.links.unsubscribe(destination.id)),
            };
            let address = destination.address.parse::<Address>().map_err(anyhow::Error::msg)?;
            if let Err(failure) = self.channels.send(&address, &message, destination.trusted).await {
                warn!(destination = address.shown(), "a warning for its owner did not arrive: {}", failure.reason);
            }
        }
        Ok(())
    }

    /// Sends a message at once, past the outbox, so that the caller learns how it went.
    pub async fn send_test(&self, destination: &Destination) -> Result<Result<(), String>, Refusal> {
        let (address, now) = (destination.address.parse::<Address>().map_err(Refusal::invalid)?, Timestamp::now());
        let (id, inbox) = (digest(&format!("{now} {}", destination.id))[..32].to_owned(), self.links.base().to_owned());
        let story = Story {
            id: id.clone(),
            time: now,
            title: "This destination works".into(),
            url: Some(inbox.clone()),
            source: None,
            snippet: "Your alerts will look like this one. Their two links teach the profile what you want.".into(),
            profiles: Vec::new(),
            copies: 0,
            follows: false,
            more: inbox.clone(),
            less: inbox.clone(),
        };
        let unsubscribe = Some(self.links.unsubscribe(destination.id));
        let heading = "A test from Tidings".into();
        let message = Message { id, heading, stories: vec![story], omitted: 0, inbox, unsubscribe };
        Ok(self.channels.send(&address, &message, destination.trusted).await.map_err(|failure| failure.reason))
    }
}

impl Core {
    pub(super) fn warn_owner(&self, owner: UserId, heading: String) {
        // The receiver goes only with the daemon.
        _ = self.warnings.send((owner, heading));
    }

    /// One transaction moves a destination's waiting alerts into the outbox, so each is in exactly one message.
    fn compose(&self, id: i64, links: &Links, now: Timestamp) -> Result<()> {
        let store = &self.store;
        store.transaction(|| {
            let Some(mut destination) = store.destination(id)? else { return Ok(()) };
            let (total, cadence) = (store.waiting_stories(id, None)?, destination.plan.schedule);
            let are_few = cadence == Cadence::Immediate && total <= SEPARATE.min(destination.pace.room(now));
            let mut gathered = store.gather(id, STORIES_PER_MESSAGE)?.into_iter().peekable();
            while let Some((lead, _)) = gathered.peek().and_then(|story| story.alerts.first()) {
                let (lead, (size, total)) = (*lead, if are_few { (1, 1) } else { (STORIES_PER_MESSAGE, total) });
                let mut stories =
                    gathered.by_ref().take(size).map(|one| story(store, links, one)).collect::<Result<Vec<_>>>()?;
                stories[0].follows = false;
                let message = Message {
                    id: digest(&format!("{} {id}", stories[0].id))[..32].to_owned(),
                    heading: heading(cadence, &stories, total),
                    omitted: total - stories.len(),
                    stories,
                    inbox: format!("{}/", links.base()),
                    unsubscribe: Some(links.unsubscribe(id)),
                };
                store.queue_message(lead, &destination, &message, now)?;
                destination.pace = destination.pace.after_message(now);
            }
            store.save_destination(&destination)?;
            store.clear_notices(id, now)
        })?;
        self.deliveries.send_replace(());
        Ok(())
    }
}
