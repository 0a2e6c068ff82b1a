//! What Prometheus reads. Nothing here holds a user's text, or waits for the matching.

use std::time::Duration;

use anyhow::Result;
use jiff::Timestamp;
use prometheus_client::metrics::counter::Counter;
use prometheus_client::metrics::family::Family;
use prometheus_client::metrics::gauge::{ConstGauge, Gauge};
use prometheus_client::metrics::histogram::{Histogram, exponential_buckets};
use prometheus_client::registry::Registry;

use super::Daemon;
use super::publish::published;
use crate::engine::Decided;
use crate::store::Store;

/// Each is described where it is registered.
pub struct Metrics {
    items: Counter,
    matches: Counter,
    pub alerts: Counter,
    pub judgements: Counter,
    candidates: Counter,
    pairs: Counter,
    pub overload: Counter,
    deliveries: Family<[(&'static str, &'static str); 1], Counter>,
    latency: Histogram,
    pub training: Histogram,
    pub profiles: Gauge,
    pub training_queue: Gauge,
    pub index_lag: Gauge,
    /// In milliseconds since 1970, or 0 if it has not happened since the start.
    last_item: Gauge,
    last_delivery: Gauge,
    last_published: Gauge,
}

fn moment(gauge: &Gauge) -> Option<Timestamp> {
    Timestamp::from_millisecond(gauge.get()).ok().filter(|_| gauge.get() > 0)
}

impl Default for Metrics {
    fn default() -> Self {
        let (items, matches, alerts, judgements, candidates, pairs, overload) = Default::default();
        let (deliveries, profiles, training_queue, index_lag): (Family<_, _>, _, _, _) = Default::default();
        // A rate needs a sample from before the first failure.
        ["sent", "failed"].into_iter().for_each(|outcome| drop(deliveries.get_or_create(&[("outcome", outcome)])));
        let [latency, training] = [20, 14].map(|buckets| Histogram::new(exponential_buckets(0.002, 2.0, buckets)));
        Self {
            items,
            matches,
            alerts,
            judgements,
            candidates,
            pairs,
            overload,
            deliveries,
            latency,
            training,
            profiles,
            training_queue,
            index_lag,
            last_item: Gauge::default(),
            last_delivery: Gauge::default(),
            last_published: Gauge::default(),
        }
    }
}

impl Metrics {
    pub fn matched(&self, items: &[Decided], profiles: usize) {
        let now = Timestamp::now();
        for item in items {
            self.matches.inc_by(item.hits.len() as u64);
            self.candidates.inc_by(item.candidates as u64);
            self.latency.observe(now.duration_since(item.document.arrived).as_secs_f64().max(0.0));
        }
        self.pairs.inc_by((items.len() * profiles) as u64);
        self.items.inc_by(items.len() as u64);
        if !items.is_empty() {
            self.last_item.set(now.as_millisecond());
        }
    }

    pub fn delivered(&self, is_sent: bool) {
        self.deliveries.get_or_create(&[("outcome", if is_sent { "sent" } else { "failed" })]).inc();
        if is_sent {
            self.last_delivery.set(Timestamp::now().as_millisecond());
        }
    }

    pub fn published(&self) {
        self.last_published.set(Timestamp::now().as_millisecond());
    }

    pub fn last_item(&self) -> Option<Timestamp> {
        moment(&self.last_item)
    }

    pub fn last_delivery(&self) -> Option<Timestamp> {
        moment(&self.last_delivery)
    }

    pub fn last_published(&self) -> Option<Timestamp> {
        moment(&self.last_published)
    }

