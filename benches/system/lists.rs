//! The latency of the listings and counts in the pages and the API, with a million alerts and as many deliveries.

use std::path::Path;
use std::process::Command;
use std::time::{Duration, Instant};

use serde_json::{Map, Value, json};

use crate::daemon::Process;

/// Each item alerts every profile, and all items are in one thread, which is the worst case for the counts.
const PROFILES: usize = 200;
const ITEMS: usize = 5000;
const PATHS: &str = "/ /?profile=p7 /?show=all&story=1 /?order=best /?show=liked /profiles/p7 /deliveries /sources \
    /status /v1/inbox /v1/inbox?profile=p7&show=all /v1/alerts?profile=p7&last=100 /v1/profiles \
    /v1/profiles/p7/history /v1/deliveries /v1/deliveries?state=waiting /v1/destinations /v1/status \
    /metrics /healthz";

/// Gives half of the alerts a dead letter and half a delivery that is due in an hour, and queues all for a digest.
const OUTBOX: &str = "
    INSERT INTO deliveries (alert, destination, trusted, attempts, queued, due, error)
        SELECT seq, 'http://127.0.0.1:9/', 1, 1, raised, iif(seq % 2, NULL, (unixepoch() + 3600) * 1000),
            'answered 500' FROM alerts;
    INSERT INTO destinations (owner, address, trusted, plan)
        VALUES (0, 'slack+http://127.0.0.1:9/x', 1, '{\"schedule\": \"weekly\"}');
    INSERT INTO notices SELECT 1, seq, item, item, 1, raised FROM alerts;
    REPLACE INTO threads SELECT seq, 1 FROM items WHERE seq > 1;";

/// Returns the slowest of five requests to each path, in milliseconds.
pub fn latencies(workload: &Path) -> Value {
    let folder = tempfile::tempdir_in(workload).unwrap();
    let address = std::net::TcpListener::bind("127.0.0.1:0").unwrap().local_addr().unwrap().to_string();
    let mut command = Command::new(env!("CARGO_BIN_EXE_tidings"));
    command.current_dir(folder.path()).args(["serve", "--data", ".", "--listen", &address]).env("TIDINGS_LOG", "warn");
    let _daemon = Process(command.spawn().unwrap());
    tidings::internals::install_tls();
    let http = reqwest::blocking::Client::builder().no_proxy().timeout(None).build().unwrap();
    let url = |path: &str| format!("http://{address}{path}");
    let call = |request: reqwest::blocking::RequestBuilder| request.send()?.error_for_status()?.bytes();
    while call(http.get(url("/readyz"))).is_err() {
        std::thread::sleep(Duration::from_millis(50));
    }
    for profile in 0..PROFILES {
        call(http.put(url(&format!("/v1/profiles/p{profile}"))).json(&json!({"rule": "oil"}))).unwrap();
    }
    for first in (0..ITEMS).step_by(100) {
        let items: Value =
            (first..first + 100).map(|id| json!({"id": id, "body": format!("oil report {id}")})).collect();
        call(http.post(url("/v1/items")).json(&items)).unwrap();
    }
    let database = rusqlite::Connection::open(folder.path().join("tidings.db")).unwrap();
    database.execute_batch(OUTBOX).unwrap();

    let time = |path: &str| {
        let started = Instant::now();
        call(http.get(url(path))).unwrap();
        started.elapsed().as_millis() as u64
    };
    let mut figures = Map::new();
    for (state, through) in [("unread", 0), ("read", PROFILES * ITEMS)] {
        call(http.post(url("/v1/inbox/read")).json(&json!({"through": through}))).unwrap();
        let slowest = |path: &str| (path.to_owned(), (0..5).map(|_| time(path)).max().into());
        figures.insert(state.into(), PATHS.split(' ').map(slowest).collect::<Map<_, _>>().into());
    }
    figures.into()
}
