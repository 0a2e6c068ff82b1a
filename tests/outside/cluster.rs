//! Clusters of daemons: sharding, failover, resizing and backups.

use std::collections::BTreeSet;

use serde_json::{Value, json};

use crate::harness::*;
use crate::promise::{item, random};
use crate::server::Nats;
use crate::site::Site;
use crate::webhooks::Receiver;

const WORDS: [&str; 6] = ["oil", "gas", "coal", "wheat", "rice", "copper"];
const LOOPBACK: (&str, &str) = ("PRIVATE_NETWORKS", "127.0.0.1");

fn spawn<'a>(folder: &'a Folder, nats: &Nats, shard: &str) -> Daemon<'a> {
    let replicas = nats.url.split(',').count().to_string();
    let lease = if replicas == "1" { "2s" } else { "15s" };
    let settings = [("NATS", nats.url.as_str()), ("SHARD", shard), ("REPLICAS", &replicas), ("LEASE", lease), LOOPBACK];
    Daemon::spawn(folder, &[&settings[..], &[("STREAM_MEGABYTES", "64")]].concat())
}

fn start<'a>(folders: &'a [Folder], nats: &Nats) -> Vec<Daemon<'a>> {
    let node = |(at, folder)| spawn(folder, nats, &format!("{}/{}", at + 1, folders.len()));
    let nodes: Vec<_> = folders.iter().enumerate().map(node).collect();
    until("the cluster", || nodes.iter().all(Daemon::is_ready));
    nodes
}

fn folders<const N: usize>() -> [Folder; N] {
    [(); N].map(|()| Folder::with(&[]))
}

/// Adds a profile for each word. Every shard of a layout of two or three owns at least one of them.
fn add_profiles(node: &Daemon, receiver: &Receiver) {
    for word in WORDS {
        node.ok("PUT", &format!("/v1/profiles/{word}"), json!({"rule": word, "notify": [receiver.url]}));
    }
}

/// Returns the profile and item of each alert that those profiles must raise for the first `items` items.
fn expected_alerts(items: usize) -> BTreeSet<(String, String)> {
    let has = |id: usize, word: &str| item(id)["body"].as_str().unwrap().split(' ').any(|own| own == word);
    (0..items)
        .flat_map(|id| {
            WORDS.into_iter().filter(move |word| has(id, word)).map(move |word| (word.into(), id.to_string()))
        })
        .collect()
}

fn send(nats: &Nats, items: std::ops::Range<usize>) {
    for id in items {
        nats.insist("tidings.items.wire", &item(id));
    }
}

/// Waits until each expected alert is stored once and delivered, and the coordinator has replicated that to NATS.
fn settle(coordinator: &Daemon, receiver: &Receiver, items: usize) {
    until("the alerts", || coordinator.is_ready() && coordinator.alerts().len() >= expected_alerts(items).len());
    until("the outbox", || coordinator.metric("outbox_deliveries") == 0.0);
    let alerts: Value = coordinator.alerts().into();
    let mut stored: Vec<_> = column(&alerts, "profile").into_iter().zip(column(&alerts, "item")).collect();
    stored.sort();
    assert_eq!(stored, Vec::from_iter(expected_alerts(items)));
    assert_eq!(BTreeSet::from_iter(receiver.ids()), BTreeSet::from_iter(column(&alerts, "id")));
    coordinator.ok("PATCH", "/v1/me", json!({}));
}

/// Returns an item and its subject, one of six. The item mixes that subject's words with the next subject's and with
/// common words.
fn story(id: usize) -> (Value, usize) {
    let subject = random(id) % 6;
    let word = |at: usize| match random(99 * id + at) {
        pick if pick % 10 < 3 => format!("s{subject}w{}", pick / 10 % 12),
        pick if pick % 10 < 4 => format!("s{}w{}", (subject + 1) % 6, pick / 10 % 12),
        pick => format!("c{}", pick / 10 % 300),
    };
    (json!({"id": id, "body": (0..25).map(word).collect::<Vec<_>>().join(" ")}), subject)
}

