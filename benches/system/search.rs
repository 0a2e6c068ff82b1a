//! Searches of a million stored items, over HTTP.

use std::path::Path;
use std::process::Command;
use std::time::{Duration, Instant};

use serde_json::{Map, Value, json};

use crate::daemon::Process;
use crate::lines;

const ITEMS: usize = 1_000_000;
const QUERIES: usize = 100;

/// Fills the database by repeating the workload's items, so that each word keeps its relative frequency.
fn fill(folder: &Path, items: &[Value]) {
    let made = Command::new(env!("CARGO_BIN_EXE_tidings")).args(["users", "--data"]).arg(folder).output().unwrap();
    assert!(made.status.success());
    let mut database = rusqlite::Connection::open(folder.join("tidings.db")).unwrap();
    database.execute_batch("PRAGMA journal_mode = off").unwrap();
    let transaction = database.transaction().unwrap();
    for (number, item) in items.iter().cycle().take(ITEMS).enumerate() {
        let id = format!("{number:07}");
        let sql = "INSERT INTO items (id, source, arrived, json) VALUES (?, '', ?, ?)";
        let json = json!({"id": id, "title": item["title"], "body": item["body"]}).to_string();
        transaction.prepare_cached(sql).unwrap().execute((id, 1000 * number, json)).unwrap();
    }
    transaction.commit().unwrap();
}

pub fn latencies(workload: &Path) -> Value {
    let folder = tempfile::tempdir_in(workload).unwrap();
    let items = lines::<Value>(&workload.join("items.jsonl"));
    fill(folder.path(), &items);
    let address = std::net::TcpListener::bind("127.0.0.1:0").unwrap().local_addr().unwrap().to_string();
    let mut command = Command::new(env!("CARGO_BIN_EXE_tidings"));
    command.current_dir(folder.path()).args(["serve", "--data", ".", "--listen", &address]).env("TIDINGS_LOG", "warn");
    let _daemon = Process(command.spawn().unwrap());
    let started = Instant::now();
    tidings::internals::install_tls();
    let http = reqwest::blocking::Client::builder().no_proxy().build().unwrap();
    let search = |key: &str, value: &str| -> Option<Value> {
        http.get(format!("http://{address}/v1/search")).query(&[(key, value)]).send().ok()?.json().ok()
    };
    while search("rule", "source:none").is_none_or(|answer| answer["complete"] != true) {
        std::thread::sleep(Duration::from_secs(2));
    }
    let mut figures = Map::from_iter([("seconds_to_index".into(), started.elapsed().as_secs().into())]);
    figures.insert("index_megabytes".into(), (folder.path().join("search.db").metadata().unwrap().len() >> 20).into());

    let texts = |rows: &[Value], key: &str| -> Vec<String> {
        let texts: Vec<_> = rows.iter().filter_map(|row| row[key].as_str()).filter(|text| !text.is_empty()).collect();
        texts.iter().step_by(texts.len() / QUERIES).map(|text| text.to_string()).collect()
    };
    let rules = texts(&lines(&workload.join("profiles.jsonl")), "rule");
    let headlines = texts(&items, "title");
    let words = headlines.iter().map(|title| title.split(' ').take(3).collect::<Vec<_>>().join(" ")).collect();
    for (name, key, queries) in
        [("rules", "rule", rules), ("three_words", "text", words), ("headlines", "text", headlines)]
    {
        let timed = |query: &String| {
            let started = Instant::now();
            let answer = search(key, query).unwrap();
            (started.elapsed().as_millis() as u64, answer["ranked"].as_u64().unwrap())
        };
        let mut runs: Vec<_> = queries.iter().map(timed).collect();
        runs.sort();
        // A selective query matches at least one item, and at most one item in a thousand.
        let selective: Vec<_> = runs.iter().copied().filter(|(_, ranked)| (1..=1000).contains(ranked)).collect();
        let spread = |runs: &[(u64, u64)]| {
            json!({
                "queries": runs.len(),
                "p50_ms": runs[runs.len() / 2].0,
                "p95_ms": runs[runs.len() * 95 / 100].0,
                "most_ms": runs[runs.len() - 1].0,
            })
        };
        figures.insert(name.into(), spread(&runs));
        if key == "rule" {
            figures.insert("selective_rules".into(), spread(&selective));
        }
    }
    figures.into()
}
