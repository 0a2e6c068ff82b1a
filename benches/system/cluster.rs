//! Throughput on one backlog for a standalone daemon and for three shards, with and without a webhook for every item.

use std::io::Write;
use std::path::Path;
use std::time::{Duration, Instant};

use futures_util::future::join_all;
use serde_json::{Map, Value, json};
use tokio::time::sleep;

use crate::daemon::{Process, Rig};

const BACKLOG: usize = 30_000;

pub async fn compare_with_standalone(workload: &Path) -> Value {
    tidings::internals::install_tls();
    let listener = tokio::net::TcpListener::bind("127.0.0.1:0").await.unwrap();
    let webhook = format!("http://{}/", listener.local_addr().unwrap());
    tokio::spawn(axum::serve(listener, axum::Router::new().fallback(async |_: String| ())).into_future());
    let mut figures = Map::new();
    for (name, webhook) in [("", None), (" with a webhook", Some(webhook.as_str()))] {
        figures.insert(format!("alone{name}"), drain_backlog(workload, &[None], webhook).await);
        let shards = ["1/3", "2/3", "3/3"].map(Some);
        figures.insert(format!("three shards{name}"), drain_backlog(workload, &shards, webhook).await);
    }
    figures.into()
}

struct Node {
    process: Process,
    url: String,
    http: reqwest::Client,
}

impl Node {
    async fn start(rig: &Rig, number: usize, shard: Option<&str>) -> Self {
        let data = format!("node{number}");
        let mut flags = vec!["--nats", &rig.url, "--data", &data];
        flags.extend(shard.iter().flat_map(|shard| ["--shard", shard]));
        let (process, url) = rig.start(&flags, "reading items").await;
        Self { process, url, http: reqwest::Client::builder().no_proxy().build().unwrap() }
    }

    async fn metrics<const N: usize>(&self, names: [&str; N]) -> [f64; N] {
        let text = self.http.get(format!("{}/metrics", self.url)).send().await.unwrap().text().await.unwrap();
        names
            .map(|name| text.split_once(&format!("\ntidings_{name} ")).unwrap().1.lines().next().unwrap())
            .map(|value| value.parse().unwrap())
    }
}

/// Returns the number of alerts, or `None` until every item is matched and every alert is published and delivered.
async fn finished(nodes: &[Node]) -> Option<f64> {
    let mut matches = 0.0;
    for node in nodes {
        let [items, own] = node.metrics(["items_total", "matches_total"]).await;
        if items != BACKLOG as f64 {
            return None;
        }
        matches += own;
    }
    let [alerts, unpublished, undelivered] =
        nodes[0].metrics(["alerts_total", "unpublished_alerts", "outbox_deliveries"]).await;
    (alerts == matches && unpublished + undelivered == 0.0).then_some(alerts)
}

async fn drain_backlog(workload: &Path, shards: &[Option<&str>], webhook: Option<&str>) -> Value {
    let rig = Rig::new(workload).await;
    let mut profiles = std::fs::File::options().append(true).open(rig.profiles()).unwrap();
    writeln!(profiles, "{}", json!({"id": "all", "rule": "*", "notify": Vec::from_iter(webhook)})).unwrap();
    let mut nodes = Vec::new();
    for (number, shard) in shards.iter().enumerate() {
        nodes.push(Node::start(&rig, number, *shard).await);
    }
    let wanted = std::fs::read_to_string(rig.profiles()).unwrap().lines().count() as f64;
    while join_all(nodes.iter().map(|node| node.metrics(["profiles"]))).await.concat().iter().sum::<f64>() < wanted {
        sleep(Duration::from_millis(200)).await;
    }
    let started = Instant::now();
    let idle = nodes.iter().map(|node| node.process.cpu_seconds()).collect::<Vec<_>>();
    rig.publish(0..BACKLOG, 0).await;
    let alerts = loop {
        match finished(&nodes).await {
            Some(alerts) => break alerts,
            None => sleep(Duration::from_millis(200)).await,
        }
        assert!(started.elapsed() < Duration::from_secs(600), "the daemons have stalled");
    };
    // The daemon responds to a change only once NATS has every earlier one, so this request waits for replication.
    let change = nodes[0].http.put(format!("{}/v1/lists/last", nodes[0].url)).json(&["word"]);
    change.send().await.unwrap().error_for_status().unwrap();
    let seconds = started.elapsed().as_secs_f64();
    let busy =
        nodes.iter().zip(idle).map(|(node, idle)| (1e6 * (node.process.cpu_seconds() - idle) / BACKLOG as f64).round());
    json!({
        "items_per_second": (BACKLOG as f64 / seconds).round(),
        "alerts_per_second": (alerts / seconds).round(),
        "cpu_microseconds_per_item": busy.collect::<Vec<_>>(),
        "megabytes": nodes.iter().map(|node| node.process.megabytes("VmHWM")).collect::<Vec<_>>(),
    })
}