/// Simulates an analyst who calls each node in turn. Returns the rules' alerts and the learned profiles' mean T11SU.
fn simulate_analyst(nodes: &[Daemon]) -> (Vec<Value>, f64) {
    let warm_up = 200;
    let end = 800;
    let mut turns = nodes.iter().cycle();
    let mut call = |method: &str, path: &str, body: Value| turns.next().unwrap().ok(method, path, body);
    let drain = |items: usize| {
        let has_sent_all =
            |node: &Daemon| node.metric("items_total") == items as f64 && node.metric("unpublished_alerts") == 0.0;
        until("the items", || nodes.iter().all(has_sent_all));
    };
    call("POST", "/v1/items", (0..warm_up).map(|id| story(id).0).collect());
    drain(warm_up);
    call("PUT", "/v1/lists/few", json!(["c1", "c2"]));
    for number in 0..90 {
        let rule = [format!("c{number} AND s1*"), format!("@few AND c{number}"), format!("c{number} NEAR/5 s2w3")];
        call("PUT", &format!("/v1/profiles/rule{number}"), json!({"rule": rule[number % 3]}));
    }
    for at in 0..6 {
        call("PUT", &format!("/v1/profiles/topic{at}"), json!({"about": format!("s{at}w0 s{at}w1")}));
    }
    let mut judged = BTreeSet::new();
    let mut utility = [0.0; 6];
    for first in (warm_up..end).step_by(50) {
        call("POST", "/v1/items", (first..first + 50).map(|id| story(id).0).collect());
        drain(first + 50);
        let own: f64 = nodes.iter().skip(1).map(|node| node.metric("matches_total")).sum();
        until("the matches", || nodes[0].metric("alerts_total") == nodes[0].metric("matches_total") + own);
        let mut feedback = Vec::new();
        for alert in nodes[0].alerts() {
            let [profile, item] = ["profile", "item"].map(|key| alert[key].as_str().unwrap().to_owned());
            if let Some(topic) = profile.strip_prefix("topic").filter(|_| judged.insert(alert["id"].to_string())) {
                let topic: usize = topic.parse().unwrap();
                let relevant = story(item.parse().unwrap()).1 == topic;
                utility[topic] += if relevant { 2.0 } else { -1.0 };
                feedback.push(json!({"profile": profile, "item": item, "relevant": relevant}));
            }
        }
        call("POST", "/v1/feedback?wait=true", feedback.into());
    }
    let best = |topic: usize| 2.0 * (warm_up..end).filter(|id| story(*id).1 == topic).count() as f64;
    let scaled = (0..6).map(|topic| ((utility[topic] / best(topic)).max(-0.5) + 0.5) / 1.5);
    let mut alerts = nodes[0].alerts();
    alerts.retain(|alert| alert["profile"].as_str().unwrap().starts_with("rule"));
    alerts.sort_by_key(|alert| alert["id"].to_string());
    (alerts, scaled.sum::<f64>() / 6.0)
}

#[test]
fn a_three_shard_cluster_alerts_and_learns_like_a_single_daemon() {
    let [servers, alone] = folders();
    let folders = folders::<3>();
    let nats = Nats::cluster(&servers);
    let nodes = start(&folders, &nats);
    let (rules, learned) = simulate_analyst(&nodes);
    let (expected, alone) = simulate_analyst(&[Daemon::start(&alone, &[])]);
    println!("{} rule alerts; T11SU {learned:.3} in the cluster and {alone:.3} alone", rules.len());
    assert!(rules == expected && rules.len() > 300);
    assert!((learned - alone).abs() <= 0.02 && alone > 0.6, "{learned} and {alone}");
    let shares: Vec<_> = nodes.iter().map(|node| node.metric("profiles")).collect();
    assert!(
        shares.iter().sum::<f64>() == 96.0 && shares.iter().all(|share| (22.0..=42.0).contains(share)),
        "{shares:?}"
    );

    for (at, node) in (0..6).zip(nodes.iter().cycle()) {
        assert_has(&node.get(&format!("/v1/profiles/topic{at}/terms"))["terms"][0]["term"], &format!("s{at}w"));
        assert!(node.get(&format!("/v1/profiles/topic{at}/explain?item=700"))["model"]["score"].is_number());
        assert_has(node.text(&format!("/profiles/topic{at}")), &format!("s{at}w0"));
    }
    assert_eq!(nodes[2].call("DELETE", "/v1/lists/few", &Value::Null).0, 409);
}

