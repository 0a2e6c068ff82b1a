//! Reloading profile files and list files while the daemon runs.

use serde_json::json;

use crate::harness::*;

#[test]
fn an_edit_takes_effect_and_a_broken_one_leaves_the_last_good_version() {
    let folder = Folder::with(&[("profiles/p.toml", "rule = 'oil'")]);
    let daemon = Daemon::start(&folder, &[]);
    daemon.alerted(json!({"id": 1, "body": "oil"}));
    daemon.ok("POST", "/v1/feedback", json!({"profile": "p", "item": 1, "relevant": true}));
    assert_eq!(daemon.call("PUT", "/v1/profiles/p", &json!({"rule": "x"})).0, 409);
    folder.write("profiles/p.toml", "rule = 'gas'");
    until("the edit", || daemon.get("/v1/profiles/p")["rule"] == "gas");
    folder.write("profiles/p.toml", "rule = 'coal AND'");
    until("the complaint", || daemon.get("/v1/profiles")["problems"][0]["file"] == "p.toml");
    assert_has(daemon.log(), "p.toml: rule, column 6");
    drop(daemon);

    let daemon = Daemon::start(&folder, &[]);
    assert_eq!(daemon.alerted(json!([{"id": 2, "body": "gas"}, {"id": 3, "body": "oil and coal"}])), ["p"]);
    std::fs::remove_file(folder.path("profiles/p.toml")).unwrap();
    until("the removal", || daemon.status("/v1/profiles/p") == 404);
    folder.write("profiles/p.toml", "rule = 'coal'");
    until("the return", || daemon.status("/v1/profiles/p") == 200);
    assert_eq!(daemon.get("/v1/profiles/p")["status"]["relevant"], 1);
}

#[test]
fn profiles_can_move_between_files_and_survive_a_broken_line() {
    let [a, b, c] = ["a", "b", "c"].map(|id| format!("{}\n", json!({"id": id, "rule": id})));
    let folder = Folder::with(&[("profiles/2.jsonl", &format!("{a}{b}"))]);
    let daemon = Daemon::start(&folder, &[]);
    let owners = || {
        daemon.get("/v1/profiles")["profiles"]
            .as_array()
            .unwrap()
            .iter()
            .map(|view| format!("{} {}", view["id"], view["status"]["file"]).replace('"', ""))
            .collect::<Vec<_>>()
    };
    folder.write("profiles/2.jsonl", format!("{a}{{\"id\": \"b\", \n{c}"));
    until("the good line", || owners() == ["a 2.jsonl", "b 2.jsonl", "c 2.jsonl"]);
    folder.write("profiles/1.jsonl", &a);
    until("the clash", || daemon.get("/v1/profiles")["problems"].to_string().contains("already used in 2.jsonl"));
    folder.write("profiles/2.jsonl", &c);
    until("the move", || owners() == ["a 1.jsonl", "c 2.jsonl"] && daemon.get("/v1/profiles")["problems"] == json!([]));
}

#[test]
fn a_rule_is_updated_when_its_list_file_changes() {
    let folder = Folder::with(&[("profiles/p.toml", "rule = '@rivals'")]);
    let daemon = Daemon::start(&folder, &[]);
    let matches =
        |text: &str| daemon.call("POST", "/v1/profiles/p/explain", &json!({ "body": text })).1["matched"] == true;
    folder.write("profiles/lists/rivals.txt", "Acme\n");
    until("the missing list", || matches("Acme"));
    folder.write("profiles/lists/rivals.txt", b"\xff\xfeZ\0\xfc\0r\0i\0c\0h\0\r\0\n\0");
    until("the changed list", || matches("Zurich") && !matches("Acme"));
    assert_eq!(daemon.alerted(json!({"body": "Zürich"})), ["p"]);
}
