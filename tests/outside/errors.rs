//! How errors and untrusted text appear in the log, in HTTP responses and in exports.

use serde_json::json;

use crate::faults::{set_clock, with_clock};
use crate::harness::*;
use crate::nats::oil;

#[test]
fn untrusted_text_cannot_forge_a_log_line_or_put_control_characters_in_an_export() {
    let folder = oil();
    folder.write("profiles/a\nERROR forged\u{1b}[2J\r.toml", "rule = '('");
    let daemon = Daemon::start(&folder, &[]);
    let text = "\0=1+1\nERROR forged\u{1b}[2J\u{9b}";
    daemon.alerted(json!({"id": text, "source": text, "title": format!("{text} oil"), "published": "soon"}));
    let log = daemon.log();
    assert!(log.matches("ERROR forged").count() >= 2, "{log}");
    assert!(log.lines().all(|line| line.starts_with("20") || line.starts_with("  | ")), "{log}");
    assert!(!log.contains(|c: char| c.is_control() && c != '\n'), "{log:?}");
    let export = daemon.text("/v1/inbox.csv");
    assert!(!export.contains(['\0', '\u{1b}', '\u{9b}']), "{export:?}");
    assert_has(export, "\"' =1+1");
}

#[test]
fn an_internal_error_is_a_500_with_no_details_and_an_id_that_is_logged() {
    let folder = oil();
    let daemon = Daemon::start(&folder, &[]);
    folder.sql("DROP TABLE lists");
    let (status, problem) = daemon.call("GET", "/v1/lists", &json!(null));
    let id = problem["error_id"].as_str().unwrap();
    assert!(status == 500 && !problem.to_string().contains("table"), "{problem}");
    assert_has(&problem["detail"], id);
    assert!(daemon.log().lines().any(|line| line.contains(id) && line.contains("no such table: lists")));
}

#[test]
fn an_unwritable_database_is_a_503_and_fails_readiness_until_it_recovers() {
    let folder = oil();
    let daemon = Daemon::start(&folder, &[]);
    let database = rusqlite::Connection::open(folder.path("data/tidings.db")).unwrap();
    database.execute_batch("BEGIN IMMEDIATE").unwrap();
    let (status, problem) = daemon.call("POST", "/v1/items", &json!({"body": "oil"}));
    assert_eq!(status, 503);
    assert_has(&problem["detail"], "the database is locked by another process");
    until("unready", || daemon.text("/readyz").contains("cannot write to the database"));
    drop(database);
    until("ready", || daemon.is_ready());
}

#[test]
fn status_distinguishes_no_input_no_output_and_no_matches() {
    let folder = Folder::with(&[]);
    let site = crate::site::Site::start("127.0.0.1");
    folder.write("profiles/p.toml", format!("rule = 'oil'\nnotify = ['{}/hook']", site.url));
    site.reply("/hook", 503, &[], "");
    let daemon = with_clock(&folder, &[]);
    let says = |expected: &str, words: &str| {
        let status = daemon.get("/v1/status");
        for state in ["nothing_coming_in", "nothing_going_out", "no_news"] {
            assert_eq!(
                (status[state] == true, daemon.metric(state) == 1.0),
                (state == expected, state == expected),
                "{status}"
            );
        }
        assert_has(daemon.text("/status"), words);
    };
    says("", "No item has come yet");
    daemon.alerted(json!({"id": 1, "body": "gas"}));
    says("no_news", "There is no news");
    set_clock(&folder, "+7h");
    says("nothing_coming_in", "Nothing is coming in");
    daemon.alerted(json!({"id": 2, "body": "oil"}));
    says("", "Items are coming in and raising alerts");
    set_clock(&folder, "+8h");
    says("nothing_going_out", "Nothing is going out");
    site.reply("/hook", 200, &[], "");
    until("the delivery", || daemon.metric("outbox_deliveries") == 0.0);
    says("", "Items are coming in and raising alerts");
}
