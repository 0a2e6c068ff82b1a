//! The whole daemon against a real nats-server on loopback, with the default settings.

use std::fs;
use std::path::{Path, PathBuf};
use std::process::{Child, Command, Stdio};
use std::time::{Duration, Instant};

use async_nats::jetstream::consumer::{AckPolicy, pull};
use async_nats::jetstream::{self, Context};
use futures_util::StreamExt;
use serde_json::{Value, json};
use tokio::time::{sleep, timeout};

use crate::lines;

const ITEMS: &str = "TIDINGS_ITEMS";

pub struct Process(pub Child);

impl Process {
    /// Returns a memory figure from `/proc`, in MiB: `VmRSS` for the current resident size, or `VmHWM` for the peak.
    pub fn megabytes(&self, line: &str) -> u64 {
        let status = fs::read_to_string(format!("/proc/{}/status", self.0.id())).unwrap();
        status.split_once(line).unwrap().1.split_whitespace().nth(1).unwrap().parse::<u64>().unwrap() >> 10
    }

    /// Returns the CPU time in user and kernel mode, which Linux reports in hundredths of a second.
    pub fn cpu_seconds(&self) -> f64 {
        let stat = fs::read_to_string(format!("/proc/{}/stat", self.0.id())).unwrap();
        stat.split(' ').skip(13).take(2).map(|ticks| ticks.parse::<f64>().unwrap() / 100.0).sum()
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        _ = self.0.kill();
        _ = self.0.wait();
    }
}

pub struct Rig {
    items: Vec<Value>,
    pub url: String,
    client: async_nats::Client,
    jetstream: Context,
    _server: Process,
    folder: tempfile::TempDir,
}

impl Rig {
    /// Starts a nats-server, and writes the workload's rules and 100 learned profiles, each about one item's title.
    pub async fn new(workload: &Path) -> Self {
        let folder = tempfile::tempdir_in(workload).unwrap();
        let items = lines::<Value>(&workload.join("items.jsonl"));
        let titled = items.iter().filter(|item| item["title"] != "").step_by(items.len() / 120).take(100);
        let learned = titled.enumerate().map(|(at, item)| {
            format!("{}\n", json!({"id": format!("topic{at}"), "about": item["title"], "examples": [item]}))
        });
        fs::write(
            folder.path().join("profiles.jsonl"),
            fs::read_to_string(workload.join("profiles.jsonl")).unwrap() + &learned.collect::<String>(),
        )
        .unwrap();
        let found =
            Command::new(concat!(env!("CARGO_MANIFEST_DIR"), "/tests/find-nats-server")).output().unwrap().stdout;
        let port = std::net::TcpListener::bind("127.0.0.1:0").unwrap().local_addr().unwrap().port().to_string();
        let mut server = Command::new(String::from_utf8(found).unwrap().trim());
        let server = Process(
            server
                .args(["-js", "-a", "127.0.0.1", "-p", &port, "-sd"])
                .arg(folder.path())
                .stderr(Stdio::null())
                .spawn()
                .unwrap(),
        );
        let url = format!("nats://127.0.0.1:{port}");
        let client = async_nats::ConnectOptions::new().retry_on_initial_connect().connect(&url).await.unwrap();
        client.flush().await.unwrap();
        Self { items, url, jetstream: jetstream::new(client.clone()), client, _server: server, folder }
    }

    pub fn profiles(&self) -> PathBuf {
        self.folder.path().join("profiles.jsonl")
    }

    /// Starts a daemon, and returns once it has begun to read items.
    pub async fn daemon(&self) -> Process {
        self.start(&["--nats", &self.url], "reading items").await.0
    }

    /// Starts a daemon with the flags `more`. Returns the process and its URL once its log contains `ready_message`.
    pub async fn start(&self, more: &[&str], ready_message: &str) -> (Process, String) {
        let (file, log) = tempfile::NamedTempFile::new_in(&self.folder).unwrap().keep().unwrap();
        let mut command = Command::new(env!("CARGO_BIN_EXE_tidings"));
        command.current_dir(self.folder.path()).args([
            "serve",
            "--listen",
            "127.0.0.1:0",
            "--profiles",
            "profiles.jsonl",
        ]);
        let mut process = Process(command.args(more).stderr(file).spawn().unwrap());
        let read_log = || fs::read_to_string(&log).unwrap();
        while !read_log().contains(ready_message) {
            assert!(process.0.try_wait().unwrap().is_none(), "{}", read_log());
            sleep(Duration::from_millis(2)).await;
        }
        (process, read_log().split_once("listening on ").unwrap().1.split(' ').next().unwrap().into())
    }

    /// Returns one of the workload's items as JSON, with the id `number` and `fresh` extra words that no other item
    /// has.
    pub fn item(&self, number: usize, fresh: usize) -> String {
        let item = &self.items[number % self.items.len()];
        let words: String = (0..fresh).map(|word| format!(" n{number}x{word}")).collect();
        json!({"id": number, "title": item["title"], "body": format!("{}{words}", item["body"].as_str().unwrap())})
            .to_string()
    }

    pub async fn publish(&self, numbers: std::ops::Range<usize>, fresh: usize) {
        for start in numbers.clone().step_by(500) {
            let mut confirmations = Vec::new();
            for number in start..numbers.end.min(start + 500) {
                confirmations
                    .push(self.jetstream.publish("tidings.items.wire", self.item(number, fresh).into()).await.unwrap());
            }
            for confirmation in confirmations {
                confirmation.await.unwrap();
            }
        }
    }