    fn register(&self, registry: &mut Registry) {
        for (name, help, counter) in [
            ("items", "Items matched, less repeats", &self.items),
            ("matches", "Matches of this node's own profiles", &self.matches),
            ("alerts", "Alerts raised, which in a cluster only shard 1 does", &self.alerts),
            ("judgements", "Judgements given, changed or withdrawn", &self.judgements),
            ("pairs", "Pairs of an item and a profile", &self.pairs),
            ("candidates", "Pairs that the prefilter passed", &self.candidates),
            ("overload", "Requests answered with 429 because too many were in hand", &self.overload),
        ] {
            registry.register(name, help, counter.clone());
        }
        registry.register("deliveries", "Attempts to deliver to a webhook or a person", self.deliveries.clone());
        registry.register("item_latency_seconds", "From an item's arrival to its commit", self.latency.clone());
        registry.register("training_seconds", "The time to train one model", self.training.clone());
        registry.register("profiles", "Profiles that this node matches", self.profiles.clone());
        registry.register(
            "training_queue",
            "Models that wait to be trained, or are being",
            self.training_queue.clone(),
        );
        registry.register("index_lag_items", "Items that a search cannot find yet", self.index_lag.clone());
    }
}

impl Daemon {
    /// In the OpenMetrics text format. The stream's lag is left out while NATS cannot tell it.
    pub async fn scrape(&self) -> Result<String> {
        let (data, quiet_after, has_nats) = (self.data.clone(), self.quiet_after, self.nats.is_some());
        let stored = self.read(move |store| {
            let ((waiting, dead), (used, free)) = (store.delivery_counts()?, Store::room(&data)?);
            let unpublished =
                published(store)?.filter(|_| has_nats).map_or(Ok(0), |last| store.count_alerts_after(last))?;
            let quiet = store.quiet_sources(Timestamp::now(), quiet_after)?.len() as u64;
            Ok(vec![
                ("outbox_deliveries", "Deliveries that are waiting", waiting),
                ("dead_letters", "Deliveries that were given up on", dead),
                ("unpublished_alerts", "Alerts that NATS is yet to be sent", unpublished),
                ("quiet_sources", "Regular sources that have fallen silent", quiet),
                ("failing_feeds", "Feeds whose last poll failed", store.failing_feeds()?),
                (
                    "faulty_profiles",
                    "Profiles that could not decide an item, or are set aside",
                    store.faulty_profiles()?,
                ),
                ("rejects", "Items and messages that are set aside", store.reject_count()?),
                ("stopped_destinations", "Destinations that refuse for good", store.stops(None)?.len() as u64),
                ("database_bytes", "The size of the database and the search index", used),
                ("disk_free_bytes", "The room left on the data folder's disk", free),
            ])
        });
        let mut gauges = stored.await?;
        let lag = match self.nats.as_ref().filter(|_| self.is_loaded()) {
            Some(nats) => tokio::time::timeout(Duration::from_secs(2), nats.lag()).await.ok().and_then(Result::ok),
            None => Some(0),
        };
        gauges
            .extend(lag.map(|lag| ("stream_lag_items", "Messages of the item stream that are yet to be handled", lag)));
        let warnings = self.nats.as_ref().map_or(0, |nats| nats.warnings().len() as u64);
        gauges.push(("nats_warnings", "Things amiss on NATS that do not stop the items", warnings));
        let flow = self.flow().await?;
        gauges.push(("nothing_coming_in", "Whether no item has come for quiet_after", flow.nothing_coming_in.into()));
        gauges.push(("nothing_going_out", "Whether alerts wait, and none is leaving", flow.nothing_going_out.into()));
        gauges.push((
            "no_news",
            "Whether items are matched, and none has alerted for quiet_after",
            flow.no_news.into(),
        ));
        gauges.push(("ready", "Whether items can be taken", self.unready().is_none().into()));
        gauges.push(("standby", "Whether this node waits for another's shard", self.is_standby().into()));

        let (mut registry, mut text) = (Registry::with_prefix("tidings"), String::new());
        self.metrics.register(&mut registry);
        gauges.into_iter().for_each(|(name, help, value)| registry.register(name, help, ConstGauge::new(value as i64)));
        prometheus_client::encoding::text::encode(&mut text, &registry)?;
        Ok(text)
    }
}
