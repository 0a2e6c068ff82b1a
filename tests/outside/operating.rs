//! Metrics, the doctor, retention, backups, and systemd.

use std::os::unix::net::UnixDatagram;

use serde_json::{Value, json};

use crate::harness::*;
use crate::nats::oil;
use crate::promise::random;
use crate::server::Nats;
use crate::webhooks::Receiver;

#[test]
fn metrics_are_correct_and_include_all_that_the_dashboard_and_alert_rules_use() {
    let folder = Folder::with(&[("profiles/oil.toml", "rule = 'oil'"), ("profiles/gas.toml", "about = 'gas'")]);
    let daemon = Daemon::start(&folder, &[]);
    daemon.alerted(json!([{"id": 1, "body": "oil"}, {"id": 2, "body": "coal"}, {"id": 1, "body": "oil"}]));
    daemon.ok("POST", "/v1/feedback?wait=true", json!({"profile": "oil", "item": 1, "relevant": true}));
    let names = "items_total alerts_total pairs_total candidates_total judgements_total item_latency_seconds_count profiles ready";
    assert_eq!(
        Vec::from_iter(names.split(' ').map(|name| daemon.metric(name))),
        [2.0, 1.0, 4.0, 1.0, 1.0, 2.0, 2.0, 1.0]
    );
    assert!(daemon.metric("training_seconds_count") >= 1.0 && daemon.metric("disk_free_bytes") > 0.0);

    let scrape = daemon.text("/metrics");
    let users =
        [include_str!("../../deploy/prometheus-rules.yaml"), include_str!("../../deploy/grafana-dashboard.json")];
    let words = users.iter().flat_map(|text| text.split(|c: char| !c.is_ascii_alphanumeric() && c != '_'));
    let named: Vec<_> = words.filter(|word| word.starts_with("tidings_")).collect();
    assert!(named.len() > 20);
    for name in named {
        assert!(scrape.lines().any(|line| line.split([' ', '{']).next() == Some(name)), "{name}");
    }
}

#[test]
fn a_quiet_source_is_reported_until_its_next_item() {
    let folder = oil();
    let settings = [("QUIET_AFTER", "1s")];
    let daemon = Daemon::start(&folder, &settings);
    for id in 0..12 {
        daemon.alerted(json!({"id": id, "source": "<wire>", "body": "coal"}));
        std::thread::sleep(std::time::Duration::from_millis(15));
    }
    until("the warning", || daemon.log().contains("a source has gone quiet source=\"<wire>\""));
    assert_eq!(daemon.metric("quiet_sources"), 1.0);
    assert_has(daemon.text("/sources"), "wire&#62;</bdi> has gone quiet");
    daemon.stop();
    let daemon = Daemon::start(&folder, &settings);
    daemon.alerted(json!({"source": "<wire>", "body": "coal"}));
    assert_eq!(daemon.metric("quiet_sources"), 0.0);
}

#[test]
fn doctor_reports_failures_and_sends_nothing() {
    let folder = Folder::with(&[]);
    let receiver = Receiver::start(|_, _| 200);
    folder.write("profiles/p.toml", format!("rule = 'oil'\nnotify = ['{}']", receiver.url));
    let nats = Nats::start(&folder);
    assert_has(folder.run(&["doctor"], "").1, "database: none yet");
    let _daemon = Daemon::start(&folder, &[]);
    let url = nats.url.clone();
    let host = receiver.url.split("/hook").next().unwrap().to_owned();
    let (status, report, _) = folder.run(&["doctor", "--nats", &url], "");
    assert!(status == 0 && receiver.count() == 0, "{report}");
    for line in ["ok       NATS: version 2.", "ok       database: sound"] {
        assert_has(&report, line);
    }
    assert_has(report, &format!("ok       destination {host}: reachable"));

    drop((nats, receiver));
    folder.write("settings.toml", "nats_key = 'alone.key'");
    let (status, report, complaint) = folder.run(&["doctor", "--nats", &url, "--config", "settings.toml"], "");
    for line in
        ["settings: `nats_certificate` and", "NATS: not connected", &format!("destination {host}: Connection refused")]
    {
        assert_has(&report, &format!("FAILED   {line}"));
    }
    assert!(status == 3 && complaint.contains("3 checks failed") && !report.contains("s3cret"));
}

/// Stores 4,000 items of 2 KB, and returns the size of the databases in bytes. The first item is judged, and the second
/// item's alert cannot be delivered.
fn filled(folder: &Folder, refuser: &Receiver) -> f64 {
    folder.write("profiles/tin.toml", format!("rule = 'tin'\nnotify = ['{}']", refuser.url));
    let daemon = Daemon::start(folder, &[]);
    let item = |id: usize| {
        let words: Vec<_> = (0..20).map(|at| format!("w{}", random(20 * id + at))).collect();
        json!({"id": id, "title": if id == 1 { "tin" } else { "oil" }, "body": words.join(" "), "padding": "x".repeat(1800)})
    };
    daemon.alerted((0..4000).map(item).collect());
    daemon.ok("POST", "/v1/feedback", json!({"profile": "oil", "item": 0, "relevant": true}));
    assert_eq!(daemon.get("/v1/search?rule=oil")["ranked"], 3999);
    daemon.stop();
    ["tidings", "search"].map(|name| bytes_of(folder, name)).iter().sum()
}

fn bytes_of(folder: &Folder, name: &str) -> f64 {
    let database = rusqlite::Connection::open(folder.path(&format!("data/{name}.db"))).unwrap();
    database
        .query_row("SELECT page_count * page_size FROM pragma_page_count, pragma_page_size", [], |row| row.get(0))
        .unwrap()
}