#[test]
fn one_node_polls_feeds_and_sends_messages_and_schedules_work_on_every_shard() {
    let folders = folders::<3>();
    let site = Site::start("127.0.0.1");
    let nats = Nats::start(&folders[0]);
    let nodes = start(&folders, &nats);
    nodes[1].ok("POST", "/v1/destinations", json!({"address": format!("slack+{}/hook", site.url)}));
    for word in WORDS {
        nodes[2].ok("PUT", &format!("/v1/profiles/{word}"), json!({ "rule": word }));
        nodes[2].ok("PUT", &format!("/v1/profiles/best-{word}"), json!({"rule": "tin", "best": 1}));
    }
    site.feed("/feed", &["<title>Old</title>"]);
    nodes[1].ok("POST", "/v1/feeds", json!({"url": format!("{}/feed", site.url)}));
    let polls = site.visits("/feed").len();
    site.feed("/feed", &[format!("<title>{}</title>", WORDS.join(" "))]);
    nodes[2].ok("POST", "/v1/feeds/1/check", Value::Null);
    until("the message", || nodes[1].alerts().len() == 6 && !site.visits("/hook").is_empty());

    nodes[1].ok(
        "POST",
        "/v1/items",
        json!([{"id": "much", "body": "tin tin tin"}, {"id": "some", "body": "tin and more"}]),
    );
    until("the matches", || nodes.iter().map(|node| node.metric("matches_total")).sum::<f64>() == 18.0);
    let database = rusqlite::Connection::open(folders[0].path("data/tidings.db")).unwrap();
    until("the holds", || database.query_row("SELECT count(*) FROM held", [], |row| row.get(0)) == Ok(6));
    assert_eq!((site.visits("/feed").len(), site.visits("/hook").len()), (polls + 1, 1));
    for word in WORDS {
        assert_eq!(
            column(&nodes[1].ok("POST", &format!("/v1/profiles/best-{word}/run"), Value::Null)["alerts"], "item"),
            ["much"]
        );
    }
}

#[test]
fn standbys_with_empty_disks_take_over_without_duplicate_deliveries() {
    let [servers, spare_coordinator, spare] = folders();
    let folders = folders::<2>();
    let receiver = Receiver::start(|_, _| 200);
    let nats = Nats::start(&servers);
    let site = Site::start("127.0.0.1");
    let mut nodes = start(&folders, &nats);
    assert_has(folders[1].run(&["users", "add", "ann"], "a long password").2, "run this on shard 1");
    folders[0].run(&["users", "add", "ann"], "a long password");
    let token = Some(folders[0].run(&["users", "token", "ann"], "").1.trim().to_owned());
    let mut standbys = [spawn(&spare_coordinator, &nats, "1/2"), spawn(&spare, &nats, "2/2")];
    until("standing by", || standbys.iter().all(|node| node.log().contains("standing by")));
    until("the standby's refusal", || spare_coordinator.run(&["users"], "").2.contains("that of a standby"));
    assert_eq!((standbys[0].status("/v1/profiles"), standbys[0].metric("standby")), (401, 1.0));
    for node in nodes.iter_mut().chain(&mut standbys) {
        node.token.clone_from(&token);
    }

    add_profiles(&standbys[0], &receiver);
    nodes[1].ok(
        "POST",
        "/v1/destinations",
        json!({"address": format!("slack+{}/hook", site.url), "schedule": "weekly"}),
    );
    send(&nats, 0..40);
    settle(&nodes[0], &receiver, 40);
    nodes[1].ok("POST", "/v1/feedback", json!({"profile": "oil", "item": 3, "relevant": true}));
    for topic in ["one", "two", "three", "four"] {
        nodes[1].ok("PUT", &format!("/v1/profiles/{topic}"), json!({"about": "zinc", "paused": true}));
        nodes[1].ok("POST", "/v1/feedback", json!({"profile": topic, "item": 3, "relevant": true}));
    }
    nodes[1].ok("POST", "/v1/inbox/read", json!({"through": 10}));
    let before = crate::operating::contents(&nodes[0]);

    drop(nodes);
    until("the takeover", || standbys.iter().all(Daemon::is_ready));
    assert_eq!(crate::operating::contents(&standbys[0]), before);
    for topic in ["one", "two", "three", "four"] {
        let terms = standbys[0].get(&format!("/v1/profiles/{topic}/terms"))["terms"].take();
        assert!(column(&terms, "term").iter().any(|term| item(3)["body"].as_str().unwrap().contains(term)), "{terms}");
    }
    send(&nats, 40..60);
    settle(&standbys[0], &receiver, 60);
    assert_eq!((receiver.count(), site.visits("/hook").len()), (expected_alerts(60).len(), 0));
    assert_eq!(spare_coordinator.run(&["secret"], "").1, folders[0].run(&["secret"], "").1);

    // The original nodes return with outdated data folders, and the pending digest still holds every alert.
    standbys[0].ok("DELETE", "/v1/profiles/four", Value::Null);
    for standby in standbys {
        standby.stop();
    }
    let mut nodes = start(&folders, &nats);
    nodes[0].token = token;
    send(&nats, 60..80);
    settle(&nodes[0], &receiver, 80);
    assert_eq!((receiver.count(), nodes[0].status("/v1/profiles/four")), (expected_alerts(80).len(), 404));
    let database = rusqlite::Connection::open(folders[0].path("data/tidings.db")).unwrap();
    assert_eq!(database.query_row("SELECT count(*) FROM notices", [], |row| row.get(0)), Ok(expected_alerts(80).len()));
}

