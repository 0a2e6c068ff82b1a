//! Subscribing to feeds, and polling each when it is due.

use std::panic::AssertUnwindSafe;
use std::sync::{Arc, PoisonError};
use std::time::Duration;

use anyhow::{Context, Result};
use futures_util::FutureExt;
use futures_util::{StreamExt, stream};
use jiff::Timestamp;
use tidings_formats::feed::Entry;
use tidings_match::item::{Item, Role};
use tidings_match::panics::Panic;
use tidings_match::text::shorten;
use tokio::sync::OwnedMutexGuard;
use tokio::task::JoinSet;
use tracing::{error, warn};
use url::Url;

use super::{Core, Daemon, Refusal};
use crate::account::UserId;
use crate::feed::{Kind, Polled};
use crate::nats::Nats;
use crate::net::shown;
use crate::store::{Feed, FeedPlan};

const POLLS_AT_ONCE: usize = 8;
/// Linked pages are fetched for the newest so many entries of a poll, two at a time.
const ARTICLES: usize = 50;
const ARTICLES_AT_FIRST: usize = 10;
const LONGEST_BACKOFF: Duration = Duration::from_secs(6 * 3600);
const LONGEST_WAIT: Duration = Duration::from_secs(30);
const AGAIN: Duration = Duration::from_secs(2);
/// How long a caller is held for a poll. It goes on without them.
const PATIENCE: Duration = Duration::from_secs(20);

/// The wait doubles with each failure in a row after the first.
fn backoff(interval: Duration, failures: u32) -> Duration {
    interval.saturating_mul(1 << failures.saturating_sub(1).min(20)).min(LONGEST_BACKOFF.max(interval))
}

pub async fn poll_feeds(daemon: Arc<Daemon>) -> Result<()> {
    let mut polls = JoinSet::new();
    loop {
        let (now, mut wait) = (Timestamp::now(), LONGEST_WAIT);
        let feeds = daemon.read(|store| store.next_feeds(4 * POLLS_AT_ONCE)).await.unwrap_or_else(|error| {
            error!("cannot read which feeds are due, and will keep trying: {error:#}");
            wait = AGAIN;
            Vec::new()
        });
        for (id, due) in feeds {
            if due > now {
                wait = wait.min(due.duration_since(now).unsigned_abs());
            } else if polls.len() < POLLS_AT_ONCE
                && let Ok(turn) = daemon.turn_of(id).try_lock_owned()
            {
                polls.spawn(daemon.clone().poll_in_turn(id, turn));
            }
        }
        tokio::select! {
            () = daemon.stopping.cancelled() => return Ok(()),
            () = daemon.feeds_changed.notified() => {}
            Some(_) = polls.join_next() => {}
            () = tokio::time::sleep(wait) => {}
        }
    }
}

/// An item cut down, if need be, to the `room` bytes that NATS takes.
fn fitted(item: Item, room: usize) -> Item {
    let excess = item.to_json().len().saturating_sub(room);
    if excess == 0 {
        return item;
    }
    let (mut fields, body) = (serde_json::json!(item), item.body());
    fields[Role::Body.name()] = body[..body.floor_char_boundary(body.len().saturating_sub(excess))].into();
    Item::try_from(fields).unwrap_or(item)
}

impl Daemon {
    /// Finds the feed at an address or its site, and takes what it holds now into the archive.
    /// Gives its id, and whether it is new.
    pub async fn subscribe(
        self: &Arc<Self>,
        owner: UserId,
        address: &str,
        full_text: Option<bool>,
    ) -> Result<(i64, bool), Refusal> {
        let found = self.fetcher.discover(address).await.map_err(|failure| Refusal::Invalid(failure.reason))?;
        // A link's text alone is little to match on.
        let full_text = full_text.unwrap_or(found.kind == Kind::Page);
        let plan = FeedPlan { kind: found.kind, title: Some(shorten(&found.title, 200)), full_text, paused: false };
        let due = Timestamp::now() + LONGEST_WAIT;
        let add = move |core: &mut Core| match core.store.add_feed(owner, &found.url, &plan, due)? {
            Some(id) => Ok((id, true)),
            None => anyhow::Ok((core.store.share_feed(owner, &found.url)?.context("the feed is gone")?, false)),
        };
        let (id, is_new) = self.change(add).await?;
        self.poll_now(id).await;
        Ok((id, is_new))
    }

    pub async fn poll_now(self: &Arc<Self>, id: i64) {
        let (daemon, turn) = (self.clone(), self.turn_of(id));
        let poll = tokio::spawn(async move { daemon.poll_in_turn(id, turn.lock_owned().await).await });
        _ = tokio::time::timeout(PATIENCE, poll).await;
    }

    /// One poll of a feed runs at a time.
    fn turn_of(&self, id: i64) -> Arc<tokio::sync::Mutex<()>> {
        self.feed_turns.lock().unwrap_or_else(PoisonError::into_inner).entry(id).or_default().clone()
    }

    async fn poll_in_turn(self: Arc<Self>, id: i64, turn: OwnedMutexGuard<()>) {
        let outcome = AssertUnwindSafe(self.poll(id)).catch_unwind().await;
        if let Err(error) = outcome.unwrap_or_else(|payload| Err(Panic::from(payload).into())) {
            error!(feed = id, "cannot record a poll: {error:#}");
            tokio::time::sleep(LONGEST_WAIT).await;
        }
        drop(turn);
        self.feeds_changed.notify_one();
    }

