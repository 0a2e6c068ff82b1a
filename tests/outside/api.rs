//! The HTTP API for items, feedback, profiles, lists and alerts.

use serde_json::{Value, json};

use crate::harness::*;

#[test]
fn an_item_alerts_once_and_an_edit_alerts_only_newly_matching_profiles() {
    let folder = Folder::with(&[("profiles/oil.toml", "rule = 'oil'"), ("profiles/gas.toml", "rule = 'gas'")]);
    let daemon = Daemon::start(&folder, &[]);
    let item = json!({"id": 7, "source": "wire", "title": "Crude <b>oil</b> fell", "body": "Oils, mostly.", "link": "https://example.org/7"});
    let mut alert = daemon.ok("POST", "/v1/items", json!([item, item]))["alerts"].take();
    let id = alert[0].as_object_mut().unwrap().remove("id").unwrap();
    let why = json!([{"text": "oil", "field": "title", "start": 9, "end": 12}, {"text": "Oils", "field": "body", "start": 0, "end": 4}]);
    let expected = json!({"item": "7", "source": "wire", "profile": "oil", "score": 1.0, "title": "Crude oil fell",
        "url": "https://example.org/7", "snippet": "Oils, mostly.", "why": why});
    assert_eq!(alert, json!([expected]));
    assert_eq!(daemon.alerted(json!({"id": "7", "source": "wire", "body": "Oil and gas"})), ["gas"]);
    assert_eq!(daemon.alerted(json!({"id": "7", "source": "blog", "body": "Oil"})), ["oil"]);
    assert_eq!(daemon.get("/v1/profiles/gas/explain?item=7&source=wire")["matched"], true);

    let elsewhere = Folder::with(&[("profiles/oil.toml", "rule = 'crude'")]);
    assert_eq!(Daemon::start(&elsewhere, &[]).ok("POST", "/v1/items", item)["alerts"][0]["id"], id);
}

#[test]
fn bad_input_is_rejected_with_its_cause_and_the_rest_is_accepted() {
    let folder = Folder::with(&[("profiles/oil.toml", "rule = 'oil'")]);
    let daemon = Daemon::start(&folder, &[]);
    let post = |path: &str, body: String| {
        answer(daemon.request("POST", path).header("content-type", "application/json").body(body))
    };
    let (status, receipt) =
        post("/v1/items", "{\"id\":1,\"body\":\"oil\"}\n{oops\n{\"title\":[1]}\n{\"id\":2,\"body\":\"oil\"}".into());
    assert_eq!(
        (status, &receipt["accepted"], column(&receipt["alerts"], "item")),
        (200, &json!(2), vec!["1".into(), "2".into()])
    );
    assert_eq!((&receipt["refused"][0]["index"], &receipt["refused"][1]["index"]), (&json!(1), &json!(2)));
    daemon.alerted(json!({"id": 2, "source": "blog", "body": "x"}));
    let feedback = |profile: &str, item: &str, relevant: Value| {
        json!({"profile": profile, "item": item, "relevant": relevant}).to_string()
    };
    for (path, body, status, cause) in [
        ("/v1/items", "words".into(), 400, "not JSON"),
        ("/v1/items", String::new(), 400, "no body"),
        ("/v1/items", json!({"body": "word ".repeat(4 << 20)}).to_string(), 413, "limit of 16 MiB"),
        ("/v1/feedback", feedback("nobody", "1", json!(true)), 404, "no profile `nobody`"),
        ("/v1/feedback", feedback("oil", "9", json!(true)), 404, "no item `9`"),
        ("/v1/feedback", feedback("oil", "2", json!(true)), 400, "give the `source` too"),
        ("/v1/feedback", feedback("oil", "1", json!("yes")), 400, "`relevant`"),
        ("/v1/feedback", json!({"profile": "oil", "item": 1}).to_string(), 400, "give `relevant`"),
        ("/v1/feedback?wait=soon", "{}".into(), 400, "wait"),
        ("/v1/nothing", "{}".into(), 404, "nothing at"),
        ("/v1/alerts", "{}".into(), 405, "does not take POST"),
    ] {
        let (got, problem) = post(path, body);
        assert_eq!(got, status, "{problem}");
        assert_has(&problem["detail"], cause);
    }
}

#[test]
fn large_items_and_several_input_formats_are_accepted() {
    let folder = Folder::with(&[("profiles/oil.toml", "rule = 'zürich'")]);
    let daemon = Daemon::start(&folder, &[("FIELDS__TITLE", "story.head")]);
    let long = json!({"body": "a long report ".repeat(375_000) + "Zurich"}).to_string().into_bytes();
    for (media_type, body) in [
        ("text/csv; charset=windows-1252", b"ID;Headline\r\n1;Z\xfcrich\r\n".to_vec()),
        ("text/plain", "Talks in Zürich".into()),
        ("text/html", "<title>Z&uuml;rich</title>".into()),
        ("application/json", json!({"story": {"head": "Zürich"}}).to_string().into()),
        ("application/x-ndjson", long),
    ] {
        let (_, receipt) = answer(daemon.request("POST", "/v1/items").header("content-type", media_type).body(body));
        assert_eq!(column(&receipt["alerts"], "profile"), ["oil"], "{media_type}");
    }
}

