//! Shared test helpers: temporary folders, daemon processes and HTTP calls.

use std::fs;
use std::io::Write;
use std::path::{Path, PathBuf};
use std::process::{Child, Command, ExitStatus, Stdio};
use std::sync::LazyLock;
use std::time::{Duration, Instant};

use reqwest::blocking::{Client, RequestBuilder};
use reqwest::redirect::Policy;
use serde_json::Value;
use tempfile::TempDir;

#[expect(deprecated, reason = "the provider that the product uses")]
pub static HTTP: LazyLock<Client> = LazyLock::new(|| {
    _ = rustls::crypto::ring::default_provider().install_default();
    Client::builder()
        .no_proxy()
        .timeout(Duration::from_secs(120))
        .pool_max_idle_per_host(0)
        .redirect(Policy::none())
        .build()
        .unwrap()
});

/// Polls until `attempt` returns a value. The deadline only keeps a failing test from hanging.
#[track_caller]
pub fn eventually<T>(what: &str, mut attempt: impl FnMut() -> Option<T>) -> T {
    let deadline = Instant::now() + Duration::from_secs(90);
    loop {
        if let Some(found) = attempt() {
            return found;
        }
        assert!(Instant::now() < deadline, "never happened: {what}");
        std::thread::sleep(Duration::from_millis(20));
    }
}

#[track_caller]
pub fn until(what: &str, mut holds: impl FnMut() -> bool) {
    eventually(what, || holds().then_some(()));
}

/// Runs one of the `tests/find-*` scripts, and returns the path that it prints.
pub fn found_by(script: &str) -> String {
    let found =
        Command::new(format!("{}/tests/{script}", env!("CARGO_MANIFEST_DIR"))).stderr(Stdio::inherit()).output();
    let found = found.unwrap();
    assert!(found.status.success(), "{script} found nothing, and could install nothing");
    String::from_utf8(found.stdout).unwrap().trim().to_owned()
}

pub struct Folder(TempDir);

impl Folder {
    pub fn with(files: &[(&str, &str)]) -> Self {
        let folder = Self(TempDir::new().unwrap());
        files.iter().for_each(|(name, text)| folder.write(name, text));
        folder
    }

    pub fn path(&self, name: &str) -> PathBuf {
        self.0.path().join(name)
    }

    pub fn write(&self, name: &str, bytes: impl AsRef<[u8]>) {
        fs::create_dir_all(self.path(name).parent().unwrap()).unwrap();
        fs::write(self.path(name), bytes).unwrap();
    }

    pub fn read(&self, name: &str) -> String {
        fs::read_to_string(self.path(name)).unwrap_or_default()
    }

    /// Runs SQL directly on the database, bypassing the daemon.
    pub fn sql(&self, statements: &str) {
        rusqlite::Connection::open(self.path("data/tidings.db")).unwrap().execute_batch(statements).unwrap();
    }

    /// Runs `tidings` in this folder, and returns its exit code, standard output and standard error.
    pub fn run(&self, arguments: &[&str], input: &str) -> (i32, String, String) {
        let mut command = tidings(self.0.path());
        let mut child = command
            .args(arguments)
            .stdin(Stdio::piped())
            .stdout(Stdio::piped())
            .stderr(Stdio::piped())
            .spawn()
            .unwrap();
        _ = child.stdin.take().unwrap().write_all(input.as_bytes());
        let output = child.wait_with_output().unwrap();
        (
            output.status.code().unwrap(),
            String::from_utf8(output.stdout).unwrap(),
            String::from_utf8(output.stderr).unwrap(),
        )
    }
}

pub fn tidings(folder: &Path) -> Command {
    let mut command = Command::new(env!("CARGO_BIN_EXE_tidings"));
    std::env::vars()
        .filter(|(name, _)| name.starts_with("TIDINGS_"))
        .for_each(|(name, _)| _ = command.env_remove(name));
    command.current_dir(folder);
    command
}

/// A child process that is killed when dropped, so that a failed test leaves nothing running.
pub struct Process(pub Child);

impl Drop for Process {
    fn drop(&mut self) {
        _ = self.0.kill();
        _ = self.0.wait();
    }
}

/// Prints the end of the daemon's log if the test is failing.
impl Drop for Daemon<'_> {
    fn drop(&mut self) {
        if std::thread::panicking() {
            let log = self.log();
            eprintln!("the log of {}:\n{}", self.url, &log[log.floor_char_boundary(log.len().saturating_sub(3000))..]);
        }
    }
}

pub struct Daemon<'a> {
    process: Process,
    folder: &'a Folder,
    pub url: String,
    /// The API token that is sent with every request.
    pub token: Option<String>,
}

impl<'a> Daemon<'a> {
    /// Starts a daemon and waits until it is ready. `settings` are environment variables without the `TIDINGS_` prefix.
    pub fn start(folder: &'a Folder, settings: &[(&str, &str)]) -> Self {
        let daemon = Self::spawn(folder, settings);
        until("ready", || daemon.is_ready());
        daemon
    }

    pub fn spawn(folder: &'a Folder, settings: &[(&str, &str)]) -> Self {
        Self::spawn_with(folder, settings, &[])
    }

    /// `variables` are further environment variables, which get no prefix.
    pub fn spawn_with(folder: &'a Folder, settings: &[(&str, &str)], variables: &[(&str, &str)]) -> Self {
        Self::spawn_with_arguments(folder, &[], settings, variables)
    }