    /// Entries are marked as seen only once their items are safe. After a crash they come again, as repeats.
    async fn poll(&self, id: i64) -> Result<()> {
        let Some(mut feed) = self.read(move |store| store.feed(id)).await? else { return Ok(()) };
        let outcome = match self.fetcher.poll(&feed.url, feed.plan.kind, &feed.health.validators).await {
            Ok(polled) => self.take_entries(&mut feed, polled).await.map_err(|error| (format!("{error:#}"), None)),
            Err(failure) => Err((failure.reason, failure.retry_after)),
        };
        let (now, health) = (Timestamp::now(), &mut feed.health);
        let (keys, asked) = match outcome {
            Ok(keys) => {
                (health.succeeded, health.failures, health.error) = (Some(now), 0, None);
                (keys, None)
            }
            Err((reason, asked)) => {
                warn!(feed = id, site = shown(&feed.url), "a feed failed, and will be tried again: {reason}");
                (health.failures, health.error) = (health.failures + 1, Some(reason));
                (Vec::new(), asked)
            }
        };
        health.checked = Some(now);
        feed.due = now.saturating_add(backoff(self.feed_interval, health.failures).max(asked.unwrap_or_default()))?;
        self.change(move |core| {
            core.store.transaction(|| {
                // Its owner may have changed it, or removed it, meanwhile.
                let Some(Feed { plan, .. }) = core.store.feed(id)? else { return Ok(()) };
                keys.iter().try_for_each(|key| core.store.add_entry(id, key))?;
                let title = plan.title.or(feed.plan.title.take());
                core.store.save_feed(&Feed { plan: FeedPlan { title, ..plan }, ..feed })
            })
        })
        .await
    }

    /// Gives the keys of the entries that were new.
    async fn take_entries(&self, feed: &mut Feed, polled: Polled) -> Result<Vec<String>> {
        let (Polled { moved_to, validators, title, entries }, id) = (polled, feed.id);
        if feed.health.items == 0 {
            feed.health.warning = entries.is_empty().then(|| "it has had no entries or links so far".into());
        }
        let unseen = self.read(move |store| {
            let unseen = |entry: Entry| Ok((!store.has_entry(id, &entry.key)?).then_some(entry));
            entries.into_iter().filter_map(|entry| unseen(entry).transpose()).collect::<Result<Vec<_>>>()
        });
        let (mut entries, is_first) = (unseen.await?, feed.health.succeeded.is_none());
        let keys: Vec<_> = entries.iter().map(|entry| entry.key.clone()).collect();
        if feed.plan.full_text && !entries.is_empty() {
            feed.health.warning =
                self.read_articles(&mut entries, if is_first { ARTICLES_AT_FIRST } else { ARTICLES }).await;
        }
        if entries.iter().any(|entry| entry.is_url_private) {
            feed.health.warning = Some(
                "its relative links are left out of its items, since they would repeat a part of its address that may \
                 be a secret"
                    .into(),
            );
        }
        let (url, now) = (Url::parse(&feed.url)?, Timestamp::now());
        let site = url.host_str().context("the feed's address has no host")?.trim_start_matches("www.");
        feed.plan.title = feed.plan.title.take().or(title.map(|title| shorten(&title, 200)));
        let source = feed.plan.title.as_deref().unwrap_or(site);
        // The same entry in two feeds is two items, or one feed's silent first fetch could swallow the other's alert.
        let item = |mut entry: Entry| {
            entry.key = format!("{id}-{}", entry.key);
            let item = entry.into_item(source, site, now);
            item.inspect_err(|cause| warn!(feed = id, "an entry of a feed is refused: {cause}")).ok()
        };
        let items: Vec<_> = entries.into_iter().filter_map(item).collect();
        let count = items.len() as u64;
        let room = self.item_stream().map_or(usize::MAX, Nats::max_payload);
        let items = items.into_iter().map(|item| fitted(item, room)).collect();
        self.accept_items(items, is_first).await.context("its items cannot be taken")?;
        let health = &mut feed.health;
        (health.validators, health.items) = (validators, health.items + count);
        health.last_item = (count > 0).then_some(now).or(health.last_item);
        moved_to.into_iter().for_each(|url| feed.url = url);
        Ok(keys)
    }

    /// An entry whose page cannot be had keeps the text that it came with. Gives the last reason for that.
    async fn read_articles(&self, entries: &mut [Entry], most: usize) -> Option<String> {
        let links = entries.iter().enumerate().rev().filter_map(|(at, entry)| Some((at, entry.url.clone()?)));
        let links: Vec<_> = links.take(most).collect();
        let fetches = stream::iter(links).map(|(at, url)| async move { (at, self.fetcher.article(&url).await) });
        let mut warning = None;
        for (at, outcome) in fetches.buffer_unordered(2).collect::<Vec<_>>().await {
            match outcome {
                Ok(article) => entries[at].set_article(article),
                Err(failure) => warning = Some(format!("a linked page was not read: {}", failure.reason)),
            }
        }
        warning
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_failing_feed_is_asked_ever_less_often() {
        let minutes = |failures| backoff(Duration::from_secs(900), failures).as_secs() / 60;
        assert_eq!([0, 1, 2, 3, 6, 99].map(minutes), [15, 15, 30, 60, 360, 360]);
    }

    #[test]
    fn a_long_item_is_cut_to_fit_a_message() {
        let item = fitted(Item::from_text(&"é\"".repeat(500)).unwrap(), 1500);
        assert!(item.to_json().len() <= 1500 && item.body().starts_with("é\"é"));
    }
}
