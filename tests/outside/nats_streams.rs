//! Streams that are restored from a copy, shared with other consumers, or owned by another application.

use std::process::Command;

use serde_json::json;

use crate::harness::*;
use crate::nats::oil;
use crate::server::Nats;

fn publish(nats: &Nats, subject: &str, ids: impl IntoIterator<Item = usize>) {
    for id in ids {
        nats.publish(subject, json!({"id": id, "body": "oil"}));
    }
}

/// Waits for the last of these items to alert, and asserts that exactly these items alerted.
#[track_caller]
fn expect_alerts(daemon: &Daemon, ids: impl IntoIterator<Item = usize>) {
    let expected: Vec<_> = ids.into_iter().collect();
    let alerted =
        || Vec::from_iter(column(&daemon.alerts().into(), "item").iter().map(|id| id.parse::<usize>().unwrap()));
    until("the alerts", || alerted().len() >= expected.len() && alerted().contains(expected.last().unwrap()));
    let mut alerted = alerted();
    alerted.sort();
    assert_eq!(alerted, expected);
}

fn copy(folder: &Folder, from: &str, to: &str) {
    _ = std::fs::remove_dir_all(folder.path(to));
    assert!(Command::new("cp").arg("-a").args([folder.path(from), folder.path(to)]).status().unwrap().success());
}

#[test]
fn after_the_server_is_restored_from_a_copy_no_new_item_is_skipped() {
    let theirs = [("ITEMS_STREAM", "NEWS")];
    for (subject, more) in
        [("tidings.items.wire", &[][..]), ("news", &theirs), ("tidings.items.wire", &[("SHARD", "1/1")])]
    {
        let folder = oil();
        let nats = Nats::start(&folder);
        nats.add_stream(json!({"name": "NEWS", "subjects": ["news"]}));
        let url = nats.url.clone();
        let settings = [&[("NATS", url.as_str())], more].concat();
        let daemon = Daemon::start(&folder, &settings);
        publish(&nats, subject, 0..5);
        expect_alerts(&daemon, 0..5);
        daemon.stop();
        let nats = nats.restart(&folder, || copy(&folder, "nats", "copy"));
        let daemon = Daemon::start(&folder, &settings);
        publish(&nats, subject, 5..20);
        expect_alerts(&daemon, 0..20);
        daemon.stop();

        let nats = nats.restart(&folder, || copy(&folder, "copy", "nats"));
        publish(&nats, subject, 20..50);
        let daemon = Daemon::start(&folder, &settings);
        expect_alerts(&daemon, 0..50);
        assert!(daemon.log().contains("restored from a copy") || more.contains(&("SHARD", "1/1")));
    }
}

#[test]
fn a_restore_while_the_daemon_runs_skips_no_item() {
    let folder = oil();
    let nats = Nats::start(&folder);
    let daemon = Daemon::start(&folder, &[("NATS", &nats.url)]);
    let nats = nats.restart(&folder, || copy(&folder, "nats", "copy"));
    publish(&nats, "tidings.items.wire", 0..10);
    expect_alerts(&daemon, 0..10);
    daemon.signal("STOP");
    let nats = nats.restart(&folder, || copy(&folder, "copy", "nats"));
    publish(&nats, "tidings.items.wire", 10..30);
    daemon.signal("CONT");
    expect_alerts(&daemon, 0..30);
}

#[test]
fn a_shard_keeps_matching_after_a_restore_that_undid_a_profile_change() {
    let folders = [Folder::with(&[]), Folder::with(&[])];
    let nats = Nats::start(&folders[0]);
    let url = nats.url.clone();
    let start = || {
        let nodes = [(0, "1/2"), (1, "2/2")]
            .map(|(at, shard)| Daemon::spawn(&folders[at], &[("NATS", &url), ("SHARD", shard), ("LEASE", "2s")]));
        until("the cluster", || nodes.iter().all(Daemon::is_ready));
        nodes
    };
    for node in start() {
        node.stop();
    }
    let nats = nats.restart(&folders[0], || copy(&folders[0], "nats", "copy"));
    let nodes = start();
    for id in 0..6 {
        nodes[0].ok("PUT", &format!("/v1/profiles/p{id}"), json!({"rule": "oil"}));
    }
    publish(&nats, "tidings.items.wire", [0]);
    until("the alerts", || nodes[0].alerts().len() == 6);
    for node in nodes {
        node.stop();
    }
    let nats = nats.restart(&folders[0], || copy(&folders[0], "copy", "nats"));
    let nodes = start();
    publish(&nats, "tidings.items.wire", [1]);
    until("the later alerts", || nodes[0].alerts().len() == 12);
}

