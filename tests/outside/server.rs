//! Starts and controls real nats-server processes.

use std::process::Command;
use std::sync::LazyLock;
use std::time::{Duration, Instant};

use async_nats::jetstream::message::StreamMessage;
use async_nats::jetstream::{self, Context, stream};
use serde_json::{Value, json};
use tokio::runtime::Runtime;

use crate::harness::*;

static SERVER: LazyLock<String> = LazyLock::new(|| found_by("find-nats-server"));

/// Starts a server configured by `deploy/nats-server.conf` and `more`, with its store in the test's folder. Returns the
/// process and its URL.
pub fn serve(folder: &Folder, name: &str, port: &str, more: &str) -> (Process, String) {
    serve_with(folder, name, port, "", more)
}

/// Like [`serve`], with `limits` added to the `jetstream` block.
pub fn serve_with(folder: &Folder, name: &str, port: &str, limits: &str, more: &str) -> (Process, String) {
    let config =
        include_str!("../../deploy/nats-server.conf").replace("/var/lib/nats", folder.path(name).to_str().unwrap());
    let file = format!("{name}.conf");
    let log = format!("{name}.log");
    folder.write(&file, config.replace("10GB", &format!("3GB\n{limits}")) + more);
    let mut command = Command::new(&*SERVER);
    command.current_dir(folder.path("")).args(["-p", port, "-c", &file]);
    let mut process = Process(command.stderr(std::fs::File::create(folder.path(&log)).unwrap()).spawn().unwrap());
    until("nats-server", || {
        assert!(process.0.try_wait().unwrap().is_none(), "{}", folder.read(&log));
        folder.read(&log).contains("Server is ready")
    });
    let url =
        format!("nats://{}", folder.read(&log).split_once("client connections on ").unwrap().1.lines().next().unwrap());
    (process, url)
}

pub struct Nats {
    pub url: String,
    pub jetstream: Context,
    pub runtime: Runtime,
    processes: Vec<Option<Process>>,
}

impl Nats {
    pub fn start(folder: &Folder) -> Self {
        Self::on_port(folder, "-1")
    }

    pub fn on_port(folder: &Folder, port: &str) -> Self {
        let (process, url) = serve(folder, "nats", port, "");
        Self::at(url, vec![Some(process)])
    }

    pub fn with(folder: &Folder, limits: &str, more: &str) -> Self {
        let (process, url) = serve_with(folder, "nats", "-1", limits, more);
        Self::at(url, vec![Some(process)])
    }

    /// Stops the server cleanly, runs `meanwhile`, and starts the server again at the same address.
    pub fn restart(mut self, folder: &Folder, meanwhile: impl FnOnce()) -> Self {
        let server = &mut self.processes[0].as_mut().unwrap().0;
        assert!(Command::new("sh").args(["-c", &format!("kill -INT {}", server.id())]).status().unwrap().success());
        server.wait().unwrap();
        meanwhile();
        Self::on_port(folder, self.url.rsplit(':').next().unwrap())
    }

    pub fn add_stream(&self, config: Value) {
        let subject = format!("STREAM.CREATE.{}", config["name"].as_str().unwrap());
        self.api(&subject, config);
    }

    #[track_caller]
    pub fn api(&self, operation: &str, body: Value) -> Value {
        let answer: Value = self.runtime.block_on(self.jetstream.request(operation.to_owned(), &body)).unwrap();
        assert!(answer["error"].is_null(), "{answer}");
        answer
    }

    /// Starts three servers as one JetStream cluster, and waits until it can place a stream on all three.
    /// A cluster sometimes fails to form on a busy machine, and is then started again on other ports.
    pub fn cluster(folder: &Folder) -> Self {
        for _ in 0..3 {
            let cluster = Self::start_cluster_servers(folder);
            if cluster.can_place_three_replicas() {
                return cluster;
            }
            drop(cluster);
            for name in ["n0", "n1", "n2"] {
                eprintln!("the log of {name}:\n{}", folder.read(&format!("{name}.log")));
                std::fs::remove_dir_all(folder.path(name)).unwrap();
            }
        }
        panic!("the NATS servers did not form a cluster");
    }

