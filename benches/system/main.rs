//! The measurements that `benches/run` cannot take through the command line. Each prints one line of JSON.
//!
//! The first argument is `churn`, `scoring`, `daemon`, `soak`, `flood`, `cluster`, `search` or `lists`. The second is a
//! folder that `make_rules.py` wrote.

mod cluster;
mod daemon;
mod engine;
mod flood;
mod lists;
mod search;

use std::path::Path;

use serde::de::DeserializeOwned;

#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

fn lines<T: DeserializeOwned>(file: &Path) -> Vec<T> {
    std::fs::read_to_string(file).unwrap().lines().map(|line| serde_json::from_str(line).unwrap()).collect()
}

fn main() {
    let arguments: Vec<_> = std::env::args().skip(1).filter(|argument| argument != "--bench").collect();
    let [what, workload] = &arguments[..] else { return eprintln!("these are run by benches/run") };
    let workload = Path::new(workload);
    let runtime = || tokio::runtime::Builder::new_current_thread().enable_all().build().unwrap();
    let figures = match what.as_str() {
        "churn" => engine::churn(workload),
        "scoring" => engine::scoring(workload),
        "daemon" => runtime().block_on(daemon::speed(workload)),
        "soak" => runtime().block_on(daemon::soak(workload)),
        "flood" => runtime().block_on(flood::over_nats_and_http(workload)),
        "cluster" => runtime().block_on(cluster::compare_with_standalone(workload)),
        "search" => search::latencies(workload),
        "lists" => lists::latencies(workload),
        other => panic!("there is no measurement named {other}"),
    };
    println!("{figures}");
}
