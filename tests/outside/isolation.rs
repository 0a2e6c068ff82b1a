//! Limits that keep one costly item, rule or client from affecting the others.

use std::io::Write;

use serde_json::{Value, json};

use crate::harness::*;
use crate::nats::oil;

/// A rule that exceeds its work budget on [`story`]. Its first eight terms match almost every word, and its last term
/// is never near enough to them.
const COSTLY: &str =
    "*e* NEAR/1000 *e* NEAR/1000 *e* NEAR/1000 *e* NEAR/1000 *e* NEAR/1000 *e* NEAR/1000 *e* NEAR/1000 *e* NEAR/1 oil";

fn story(id: usize) -> Value {
    json!({"id": id, "body": "these seven ferries were delayed ".repeat(100) + "a b c oil"})
}

#[test]
fn a_rule_over_its_budget_is_reported_and_then_set_aside_until_it_is_retried() {
    let folder = oil();
    let daemon = Daemon::start(&folder, &[]);
    daemon.ok("PUT", "/v1/profiles/costly", json!({ "rule": COSTLY }));
    daemon.ok("PUT", "/v1/profiles/dense", json!({"rule": (["*e*"; 9].join(" NEAR/1000 "))}));
    assert_eq!(daemon.alerted(story(0)), ["oil", "dense"]);
    let fault = |daemon: &Daemon| daemon.get("/v1/profiles/costly")["status"]["fault"].take();
    assert_eq!((&fault(&daemon)["item"], &fault(&daemon)["set_aside"]), (&json!("0"), &json!(false)));
    assert_has(&daemon.get("/v1/profiles/costly/explain?item=0")["reason"], "more work than is allowed");
    assert_has(&daemon.ok("POST", "/v1/preview", json!({ "rule": COSTLY }))["warnings"], "could not be decided");
    assert_eq!(daemon.get(&format!("/v1/search?rule=NOT ({COSTLY})"))["complete"], false);

    assert_eq!(daemon.alerted((1..12).map(story).collect()).len(), 22);
    assert_eq!(["could not decide an item", "is set aside"].map(|line| daemon.log().matches(line).count()), [1, 1]);
    daemon.stop();
    let daemon = Daemon::start(&folder, &[]);
    assert_eq!((daemon.metric("profiles"), daemon.metric("faulty_profiles")), (2.0, 1.0));
    assert_has(daemon.text("/profiles/costly"), "This profile is set aside");
    assert_has(daemon.client(&["profiles"]).2, "profile costly is set aside");
    daemon.ok("POST", "/v1/profiles/costly/retry", json!({}));
    assert!(
        fault(&daemon).is_null() && daemon.alerted(json!({"body": "e e e e e e e e oil"})).contains(&"costly".into())
    );
}

#[test]
fn match_and_the_library_report_a_rule_over_its_budget() {
    let folder = oil();
    folder.write("profiles/costly.toml", format!("rule = '{COSTLY}'"));
    let (status, alerts, complaint) = folder.run(&["match", "--profiles", "profiles"], &story(7).to_string());
    assert_eq!((status, alerts.lines().count()), (1, 1));
    assert_has(complaint, "profile costly could not decide the item \"7\"");
    let mut rules = tidings::RuleSet::new("en").unwrap();
    rules.insert("costly", COSTLY).unwrap();
    assert_has(rules.matches(&story(7)).unwrap_err(), "`costly` could not decide");
}

#[test]
fn an_ordinary_rule_stays_within_its_budget_on_a_very_long_item() {
    let mut rules = tidings::RuleSet::new("en").unwrap();
    let long = json!({"body": "the price of the crude oil and the cost of the gas ".repeat(40_000) + "rose 12%"});
    for rule in ["\"the crude\" NEAR/1000 (gas OR coal) NEAR/3 ros*", "/pri.{0,500}12%/", "\"the gas rose\"~5 AND =the"]
    {
        rules.insert("rule", rule).unwrap();
        assert_eq!(rules.matches(&long).unwrap(), ["rule"], "{rule}");
    }
}

