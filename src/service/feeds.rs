//! Subscribing to feeds, and polling each feed when it is due.

use std::panic::AssertUnwindSafe;
use std::sync::{Arc, Mutex, PoisonError};
use std::time::Duration;

use anyhow::{Context, Result};
use foldhash::HashMap;
use futures_util::{FutureExt, StreamExt, stream};
use jiff::Timestamp;
use tidings_formats::feed::Entry;
use tidings_match::item::{Item, Role};
use tidings_match::panics::Panic;
use tidings_match::text::shorten;
use tokio::sync::{Notify, OwnedMutexGuard};
use tokio::task::JoinSet;
use tracing::{error, warn};
use url::Url;

use super::RequestError;
use super::database::Database;
use super::intake::Intake;
use crate::account::UserId;
use crate::feed::{FeedKind, Fetcher, PollResult};
use crate::nats::Nats;
use crate::net::{AddressGuard, redacted_origin};
use crate::store::{Feed, FeedSettings, Store};

/// The limit on fetching one feed or one linked page, and on discovering a feed.
const FETCH_TIMEOUT: Duration = Duration::from_secs(30);
const MAX_CONCURRENT_POLLS: usize = 8;
/// With `full_text`, the linked pages of only this many of the newest entries are fetched.
const MAX_ARTICLES_PER_POLL: usize = 50;
const MAX_ARTICLES_AT_FIRST_POLL: usize = 10;
const MAX_CONCURRENT_ARTICLES: usize = 2;
const MAX_BACKOFF: Duration = Duration::from_secs(6 * 3600);
/// Due times are checked at least this often.
const MAX_WAIT: Duration = Duration::from_secs(30);
const DATABASE_RETRY_INTERVAL: Duration = Duration::from_secs(2);
/// How long a request waits for a poll. A slower poll goes on in the background.
const REQUEST_WAIT: Duration = Duration::from_secs(20);

pub struct Feeds {
    database: Database,
    intake: Intake,
    fetcher: Fetcher,
    guard: AddressGuard,
    interval: Duration,
    /// A lock for each feed, so that only one poll of a feed runs at a time.
    locks: Mutex<HashMap<i64, Arc<tokio::sync::Mutex<()>>>>,
    schedule_changed: Notify,
}

impl Feeds {
    pub fn new(database: Database, intake: Intake, guard: AddressGuard, interval: Duration) -> Result<Self> {
        let fetcher = Fetcher::new(guard.clone(), FETCH_TIMEOUT)?;
        Ok(Self {
            database,
            intake,
            fetcher,
            guard,
            interval,
            locks: Mutex::default(),
            schedule_changed: Notify::new(),
        })
    }

    /// The guard that decides which addresses may be fetched.
    pub fn guard(&self) -> &AddressGuard {
        &self.guard
    }

    /// Makes the polling loop read the due times again. Call this after changing a feed in the store.
    pub fn reschedule(&self) {
        self.schedule_changed.notify_one();
    }

    pub async fn run(self: Arc<Self>) -> Result<()> {
        let mut polls = JoinSet::new();
        loop {
            let now = Timestamp::now();
            let mut wait = MAX_WAIT;
            let next = self.database.read(|store| store.next_feeds(4 * MAX_CONCURRENT_POLLS)).await;
            let next = next.unwrap_or_else(|error| {
                error!("cannot read which feeds are due, and will keep trying: {error:#}");
                wait = DATABASE_RETRY_INTERVAL;
                Vec::new()
            });
            for (id, due) in next {
                if due > now {
                    wait = wait.min(due.duration_since(now).unsigned_abs());
                } else if polls.len() < MAX_CONCURRENT_POLLS
                    && let Ok(lock) = self.lock_of(id).try_lock_owned()
                {
                    polls.spawn(self.clone().poll_holding(id, lock));
                }
            }
            tokio::select! {
                () = self.schedule_changed.notified() => {}
                Some(_) = polls.join_next() => {}
                () = tokio::time::sleep(wait) => {}
            }
        }
    }

