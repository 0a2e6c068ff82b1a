//! Overload: far more input than the daemon can handle, over NATS and over HTTP.

use std::collections::BTreeMap;
use std::path::Path;
use std::time::{Duration, Instant};

use serde_json::{Value, json};
use tokio::task::JoinSet;

use crate::daemon::Rig;

const NATS_ITEMS: usize = 300_000;
const ITEMS_PER_REQUEST: usize = 4000;
/// The number of requests, which are sent ten a second.
const REQUESTS: usize = 200;

pub async fn over_nats_and_http(workload: &Path) -> Value {
    json!({"nats": over_nats(workload).await, "http": over_http(workload).await})
}

async fn over_nats(workload: &Path) -> Value {
    let rig = Rig::new(workload).await;
    let daemon = rig.daemon().await;
    let started = Instant::now();
    rig.publish(0..NATS_ITEMS, 0).await;
    let offered = NATS_ITEMS as f64 / started.elapsed().as_secs_f64();
    rig.settled(NATS_ITEMS).await;
    let handled = NATS_ITEMS as f64 / started.elapsed().as_secs_f64();
    json!({"offered": offered.round(), "handled": handled.round(), "peak_megabytes": daemon.megabytes("VmHWM")})
}

/// An open-loop load: requests are sent on schedule, whether or not earlier ones have been answered.
async fn over_http(workload: &Path) -> Value {
    tidings::internals::install_tls();
    let rig = Rig::new(workload).await;
    let http = reqwest::Client::builder().no_proxy().build().unwrap();
    let (daemon, url) = rig.start(&[], "loaded").await;
    let template: String = (0..ITEMS_PER_REQUEST)
        .map(|number| rig.item(number, 0).replacen('{', "{\"source\":\"\0\",", 1) + "\n")
        .collect();
    let mut ticks = tokio::time::interval(Duration::from_millis(100));
    let mut calls = JoinSet::new();
    let started = Instant::now();
    for number in 0..REQUESTS {
        ticks.tick().await;
        let call = http.post(format!("{url}/v1/items")).body(template.replace('\0', &number.to_string())).send();
        calls.spawn(async { call.await.unwrap().status().as_u16() });
    }
    let offered = (ITEMS_PER_REQUEST * REQUESTS) as f64 / started.elapsed().as_secs_f64();
    let mut statuses = BTreeMap::new();
    for status in calls.join_all().await {
        *statuses.entry(status).or_insert(0) += 1;
    }
    let handled = (ITEMS_PER_REQUEST * statuses[&200]) as f64 / started.elapsed().as_secs_f64();
    json!({
        "offered": offered.round(),
        "handled": handled.round(),
        "statuses": statuses,
        "peak_megabytes": daemon.megabytes("VmHWM"),
    })
}
