//! Runs the code blocks of the manual. Each page gets its own folder and daemon, and its blocks run in order.
//!
//! | Block | Check |
//! |---|---|
//! | `sh` | Bash runs it, and every command must succeed. |
//! | `text output`, `json output` | It must equal what the previous `sh` block printed, standard error included. |
//! | `toml` | It must load as a profile if it has `rule` or `about`, and otherwise as settings. |
//! | `json` | The daemon must accept it as a judgement if it has `relevant`, and otherwise as an item. |
//!
//! Any other block fails the test unless [`NOT_RUN`] lists it.

use std::fs::{self, File};
use std::path::Path;
use std::process::Command;

use serde_json::{Value, json};

use super::markdown::{Block, Page, files, repository};
use super::settings::settings_error;
use crate::harness::{Daemon, Folder, Process, eventually, until};
use crate::site::Site;

/// The blocks that cannot be run here: the page, the start of the block, and the reason.
const NOT_RUN: [(&str, &str, &str); 6] = [
    ("README.md", "cargo install", "It needs a release build and the internet. tests/install covers installing."),
    ("docs/tutorial.md", "cargo install", "It needs a release build and the internet. tests/install covers it."),
    ("docs/cluster.md", "export TIDINGS_NATS", "It needs several machines. cluster.rs runs a cluster on loopback."),
    ("docs/cluster.md", "items ─┬─", "It is a diagram."),
    ("docs/operating.md", "sudo tidingsctl", "It needs root, the Debian package and a live systemd."),
    ("docs/performance.md", "benches/run", "It needs a release build and a corpus."),
];

/// These pages describe the Rust code, so their blocks are diagrams, Rust and Cargo's files and commands.
const DEVELOPER_PAGES: [&str; 2] = ["docs/architecture.md", "docs/embedding.md"];

/// These pages have a test each, because each needs a different starting state.
const README: &str = "README.md";
const TUTORIAL: &str = "docs/tutorial.md";
const COMMANDS: &str = "docs/commands.md";
const API: &str = "docs/api.md";

/// The addresses in the examples, which are replaced by those of the test's own daemon and web site.
const DAEMON_URL: &str = "http://127.0.0.1:7400";
const FEED_URL: &str = "https://example.org/news";

/// Lets the daemon and `tidings doctor` reach the test's web site, which is on loopback.
const SETTINGS: [(&str, &str); 1] = [("PRIVATE_NETWORKS", "127.0.0.1")];

/// The reader's terminals: one for the daemon and one for commands.
struct Session<'a> {
    folder: &'a Folder,
    site: Site,
    daemon: Option<Daemon<'a>>,
    last_output: String,
}

impl<'a> Session<'a> {
    fn new(folder: &'a Folder) -> Self {
        let site = Site::start("127.0.0.1");
        site.feed("/news", &["<guid>1</guid><title>Council backs a second tram line</title>"]);
        Self { folder, site, daemon: None, last_output: String::new() }
    }

    fn daemon(&self) -> &Daemon<'a> {
        self.daemon.as_ref().expect("the page has not started a daemon")
    }

    /// Stops any running daemon, and runs this `tidings serve` command on a free port.
    fn serve(&mut self, command: &str) {
        self.stop_daemon();
        let arguments: Vec<_> = command.split_whitespace().skip(2).collect();
        let daemon = Daemon::spawn_with_arguments(self.folder, &arguments, &SETTINGS, &[]);
        until("ready", || daemon.is_ready());
        self.daemon = Some(daemon);
    }

    fn stop_daemon(&mut self) {
        if let Some(daemon) = self.daemon.take() {
            daemon.stop();
        }
    }

    /// Starts Bash with `tidings` on its path. Its output goes to the file `output`.
    fn spawn_shell(&self, script: &str) -> Process {
        // With no daemon, clients get port 0, so they cannot reach a daemon that this test did not start.
        let url = self.daemon.as_ref().map_or("http://127.0.0.1:0", |daemon| &daemon.url);
        let script = script.replace(DAEMON_URL, url).replace(FEED_URL, &format!("{}/news", self.site.url));
        let binary_folder = Path::new(env!("CARGO_BIN_EXE_tidings")).parent().unwrap();
        self.folder.write("input", "a password for the examples\n");
        let output = File::create(self.folder.path("output")).unwrap();
        let shell = Command::new("bash")
            .args(["-e", "-o", "pipefail", "-c", &script])
            .current_dir(self.folder.path(""))
            .env_clear()
            .env("PATH", format!("{}:{}", binary_folder.display(), std::env::var("PATH").unwrap()))
            .envs(SETTINGS.map(|(name, value)| (format!("TIDINGS_{name}"), value)))
            .env("TIDINGS_URL", url)
            .env("TIDINGS_LISTEN", "127.0.0.1:0")
            .stdin(File::open(self.folder.path("input")).unwrap())
            .stdout(output.try_clone().unwrap())
            .stderr(output)
            .spawn();
        Process(shell.unwrap())
    }

    fn run_script(&mut self, script: &str) {
        let mut shell = self.spawn_shell(script);
        let status = eventually(script, || shell.0.try_wait().unwrap());
        self.last_output = self.folder.read("output");
        assert!(status.success(), "this example failed with {status}:\n{script}\n{}", self.last_output);
    }

    fn run_shell_block(&mut self, script: &str) {
        if script.starts_with("tidings serve") {
            self.serve(script);
        } else if script.starts_with("tidings restore") {
            self.stop_daemon();
            self.run_script(script);
        } else if let Some(earlier_commands) = script.strip_suffix("tidings alerts --follow\n") {
            self.run_script(earlier_commands);
            // This command never ends. It is killed once it has printed an alert.
            let _follower = self.spawn_shell("exec tidings alerts --follow");
            let title = self.daemon().alerts()[0]["title"].as_str().unwrap().to_owned();
            until("an alert to be printed", || self.folder.read("output").contains(&title));
        } else {
            self.run_script(script);
        }
    }

    fn check_block(&mut self, page: &str, Block { kind, text }: &Block) {
        match kind.as_str() {
            "sh" => self.run_shell_block(text),
            "text output" => assert_eq!(&self.last_output, text, "the real output (left) and {page} (right)"),
            "json output" => {
                let printed: Value = self.last_output.parse().expect(&self.last_output);
                assert_eq!(printed, text.parse::<Value>().unwrap(), "the real output (left) and {page} (right)");
            }
            "toml" if text.lines().any(|line| line.starts_with("rule =") || line.starts_with("about =")) => {
                self.folder.write("example.toml", text);
                self.run_script("tidings check --strict example.toml");
            }
            "toml" => assert_eq!(settings_error(text), None, "{page}:\n{text}"),
            "json" => {
                let body: Value = text.parse().unwrap();
                let route = if body.get("relevant").is_some() { "/v1/feedback" } else { "/v1/items" };
                assert_eq!(self.daemon().ok("POST", route, body)["accepted"], 1, "{page}:\n{text}");
            }
            _ => panic!("{page} has a `{kind}` block that is neither checked nor listed in NOT_RUN:\n{text}"),
        }
    }

    fn check_page(&mut self, page: &Page) {
        for block in runnable_blocks(page) {
            self.check_block(&page.name, block);
        }
    }
}