#[test]
fn a_node_frozen_past_its_lease_exits_when_it_resumes() {
    let [first, second] = folders();
    let receiver = Receiver::start(|_, _| 200);
    let nats = Nats::start(&first);
    let mut frozen = spawn(&first, &nats, "1/1");
    until("ready", || frozen.is_ready());
    add_profiles(&frozen, &receiver);
    let standby = spawn(&second, &nats, "1/1");
    until("forwarding", || standby.status("/v1/profiles") == 200);
    frozen.signal("STOP");
    assert_eq!(standby.status("/v1/profiles"), 503);
    send(&nats, 0..20);
    settle(&standby, &receiver, 20);
    frozen.signal("CONT");
    assert_eq!(eventually("its exit", || frozen.ended()).code(), Some(3));
    assert_has(frozen.log(), "has passed to another node");
    assert_eq!(receiver.count(), expected_alerts(20).len());
}

/// Set `KILLS=200` for a soak test.
#[test]
fn kills_with_disk_loss_lose_no_alert_or_judgement() {
    let kills = std::env::var("KILLS").map_or(6, |kills| kills.parse().unwrap());
    let disks = Vec::from_iter((0..kills + 2).map(|_| Folder::with(&[])));
    let receiver = Receiver::start(|_, _| 200);
    let nats = Nats::start(&disks[0]);
    let mut nodes = start(&disks[..2], &nats);
    let mut using = [0, 1];
    add_profiles(&nodes[1], &receiver);
    for round in 0..kills {
        let at = round % 2;
        until("ready", || nodes[at].is_ready());
        std::thread::scope(|scope| {
            scope.spawn(|| {
                send(&nats, 10 * round..10 * round + 10);
                nats.insist("tidings.feedback", &json!({"profile": "oil", "item": 10 * round, "relevant": true}));
            });
            std::thread::sleep(std::time::Duration::from_micros(random(round) as u64 % 60_000));
            drop(nodes.remove(at));
        });
        using[at] = if !round.is_multiple_of(3) { round + 2 } else { using[at] };
        nodes.insert(at, spawn(&disks[using[at]], &nats, &format!("{}/2", at + 1)));
    }
    settle(&nodes[0], &receiver, 10 * kills);
    until("the judgements", || nodes[0].get("/v1/profiles/oil")["status"]["relevant"] == kills);
    let published = nats.messages("TIDINGS_ALERTS", expected_alerts(10 * kills).len()).into_iter();
    let published = published.map(|message| message.headers.get("Nats-Msg-Id").unwrap().to_string());
    assert_eq!(published.collect::<BTreeSet<_>>(), BTreeSet::from_iter(receiver.ids()));
}

