//! Reading items and feedback from NATS, and publishing alerts to it.

use async_nats::jetstream::stream;
use serde_json::{Value, json};

use crate::harness::*;
use crate::server::Nats;

pub fn oil() -> Folder {
    Folder::with(&[("profiles/oil.toml", "rule = 'oil'")])
}

#[test]
fn each_alert_is_stored_and_published_once_in_order_through_kills() {
    let folder = oil();
    let nats = Nats::start(&folder);
    let mut daemon = Daemon::start(&folder, &[("NATS", &nats.url)]);
    for id in 0..600 {
        nats.item(id);
        if id % 97 == 96 {
            drop(daemon);
            nats.item(id);
            daemon = Daemon::spawn(&folder, &[("NATS", &nats.url)]);
            until("ready", || id % 2 == 0 || daemon.status("/readyz") == 200);
        }
    }
    let expected: Vec<_> = (0..600).filter(|id| id % 3 > 0).map(|id| id.to_string()).collect();
    assert_eq!(nats.alerted_items(400), expected);
    assert_eq!(column(&daemon.get("/v1/alerts?limit=1000")["alerts"], "item"), expected);
    daemon.stop();
    let consumer = nats.runtime.block_on(nats.stream("TIDINGS_ITEMS").consumer_info("tidings-items")).unwrap();
    assert_eq!((consumer.num_pending, consumer.num_ack_pending), (0, 0));
}

#[test]
fn bad_messages_become_dead_letters_and_the_rest_are_processed() {
    let folder = oil();
    let nats = Nats::start(&folder);
    let daemon = Daemon::start(&folder, &[("NATS", &nats.url)]);
    let bad = [
        ("{\"id\": 1, ", "not JSON"),
        ("", "empty"),
        ("[{\"id\": 2, \"body\": \"oil\"}, {\"body\": 5}]", "index 1: `body` must be a string"),
    ];
    for (payload, _) in &bad {
        nats.publish("tidings.items.wire", payload);
    }
    nats.publish("tidings.items.log", "[WARN] oil pressure is low");
    assert_eq!((nats.alerted_items(2).len(), nats.alerted_items(2)[0].as_str()), (2, "2"));
    nats.publish(
        "tidings.feedback",
        json!([{"profile": "oil", "item": 2, "relevant": true}, {"profile": "nobody", "item": 2, "relevant": true}]),
    );
    let dead = nats.messages("TIDINGS_DEAD", 4);
    for (message, (payload, reason)) in dead.iter().zip(bad) {
        assert_eq!((message.subject.as_str(), &message.payload[..]), ("tidings.dead.items", payload.as_bytes()));
        assert_has(message.headers.get("Tidings-Reason").unwrap(), reason);
    }
    assert_has(dead[3].headers.get("Tidings-Reason").unwrap(), "no profile `nobody`");
    assert_eq!(daemon.get("/v1/profiles/oil")["status"]["relevant"], 1);
}

#[test]
fn an_alert_stays_small_when_its_item_has_huge_fields() {
    let folder = oil();
    let nats = Nats::start(&folder);
    let _daemon = Daemon::start(&folder, &[("NATS", &nats.url)]);
    let long = "_".repeat(2 << 20);
    nats.publish(
        "tidings.items.wire",
        json!({"id": 1, format!("title{long}"): "oil oil oil", "url": format!("http://x/{long}")}),
    );
    assert!(nats.messages("TIDINGS_ALERTS", 1)[0].payload.len() < 2000);
}

#[test]
fn items_over_http_go_through_the_stream_and_can_be_judged_at_once() {
    let folder = oil();
    let nats = Nats::start(&folder);
    let daemon = Daemon::start(&folder, &[("NATS", &nats.url)]);
    let items = json!([{"id": 1, "body": "oil"}, {"id": 2, "body": "word ".repeat(2 << 20)}]);
    let (status, receipt) = daemon.call("POST", "/v1/items", &items);
    assert_eq!((status, &receipt["accepted"]), (202, &json!(1)));
    assert_has(&receipt["refused"][0]["reason"], "max_payload");
    daemon.ok("POST", "/v1/feedback", json!({"profile": "oil", "item": 1, "relevant": true}));
    assert_eq!(nats.alerted_items(1), ["1"]);
}

