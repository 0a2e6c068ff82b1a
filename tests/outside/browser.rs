//! Headless Chromium, driven over WebDriver.

use std::io::{BufRead, BufReader};
use std::os::unix::fs::MetadataExt;
use std::process::{Command, Stdio};

use base64::prelude::*;
use serde_json::{Value, json};

use crate::harness::{HTTP, Process, eventually, until};

pub struct Browser {
    session: String,
    _driver: Process,
}

impl Browser {
    pub fn start() -> Self {
        let mut driver = Command::new("chromedriver");
        let driver = driver.arg("--port=0").stdout(Stdio::piped()).stderr(Stdio::null()).spawn();
        let mut driver = Process(driver.expect("chromedriver is missing; tests/run installs it"));
        let mut lines = BufReader::new(driver.0.stdout.as_mut().unwrap()).lines().map_while(Result::ok);
        let port =
            lines.find_map(|line| Some(line.split_once("successfully on port ")?.1.trim_end_matches('.').to_owned()));
        let mut browser = Self { session: format!("http://127.0.0.1:{}/session", port.unwrap()), _driver: driver };
        // No host name resolves, so the browser can reach only loopback.
        let mut flags = vec![
            "--headless",
            "--disable-gpu",
            "--disable-dev-shm-usage",
            "--no-proxy-server",
            "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1",
        ];
        // Chromium refuses to run as root with its sandbox on.
        if std::fs::metadata("/proc/self").unwrap().uid() == 0 {
            flags.push("--no-sandbox");
        }
        let wanted = json!({"goog:chromeOptions": {"args": flags}, "goog:loggingPrefs": {"browser": "SEVERE"}});
        let made = browser.post("", json!({"capabilities": {"alwaysMatch": wanted}})).unwrap();
        browser.session += &format!("/{}", made["sessionId"].as_str().unwrap());
        browser.resize(1100, 720, "light");
        browser.command("Emulation.setTimezoneOverride", json!({"timezoneId": "Europe/Lisbon"}));
        browser
    }

    fn post(&self, path: &str, body: Value) -> Result<Value, Value> {
        let answer = HTTP.post(format!("{}{path}", self.session)).json(&body).send().unwrap();
        let is_done = answer.status().is_success();
        let value = answer.json::<Value>().unwrap()["value"].take();
        if is_done { Ok(value) } else { Err(value) }
    }

    pub fn command(&self, name: &str, params: Value) -> Value {
        self.post("/goog/cdp/execute", json!({"cmd": name, "params": params})).unwrap()
    }

    pub fn resize(&self, width: u32, height: u32, scheme: &str) {
        let metrics = json!({"width": width, "height": height, "deviceScaleFactor": 1, "mobile": false});
        self.command("Emulation.setDeviceMetricsOverride", metrics);
        self.command(
            "Emulation.setEmulatedMedia",
            json!({"features": [{"name": "prefers-color-scheme", "value": scheme}]}),
        );
    }

    /// Navigates to `url`. Retries, because the previous page may reload itself and so cancel the navigation.
    #[track_caller]
    pub fn open(&self, url: &str) {
        let wanted = url::Url::parse(url).unwrap();
        until(url, || {
            self.post("/url", json!({ "url": url })).is_ok() && self.evaluate("location.pathname") == wanted.path()
        });
    }

    pub fn evaluate(&self, expression: &str) -> Value {
        self.post("/execute/sync", json!({"script": format!("return {expression}"), "args": []})).unwrap_or_default()
    }

    /// Waits for an element, and performs a WebDriver action on it. A `target` that starts with a capital letter is the
    /// text of a link or a button. Any other is a CSS selector.
    #[track_caller]
    fn on(&self, target: &str, action: &str, body: Value) {
        let finder = if target.starts_with(char::is_uppercase) {
            let xpath = format!("//*[self::a or self::button][normalize-space() = '{target}']");
            json!({"using": "xpath", "value": xpath})
        } else {
            json!({"using": "css selector", "value": target})
        };
        eventually(target, || {
            if self.evaluate("document.readyState") != "complete" {
                return None;
            }
            let element = self.post("/element", finder.clone()).ok()?;
            let id = element.as_object()?.values().next()?.as_str()?;
            self.post(&format!("/element/{id}/{action}"), body.clone()).ok()
        });
    }

    #[track_caller]
    pub fn click(&self, target: &str) {
        self.on(target, "click", json!({}));
    }

    #[track_caller]
    pub fn write(&self, target: &str, text: &str) {
        self.on(target, "value", json!({ "text": text }));
    }

    /// Accepts the page's confirmation dialog.
    pub fn agree(&self) {
        eventually("a question", || self.post("/alert/accept", json!({})).ok());
    }

    pub fn press(&self, keys: &str) {
        let strokes: Vec<_> =
            keys.chars().flat_map(|key| ["keyDown", "keyUp"].map(|kind| json!({"type": kind, "value": key}))).collect();
        self.post("/actions", json!({"actions": [{"type": "key", "id": "keys", "actions": strokes}]})).unwrap();
    }

    /// Waits until the element shows this text.
    #[track_caller]
    pub fn sees(&self, selector: &str, text: &str) {
        until(&format!("{selector} shows {text:?}"), || {
            let shown = self.evaluate(&format!(
                "document.readyState == 'complete' && document.querySelector({selector:?})?.innerText"
            ));
            shown.as_str().is_some_and(|shown| shown.contains(text))
        });
    }

    /// Checks the page for overflow, unlabelled fields and console errors. Saves screenshots in `target/tmp`, at phone
    /// size in dark mode and at desktop size in light mode.
    #[track_caller]
    pub fn look(&self, name: &str) {
        for (width, height, scheme) in [(360, 740, "dark"), (1100, 720, "light")] {
            self.resize(width, height, scheme);
            assert_eq!(
                self.evaluate("document.documentElement.scrollWidth <= innerWidth"),
                true,
                "{name} overflows at {width}"
            );
            let whole = self.evaluate("document.documentElement.scrollHeight");
            let clip = json!({"x": 0, "y": 0, "width": width, "height": whole, "scale": 1});
            let picture = self.command("Page.captureScreenshot", json!({"clip": clip, "captureBeyondViewport": true}));
            let bytes = BASE64_STANDARD.decode(picture["data"].as_str().unwrap()).unwrap();
            std::fs::write(format!("{}/{name}-{scheme}.png", env!("CARGO_TARGET_TMPDIR")), bytes).unwrap();
        }
        let unlabelled = "[...document.querySelectorAll('input:not([type=hidden]), select, textarea')].filter(field => !field.labels.length).length";
        assert_eq!(self.evaluate(unlabelled), 0, "{name} has a field with no label");
        let logged = self.post("/se/log", json!({"type": "browser"})).unwrap();
        let faults: Vec<_> = logged.as_array().unwrap().iter().filter(|entry| entry["source"] != "network").collect();
        assert!(faults.is_empty(), "{name}: {faults:?}");
    }
}

impl Drop for Browser {
    fn drop(&mut self) {
        if std::thread::panicking() {
            eprintln!("the page showed: {}", self.evaluate("location.href + '\\n' + document.body.innerText"));
        }
        _ = HTTP.delete(&self.session).send();
    }
}