#[test]
fn a_standalone_daemon_can_become_a_cluster_be_resharded_and_be_restored_alone() {
    let folders = folders::<3>();
    let receiver = Receiver::start(|_, _| 200);
    let nats = Nats::start(&folders[0]);
    let alone = Daemon::start(&folders[0], &[LOOPBACK]);
    add_profiles(&alone, &receiver);
    alone.alerted((0..20).map(item).collect());
    alone.ok("POST", "/v1/feedback", json!({"profile": "oil", "item": 3, "relevant": true}));
    settle(&alone, &receiver, 20);
    let before = crate::operating::contents(&alone);
    alone.stop();
    let refusal = |folder: &Folder, more: &[&str]| {
        let (status, _, complaint) =
            folder.run(&[&["serve", "--listen", "127.0.0.1:0", "--nats", &nats.url], more].concat(), "");
        assert_eq!(status, 2, "{complaint}");
        complaint
    };
    assert_has(refusal(&folders[0], &["--shard", "2/2"]), "only shard 1 can bring");

    let mut nodes = start(&folders[..2], &nats);
    assert_eq!(crate::operating::contents(&nodes[1]), before);
    nats.messages("TIDINGS_JUDGEMENTS", 1);
    // The second shard stops early, so the next layout must match items that the first shard has already stored.
    nodes.remove(1).stop();
    send(&nats, 20..40);
    until("the first shard", || nodes[0].metric("items_total") == 20.0);
    let early = spawn(&folders[2], &nats, "3/3");
    until("its refusal", || early.log().contains("all nodes must agree"));
    early.stop();
    for node in nodes {
        node.stop();
    }

    for (count, items) in [(3, 60), (1, 80)] {
        let nodes = start(&folders[..count], &nats);
        send(&nats, items - 20..items);
        settle(&nodes[0], &receiver, items);
        assert_eq!(receiver.count(), expected_alerts(items).len());
        for node in nodes {
            node.stop();
        }
    }

    assert_has(refusal(&folders[0], &[]), "Give --shard");
    assert_has(folders[1].run(&["doctor"], "").1, "FAILED   data folder: data is the folder of shard 2/3");
    assert_has(folders[1].run(&["doctor", "--nats", &nats.url, "--shard", "2/2"], "").1, "no node has 1/2, 2/2");
    assert_has(folders[1].run(&["backup", "part"], "").2, "run this on shard 1");
    assert_eq!([["backup", "whole"], ["restore", "whole"]].map(|command| folders[0].run(&command, "").0), [0, 0]);
    assert_has(refusal(&folders[0], &["--shard", "1/1"]), "NATS holds a cluster's");
    assert_eq!(Daemon::start(&folders[0], &[]).alerts().len(), expected_alerts(80).len());
}

#[test]
fn a_deleted_bucket_is_rebuilt_and_a_row_too_large_for_nats_is_refused() {
    let [first, second] = folders();
    let receiver = Receiver::start(|_, _| 200);
    let nats = Nats::start(&first);
    let mut coordinator = spawn(&first, &nats, "1/1");
    until("ready", || coordinator.is_ready());
    add_profiles(&coordinator, &receiver);
    let (status, problem) =
        coordinator.call("PUT", "/v1/lists/huge", &(0..90_000).map(|at| format!("{at:0100}")).collect());
    assert_eq!(status, 400);
    assert_has(&problem["detail"], "too large for a NATS message");

    nats.runtime.block_on(nats.jetstream.delete_key_value("TIDINGS_PROFILES")).unwrap();
    eventually("its exit", || coordinator.ended());
    let coordinator = spawn(&first, &nats, "1/1");
    until("ready", || coordinator.is_ready());
    coordinator.stop();
    let successor = spawn(&second, &nats, "1/1");
    send(&nats, 0..10);
    settle(&successor, &receiver, 10);
}

