//! The inbox, its CSV export, the stream of server-sent events, and previews.

use std::io::{BufRead, BufReader};

use serde_json::{Value, json};

use crate::harness::*;

/// Returns sixty words that are unique to `name`.
pub fn story(name: &str) -> String {
    (0..60).map(|word| format!("{name}{word} ")).collect()
}

fn items(page: &Value) -> Vec<&str> {
    page["entries"].as_array().unwrap().iter().map(|entry| entry["alert"]["item"].as_str().unwrap()).collect()
}

#[test]
fn a_near_duplicate_alerts_but_is_collapsed_in_the_inbox() {
    let folder = Folder::with(&[("profiles/oil.toml", "rule = 'oil'"), ("profiles/late.toml", "rule = 'harbour'")]);
    let copy = |id: &str, title: &str| json!({"id": id, "title": title, "body": format!("{} from {id}", story("a"))});
    let daemon = Daemon::start(&folder, &[]);
    let first = daemon.ok(
        "POST",
        "/v1/items",
        json!([copy("a", "Oil spill"), {"id": "b", "title": "Oil", "body": story("b")}]),
    );
    drop(daemon);
    let daemon = Daemon::start(&folder, &[]);
    let later = daemon.ok("POST", "/v1/items", json!([copy("c", "Oil in harbour"), copy("d", "Harbour shut by oil")]));
    let of = |answer: &Value, profile: &str, key: &str| {
        let alerts = answer["alerts"].as_array().unwrap().iter().filter(|alert| alert["profile"] == profile);
        alerts.map(|alert| alert[key].clone()).collect::<Vec<_>>()
    };
    assert_eq!(of(&first, "oil", "duplicate_of"), [Value::Null, Value::Null]);
    assert_eq!(of(&later, "oil", "duplicate_of"), vec![first["alerts"][0]["id"].clone(); 2]);
    assert_eq!(of(&later, "late", "duplicate_of"), [Value::Null, of(&later, "late", "id")[0].clone()]);
    let page = daemon.get("/v1/inbox?profile=oil");
    assert_eq!((items(&page), &page["entries"][1]["copy_count"]), (vec!["b", "a"], &json!(2)));
    assert_has(daemon.text("/?profile=oil"), "and 2 more");
}

#[test]
fn the_inbox_is_paged_and_filtered_by_read_state_and_judgement() {
    let folder = Folder::with(&[("profiles/oil.toml", "rule = 'oil'")]);
    let daemon = Daemon::start(&folder, &[]);
    daemon.alerted((1..=5).map(|id| json!({"id": id, "title": format!("Oil {id}")})).collect());
    daemon.ok("PATCH", "/v1/inbox/4", json!({"read": true}));
    daemon.ok("POST", "/v1/inbox/read", json!({"through": 2}));
    daemon.ok("PATCH", "/v1/inbox/1", json!({"read": false}));
    daemon.ok(
        "POST",
        "/v1/feedback",
        json!([{"profile": "oil", "item": 2, "relevant": true}, {"profile": "oil", "item": 3, "relevant": false}]),
    );
    for order in ["newest", "best"] {
        let first = daemon.get(&format!("/v1/inbox?limit=2&order={order}"));
        let second = daemon.get(&format!("/v1/inbox?limit=2&order={order}&after={}", first["next"].as_str().unwrap()));
        assert_eq!(
            (items(&first), items(&second), &first["more"], &second["more"]),
            (vec!["5", "3"], vec!["1"], &json!(true), &json!(false))
        );
    }
    assert_eq!(items(&daemon.get("/v1/inbox?show=liked")), ["2"]);
    daemon.ok("POST", "/v1/inbox/read", json!({"profile": "oil"}));
    assert_eq!((items(&daemon.get("/v1/inbox")).len(), items(&daemon.get("/v1/inbox?show=all")).len()), (0, 5));
    let history = daemon.get("/v1/profiles/oil/history");
    let sum = |key: &str| history["days"].as_array().unwrap().iter().map(|day| day[key].as_u64().unwrap()).sum::<u64>();
    assert_eq!(["alerts", "relevant", "not_relevant"].map(sum), [5, 1, 1]);
}