    /// Finds the feed at an address or on its site, and polls it. The first poll stores entries but raises no alerts.
    /// Returns the feed's id, and whether the feed is new.
    pub async fn subscribe(
        self: &Arc<Self>,
        owner: UserId,
        address: &str,
        full_text: Option<bool>,
    ) -> Result<(i64, bool), RequestError> {
        let found = self.fetcher.discover(address).await.map_err(|failure| RequestError::invalid(failure.reason))?;
        // A watched page gives only the text of each link, which is too little to match on.
        let full_text = full_text.unwrap_or(found.kind == FeedKind::Page);
        let plan = FeedSettings { kind: found.kind, title: Some(shorten(&found.title, 200)), full_text, paused: false };
        let due = Timestamp::now() + MAX_WAIT;
        let add = move |store: &Store| match store.add_feed(owner, &found.url, &plan, due)? {
            Some(id) => Ok((id, true)),
            None => anyhow::Ok((store.share_feed(owner, &found.url)?.context("the feed is gone")?, false)),
        };
        let (id, is_new) = self.database.write(add).await?;
        self.poll_now(id).await;
        Ok((id, is_new))
    }

    /// The outcome is stored with the feed. If the poll is slow, this returns before the poll ends.
    pub async fn poll_now(self: &Arc<Self>, id: i64) {
        let feeds = self.clone();
        let lock = self.lock_of(id);
        let poll = tokio::spawn(async move { feeds.poll_holding(id, lock.lock_owned().await).await });
        _ = tokio::time::timeout(REQUEST_WAIT, poll).await;
    }

    fn lock_of(&self, id: i64) -> Arc<tokio::sync::Mutex<()>> {
        self.locks.lock().unwrap_or_else(PoisonError::into_inner).entry(id).or_default().clone()
    }

    async fn poll_holding(self: Arc<Self>, id: i64, lock: OwnedMutexGuard<()>) {
        let outcome = AssertUnwindSafe(self.poll(id)).catch_unwind().await;
        if let Err(error) = outcome.unwrap_or_else(|payload| Err(Panic::from(payload).into())) {
            error!(feed = id, "cannot record a poll: {error:#}");
            // The feed is still due, so keeping the lock stops it from being polled in a tight loop.
            tokio::time::sleep(MAX_WAIT).await;
        }
        drop(lock);
        self.reschedule();
    }

    /// Entries are marked as seen only once their items are durable. After a crash they come again, as repeats.
    async fn poll(&self, id: i64) -> Result<()> {
        let Some(mut feed) = self.database.read(move |store| store.feed(id)).await? else { return Ok(()) };
        let mut new_keys = Vec::new();
        let mut retry_after = None;
        let mut error = None;
        match self.fetcher.poll(&feed.url, feed.plan.kind, &feed.health.validators).await {
            Ok(polled) => match self.accept_entries(&mut feed, polled).await {
                Ok(keys) => new_keys = keys,
                Err(cause) => error = Some(format!("{cause:#}")),
            },
            Err(failure) => {
                retry_after = failure.retry_after;
                error = Some(failure.reason.to_string());
            }
        }

        let now = Timestamp::now();
        if let Some(reason) = &error {
            warn!(feed = id, site = redacted_origin(&feed.url), "a feed failed, and will be tried again: {reason}");
            feed.health.failures += 1;
        } else {
            feed.health.succeeded = Some(now);
            feed.health.failures = 0;
        }
        feed.health.error = error;
        feed.health.checked = Some(now);
        feed.due =
            now.saturating_add(backoff(self.interval, feed.health.failures).max(retry_after.unwrap_or_default()))?;

        let save = move |store: &Store| {
            // The owner may have changed or removed the feed during the poll.
            let Some(Feed { plan, .. }) = store.feed(id)? else { return Ok(()) };
            for key in &new_keys {
                store.add_feed_entry(id, key)?;
            }
            let title = plan.title.or(feed.plan.title.take());
            store.save_feed(&Feed { plan: FeedSettings { title, ..plan }, ..feed })
        };
        self.database.transaction(save).await
    }