#[test]
fn progress_in_an_earlier_stream_is_ignored_in_a_new_one() {
    let folder = oil();
    let nats = Nats::start(&folder);
    nats.add_stream(json!({"name": "NEWS", "subjects": ["news"]}));
    let settings = [("NATS", nats.url.as_str()), ("ITEMS_STREAM", "NEWS"), ("SHARD", "1/1")];
    let daemon = Daemon::start(&folder, &settings);
    publish(&nats, "news", 0..3);
    expect_alerts(&daemon, 0..3);
    daemon.stop();
    for key in ["1-of-2", "2-of-2"] {
        nats.publish(&format!("$KV.TIDINGS_SHARDS.progress.{key}"), json!({"epoch": "NEWS@1", "sequence": 8}));
    }
    publish(&nats, "news", 3..10);
    expect_alerts(&Daemon::start(&folder, &settings), 0..10);
}

#[test]
fn an_update_and_a_restart_of_the_server_cause_no_replay() {
    for more in [&[][..], &[("SHARD", "1/1")]] {
        let folder = oil();
        let mut nats = Nats::start(&folder);
        let url = nats.url.clone();
        let settings = [&[("NATS", url.as_str())], more].concat();
        let daemon = Daemon::start(&folder, &settings);
        publish(&nats, "tidings.items.wire", 0..5);
        expect_alerts(&daemon, 0..5);
        daemon.stop();
        for description in ["one", "two"] {
            nats = nats.restart(&folder, || ());
            for stream in nats.api("STREAM.LIST", json!({}))["streams"].as_array_mut().unwrap() {
                stream["config"]["description"] = description.into();
                nats.api(
                    &format!("STREAM.UPDATE.{}", stream["config"]["name"].as_str().unwrap()),
                    stream["config"].clone(),
                );
            }
        }
        let log = Daemon::start(&folder, &settings).log();
        assert!(
            log.contains("stream=\"TIDINGS_ITEMS\" from=6") && !log.contains("ERROR") && !log.contains("putting"),
            "{log}"
        );
    }
}

#[test]
fn an_external_stream_is_read_from_items_start_and_then_resumed() {
    let servers = oil();
    let nats = Nats::start(&servers);
    nats.add_stream(json!({"name": "NEWS", "subjects": ["news"]}));
    publish(&nats, "news", 0..3);
    let time = jiff::Timestamp::now().to_string();
    publish(&nats, "news", 3..6);
    let cases = [
        ("all", "all", "", 0, "all that it holds"),
        ("time", &time, "", 3, "items since"),
        ("new", "", "", 8, "new items only"),
        ("shard", "", "1/1", 9, "new items only"),
    ];
    for (next, (consumer, start, shard, first, said)) in (6..).zip(cases) {
        let folder = oil();
        let settings = [
            ("NATS", nats.url.as_str()),
            ("ITEMS_STREAM", "NEWS"),
            ("CONSUMER", consumer),
            ("ITEMS_START", start),
            ("SHARD", shard),
            ("STREAM_MEGABYTES", "64"),
        ];
        let daemon = Daemon::start(&folder, &settings);
        assert_has(daemon.log(), said);
        daemon.stop();
        publish(&nats, "news", [next]);
        expect_alerts(&Daemon::start(&folder, &settings), first..=next);
    }
    // A new data folder resumes from the existing consumer, whatever `items_start` says.
    let settings = [("NATS", nats.url.as_str()), ("ITEMS_STREAM", "NEWS"), ("CONSUMER", "new"), ("ITEMS_START", "all")];
    expect_alerts(&Daemon::start(&oil(), &settings), [9]);
}