#[test]
fn retention_frees_space_and_keeps_judged_undelivered_and_recent_items() {
    for by_age in [true, false] {
        let folder = oil();
        let refuser = Receiver::start(|_, _| 400);
        let before = filled(&folder, &refuser);
        let limit = (0.7 * before) as u64 >> 20;
        let setting = if by_age { ("RETENTION", "1s".into()) } else { ("RETENTION_MEGABYTES", limit.to_string()) };
        let daemon = Daemon::start(&folder, &[(setting.0, &setting.1)]);
        until("the pruning", || daemon.log().contains("removed old items"));
        let left = column(&daemon.alerts().into(), "item");
        assert_eq!((&left[..2], left.last().unwrap().as_str()), (&["0".to_owned(), "1".into()][..], "3999"));
        assert!(if by_age { left.len() == 1002 } else { (1500..3000).contains(&left.len()) }, "{}", left.len());
        assert_eq!(daemon.get("/v1/search?rule=oil")["ranked"], left.len() - 1);
        assert_has(&daemon.get(&format!("/v1/search?text=w{}", random(40)))["notes"], "no item has");
        let after = daemon.metric("database_bytes");
        assert!(after < before * if by_age { 0.45 } else { 0.72 }, "{after} of {before}");
    }
}

/// Returns the daemon's data as the API shows it, for comparing two daemons.
pub fn contents(daemon: &Daemon) -> Value {
    ["profiles", "alerts", "inbox?show=all", "lists", "destinations", "deliveries", "profiles/oil/export"]
        .into_iter()
        .map(|path| (path, daemon.get(&format!("/v1/{path}"))))
        .collect()
}

#[test]
fn an_online_backup_restores_a_consistent_snapshot() {
    let folder = oil();
    let elsewhere = oil();
    let daemon = Daemon::start(&folder, &[]);
    daemon.alerted((0..50).map(crate::promise::item).collect());
    daemon.ok("POST", "/v1/feedback", json!({"profile": "oil", "item": 3, "relevant": true}));
    let then = contents(&daemon);
    let file = folder.path("monday");
    let file = file.to_str().unwrap();
    assert_eq!(folder.run(&["backup", file], "").0, 0);
    assert_has(folder.run(&["backup", file], "").2, "exists already");
    daemon.alerted(json!({"body": "oil, later"}));
    assert_has(folder.run(&["restore", file], "").2, "another daemon is using");
    drop(daemon);

    let bytes = std::fs::read(file).unwrap();
    folder.write("torn", &bytes[..bytes.len() / 2]);
    for (wrong, cause) in
        [("torn", "malformed"), ("profiles/oil.toml", "not a database"), ("data/search.db", "not made by")]
    {
        let (status, _, complaint) = folder.run(&["restore", wrong, "--data", "unmade"], "");
        assert_eq!((status, complaint.matches(cause).count()), (2, 1), "{complaint}");
        assert!(!folder.path("unmade").exists());
    }
    assert_ne!(contents(&Daemon::start(&folder, &[])), then);
    assert_has(folder.run(&["restore", file], "").2, "is now in data/replaced-");
    assert_eq!(elsewhere.run(&["restore", file], "").0, 0);
    for place in [&folder, &elsewhere] {
        let daemon = Daemon::start(place, &[]);
        assert_eq!(contents(&daemon), then);
        assert_eq!(daemon.get("/v1/search?text=later")["hits"], json!([]));
    }
    assert_eq!(elsewhere.run(&["secret"], "").1, folder.run(&["secret"], "").1);
}

#[test]
fn the_daemon_notifies_systemd_and_reads_its_credentials() {
    let folder = Folder::with(&[]);
    let receiver = Receiver::start(|_, _| 200);
    let secret = "whsec_MDEyMzQ1Njc4OWFiY2RlZg==\n";
    folder.write("profiles/p.toml", format!("rule = 'oil'\nnotify = ['{}']", receiver.url));
    folder.write("credentials/tidings_webhook_secret", secret);
    let socket = UnixDatagram::bind(folder.path("notify")).unwrap();
    let path = folder.path("notify");
    socket.set_read_timeout(Some(std::time::Duration::from_secs(90))).unwrap();
    let hear = |state: &str| {
        until(state, || {
            let mut message = [0; 200];
            let length = socket.recv(&mut message).unwrap();
            str::from_utf8(&message[..length]).unwrap().lines().any(|line| line == state)
        })
    };
    let variables = [
        ("NOTIFY_SOCKET", path.to_str().unwrap()),
        ("WATCHDOG_USEC", "2000000"),
        ("CREDENTIALS_DIRECTORY", "credentials"),
    ];
    let daemon = Daemon::spawn_with(&folder, &[], &variables);
    hear("READY=1");
    assert_eq!(daemon.alerted(json!({"body": "oil"})), ["p"]);
    for _ in 0..2 {
        hear("WATCHDOG=1");
    }
    daemon.signal("TERM");
    hear("STOPPING=1");
    until("the delivery", || receiver.count() == 1);
    assert!(receiver.is_signed_with(secret));
}

#[test]
fn man_pages_and_completions_are_generated() {
    let folder = Folder::with(&[]);
    assert_eq!(folder.run(&["manual", "man"], "").0, 0);
    assert_has(folder.read("man/tidings-serve.1"), "\\-\\-shard");
    for shell in ["bash", "zsh", "fish"] {
        assert_has(folder.run(&["completions", shell], "").1, "concordance");
    }
}
