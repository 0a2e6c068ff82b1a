//! NATS servers with limits, domains and permissions, and bursts of input.

use serde_json::{Value, json};

use crate::harness::*;
use crate::nats::oil;
use crate::server::{Nats, serve_with};

const ALONE: [(&str, &str); 0] = [];
const SHARD: [(&str, &str); 1] = [("SHARD", "1/1")];

/// Runs `tidings doctor`, and returns whether it passed and what it printed.
fn doctor(folder: &Folder, settings: &[(&str, &str)]) -> (bool, String) {
    let mut command = tidings(&folder.path(""));
    let output = command
        .arg("doctor")
        .envs(settings.iter().map(|(name, value)| (format!("TIDINGS_{name}"), value)))
        .output()
        .unwrap();
    (output.status.success(), String::from_utf8(output.stdout).unwrap())
}

/// Asserts that items raise alerts, feedback is accepted and `tidings doctor` passes. Returns the daemon's status.
fn assert_works(settings: &[(&str, &str)]) -> Value {
    let folder = oil();
    let daemon = Daemon::start(&folder, settings);
    daemon.ok("POST", "/v1/items", (0..300).map(|id| json!({"id": id, "body": "oil"})).collect());
    daemon.ok("POST", "/v1/feedback", json!({"profile": "oil", "item": 299, "relevant": true}));
    until("the alerts", || daemon.alerts().len() == 300 && daemon.metric("unpublished_alerts") == 0.0);
    until("the acknowledgements", || daemon.metric("stream_lag_items") == 0.0);
    let (passed, report) = doctor(&folder, settings);
    assert!(passed && daemon.is_ready() && daemon.alerts().len() == 300, "{report}");
    daemon.get("/v1/status")
}

/// Asserts that the log, `/readyz` and `tidings doctor` all name the cause.
fn assert_refused(settings: &[(&str, &str)], cause: &str) {
    let folder = oil();
    let daemon = Daemon::spawn(&folder, settings);
    until(cause, || daemon.text("/readyz").contains(cause) && daemon.log().contains(cause));
    let (passed, report) = doctor(&folder, settings);
    assert!(!passed && report.contains(cause), "{report}");
}

fn account(limits: &str) -> String {
    format!("accounts {{ A {{ jetstream {{ {limits} }}, users: [{{user: a, password: a}}] }} }}\nno_auth_user: a")
}

#[test]
fn the_daemon_works_within_server_and_account_limits() {
    let strict = account("max_file: 200MB, max_bytes_required: true, disk_max_stream_bytes: 40MB, max_ack_pending: 50");
    for (limits, more) in [
        ("limits { max_ack_pending: 100, max_request_batch: 7, duplicate_window: 60s }", ""),
        ("domain: hub", ""),
        ("", &strict),
    ] {
        for role in [&ALONE[..], &SHARD] {
            let servers = oil();
            let nats = Nats::with(&servers, limits, more);
            let warnings = assert_works(&[&[("NATS", nats.url.as_str())], role].concat())["warnings"].to_string();
            assert_eq!(warnings.contains("leave 40 MB of `stream_megabytes`"), more == strict, "{warnings}");
            assert_eq!(nats.stream("TIDINGS_ALERTS").cached_info().state.messages, 300);
            assert_eq!(nats.stream("TIDINGS_DEAD").cached_info().state.messages, 0);
        }
    }
}

#[test]
fn a_limit_that_is_too_low_is_reported() {
    for (more, megabytes, cause) in
        [(account("max_streams: 1"), "64", "maximum number of streams"), (String::new(), "9999", "max_file_store")]
    {
        for role in [&ALONE[..], &SHARD] {
            let servers = oil();
            let nats = Nats::with(&servers, "", &more);
            assert_refused(&[&[("NATS", nats.url.as_str()), ("STREAM_MEGABYTES", megabytes)], role].concat(), cause);
        }
    }
}

#[test]
fn a_jetstream_domain_is_reached_through_a_leaf_node() {
    for role in [&ALONE[..], &SHARD] {
        let servers = oil();
        let port = std::net::TcpListener::bind("127.0.0.1:0").unwrap().local_addr().unwrap();
        let hub = Nats::with(&servers, "domain: hub", &format!("leafnodes {{ listen: \"{port}\" }}"));
        let remote = format!("leafnodes {{ remotes: [{{url: \"nats://{port}\"}}] }}");
        let (_leaf, url) = serve_with(&servers, "leaf", "-1", "enabled: false", &remote);
        assert_refused(&[&[("NATS", url.as_str())], role].concat(), "`nats_domain`");
        assert_works(&[&[("NATS", url.as_str()), ("NATS_DOMAIN", "hub")], role].concat());
        hub.alerted_items(300);
    }
}

/// Starts a server whose user `tidings` has the shipped permissions, except for the subject `without`. Returns the
/// server and that user's URL.
fn with_permissions(folder: &Folder, role: &str, without: &str) -> (Nats, String) {
    let shipped = include_str!("../../deploy/nats-permissions.conf");
    assert!(shipped.contains(without));
    folder.write("permissions.conf", shipped.replace(&format!("\"{without}\""), "\"nothing\""));
    let users = format!("{{user: test, password: t}}, {{user: tidings, password: t, permissions: ${role}}}");
    let unused = "$TIDINGS_ALONE}, {user: other, password: o, permissions: $TIDINGS_CLUSTER";
    let more = format!(
        "include permissions.conf\nauthorization {{ users = [{users}, {{user: one, password: o, permissions: {unused}}}] }}\nno_auth_user: test"
    );
    let nats = Nats::with(folder, "", &more);
    let url = nats.url.replace("//", "//tidings:t@");
    (nats, url)
}

