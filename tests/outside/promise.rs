//! The delivery guarantee: a run with faults must end with the same alerts and judgements as a run without.

use std::collections::BTreeSet;
use std::sync::LazyLock;
use std::time::Duration;

use serde_json::{Value, json};

use crate::harness::*;
use crate::server::Nats;
use crate::webhooks::Receiver;

const RULES: [(&str, &str); 4] =
    [("oil", "oil"), ("both", "gas AND coal"), ("phrase", "\"wheat rice\""), ("wild", "co* NOT oil")];

/// Returns a pseudo-random number that depends only on `seed`.
pub fn random(seed: usize) -> usize {
    let mixed = (seed as u64 + 1).wrapping_mul(0x9e37_79b9_7f4a_7c15);
    ((mixed ^ mixed >> 29).wrapping_mul(0xbf58_476d_1ce4_e5b9) >> 33) as usize
}

pub fn item(id: usize) -> Value {
    let words = ["oil", "gas", "coal", "wheat", "rice", "copper", "steel", "tin"];
    let body: Vec<_> = (0..3).map(|at| words[random(3 * id + at) % words.len()]).collect();
    json!({"id": id, "source": "wire", "body": body.join(" ")})
}

/// A folder with the profiles, and the webhook receiver that they notify.
struct Fixture {
    folder: Folder,
    receiver: Receiver,
}

/// The alerts' ids in order, and each judged item's id with its verdict.
#[derive(Debug, PartialEq)]
struct Outcome(Vec<String>, BTreeSet<(String, String)>);

/// Publishes ten items, and a judgement of the last one.
fn send_round(nats: &Nats, round: usize) {
    for id in 10 * round..10 * round + 10 {
        nats.insist("tidings.items.wire", &item(id));
    }
    nats.insist(
        "tidings.feedback",
        &json!({"profile": "oil", "item": 10 * round + 9, "relevant": !round.is_multiple_of(3)}),
    );
}

impl Fixture {
    fn new() -> Self {
        let folder = Folder::with(&[]);
        let receiver = Receiver::start(|_, _| 200);
        for (id, rule) in RULES {
            folder.write(&format!("profiles/{id}.toml"), format!("rule = '{rule}'\nnotify = ['{}']", receiver.url));
        }
        Self { folder, receiver }
    }

    /// Waits until the daemon is idle, and asserts that NATS and the webhook received exactly the stored alerts.
    fn outcome(&self, daemon: &Daemon, nats: &Nats, rounds: usize) -> Outcome {
        until("ready", || daemon.is_ready());
        let judgements = || daemon.get("/v1/profiles/oil/export")["judgements"].take();
        until("the judgements", || judgements().as_array().unwrap().len() >= rounds);
        let gauges = ["outbox_deliveries", "dead_letters", "unpublished_alerts"];
        until("the outbox", || gauges.iter().all(|gauge| daemon.metric(gauge) == 0.0));
        let mut stored = column(&daemon.alerts().into(), "id");
        stored.sort();
        let published = nats.messages("TIDINGS_ALERTS", stored.len()).into_iter();
        let published = published.map(|message| message.headers.get("Nats-Msg-Id").unwrap().to_string());
        assert_eq!(Vec::from_iter(published.collect::<BTreeSet<_>>()), stored);
        assert_eq!(Vec::from_iter(BTreeSet::from_iter(self.receiver.ids())), stored);
        Outcome(stored, column(&judgements(), "id").into_iter().zip(column(&judgements(), "verdict")).collect())
    }
}

fn without_faults(rounds: usize) -> Outcome {
    let fixture = Fixture::new();
    let nats = Nats::start(&fixture.folder);
    let daemon = Daemon::start(&fixture.folder, &[("NATS", &nats.url)]);
    for round in 0..rounds {
        send_round(&nats, round);
    }
    let outcome = fixture.outcome(&daemon, &nats, rounds);
    assert_eq!((fixture.receiver.count(), outcome.1.len()), (outcome.0.len(), rounds));
    assert!(outcome.0.len() > 5 * rounds);
    outcome
}

const ROUNDS: usize = 6;
static EXPECTED: LazyLock<Outcome> = LazyLock::new(|| without_faults(ROUNDS));