    /// Waits until `count` items are acknowledged and every stored alert is published. Returns the number of alerts.
    pub async fn settled(&self, count: usize) -> u64 {
        let database = rusqlite::Connection::open(self.folder.path().join("data/tidings.db")).unwrap();
        let deadline = Instant::now() + Duration::from_secs(600);
        loop {
            let consumer =
                self.jetstream.get_stream_no_info(ITEMS).await.unwrap().consumer_info("tidings-items").await.unwrap();
            let stored: u64 =
                database.query_row("SELECT coalesce(max(seq), 0) FROM alerts", [], |row| row.get(0)).unwrap();
            let published =
                self.jetstream.get_stream("TIDINGS_ALERTS").await.unwrap().cached_info().state.last_sequence;
            if consumer.ack_floor.stream_sequence >= count as u64 && published >= stored {
                return stored;
            }
            assert!(Instant::now() < deadline, "the daemon has stalled");
            sleep(Duration::from_millis(20)).await;
        }
    }

    /// Returns the baseline rate, in items a second, of a consumer that only inserts each item into SQLite, as durably
    /// as the daemon does, and acknowledges it.
    async fn baseline_rate(&self, count: usize) -> f64 {
        let database = rusqlite::Connection::open(self.folder.path().join("limit.db")).unwrap();
        database
            .execute_batch("PRAGMA journal_mode = wal; PRAGMA synchronous = full; CREATE TABLE items (json BLOB)")
            .unwrap();
        let config = pull::Config { ack_policy: AckPolicy::All, max_ack_pending: 2048, ..Default::default() };
        let consumer = self.jetstream.get_stream(ITEMS).await.unwrap().create_consumer(config).await.unwrap();
        let started = Instant::now();
        let mut done = 0;
        let mut batches = consumer.stream().max_messages_per_batch(1024).messages().await.unwrap().ready_chunks(512);
        while done < count {
            let messages: Vec<_> = batches.next().await.unwrap().into_iter().map(Result::unwrap).collect();
            let transaction = database.unchecked_transaction().unwrap();
            for message in &messages {
                transaction
                    .prepare_cached("INSERT INTO items VALUES (?)")
                    .unwrap()
                    .execute([&message.payload[..]])
                    .unwrap();
            }
            transaction.commit().unwrap();
            messages[messages.len() - 1].ack().await.unwrap();
            done += messages.len();
        }
        count as f64 / started.elapsed().as_secs_f64()
    }

    /// Publishes 200 items a second. Returns the sorted latencies, in milliseconds, from an item to each of its alerts.
    async fn latencies(&self, numbers: std::ops::Range<usize>) -> Vec<f64> {
        let mut alerts = self.client.subscribe("tidings.alerts.>").await.unwrap();
        let send = async {
            let mut ticks = tokio::time::interval(Duration::from_millis(5));
            let mut sent = Vec::new();
            for number in numbers.clone() {
                ticks.tick().await;
                sent.push(Instant::now());
                self.client.publish("tidings.items.wire", self.item(number, 0).into()).await.unwrap();
            }
            sent
        };
        let receive = async {
            let mut received = Vec::new();
            while let Ok(Some(alert)) = timeout(Duration::from_secs(2), alerts.next()).await {
                received.push((alert.payload, Instant::now()));
            }
            received
        };
        let (sent, received) = tokio::join!(send, receive);
        let number = |alert: &[u8]| {
            serde_json::from_slice::<Value>(alert).unwrap()["item"].as_str().unwrap().parse::<usize>().unwrap()
        };
        let mut latencies: Vec<_> = received
            .iter()
            .map(|(alert, time)| (*time - sent[number(alert) - numbers.start]).as_secs_f64() * 1e3)
            .collect();
        latencies.sort_by(f64::total_cmp);
        latencies
    }
}

/// Measures a new daemon's throughput on a backlog, and then its latency at a steady rate.
pub async fn speed(workload: &Path) -> Value {
    const BACKLOG: usize = 60_000;
    let rig = Rig::new(workload).await;
    drop(rig.daemon().await);
    rig.publish(0..BACKLOG, 0).await;
    let limit = rig.baseline_rate(BACKLOG).await;
    let _daemon = rig.daemon().await;
    let started = Instant::now();
    let alerts = rig.settled(BACKLOG).await;
    let rate = BACKLOG as f64 / started.elapsed().as_secs_f64();
    let latencies = rig.latencies(BACKLOG..BACKLOG + 6000).await;
    let [p50, p99] = [50, 99].map(|percent| latencies[latencies.len() * percent / 100]);
    json!({
        "items_per_second": rate,
        "alerts_per_item": alerts as f64 / BACKLOG as f64,
        "limit": limit,
        "p50_ms": p50,
        "p99_ms": p99,
    })
}

/// Measures throughput and memory over a million items, each with ten new words. The rate includes publishing them.
pub async fn soak(workload: &Path) -> Value {
    const STEP: usize = 100_000;
    let rig = Rig::new(workload).await;
    let daemon = rig.daemon().await;
    let mut steps = Vec::new();
    for start in (0..10 * STEP).step_by(STEP) {
        let started = Instant::now();
        rig.publish(start..start + STEP, 10).await;
        rig.settled(start + STEP).await;
        steps.push(json!({
            "items_per_second": (STEP as f64 / started.elapsed().as_secs_f64()).round(),
            "megabytes": daemon.megabytes("VmRSS"),
        }));
    }
    steps.into()
}