    fn can_place_three_replicas(&self) -> bool {
        let config = jetstream::stream::Config { name: "PROBE".into(), num_replicas: 3, ..Default::default() };
        let deadline = Instant::now() + Duration::from_secs(45);
        self.runtime.block_on(async {
            while Instant::now() < deadline {
                if self.jetstream.create_stream(config.clone()).await.is_ok() {
                    return self.jetstream.delete_stream(&config.name).await.is_ok();
                }
                tokio::time::sleep(Duration::from_millis(100)).await;
            }
            false
        })
    }

    fn start_cluster_servers(folder: &Folder) -> Self {
        let ports = [(); 3]
            .map(|()| std::net::TcpListener::bind("127.0.0.1:0").unwrap())
            .map(|port| port.local_addr().unwrap());
        let routes = ports.map(|address| format!("nats://{address}")).join(", ");
        let start = |at: usize| {
            let config =
                format!("server_name: n{at}\ncluster {{ name: test, listen: \"{}\", routes: [{routes}] }}", ports[at]);
            serve(folder, &format!("n{at}"), "-1", &config)
        };
        let (processes, urls): (Vec<_>, Vec<_>) = (0..3).map(start).map(|(process, url)| (Some(process), url)).unzip();
        Self::at(urls.join(","), processes)
    }

    fn at(url: String, processes: Vec<Option<Process>>) -> Self {
        let runtime = Runtime::new().unwrap();
        let servers = url.split(',').collect::<Vec<_>>();
        let jetstream = runtime.block_on(async { jetstream::new(async_nats::connect(&servers[..]).await.unwrap()) });
        Self { url, jetstream, runtime, processes }
    }

    /// Kills the server of a cluster that leads this stream.
    pub fn kill_leader(&mut self, stream: &str) {
        let leader = eventually("a leader", || self.stream(stream).cached_info().cluster.clone()?.leader);
        assert!(self.processes[leader[1..].parse::<usize>().unwrap()].take().is_some());
    }

    /// Publishes a message repeatedly until the stream acknowledges it, as a real publisher would.
    pub fn insist(&self, subject: &str, payload: &Value) {
        until("a confirmation", || self.try_publish(subject, payload));
    }

    pub fn try_publish(&self, subject: &str, payload: impl ToString) -> bool {
        self.runtime.block_on(async {
            self.jetstream.publish(subject.to_owned(), payload.to_string().into()).await.unwrap().await.is_ok()
        })
    }

    pub fn publish(&self, subject: &str, payload: impl ToString) {
        assert!(self.try_publish(subject, payload));
    }

    /// Publishes an item that is about gas if `id` is a multiple of three, and otherwise about oil.
    pub fn item(&self, id: usize) {
        self.publish("tidings.items.wire", json!({"id": id, "body": if id.is_multiple_of(3) { "gas" } else { "oil" }}));
    }

    pub fn stream(&self, name: &str) -> stream::Stream {
        eventually(name, || self.runtime.block_on(self.jetstream.get_stream(name)).ok())
    }

    /// Waits until a stream has at least `count` messages, and returns them all.
    pub fn messages(&self, name: &str, count: usize) -> Vec<StreamMessage> {
        let stream = eventually(name, || {
            Some(self.stream(name)).filter(|stream| stream.cached_info().state.messages >= count as u64)
        });
        (1..=stream.cached_info().state.last_sequence)
            .map(|number| self.runtime.block_on(stream.get_raw_message(number)).unwrap())
            .collect()
    }

    pub fn alerted_items(&self, count: usize) -> Vec<String> {
        let item = |message: StreamMessage| {
            let alert: Value = serde_json::from_slice(&message.payload).unwrap();
            assert_eq!(
                (message.subject.as_str(), message.headers.get("Nats-Msg-Id").unwrap().as_str()),
                ("tidings.alerts.oil", alert["id"].as_str().unwrap())
            );
            alert["item"].as_str().unwrap().to_owned()
        };
        self.messages("TIDINGS_ALERTS", count).into_iter().map(item).collect()
    }
}
