//! Panic isolation: a panic is injected for one item or profile, at each step that supports it.
#![cfg(feature = "internals")]

use serde_json::{Value, json};

use crate::harness::*;
use crate::learning::{WITHOUT_THE_WORD, taught};
use crate::nats::oil;
use crate::server::Nats;
use crate::webhooks::Receiver;

fn start<'a>(folder: &'a Folder, settings: &[(&str, &str)], step: &str) -> Daemon<'a> {
    let daemon = Daemon::spawn_with(folder, settings, &[("PANIC_AT", &format!("{step}:poison"))]);
    until("ready", || daemon.is_ready());
    daemon
}

fn items() -> Value {
    json!([{"id": 1, "title": "oil"}, {"id": 2, "title": "oil poison"}, {"id": 3, "title": "oil"}])
}

#[test]
fn an_item_that_panics_is_set_aside_once_and_the_others_alert() {
    let folder = oil();
    let nats = Nats::start(&folder);
    let settings = [("NATS", nats.url.as_str())];
    let daemon = start(&folder, &settings, "analysing");
    nats.publish("tidings.items.wire", items());
    nats.publish("tidings.items.wire", items());
    nats.item(4);
    assert_eq!(nats.alerted_items(3), ["1", "3", "4"]);
    assert_eq!(daemon.log().matches("is set aside").count(), 1);
    drop(daemon);

    let daemon = start(&folder, &settings, "analysing");
    nats.item(5);
    nats.alerted_items(4);
    assert!(!daemon.log().contains("a bug"));
    assert_has(daemon.text("/status"), "is set aside");
    assert_eq!(daemon.get("/v1/rejects/1"), items()[1]);
    daemon.ok("DELETE", "/v1/rejects/1", Value::Null);
    assert_eq!(daemon.metric("rejects"), 0.0);
}

#[test]
fn a_caller_is_told_which_item_was_refused_or_set_aside() {
    for step in ["reading", "analysing"] {
        let folder = oil();
        let receipt = start(&folder, &[], step).ok("POST", "/v1/items", items());
        assert_eq!(
            (column(&receipt["alerts"], "item"), &receipt["accepted"]),
            (vec!["1".into(), "3".into()], &json!(2))
        );
        assert_eq!(receipt["refused"][0]["index"], 1);
        assert_has(&receipt["refused"][0]["reason"], "a bug in Tidings");
    }
}

#[test]
fn a_stored_item_that_panics_stops_neither_startup_nor_indexing() {
    let folder = oil();
    Daemon::start(&folder, &[]).alerted(items());
    for file in ["search.db", "search.db-wal", "search.db-shm"] {
        _ = std::fs::remove_file(folder.path("data").join(file));
    }
    let daemon = start(&folder, &[], "analysing");
    assert_eq!(daemon.get("/v1/search?rule=oil")["ranked"], 2);
    assert_eq!([daemon.status("/item?item=2"), daemon.status("/v1/profiles/oil/explain?item=2")], [500, 500]);
    assert_eq!(daemon.alerted(json!({"title": "more oil"})), ["oil"]);
}

#[test]
fn a_profile_that_panics_is_set_aside_once_and_stays_so_after_a_restart() {
    for (step, profile) in
        [("evaluating", "rule = '/oil/'"), ("installing", "rule = 'oil'"), ("training", "about = 'oil'")]
    {
        let folder = oil();
        folder.write("profiles/poison.toml", profile);
        for round in 0..2 {
            let daemon = start(&folder, &[], step);
            let items = (0..12).map(|id| json!({"id": 12 * round + id, "title": "oil poison"})).collect();
            assert_eq!(daemon.alerted(items), ["oil"; 12], "{step}");
            assert_eq!(daemon.get("/v1/status")["faults"][0]["set_aside"], true, "{step}");
            assert_eq!(
                ["is set aside", "worth reporting"].map(|line| daemon.log().matches(line).count()),
                [1 - round; 2]
            );
        }
    }
}

#[test]
fn a_learned_profile_with_an_unsaved_model_still_matches_after_a_panic() {
    let folder = Folder::with(&[]);
    taught(&folder, &[]).stop();
    let daemon = start(&folder, &[], "installing");
    daemon.ok("POST", "/v1/feedback?wait=true", json!({"profile": "p", "item": "1", "relevant": false}));
    daemon.call("PUT", "/v1/profiles/poison", &json!({"rule": "oil"}));
    assert_eq!(daemon.alerted(json!({ "body": WITHOUT_THE_WORD })), ["p"]);
}

#[test]
fn items_that_panic_in_many_profiles_set_none_of_them_aside() {
    let folder = Folder::with(&[]);
    for id in 0..5 {
        folder.write(&format!("profiles/p{id}.toml"), "rule = '/oil/'");
    }
    let daemon = start(&folder, &[], "evaluating");
    daemon.alerted((0..20).map(|id| json!({"id": id, "title": "oil poison"})).collect());
    assert_eq!((daemon.alerted(json!({"title": "oil"})).len(), daemon.metric("faulty_profiles")), (5, 5.0));
}

#[test]
fn a_delivery_that_panics_becomes_a_dead_letter_and_the_rest_arrive() {
    let folder = Folder::with(&[]);
    let receiver = Receiver::start(|_, _| 200);
    folder.write("profiles/p.toml", format!("rule = 'oil'\nnotify = ['{}']", receiver.url));
    let daemon = start(&folder, &[], "sending");
    daemon.alerted(items());
    until("the outbox", || daemon.metric("outbox_deliveries") == 0.0);
    assert_eq!((receiver.count(), daemon.metric("dead_letters")), (2, 1.0));
}