#[test]
fn the_daemon_waits_for_nats_and_survives_its_restart() {
    let folder = oil();
    let url = Nats::start(&folder).url.clone();
    let daemon = Daemon::spawn(&folder, &[("NATS", &url)]);
    for id in [1, 2] {
        until("unready", || daemon.status("/readyz") == 503);
        assert_eq!((daemon.status("/healthz"), daemon.call("POST", "/v1/items", &json!({"body": "x"})).0), (200, 503));
        let nats = Nats::on_port(&folder, url.rsplit(':').next().unwrap());
        until("ready", || daemon.status("/readyz") == 200);
        nats.item(id);
        assert_eq!(nats.alerted_items(id).last(), Some(&id.to_string()));
    }
}

#[test]
fn a_deleted_consumer_or_stream_is_recreated() {
    let folder = oil();
    let nats = Nats::start(&folder);
    let daemon = Daemon::start(&folder, &[("NATS", &nats.url)]);
    nats.item(1);
    nats.alerted_items(1);
    nats.runtime.block_on(nats.stream("TIDINGS_ITEMS").delete_consumer("tidings-items")).unwrap();
    nats.item(2);
    nats.alerted_items(2);
    nats.runtime.block_on(nats.jetstream.delete_stream("TIDINGS_ITEMS")).unwrap();
    until("a new stream", || nats.try_publish("tidings.items.wire", json!({"id": 4, "body": "oil"})));
    assert_eq!(nats.alerted_items(3), ["1", "2", "4"]);
    assert_has(daemon.log(), "not the stream last read");
}

#[test]
fn an_existing_stream_is_read_with_a_subject_filter_and_a_gap_is_reported() {
    let folder = Folder::with(&[("profiles/oil.toml", "rule = 'oil AND published:>now-1h'")]);
    let nats = Nats::start(&folder);
    let config =
        stream::Config { name: "NEWS".into(), subjects: vec!["news.>".into()], max_messages: 3, ..Default::default() };
    nats.runtime.block_on(nats.jetstream.create_stream(config)).unwrap();
    let publish = |subject: &str, id: usize| {
        nats.publish(subject, json!({"id": id, "body": "oil", "published": jiff::Timestamp::now().to_string()}))
    };
    let settings =
        [("NATS", nats.url.as_str()), ("ITEMS_STREAM", "NEWS"), ("ITEMS_SUBJECT", "news.en.*"), ("ITEMS_START", "all")];
    publish("news.fr.a", 0);
    publish("news.en.a", 1);
    let daemon = Daemon::start(&folder, &settings);
    assert_eq!(nats.alerted_items(1), ["1"]);
    daemon.stop();
    for id in 2..7 {
        publish("news.en.a", id);
    }
    let daemon = Daemon::start(&folder, &settings);
    assert_eq!(nats.alerted_items(4), ["1", "4", "5", "6"]);
    assert_has(daemon.log(), "dropped 2 messages before they were read");
}

#[test]
fn a_full_item_stream_refuses_more_until_the_daemon_has_read_it() {
    let folder = oil();
    let nats = Nats::start(&folder);
    let settings = [("NATS", nats.url.as_str()), ("STREAM_MEGABYTES", "1")];
    Daemon::start(&folder, &settings).stop();
    let publish = |id: usize| {
        nats.try_publish("tidings.items.wire", json!({"id": id, "body": "oil", "padding": "x".repeat(100_000)}))
    };
    assert_eq!((0..20).take_while(|id| publish(*id)).count(), 10);
    let daemon = Daemon::start(&folder, &settings);
    until("room", || publish(10));
    assert_eq!(nats.alerted_items(11).len(), 11);
    assert!(!daemon.log().contains("GAP"));
}

#[test]
fn feed_items_go_through_the_stream_and_the_first_fetch_raises_no_alerts() {
    let folder = oil();
    let site = crate::site::Site::start("127.0.0.1");
    let nats = Nats::start(&folder);
    let daemon = Daemon::start(&folder, &[("NATS", &nats.url), ("PRIVATE_NETWORKS", "127.0.0.1")]);
    site.feed("/feed", &["<title>Oil, old</title>"]);
    daemon.ok("POST", "/v1/feeds", json!({"url": format!("{}/feed", site.url)}));
    site.feed("/feed", &["<title>Oil, new</title>", "<title>Oil, old</title>"]);
    daemon.ok("POST", "/v1/feeds/1/check", Value::Null);
    assert_eq!((nats.messages("TIDINGS_ITEMS", 2).len(), nats.alerted_items(1).len()), (2, 1));
    assert_eq!(column(&daemon.get("/v1/alerts")["alerts"], "title"), ["Oil, new"]);
}
