//! Opening data folders and NATS stores that earlier versions wrote.

use serde_json::json;

use crate::harness::*;
use crate::server::Nats;

#[test]
fn a_database_from_before_accounts_is_migrated_and_owned_by_the_operator() {
    let folder = Folder::with(&[("data/lock", "")]);
    let database = rusqlite::Connection::open(folder.path("data/tidings.db")).unwrap();
    let alert = json!({"id": "0".repeat(32), "item": "a", "profile": "oil", "score": 1.0, "title": "Oil", "snippet": "", "why": []});
    database.execute_batch(include_str!("../../migrations/001-initial.sql")).unwrap();
    let rows = format!(
        r#"PRAGMA user_version = 1;
        INSERT INTO items VALUES (1, 'a', '', 0, '{{"id":"a","title":"Oil"}}');
        INSERT INTO profiles VALUES ('oil', NULL, '{{"id":"oil","rule":"oil"}}', '[]', 0);
        INSERT INTO alerts VALUES (1, 1, 'oil', 0, NULL, '{alert}');
        INSERT INTO deliveries VALUES (1, 1, 'https://example.org/hook', 0, 9, 0, NULL, 'answered 500');
        INSERT INTO judgements VALUES (1, 'oil', 'a', '', 1, 'relevant', NULL, '{{"id":"a","title":"Oil"}}');"#
    );
    database.execute_batch(&rows).unwrap();
    let daemon = Daemon::start(&folder, &[]);
    let entry = &daemon.get("/v1/inbox")["entries"][0];
    assert_eq!((&entry["alert"], &entry["relevant"]), (&alert, &json!(true)));
    assert_eq!(daemon.get("/v1/deliveries")["deliveries"][0]["alert"], alert);
    assert_eq!(daemon.alerted(json!([{"id": "a", "title": "Oil"}, {"id": "b", "title": "More oil"}])), ["oil"]);
}

/// The fixture was written from the demo's items by the version that used format 4. Never regenerate it.
#[test]
fn a_format_4_database_is_migrated_without_loss() {
    let folder = Folder::with(&[]);
    let mut bytes = Vec::new();
    let mut fixture = flate2::read::GzDecoder::new(&include_bytes!("../fixtures/format-4.db.gz")[..]);
    std::io::Read::read_to_end(&mut fixture, &mut bytes).unwrap();
    folder.write("data/tidings.db", bytes);
    let mut daemon = Daemon::start(&folder, &[]);
    assert_eq!(folder.run(&["users"], "").1, "ann  admin\nbob  analyst\n");
    let sign_in = daemon.request("POST", "/login").header("content-type", "application/x-www-form-urlencoded");
    assert!(sign_in.body("name=bob&password=another+password").send().unwrap().headers().contains_key("set-cookie"));
    daemon.token = Some(folder.run(&["users", "token", "ann"], "").1.trim().into());
    for (path, pointer, expected) in [
        ("tokens", "/tokens/0/id", json!(1)),
        ("lists/fuels", "/entries", json!(["oil", "coal"])),
        ("profiles/oil", "/status/atom", json!(true)),
        ("profiles/best", "/best", json!(1)),
        ("profiles/mercury", "/status/relevant", json!(3)),
        ("profiles/mercury", "/status/not_relevant", json!(1)),
        ("inbox?show=all&profile=oil", "/entries/0/read", json!(true)),
        ("deliveries", "/deliveries/0/alert/title", json!("OPEC ministers agree to trim output")),
        ("destinations", "/destinations/0/name", json!("Desk")),
        ("feeds", "/feeds/0/title", json!("The Averlin Courier")),
        ("search?rule=*", "/ranked", json!(41)),
        ("suggestions?text=tram&sources=history", "/add/0/word", json!("ferry")),
    ] {
        assert_eq!(daemon.get(&format!("/v1/{path}")).pointer(pointer), Some(&expected), "{path}");
    }
    daemon.ok("POST", "/v1/profiles/best/run", json!({}));
    assert_eq!(daemon.get("/v1/profiles/best")["status"]["alerts"], 1);
    assert_eq!(
        daemon.alerted(json!({"body": "Toxic sediment and contaminated fish close a polluted river"})),
        ["mercury"]
    );
}

/// Unpacks a data folder and a NATS store in format 4, written by a standalone daemon or by shard 1/1. The profile
/// `oil` has alerted on the items 0 to 4 and has one judgement, and the items 5 to 9 are unread. Never regenerate the
/// fixture.
fn format_4_with_nats(which: &str) -> Folder {
    let folder = Folder::with(&[]);
    let archive = concat!(env!("CARGO_MANIFEST_DIR"), "/tests/fixtures/format-4-nats.tar.gz");
    let mut tar = std::process::Command::new("tar");
    tar.args(["-xzf", archive, "--strip-components=1", which]).current_dir(folder.path(""));
    assert!(tar.status().unwrap().success());
    folder
}

#[test]
fn format_4_nats_streams_and_buckets_are_resumed_from_their_checkpoints() {
    for (which, shard, has_disk) in [("lone", "", true), ("cluster", "1/1", true), ("cluster", "1/1", false)] {
        let folder = format_4_with_nats(which);
        if !has_disk {
            std::fs::remove_dir_all(folder.path("data")).unwrap();
        }
        let nats = Nats::start(&folder);
        let daemon = Daemon::start(&folder, &[("NATS", &nats.url), ("SHARD", shard)]);
        assert_eq!(nats.alerted_items(10), Vec::from_iter((0..10).map(|id| id.to_string())), "{which}");
        let status = daemon.get("/v1/profiles/oil")["status"].take();
        let log = daemon.log();
        assert_eq!([&status["alerts"], &status["relevant"]], [10, 1], "{which}");
        assert!(log.contains("stream=\"TIDINGS_ITEMS\" from=6") && !log.contains("ERROR"), "{log}");
    }
}

#[test]
fn a_backup_of_a_format_4_cluster_keeps_its_format_and_restores_standalone() {
    let folder = format_4_with_nats("cluster");
    let restored = Folder::with(&[]);
    assert_eq!(folder.run(&["backup", restored.path("backup").to_str().unwrap()], "").0, 0);
    let backup = rusqlite::Connection::open(restored.path("backup")).unwrap();
    assert_eq!(backup.query_row("PRAGMA user_version", [], |row| row.get(0)), Ok(4));
    assert_eq!(restored.run(&["restore", "backup"], "").0, 0);
    assert_eq!(Daemon::start(&restored, &[]).alerts().len(), 5);
}