    /// Passes the unseen entries to the intake, updates `feed`, and returns the keys of those entries.
    async fn accept_entries(&self, feed: &mut Feed, polled: PollResult) -> Result<Vec<String>> {
        let PollResult { moved_to, validators, title, entries } = polled;
        if feed.health.items == 0 {
            feed.health.warning = entries.is_empty().then(|| "it has had no entries or links so far".into());
        }
        let mut entries = self.unseen(feed.id, entries).await?;
        let keys = entries.iter().map(|entry| entry.key.clone()).collect();
        let is_first_poll = feed.health.succeeded.is_none();
        if feed.plan.full_text && !entries.is_empty() {
            let limit = if is_first_poll { MAX_ARTICLES_AT_FIRST_POLL } else { MAX_ARTICLES_PER_POLL };
            feed.health.warning = self.fetch_articles(&mut entries, limit).await;
        }
        if entries.iter().any(|entry| entry.is_url_private) {
            let warning = "its relative links are left out of its items, since they would repeat a part of its address \
                           that may be a secret";
            feed.health.warning = Some(warning.into());
        }
        if feed.plan.title.is_none() {
            feed.plan.title = title.map(|title| shorten(&title, 200));
        }

        let now = Timestamp::now();
        let max_bytes = self.intake.item_stream().map_or(usize::MAX, Nats::max_payload);
        let items = to_items(feed, entries, now, max_bytes)?;
        let count = items.len() as u64;
        self.intake.accept(items, is_first_poll).await.context("its items cannot be taken")?;

        feed.health.validators = validators;
        feed.health.items += count;
        if count > 0 {
            feed.health.last_item = Some(now);
        }
        if let Some(url) = moved_to {
            feed.url = url;
        }
        Ok(keys)
    }

    async fn unseen(&self, id: i64, entries: Vec<Entry>) -> Result<Vec<Entry>> {
        let filter = move |store: &Store| {
            let mut unseen = Vec::new();
            for entry in entries {
                if !store.has_feed_entry(id, &entry.key)? {
                    unseen.push(entry);
                }
            }
            Ok(unseen)
        };
        self.database.read(filter).await
    }

    /// An entry whose page cannot be fetched keeps the feed's text. Returns a warning about the last such failure.
    async fn fetch_articles(&self, entries: &mut [Entry], limit: usize) -> Option<String> {
        let newest_first = entries.iter().enumerate().rev();
        let links: Vec<_> = newest_first.filter_map(|(at, entry)| Some((at, entry.url.clone()?))).take(limit).collect();
        let fetches = stream::iter(links).map(|(at, url)| async move { (at, self.fetcher.article(&url).await) });
        let mut warning = None;
        for (at, outcome) in fetches.buffer_unordered(MAX_CONCURRENT_ARTICLES).collect::<Vec<_>>().await {
            match outcome {
                Ok(article) => entries[at].set_article(article),
                Err(failure) => warning = Some(format!("a linked page was not read: {}", failure.reason)),
            }
        }
        warning
    }
}

/// The interval doubles with each consecutive failure after the first.
fn backoff(interval: Duration, failures: u32) -> Duration {
    interval.saturating_mul(1 << failures.saturating_sub(1).min(20)).min(MAX_BACKOFF.max(interval))
}

fn to_items(feed: &Feed, entries: Vec<Entry>, now: Timestamp, max_bytes: usize) -> Result<Vec<Item>> {
    let url = Url::parse(&feed.url)?;
    let site = url.host_str().context("the feed's address has no host")?.trim_start_matches("www.");
    let source = feed.plan.title.as_deref().unwrap_or(site);
    let mut items = Vec::with_capacity(entries.len());
    for mut entry in entries {
        // The same entry in two feeds must be two items. Otherwise one feed's first poll, which raises no alerts,
        // would make the other feed's entry a repeat.
        entry.key = format!("{}-{}", feed.id, entry.key);
        match entry.into_item(source, site, now) {
            Ok(item) => items.push(truncate_body(item, max_bytes)),
            Err(cause) => warn!(feed = feed.id, "an entry of a feed is refused: {cause}"),
        }
    }
    Ok(items)
}

/// Shortens an item's body, if need be, so that its JSON fits in `max_bytes`.
fn truncate_body(item: Item, max_bytes: usize) -> Item {
    let excess = item.to_json().len().saturating_sub(max_bytes);
    if excess == 0 {
        return item;
    }
    let body = item.body();
    let mut fields = serde_json::json!(item);
    fields[Role::Body.name()] = body[..body.floor_char_boundary(body.len().saturating_sub(excess))].into();
    Item::try_from(fields).unwrap_or(item)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_failing_feed_is_polled_less_and_less_often() {
        let minutes = |failures| backoff(Duration::from_secs(900), failures).as_secs() / 60;
        assert_eq!([0, 1, 2, 3, 6, 99].map(minutes), [15, 15, 30, 60, 360, 360]);
    }

    #[test]
    fn a_long_item_is_truncated_to_fit_a_nats_message() {
        let item = truncate_body(Item::from_text(&"é\"".repeat(500)).unwrap(), 1500);
        assert!(item.to_json().len() <= 1500 && item.body().starts_with("é\"é"));
    }
}