#[test]
fn a_mirror_is_read_and_http_items_never_go_into_an_external_stream() {
    let servers = oil();
    let nats = Nats::start(&servers);
    nats.add_stream(json!({"name": "NEWS", "subjects": ["news.>"]}));
    nats.add_stream(json!({"name": "COPY", "mirror": {"name": "NEWS"}}));
    for (id, stream) in [(1, "COPY"), (2, "NEWS")] {
        let folder = oil();
        let daemon = Daemon::start(&folder, &[("NATS", &nats.url), ("ITEMS_STREAM", stream)]);
        assert_eq!(daemon.call("POST", "/v1/items", &json!({"id": 0, "body": "oil"})).0, 202);
        publish(&nats, "news.a", [id]);
        expect_alerts(&daemon, [0, id]);
        assert_eq!(nats.stream("NEWS").cached_info().state.messages, id as u64);
    }
    let daemon = Daemon::spawn(&servers, &[("NATS", &nats.url), ("ITEMS_STREAM", "NEWS"), ("ITEMS_SUBJECT", "new.>")]);
    until("the refusal", || daemon.text("/readyz").contains("has news.>, and nothing of new.>"));
}

#[test]
fn streams_with_interest_or_work_queue_retention_lose_nothing_through_kills() {
    for retention in ["interest", "workqueue"] {
        let folder = oil();
        let nats = Nats::start(&folder);
        nats.add_stream(json!({"name": "NEWS", "subjects": ["news"], "retention": retention}));
        let settings = [("NATS", nats.url.as_str()), ("ITEMS_STREAM", "NEWS")];
        let mut daemon = Daemon::start(&folder, &settings);
        for round in 0..6 {
            publish(&nats, "news", 20 * round..20 * round + 10);
            drop(daemon);
            publish(&nats, "news", 20 * round + 10..20 * round + 20);
            daemon = Daemon::spawn(&folder, &settings);
            std::thread::sleep(std::time::Duration::from_millis(15 * round as u64));
        }
        until("ready", || daemon.is_ready());
        expect_alerts(&daemon, 0..120);
        until("an empty stream", || nats.stream("NEWS").cached_info().state.messages == 0);
        assert!(!daemon.log().contains("ERROR"), "{}", daemon.log());
        folder.write("settings.toml", "items_stream = 'NEWS'");
        assert_eq!(folder.run(&["doctor", "--nats", &nats.url, "--config", "settings.toml"], "").0, 0);
    }
}

#[test]
fn every_stream_under_the_subject_is_read_even_one_that_is_made_later() {
    let folder = oil();
    let nats = Nats::start(&folder);
    nats.add_stream(json!({"name": "EN", "subjects": ["news.en.>"]}));
    nats.add_stream(json!({"name": "FR", "subjects": ["news.fr.>", "sport.fr"]}));
    let settings = [("NATS", nats.url.as_str()), ("ITEMS_SUBJECT", "news.>")];
    let daemon = Daemon::start(&folder, &settings);
    for (id, subject) in [(0, "news.en.a"), (99, "sport.fr"), (1, "news.fr.a")] {
        publish(&nats, subject, [id]);
    }
    expect_alerts(&daemon, 0..2);
    nats.add_stream(json!({"name": "DE", "subjects": ["news.de.>"]}));
    publish(&nats, "news.de.a", [2]);
    expect_alerts(&daemon, 0..3);
    daemon.stop();
    for (id, subject) in [(3, "news.en.a"), (4, "news.fr.a"), (5, "news.de.a")] {
        publish(&nats, subject, [id]);
    }
    let daemon = Daemon::start(&folder, &settings);
    daemon.ok("POST", "/v1/feedback", json!({"profile": "oil", "item": 5, "relevant": true}));
    assert_eq!(daemon.call("POST", "/v1/feedback", &json!({"profile": "oil", "item": 99, "relevant": true})).0, 404);
    expect_alerts(&daemon, 0..6);
}