fn runnable_blocks(page: &Page) -> impl Iterator<Item = &Block> {
    let is_listed =
        |block: &Block| NOT_RUN.iter().any(|(name, start, _)| *name == page.name && block.text.starts_with(start));
    page.blocks.iter().filter(move |block| !is_listed(block))
}

/// Returns a folder with the files that the examples name: the checkout's `profiles`, the demo's news as
/// `items.jsonl`, and the same news as the stream `labelled`.
fn folder_with_samples() -> Folder {
    let folder = Folder::with(&[("labelled/topics.jsonl", r#"{"id": "mercury", "about": "mercury"}"#)]);
    for path in ["toml", "txt"].into_iter().flat_map(|extension| files(&repository().join("profiles"), extension)) {
        folder.write(path.strip_prefix(repository()).unwrap().to_str().unwrap(), fs::read(&path).unwrap());
    }
    let mut items = String::new();
    let mut qrels = String::new();
    for (id, line) in include_str!("../../../src/cli/demo-wire.tsv").lines().enumerate() {
        let cells: Vec<_> = line.split('\t').collect();
        items.push_str(&format!("{}\n", json!({"id": id.to_string(), "title": cells[1], "body": cells[2]})));
        if cells[0] == "+" {
            qrels.push_str(&format!("mercury 0 {id} 1\n"));
        }
    }
    folder.write("items.jsonl", &items);
    folder.write("labelled/items.jsonl", &items);
    folder.write("labelled/qrels.txt", qrels);
    folder
}

#[test]
fn the_tutorial_prints_what_it_shows() {
    Session::new(&Folder::with(&[])).check_page(&Page::read(TUTORIAL));
}

#[test]
fn the_readme_examples_work() {
    Session::new(&folder_with_samples()).check_page(&Page::read(README));
}

#[test]
fn the_api_examples_work() {
    let folder = Folder::with(&[]);
    let mut session = Session::new(&folder);
    session.serve("tidings serve");
    session.check_page(&Page::read(API));
}

#[test]
fn the_example_of_every_command_works() {
    let folder = folder_with_samples();
    let mut session = Session::new(&folder);
    // `tidings deliveries discard` needs a dead letter, which a 410 response produces at once.
    session.site.reply("/gone", 410, &[], "");
    session.serve("tidings serve");
    let daemon = session.daemon();
    daemon.ok("PUT", "/v1/profiles/gone", json!({"rule": "zebra", "notify": [format!("{}/gone", session.site.url)]}));
    daemon.alerted(json!({"title": "A zebra"}));
    until("a dead letter", || daemon.get("/v1/deliveries?state=dead")["deliveries"][0].is_object());
    session.check_page(&Page::read(COMMANDS));
}

#[test]
fn the_examples_on_the_other_pages_work() {
    for page in Page::all() {
        let name = page.name.as_str();
        if [README, TUTORIAL, COMMANDS, API].contains(&name) || DEVELOPER_PAGES.contains(&name) {
            continue;
        }
        let folder = folder_with_samples();
        let mut session = Session::new(&folder);
        if runnable_blocks(&page).any(|block| block.kind != "toml") {
            session.serve("tidings serve");
            session
                .run_script("tidings send items.jsonl; tidings feedback mercury 8 yes; tidings feedback mercury 9 no");
        }
        session.check_page(&page);
    }
}

#[test]
fn each_block_listed_as_not_run_exists() {
    for (name, start, _reason) in NOT_RUN {
        let matching = Page::read(name).blocks.iter().filter(|block| block.text.starts_with(start)).count();
        assert_eq!(matching, 1, "blocks of {name} that start with `{start}`");
    }
}