#[test]
fn a_profile_can_be_made_changed_paused_and_deleted_and_survives_a_kill() {
    let folder = Folder::with(&[]);
    let daemon = Daemon::start(&folder, &[]);
    let put = |body: Value| daemon.call("PUT", "/v1/profiles/p", &body);
    assert_eq!((put(json!({"rule": "oil"})).0, put(json!({"rule": "gas", "name": "Gas"})).0), (201, 200));
    for (body, cause) in [
        (json!({"rule": "(oil"}), "profile p: rule, column 1"),
        (json!({"rul": "oil"}), "did you mean `rule`"),
        (json!({"name": "x"}), "needs a `rule`"),
        (json!({"about": "x", "examples": ["missing"]}), "no item `missing`"),
        (json!({"about": "x", "classifier": "svm"}), "lda"),
        (json!({"about": "x", "meaning": true}), "`embeddings`"),
        (json!({"rule": "x", "notify": ["ftp://example.org"]}), "http://"),
    ] {
        let (status, problem) = put(body);
        assert_eq!(status, 400);
        assert_has(&problem["detail"], cause);
    }
    assert_eq!(daemon.alerted(json!([{"id": 1, "body": "oil"}, {"id": 2, "body": "gas"}])), ["p"]);
    daemon.ok("POST", "/v1/feedback", json!({"profile": "p", "item": 2, "relevant": false}));
    daemon.ok("PATCH", "/v1/profiles/p", json!({"paused": true}));
    drop(daemon);

    let daemon = Daemon::start(&folder, &[]);
    assert!(daemon.alerted(json!({"id": 3, "body": "gas"})).is_empty());
    let view = daemon.ok("PATCH", "/v1/profiles/p", json!({"paused": null}));
    assert_eq!(
        view,
        json!({"id": "p", "name": "Gas", "rule": "gas", 
            "status": {"file": null, "owner": null, "alerts": 1, "relevant": 0, "not_relevant": 1, "atom": false}})
    );
    assert_eq!(daemon.ok("PUT", "/v1/profiles/p", view.clone()), view);
    assert_eq!(daemon.alerted(json!({"id": 4, "body": "gas"})), ["p"]);
    daemon.ok("DELETE", "/v1/profiles/p", Value::Null);
    assert_eq!((daemon.alerted(json!({"id": 5, "body": "gas"})).len(), daemon.status("/v1/profiles/p")), (0, 404));
}

#[test]
fn alerts_are_paged_oldest_first_with_a_cursor_to_poll() {
    let folder = Folder::with(&[("profiles/all.toml", "rule = '*'"), ("profiles/odd.toml", "rule = 'odd'")]);
    let daemon = Daemon::start(&folder, &[]);
    daemon.alerted((0..6).map(|n| json!({"id": n, "body": (["even", "odd"][n % 2])})).collect());
    let page = |after: &Value| {
        daemon.get(&format!("/v1/alerts?profile=odd&limit=2&after={}", after.as_str().unwrap_or_default()))
    };
    let first = page(&Value::Null);
    let second = page(&first["next"]);
    let last = daemon.get("/v1/alerts?profile=all&last=1");
    assert_eq!([&first, &second, &last].map(|page| column(&page["alerts"], "item").join(" ")), ["1 3", "5", "5"]);
    assert_eq!((&first["more"], &second["more"]), (&json!(true), &json!(false)));
    assert_eq!(page(&second["next"]), json!({"alerts": [], "next": second["next"], "more": false}));
    assert_eq!(daemon.status("/v1/alerts?after=x"), 400);
}

#[test]
fn a_list_in_use_can_be_changed_but_not_deleted() {
    let folder = Folder::with(&[]);
    let daemon = Daemon::start(&folder, &[]);
    daemon.ok("PUT", "/v1/lists/rivals", (0..5000).map(|n| format!("Firm{n} Ltd")).collect());
    daemon.ok("PUT", "/v1/profiles/p", json!({"rule": "title:@rivals"}));
    assert_eq!(daemon.alerted(json!([{"title": "Firm4999 Ltd grows"}, {"title": "Acme grows"}])), ["p"]);
    assert_eq!(answer(daemon.request("PUT", "/v1/lists/rivals").body("Acme\n")).0, 200);
    assert_eq!(daemon.call("DELETE", "/v1/lists/rivals", &Value::Null).0, 409);
    drop(daemon);
    let receipt = Daemon::start(&folder, &[]).ok(
        "POST",
        "/v1/items",
        json!([{"title": "Firm4999 Ltd shrinks"}, {"title": "Acme shrinks"}]),
    );
    assert_eq!(column(&receipt["alerts"], "title"), ["Acme shrinks"]);
}

#[test]
fn requests_with_a_foreign_host_or_origin_are_forbidden() {
    let folder = Folder::with(&[]);
    let daemon = Daemon::start(&folder, &[]);
    let status = |name: &str, value: &str| answer(daemon.request("GET", "/v1/alerts").header(name, value)).0;
    assert_eq!(
        [status("host", "example.org"), status("origin", "https://example.org"), status("origin", "null")],
        [403; 3]
    );
    assert_eq!([status("host", "localhost:1"), status("origin", &daemon.url)], [200; 2]);
}

#[test]
fn serve_refuses_a_locked_newer_or_damaged_data_folder() {
    let folder = Folder::with(&[]);
    let daemon = Daemon::start(&folder, &[]);
    let serve = || folder.run(&["serve", "--listen", "127.0.0.1:0"], "");
    assert_has(serve().2, "another daemon is using");
    daemon.stop();
    rusqlite::Connection::open(folder.path("data/tidings.db"))
        .unwrap()
        .pragma_update(None, "user_version", 99)
        .unwrap();
    assert_has(serve().2, "newer version");
    folder.write("data/tidings.db", "not a database ".repeat(100));
    assert_eq!((serve().0, folder.read("data/tidings.db").len()), (3, 1500));
}
