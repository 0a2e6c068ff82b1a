//! Edge cases in which an alert that is due could easily be lost.

use serde_json::json;

use crate::faults::{set_clock, with_clock};
use crate::harness::*;

#[test]
fn a_scheduled_profile_runs_even_if_newer_items_displace_all_its_held_matches() {
    let folder = Folder::with(&[("profiles/oil.toml", "rule = 'oil'\nbest = 1\nschedule = 'weekly'")]);
    let daemon = with_clock(&folder, &[]);
    daemon.alerted(json!({"id": "early", "body": "oil"}));
    set_clock(&folder, "+8d");
    daemon.alerted(json!({"id": "late", "body": "oil"}));
    until("the run", || !daemon.alerts().is_empty());
}

#[test]
fn edits_of_one_item_count_once_towards_the_daily_cap() {
    let folder = Folder::with(&[("profiles/oil.toml", "about = 'crude oil production'\ndaily_cap = 3\ndial = 1.0")]);
    let daemon = Daemon::start(&folder, &[]);
    let version = |id: &str, revision: u32| json!({"id": id, "title": "Crude oil production", "revision": revision});
    daemon.alerted(json!([version("a", 0), version("a", 1), version("a", 2)]));
    for item in [version("a", 3), version("a", 4), version("b", 0), version("c", 0), version("d", 0)] {
        daemon.alerted(item);
    }
    assert_eq!(column(&daemon.alerts().into(), "item"), ["a", "b", "c"]);
}

#[test]
fn every_soft_model_supports_a_rule_that_only_excludes() {
    let folder = Folder::with(&[]);
    let daemon = Daemon::start(&folder, &[]);
    daemon.alerted(json!([{"id": "oil", "body": "oil"}, {"id": "gas", "body": "gas"}]));
    for (soft, rule) in
        ["fuzzy", "mmm", "paice", "pnorm"].into_iter().zip(["NOT oil", "-oil -coal", "NOT (oil OR tin)", "NOT oil"])
    {
        assert_eq!(column(&daemon.get(&format!("/v1/search?rule={rule}&soft={soft}"))["hits"], "item"), ["gas"]);
        daemon.ok("PUT", "/v1/profiles/p", json!({"rule": rule, "soft": soft, "threshold": 0.5}));
        assert_eq!(daemon.get("/v1/profiles/p/explain?item=gas")["matched"], true);
        assert_eq!(daemon.get("/v1/profiles/p/backtest")["matches"], 1);
    }
}

#[test]
fn a_profile_that_reuses_a_deleted_id_inherits_nothing() {
    let folder = Folder::with(&[]);
    let site = crate::site::Site::start("127.0.0.1");
    let daemon = Daemon::start(&folder, &[("PRIVATE_NETWORKS", "127.0.0.1")]);
    let profile = json!({"about": "crude oil production", "daily_cap": 3, "dial": 1});
    let story = |id: &str| json!({"id": id, "source": id, "title": "Crude oil production rises"});
    daemon.ok("PUT", "/v1/profiles/p", profile.clone());
    daemon.ok("POST", "/v1/destinations", json!({"address": format!("slack+{}/hook", site.url), "profiles": ["p"]}));
    assert_eq!(daemon.alerted(json!([story("a"), story("b"), story("c")])).len(), 3);
    daemon.ok("POST", "/v1/feedback", json!({"profile": "p", "item": "a", "relevant": true}));
    let message = eventually("the message", || site.visits("/hook").pop()).body;
    let vote = format!("/vote/{}", message.split_once("/vote/").unwrap().1.split_once('|').unwrap().0);
    assert_eq!(daemon.status(&vote), 200);
    daemon.ok("DELETE", "/v1/profiles/p", json!(null));
    let listed = |query: &str| column(&daemon.get(&format!("/v1/alerts?profile=p{query}"))["alerts"], "item");
    assert_eq!(listed(""), ["a", "b", "c"]);

    let status = daemon.ok("PUT", "/v1/profiles/p", profile)["status"].take();
    assert_eq!((&status["alerts"], &status["relevant"]), (&json!(0), &json!(0)));
    assert_eq!(daemon.get("/v1/inbox?profile=p&show=all")["entries"], json!([]));
    assert_eq!(daemon.get("/v1/profiles/p/history")["days"][29]["alerts"], 0);
    assert_eq!(daemon.get("/v1/profiles/p/explain?item=a")["delivered"], false);
    assert_eq!(daemon.get("/v1/destinations")["destinations"][0]["profiles"], json!([]));
    assert_eq!(daemon.status(&vote), 410);
    let alerts = daemon.ok("POST", "/v1/items", story("d"))["alerts"].take();
    assert!(alerts[0].is_object() && alerts[0]["duplicate_of"].is_null(), "{alerts}");
    assert_eq!(daemon.alerted(json!({"id": "b", "source": "b", "title": "Crude oil production falls"})), ["p"]);
    assert_eq!(
        (listed(""), listed("&after=2")),
        (vec!["d".into(), "b".into()], vec!["c".into(), "d".into(), "b".into()])
    );
    assert_eq!((daemon.alerts().len(), &daemon.get("/v1/profiles/p")["status"]["alerts"]), (5, &json!(2)));
}