#[test]
fn a_larger_size_is_applied_and_a_smaller_one_or_impossible_replicas_are_reported() {
    let folder = oil();
    let nats = Nats::start(&folder);
    let start = |megabytes, replicas| {
        let daemon =
            Daemon::start(&folder, &[("NATS", &nats.url), ("STREAM_MEGABYTES", megabytes), ("REPLICAS", replicas)]);
        (
            nats.stream("TIDINGS_ITEMS").cached_info().config.max_bytes >> 20,
            daemon.get("/v1/status")["warnings"].to_string(),
        )
    };
    assert_eq!([start("16", "1"), start("32", "1")], [(16, "[]".into()), (32, "[]".into())]);
    let (size, warnings) = start("16", "1");
    assert!(
        size == 32
            && warnings.contains("TIDINGS_ITEMS has max_bytes 33554432, where `stream_megabytes` makes it 16777216")
    );
    assert_has(start("32", "3").1, "`replicas` makes it 3");
}

#[test]
fn an_idle_foreign_consumer_is_reported_and_does_not_fill_the_stream() {
    let folder = oil();
    let nats = Nats::start(&folder);
    let daemon = Daemon::start(&folder, &[("NATS", &nats.url), ("STREAM_MEGABYTES", "1")]);
    let config = json!({"stream_name": "TIDINGS_ITEMS", "config": {"durable_name": "forgotten-items", "ack_policy": "explicit"}});
    nats.api("CONSUMER.CREATE.TIDINGS_ITEMS.forgotten-items", config);
    let send = |id: usize| {
        nats.insist("tidings.items.wire", &json!({"id": id, "body": "oil", "padding": "x".repeat(100_000)}))
    };
    for id in 0..6 {
        send(id);
    }
    until("the warning", || daemon.text("/status").contains("held up by the consumer forgotten-items"));
    assert_has(folder.run(&["doctor", "--nats", &nats.url], "").1, "held up by the consumer forgotten-items");
    assert_eq!(nats.stream("TIDINGS_ITEMS").cached_info().state.messages, 6);
    for id in 6..20 {
        send(id);
    }
    expect_alerts(&daemon, 0..20);
    assert_has(daemon.log(), "an idle consumer had not read");
}

#[test]
fn two_standalone_daemons_on_one_server_both_get_every_item() {
    let folders = [oil(), oil()];
    let nats = Nats::start(&folders[0]);
    let daemons = folders.each_ref().map(|folder| Daemon::start(folder, &[("NATS", &nats.url)]));
    publish(&nats, "tidings.items.wire", 0..50);
    for daemon in &daemons {
        expect_alerts(daemon, 0..50);
    }
    assert_has(daemons[1].log(), "give each its own `consumer`");
    assert!(daemons.iter().all(|daemon| daemon.log().matches("reading items").count() == 1));
}

#[test]
fn a_leader_that_cannot_write_gives_way_to_its_standby() {
    let first = oil();
    let second = Folder::with(&[]);
    let nats = Nats::start(&first);
    let settings = [("NATS", nats.url.as_str()), ("SHARD", "1/1"), ("LEASE", "2s")];
    let mut leader = Daemon::start(&first, &settings);
    leader.ok("PATCH", "/v1/me", json!({}));
    let standby = Daemon::spawn(&second, &settings);
    until("standing by", || standby.log().contains("standing by"));
    let database = rusqlite::Connection::open(first.path("data/tidings.db")).unwrap();
    database.execute_batch("BEGIN IMMEDIATE").unwrap();
    publish(&nats, "tidings.items.wire", 0..3);
    until("the takeover", || standby.is_ready());
    expect_alerts(&standby, 0..3);
    assert_eq!(eventually("its exit", || leader.ended()).code(), Some(3));
    assert_has(leader.log(), "gave up shard 1/1, so that a standby can take it");
}
