//! Faults that make the daemon refuse or wait: a damaged data folder, a clock that jumps, and overload.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use serde_json::json;

use crate::harness::*;
use crate::nats::oil;
use crate::webhooks::Receiver;

const SERVE: [&str; 3] = ["serve", "--listen", "127.0.0.1:0"];

#[test]
fn a_damaged_missing_or_newer_database_is_refused_untouched() {
    let folder = oil();
    let daemon = Daemon::start(&folder, &[]);
    daemon.alerted((0..300).map(crate::promise::item).collect());
    assert_has(folder.run(&SERVE, "").2, "another daemon is using the data folder");
    daemon.stop();
    let path = folder.path("data/tidings.db");
    rusqlite::Connection::open(&path).unwrap().execute_batch("PRAGMA wal_checkpoint(TRUNCATE)").unwrap();
    let sound = std::fs::read(&path).unwrap();
    let with = |at: usize, bytes: &[u8]| [&sound[..at], bytes, &sound[at + bytes.len()..]].concat();
    for (bytes, cause) in [
        (with(0, &[7; 100]), "damaged"),
        (with(sound.len() - 4096, &[7; 4096]), "damaged"),
        (sound[..sound.len() / 2].to_vec(), "damaged"),
        (Vec::new(), "missing or empty"),
        // SQLite keeps `user_version` at offset 60 of the file.
        (with(60, &[0, 0, 1, 0]), "newer version"),
    ] {
        folder.write("data/tidings.db", &bytes);
        let (status, _, complaint) = folder.run(&SERVE, "");
        assert_has(complaint, cause);
        assert_has(folder.run(&["doctor"], "").1, "FAILED   database");
        assert!(status == 3 && std::fs::read(&path).unwrap() == bytes, "{cause}");
    }
    std::fs::remove_file(&path).unwrap();
    assert_has(folder.run(&SERVE, "").2, "missing or empty");
    assert!(!path.exists());
}

/// Starts a daemon whose wall clock is shifted by the offset in the file `clock`, such as `+2d`.
pub fn with_clock<'a>(folder: &'a Folder, settings: &[(&str, &str)]) -> Daemon<'a> {
    let library = found_by("find-faketime");
    let file = folder.path("clock");
    let variables = [
        ("LD_PRELOAD", library.as_str()),
        ("FAKETIME_TIMESTAMP_FILE", file.to_str().unwrap()),
        ("FAKETIME_NO_CACHE", "1"),
        ("FAKETIME_DONT_FAKE_MONOTONIC", "1"),
    ];
    set_clock(folder, "+0");
    let daemon = Daemon::spawn_with(folder, settings, &variables);
    until("ready", || daemon.is_ready());
    daemon
}

pub fn set_clock(folder: &Folder, offset: &str) {
    folder.write("clock.new", offset);
    std::fs::rename(folder.path("clock.new"), folder.path("clock")).unwrap();
}

#[test]
fn deliveries_survive_a_clock_jump_while_their_destination_is_down() {
    for offset in ["+1d", "-365d"] {
        let is_up = Arc::new(AtomicBool::new(false));
        let is_back = is_up.clone();
        let down = Receiver::start(move |_, _| if is_back.load(Ordering::SeqCst) { 200 } else { 503 });
        let prompt = Receiver::start(|_, _| 200);
        let folder = Folder::with(&[]);
        folder.write("profiles/p.toml", format!("rule = 'oil'\nnotify = ['{}', '{}']", down.url, prompt.url));
        let daemon = with_clock(&folder, &[]);
        daemon.alerted(json!({"id": 1, "body": "oil"}));
        until("a failure", || down.count() > 0 && daemon.metric("outbox_deliveries") == 1.0);
        set_clock(&folder, offset);
        until("the jump", || daemon.log().contains("the clock has jumped"));
        let calls = down.count();
        daemon.alerted(json!({"id": 2, "body": "oil"}));
        until("another failure", || down.count() > calls && prompt.count() == 2);
        is_up.store(true, Ordering::SeqCst);
        until("the backlog", || daemon.metric("outbox_deliveries") == 0.0);
        assert_eq!(daemon.metric("dead_letters"), 0.0);
        assert_eq!(daemon.metric("deliveries_total{outcome=\"sent\"}"), 4.0);
    }
}

#[test]
fn a_forward_clock_jump_does_not_make_retention_remove_items() {
    let folder = oil();
    let daemon = with_clock(&folder, &[("RETENTION", "1s")]);
    set_clock(&folder, "+400d");
    daemon.alerted((0..1200).map(crate::promise::item).collect());
    // By the daemon's monotonic clock these items arrived in the future, so they survive several retention passes.
    std::thread::sleep(std::time::Duration::from_secs(3));
    assert_eq!(column(&daemon.get("/v1/items?find=0")["items"], "id"), ["0"]);
}

#[test]
fn an_overloaded_daemon_responds_with_429_and_retry_after() {
    let folder = oil();
    let daemon = Daemon::start(&folder, &[]);
    // While the database is locked, the request that is admitted first keeps its share of the input budget.
    let database = rusqlite::Connection::open(folder.path("data/tidings.db")).unwrap();
    database.execute_batch("BEGIN IMMEDIATE").unwrap();
    let body = format!("{}\n{}", json!({"body": "oil"}), " ".repeat(40 << 20));
    let send = || daemon.request("POST", "/v1/items").body(body.clone()).send().unwrap();
    let mut answers =
        std::thread::scope(|scope| [scope.spawn(send), scope.spawn(send)].map(|sender| sender.join().unwrap()));
    answers.sort_by_key(|answer| answer.status());
    assert_eq!((answers[0].status().as_u16(), answers[0].headers()["retry-after"].as_bytes()), (429, &b"1"[..]));
    assert_eq!(daemon.metric("overload_total"), 1.0);
}

#[test]
fn send_retries_after_a_429() {
    let folder = Folder::with(&[]);
    let site = crate::site::Site::start("127.0.0.1");
    site.reply("/v1/items", 429, &[("retry-after", "1")], "{}");
    std::thread::scope(|scope| {
        let sender = scope.spawn(|| folder.run(&["send", "--text", "oil", "--url", &site.url], ""));
        until("a refusal", || !site.visits("/v1/items").is_empty());
        site.reply("/v1/items", 202, &[], r#"{"accepted": 1, "refused": []}"#);
        assert_has(sender.join().unwrap().2, "1 item accepted");
    });
}