#[test]
fn the_shipped_permissions_are_enough() {
    for (role, shards) in [("TIDINGS_ALONE", &[""][..]), ("TIDINGS_CLUSTER", &["1/2", "2/2"])] {
        let servers = oil();
        let folders = [oil(), Folder::with(&[])];
        let (nats, url) = with_permissions(&servers, role, "");
        let settings = |shard| [("NATS", url.as_str()), ("SHARD", shard), ("STREAM_MEGABYTES", "1")];
        for round in 0..2 {
            let nodes: Vec<_> =
                folders.iter().zip(shards).map(|(folder, shard)| Daemon::spawn(folder, &settings(*shard))).collect();
            until("ready", || nodes.iter().all(Daemon::is_ready));
            for topic in ["a", "b", "c", "d"] {
                nodes[0].ok("PUT", &format!("/v1/profiles/{topic}"), json!({"about": "zinc"}));
            }
            // These items exceed the stream's size, so the daemon has to purge it.
            for id in 0..12 {
                nats.insist(
                    "tidings.items.wire",
                    &json!({"id": 12 * round + id, "body": "oil", "padding": "x".repeat(100_000)}),
                );
            }
            nats.publish("tidings.items.wire", "{");
            nats.publish("tidings.feedback", json!({"profile": "oil", "item": 12 * round, "relevant": true}));
            nats.alerted_items(12 * round + 12);
            nats.messages("TIDINGS_DEAD", round + 1);
            assert!(doctor(&folders[0], &settings(shards[0])).0);
            assert!(nodes.iter().all(|node| !node.log().contains("Permissions")));
            for node in nodes {
                node.stop();
            }
        }
        // The server logs the doctor's probes as violations on the reply subject `_R_.doctor`. Any other violation is
        // real.
        let log = servers.read("nats.log");
        assert!(log.lines().all(|line| !line.contains("Violation") || line.contains("_R_.doctor")), "{log}");
    }
}

#[test]
fn a_missing_permission_is_reported() {
    for without in [
        "$JS.API.STREAM.CREATE.TIDINGS_ALERTS",
        "$JS.API.CONSUMER.MSG.NEXT.TIDINGS_ITEMS.*",
        "$JS.API.CONSUMER.CREATE.TIDINGS_FEEDBACK.>",
    ] {
        let servers = oil();
        let (_nats, url) = with_permissions(&servers, "TIDINGS_ALONE", without);
        assert_refused(&[("NATS", &url)], without.trim_end_matches(['*', '>']));
    }
    for without in ["tidings.alerts.*", "$JS.ACK.TIDINGS_ITEMS.>"] {
        let folder = oil();
        let subject = without.trim_end_matches(['*', '>']);
        let (nats, url) = with_permissions(&folder, "TIDINGS_ALONE", without);
        let daemon = Daemon::start(&folder, &[("NATS", &url)]);
        assert_has(doctor(&folder, &[("NATS", &url)]).1, subject);
        nats.item(1);
        until(without, || daemon.log().contains(subject));
    }
}

#[test]
fn without_permission_for_dead_letters_a_bad_message_is_stored_and_blocks_nothing() {
    let folder = oil();
    let (nats, url) = with_permissions(&folder, "TIDINGS_ALONE", "tidings.dead.*");
    let daemon = Daemon::start(&folder, &[("NATS", &url)]);
    nats.publish("tidings.items.wire", "{\"id\": ");
    nats.item(1);
    assert_eq!(nats.alerted_items(1), ["1"]);
    assert_eq!((daemon.text("/v1/rejects/1").as_str(), daemon.is_ready()), ("{\"id\": ", true));
    assert_has(doctor(&folder, &[("NATS", &url)]).1, "no permission to publish on tidings.dead.items");
}

#[test]
fn an_alert_over_the_payload_limit_is_published_without_its_text() {
    let folder = oil();
    let nats = Nats::with(&folder, "", "max_payload: 2200");
    let _daemon = Daemon::start(&folder, &[("NATS", &nats.url)]);
    let words = "oil 石油石油石油石油 ".repeat(18);
    nats.publish(
        "tidings.items.wire",
        json!({"id": 1, "title": words, "body": words, "url": format!("http://x/{}", "y".repeat(1000))}),
    );
    nats.item(2);
    assert_eq!(nats.alerted_items(2), ["1", "2"]);
}

#[test]
fn many_large_concurrent_posts_are_all_accepted_and_the_lease_is_kept() {
    let folder = oil();
    let nats = Nats::start(&folder);
    let daemon = Daemon::start(&folder, &[("NATS", &nats.url), ("SHARD", "1/1")]);
    std::thread::scope(|scope| {
        for sender in 0..12 {
            let items = (0..1000)
                .map(|id| json!({"id": 1000 * sender + id, "body": if id == 999 { "oil" } else { "gas" }}))
                .collect();
            scope.spawn(|| daemon.ok("POST", "/v1/items", items));
        }
    });
    assert_eq!((nats.alerted_items(12).len(), daemon.metric("items_total")), (12, 12_000.0));
    assert!(!daemon.log().contains("WARN"), "{}", daemon.log());
}
