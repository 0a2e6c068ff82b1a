//! Alerts that are owed, though the profile or its items make them easy to miss.

use serde_json::json;

use crate::faults::{set_clock, with_clock};
use crate::harness::*;

#[test]
fn a_scheduled_profile_runs_though_newer_items_push_out_all_that_it_held() {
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
fn every_soft_model_takes_a_rule_that_only_excludes() {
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