#[test]
fn size_limits_reject_new_profiles_but_a_stored_one_stays_active_and_editable() {
    let folder = Folder::with(&[]);
    let daemon = Daemon::start(&folder, &[]);
    let large = json!({"rule": r"oil OR /\w{30}x/"});
    daemon.ok("PUT", "/v1/profiles/a", large.clone());
    daemon.ok("PUT", "/v1/profiles/b", large.clone());
    let wildcards = Vec::from_iter((0..5001).map(|n| format!("w{n}*"))).join(" OR ");
    for (profile, cause) in [
        (json!({"rule": "oil", "name": "n".repeat(201)}), "`name` has 201 characters"),
        (json!({"about": "oil ".repeat(30_000)}), "`about` has"),
        (json!({"about": "oil", "ban": vec!["gas"; 9000]}), "`ban` has"),
        (json!({ "rule": wildcards }), "5000 words with a wildcard"),
    ] {
        assert_has(&daemon.call("PUT", "/v1/profiles/c", &profile).1["detail"], cause);
    }
    daemon.stop();
    folder.sql("UPDATE profiles SET json = json_set(json, '$.name', hex(zeroblob(500)))");

    let daemon = Daemon::start(&folder, &[("REGEX_MEGABYTES", "2")]);
    assert_eq!(daemon.alerted(json!({"body": "oil"})), ["a", "b"]);
    daemon.ok("PATCH", "/v1/profiles/a", json!({"paused": true}));
    assert_has(&daemon.call("PUT", "/v1/profiles/c", &large).1["detail"], "`regex_megabytes`");
    daemon.ok("DELETE", "/v1/profiles/a", Value::Null);
    daemon.ok("DELETE", "/v1/profiles/b", Value::Null);
    daemon.ok("PUT", "/v1/profiles/c", large);
}

#[test]
fn stalled_uploads_do_not_block_other_requests() {
    let folder = oil();
    let daemon = Daemon::start(&folder, &[]);
    let stall = |sent: usize| {
        let mut socket = std::net::TcpStream::connect(daemon.url.trim_start_matches("http://")).unwrap();
        write!(socket, "POST /v1/items HTTP/1.1\r\nHost: localhost\r\nContent-Length: {}\r\n\r\n", 64 << 20).unwrap();
        socket.write_all(&vec![b' '; sent]).unwrap();
        socket
    };
    let _stalled = [1, 63 << 20, 63 << 20].map(stall);
    assert_eq!(daemon.alerted(json!({"body": "oil"})), ["oil"]);
    assert_eq!(daemon.alerted(json!({"body": "oil", "padding": " ".repeat(5 << 20)})), ["oil"]);
}

#[test]
fn input_that_expands_is_accepted_up_to_a_limit_that_the_response_names() {
    let folder = oil();
    let daemon = Daemon::start(&folder, &[]);
    let send = |path: &str, kind: &str, text: String| {
        let mut packed = flate2::write::GzEncoder::new(Vec::new(), flate2::Compression::fast());
        packed.write_all(text.as_bytes()).unwrap();
        answer(daemon.request("POST", path).header("content-type", kind).body(packed.finish().unwrap())).1
    };
    let receipt =
        send("/v1/items", "text/csv", format!("id,title,{}\n{}", "x".repeat(60_000), "1,a,b\n".repeat(100_000)));
    assert_eq!(receipt["accepted"], (256 << 20) / 60_010);
    assert_has(&receipt["refused"][0]["reason"], "over the limit of 256 MiB");
    let objects = "{\"a\":0},".repeat(200_000);
    let items = format!("{{\"list\": [{objects}0]}}\n{}", json!({ "title": "oil", "text": objects }));
    let receipt = send("/v1/items", "application/json", items);
    assert_eq!(receipt["accepted"], 1);
    assert_has(&receipt["refused"][0]["reason"], "100,000 objects");
    assert_eq!(send("/v1/feedback", "application/json", "1\n".repeat(20_000_000))["accepted"], 0);
}