/// Set `KILLS=200` for a soak test.
#[test]
fn no_alert_or_judgement_is_lost_to_random_kills() {
    let fixture = Fixture::new();
    let kills = std::env::var("KILLS").map_or(15, |kills| kills.parse().unwrap());
    let nats = Nats::start(&fixture.folder);
    let mut daemon = Daemon::start(&fixture.folder, &[("NATS", &nats.url)]);
    for round in 0..kills {
        // About one kill in four happens while the daemon is still starting.
        until("ready", || random(round).is_multiple_of(4) || daemon.is_ready());
        std::thread::scope(|scope| {
            scope.spawn(|| send_round(&nats, round));
            std::thread::sleep(Duration::from_micros(random(kills + round) as u64 % 40_000));
            drop(daemon);
        });
        daemon = Daemon::spawn(&fixture.folder, &[("NATS", &nats.url)]);
    }
    assert_eq!(fixture.outcome(&daemon, &nats, kills), without_faults(kills));
}

#[cfg(feature = "internals")]
#[test]
fn no_alert_or_judgement_is_lost_to_a_crash_or_an_error_at_any_step() {
    let steps = ["received", "committing", "committed", "acknowledged", "publishing", "published", "sending", "sent"];
    for (step, how) in steps.into_iter().flat_map(|step| [(step, "abort"), (step, "error")]) {
        let fixture = Fixture::new();
        let plan = format!("{how}:{step}:2");
        let nats = Nats::start(&fixture.folder);
        let settings = [("NATS", nats.url.as_str())];
        let daemon = Daemon::spawn_with(&fixture.folder, &settings, &[("FAILPOINT", &plan)]);
        until("ready", || daemon.is_ready());
        let has_failed = || daemon.log().contains(&format!("failpoint {step}"));
        for round in 0..ROUNDS {
            let calls = fixture.receiver.count();
            send_round(&nats, round);
            until(&plan, || has_failed() || fixture.receiver.count() > calls);
        }
        until(&plan, has_failed);
        // The daemon must recover from errors without a restart, although every second attempt fails.
        if how == "error" {
            until(&plan, || daemon.alerts().len() == EXPECTED.0.len());
        }
        drop(daemon);
        assert_eq!(fixture.outcome(&Daemon::start(&fixture.folder, &settings), &nats, ROUNDS), *EXPECTED, "{plan}");
    }
}

#[test]
fn no_alert_or_judgement_is_lost_when_a_stream_leader_dies() {
    let fixture = Fixture::new();
    let mut nats = Nats::cluster(&fixture.folder);
    let daemon = Daemon::start(&fixture.folder, &[("NATS", &nats.url), ("REPLICAS", "3")]);
    for round in 0..ROUNDS {
        send_round(&nats, round);
        if round == ROUNDS / 2 {
            nats.kill_leader("TIDINGS_ITEMS");
        }
    }
    assert_eq!(fixture.outcome(&daemon, &nats, ROUNDS), *EXPECTED);
}

/// Causes `fault` after the first round and repairs it after the last, then asserts that the outcome is unaffected.
fn assert_survives<T>(symptom: &str, fault: impl Fn(&Daemon, &Folder) -> T, repair: impl Fn(&Daemon, T)) {
    let fixture = Fixture::new();
    let nats = Nats::start(&fixture.folder);
    let daemon = Daemon::start(&fixture.folder, &[("NATS", &nats.url)]);
    send_round(&nats, 0);
    fixture.outcome(&daemon, &nats, 1);
    let fault = fault(&daemon, &fixture.folder);
    for round in 1..ROUNDS {
        send_round(&nats, round);
    }
    until(symptom, || daemon.log().lines().any(|line| line.contains("cannot read items") && line.contains(symptom)));
    let refused = daemon.request("PUT", "/v1/profiles/new").json(&json!({"rule": "oil"})).send().unwrap();
    assert!(refused.status() == 503 && refused.headers().contains_key("retry-after"));
    repair(&daemon, fault);
    assert_eq!(fixture.outcome(&daemon, &nats, ROUNDS), *EXPECTED);
}

#[test]
fn no_alert_or_judgement_is_lost_while_the_database_is_locked() {
    let lock = |_: &Daemon, folder: &Folder| {
        let database = rusqlite::Connection::open(folder.path("data/tidings.db")).unwrap();
        database.execute_batch("BEGIN IMMEDIATE").unwrap();
        database
    };
    assert_survives("locked", lock, |_, database| drop(database));
}

/// A file size limit simulates a full disk, because mounting a small file system needs privileges.
#[test]
fn no_alert_or_judgement_is_lost_while_the_disk_is_full() {
    let limit = |daemon: &Daemon, bytes: &str| {
        let arguments = [format!("--pid={}", daemon.id()), format!("--fsize={bytes}:")];
        assert!(std::process::Command::new("prlimit").args(arguments).status().unwrap().success());
    };
    assert_survives("disk", |daemon, _| limit(daemon, "100000"), |daemon, ()| limit(daemon, "unlimited"));
}