#[test]
fn losing_the_lease_bucket_replays_no_items_and_promotes_no_outdated_standby() {
    let [old, new] = folders();
    let receiver = Receiver::start(|_, _| 200);
    let nats = Nats::start(&old);
    for node in start(std::slice::from_ref(&old), &nats) {
        node.stop();
    }
    let mut coordinator = start(std::slice::from_ref(&new), &nats).remove(0);
    add_profiles(&coordinator, &receiver);
    send(&nats, 0..10);
    settle(&coordinator, &receiver, 10);
    coordinator.ok("PUT", "/v1/profiles/late", json!({"rule": "id:3"}));
    let mut standby = spawn(&old, &nats, "1/1");
    until("its mark", || old.run(&["users"], "").2.contains("that of a standby"));

    coordinator.signal("STOP");
    nats.runtime.block_on(nats.jetstream.delete_key_value("TIDINGS_SHARDS")).unwrap();
    assert_eq!(eventually("the standby's exit", || standby.ended()).code(), Some(2));
    coordinator.signal("CONT");
    eventually("the coordinator's exit", || coordinator.ended());
    let coordinator = spawn(&new, &nats, "1/1");
    send(&nats, 10..20);
    settle(&coordinator, &receiver, 20);
}

#[test]
fn a_backup_taken_while_a_shard_lags_starts_a_new_cluster_and_loses_no_alert() {
    let [restored, successor, lone] = folders();
    let folders = folders::<2>();
    let receiver = Receiver::start(|_, _| 200);
    let nats = Nats::start(&folders[0]);
    let file = restored.path("backup");
    let mut nodes = start(&folders, &nats);
    add_profiles(&nodes[0], &receiver);
    nodes.remove(1).stop();
    send(&nats, 0..10);
    until("the first shard", || nodes[0].metric("items_total") == 10.0);
    assert_eq!(folders[0].run(&["backup", file.to_str().unwrap()], "").0, 0);
    send(&nats, 10..20);
    until("the first shard", || nodes[0].metric("items_total") == 20.0);
    nodes.remove(0).stop();

    for name in
        ["KV_TIDINGS_PROFILES", "KV_TIDINGS_ACCOUNTS", "KV_TIDINGS_DESK", "KV_TIDINGS_SHARDS", "TIDINGS_JUDGEMENTS"]
    {
        nats.runtime.block_on(nats.jetstream.delete_stream(name)).unwrap();
    }
    assert_eq!(restored.run(&["restore", "backup"], "").0, 0);
    let coordinator = spawn(&restored, &nats, "1/1");
    settle(&coordinator, &receiver, 20);
    let known = coordinator.get("/v1/inbox?show=all")["entries"].take();
    // A standby from the old cluster is refused at once, and a standalone daemon is warned about the cluster.
    let mut stale = spawn(&folders[0], &nats, "1/1");
    assert_eq!(eventually("its exit", || stale.ended()).code(), Some(2));
    assert_has(stale.log(), "join with an empty folder");
    let outsider = Daemon::start(&lone, &[("NATS", &nats.url)]);
    until("its warning", || outsider.log().contains("to join it, give --shard"));
    outsider.stop();
    coordinator.stop();
    // No alert of the old cluster reuses the number of an alert of the new one.
    let successor = start(std::slice::from_ref(&successor), &nats).remove(0);
    let inbox = successor.get("/v1/inbox?show=all")["entries"].take();
    let is_known = |entry: &Value| {
        known
            .as_array()
            .unwrap()
            .iter()
            .any(|old| (&old["number"], &old["alert"]) == (&entry["number"], &entry["alert"]))
    };
    assert!(inbox.as_array().unwrap().iter().all(is_known));
    assert!(inbox[0].is_object());
}

#[test]
fn an_item_with_no_id_alerts_again_on_a_shard_that_no_longer_stores_it() {
    let folders = folders::<2>();
    let receiver = Receiver::start(|_, _| 200);
    let nats = Nats::start(&folders[0]);
    let nodes = start(&folders, &nats);
    add_profiles(&nodes[0], &receiver);
    for round in 1..3 {
        nats.publish("tidings.items.log", WORDS.join(" "));
        until("the alerts", || BTreeSet::from_iter(receiver.ids()).len() == round * WORDS.len());
        for (folder, sql) in folders.iter().zip(["UPDATE items SET arrived = arrived - 3600000", "DELETE FROM items"]) {
            rusqlite::Connection::open(folder.path("data/tidings.db")).unwrap().execute(sql, []).unwrap();
        }
    }
    assert_eq!(BTreeSet::from_iter(column(&nodes[0].alerts().into(), "item")).len(), 2);
}