    /// Starts `tidings serve` with these arguments. Returns once the daemon listens, which may be before it is ready.
    pub fn spawn_with_arguments(
        folder: &'a Folder,
        arguments: &[&str],
        settings: &[(&str, &str)],
        variables: &[(&str, &str)],
    ) -> Self {
        let mut command = tidings(&folder.path(""));
        command.envs(variables.iter().copied());
        command
            .arg("serve")
            .args(arguments)
            .env("TIDINGS_LISTEN", "127.0.0.1:0")
            // A search that runs out of time returns a partial result, which would make tests depend on speed.
            .env("TIDINGS_SEARCH_TIMEOUT", "100s")
            .envs(settings.iter().map(|(name, value)| (format!("TIDINGS_{name}"), value)));
        let mut process = Process(command.stderr(fs::File::create(folder.path("log")).unwrap()).spawn().unwrap());
        let url = eventually("listening", || {
            let (has_ended, log) = (process.0.try_wait().unwrap().is_some(), folder.read("log"));
            assert!(!has_ended || log.contains("listening on "), "{log}");
            Some(log.split_once("listening on ")?.1.split_once(' ')?.0.to_owned())
        });
        Self { process, folder, url, token: None }
    }

    pub fn log(&self) -> String {
        self.folder.read("log")
    }

    pub fn id(&self) -> u32 {
        self.process.0.id()
    }

    pub fn signal(&self, name: &str) {
        assert!(Command::new("sh").args(["-c", &format!("kill -{name} {}", self.id())]).status().unwrap().success());
        if name == "STOP" {
            // On a busy machine, some threads run on for a moment after `kill` returns.
            let is_running = |thread: std::fs::DirEntry| {
                std::fs::read_to_string(thread.path().join("status")).is_ok_and(|status| !status.contains("State:\tT"))
            };
            let threads = || std::fs::read_dir(format!("/proc/{}/task", self.id())).unwrap().flatten();
            until("every thread to stop", || !threads().any(is_running));
        }
    }

    pub fn ended(&mut self) -> Option<ExitStatus> {
        self.process.0.try_wait().unwrap()
    }

    pub fn is_ready(&self) -> bool {
        self.request("GET", "/readyz").send().is_ok_and(|answer| answer.status() == 200)
    }

    /// Returns the value of a metric. `name` is without the `tidings_` prefix.
    #[track_caller]
    pub fn metric(&self, name: &str) -> f64 {
        let (text, start) = (self.text("/metrics"), format!("tidings_{name} "));
        text.lines()
            .find_map(|line| line.strip_prefix(&start)?.parse().ok())
            .unwrap_or_else(|| panic!("{name}: {text}"))
    }

    /// Returns every alert, oldest first.
    pub fn alerts(&self) -> Vec<Value> {
        let (mut alerts, mut page) = (Vec::new(), serde_json::json!({"more": true, "next": "0"}));
        while page["more"] == true {
            page = self.get(&format!("/v1/alerts?limit=1000&after={}", page["next"].as_str().unwrap()));
            alerts.append(page["alerts"].as_array_mut().unwrap());
        }
        alerts
    }

    /// Sends SIGTERM, and expects a clean exit.
    pub fn stop(mut self) {
        self.signal("TERM");
        assert!(eventually("exit", || self.process.0.try_wait().unwrap()).success(), "{}", self.log());
    }

    pub fn request(&self, method: &str, path: &str) -> RequestBuilder {
        let request = HTTP.request(method.parse().unwrap(), format!("{}{path}", self.url));
        self.token.iter().fold(request, RequestBuilder::bearer_auth)
    }

    pub fn text(&self, path: &str) -> String {
        self.request("GET", path).send().unwrap().text().unwrap()
    }

    pub fn status(&self, path: &str) -> u16 {
        self.request("GET", path).send().unwrap().status().as_u16()
    }

    pub fn call(&self, method: &str, path: &str, body: &Value) -> (u16, Value) {
        answer(self.request(method, path).json(body))
    }

    #[track_caller]
    pub fn ok(&self, method: &str, path: &str, body: Value) -> Value {
        let (status, answer) = self.call(method, path, &body);
        assert!(status < 300, "{method} {path}: {answer}");
        answer
    }

    #[track_caller]
    pub fn get(&self, path: &str) -> Value {
        self.ok("GET", path, Value::Null)
    }

    /// Sends items, and returns the profile id of each alert that they raise.
    #[track_caller]
    pub fn alerted(&self, items: Value) -> Vec<String> {
        column(&self.ok("POST", "/v1/items", items)["alerts"], "profile")
    }

    /// Runs a client command against this daemon.
    pub fn client(&self, arguments: &[&str]) -> (i32, String, String) {
        self.folder.run(&[arguments, &["--url", &self.url]].concat(), "")
    }
}

/// Sends a request, and returns its status and JSON body. Asserts that an error is `application/problem+json`.
pub fn answer(request: RequestBuilder) -> (u16, Value) {
    let response = request.send().unwrap();
    let status = response.status().as_u16();
    assert!(status < 400 || response.headers()["content-type"] == "application/problem+json");
    (status, response.json().unwrap_or_default())
}

pub fn column(rows: &Value, name: &str) -> Vec<String> {
    rows.as_array().unwrap().iter().map(|row| row[name].as_str().unwrap().to_owned()).collect()
}

#[track_caller]
pub fn assert_has(text: impl ToString, part: &str) {
    let text = text.to_string();
    assert!(text.contains(part), "{part:?} is not in: {text}");
}