#[test]
fn the_csv_export_has_every_alert_and_escapes_formulas() {
    let folder = Folder::with(&[("profiles/oil.toml", "rule = 'oil'")]);
    let daemon = Daemon::start(&folder, &[]);
    daemon.alerted((0..600).map(|id| json!({"id": id, "title": format!("Oil {id}")})).collect());
    daemon.alerted(json!({"id": "-1+2", "title": "=SUM(A1) oil, \"Zürich\"", "source": "@wire"}));
    let bytes = daemon.request("GET", "/v1/inbox.csv").send().unwrap().bytes().unwrap();
    let rows: Vec<_> = csv::Reader::from_reader(&bytes[..]).into_records().map(Result::unwrap).collect();
    assert_eq!((rows.len(), &bytes[..3]), (601, &b"\xef\xbb\xbf"[..]));
    assert_eq!([&rows[0][3], &rows[0][5], &rows[0][6]], ["'=SUM(A1) oil, \"Zürich\"", "'@wire", "'-1+2"]);
}

#[test]
fn the_event_stream_resumes_from_the_last_event_id() {
    let folder = Folder::with(&[("profiles/oil.toml", "rule = 'oil'"), ("profiles/gas.toml", "rule = 'gas'")]);
    let daemon = Daemon::start(&folder, &[]);
    let open = |daemon: &Daemon, last: &str| {
        let request = daemon.request("GET", "/v1/alerts/stream?profile=oil").header("last-event-id", last);
        BufReader::new(request.send().unwrap()).lines().map_while(Result::ok)
    };
    // Returns the next alert's item, and the id of its event.
    let next = |mut lines: &mut dyn Iterator<Item = String>| {
        let mut id = String::new();
        let alert = (&mut lines).find_map(|line| {
            if let Some(given) = line.strip_prefix("id: ") {
                id = given.to_string();
            }
            line.strip_prefix("data: ")?.parse::<Value>().ok()
        });
        (alert.unwrap()["item"].as_str().unwrap().to_owned(), id)
    };
    daemon.alerted(json!({"id": "before", "title": "Oil before"}));
    let mut stream = open(&daemon, "");
    daemon.alerted(json!([{"id": "other", "title": "Gas"}, {"id": "live", "title": "Oil\nlive"}]));
    let (item, id) = next(&mut stream);
    assert_eq!(item, "live");
    daemon.stop();
    let daemon = Daemon::start(&folder, &[]);
    daemon.alerted(json!({"id": "missed", "title": "Oil missed"}));
    assert_eq!(next(&mut open(&daemon, &id)).0, "missed");
}

#[test]
fn a_preview_reports_past_matches_and_changes_nothing() {
    let folder = Folder::with(&[]);
    let daemon = Daemon::start(&folder, &[]);
    let item = |hour: i64| {
        let title = if hour % 4 == 0 { "Wheat harvest lifts grain stocks" } else { "Council meets" };
        json!({"id": hour, "title": title, "body": story(&format!("h{hour}x")), "published": 1_700_000_000 + 3600 * hour})
    };
    daemon.alerted((0..48).map(item).collect());
    let preview = daemon.ok("POST", "/v1/preview", json!({"rule": "wheat"}));
    assert_eq!([&preview["items"], &preview["matches"], &preview["per_day"]], [&json!(48), &json!(12), &json!(6.0)]);
    daemon.alerted(json!({"id": "port", "title": "Dockers strike at the port", "body": "The strike shut the port."}));
    assert_eq!(column(&daemon.ok("POST", "/v1/preview", json!({"about": "port strikes"}))["alerts"], "item"), ["port"]);
    assert_has(daemon.call("POST", "/v1/preview", &json!({"rule": "(wheat"})).1, "column 1");
    assert_eq!(
        (&daemon.get("/v1/alerts")["alerts"], &daemon.get("/v1/profiles")["profiles"]),
        (&json!([]), &json!([]))
    );
}
