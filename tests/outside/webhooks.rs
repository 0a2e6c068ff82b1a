//! Webhook signatures, retries and dead letters.

use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

use axum::http::{HeaderMap, StatusCode};
use base64::prelude::*;
use hmac::{Hmac, KeyInit, Mac};
use serde_json::{Value, json};

use crate::harness::*;

struct Call {
    headers: HeaderMap,
    body: String,
    time: Instant,
}

/// A mock webhook receiver. It responds with the status that `reply` returns for the number of earlier calls and the
/// request's body. The status 0 means that it never responds.
pub struct Receiver {
    pub url: String,
    calls: Arc<Mutex<Vec<Call>>>,
    _runtime: tokio::runtime::Runtime,
}

impl Receiver {
    pub fn start(reply: impl Fn(usize, &str) -> u16 + Clone + Send + Sync + 'static) -> Self {
        let runtime = tokio::runtime::Runtime::new().unwrap();
        let calls = Arc::<Mutex<Vec<Call>>>::default();
        let listener = runtime.block_on(tokio::net::TcpListener::bind("127.0.0.1:0")).unwrap();
        let url = format!("http://{}/hook?token=s3cret", listener.local_addr().unwrap());
        let kept = calls.clone();
        let handle = async move |headers: HeaderMap, body: String| {
            let status = reply(kept.lock().unwrap().len(), &body);
            kept.lock().unwrap().push(Call { headers, body, time: Instant::now() });
            if status == 0 {
                std::future::pending::<()>().await;
            }
            (
                StatusCode::from_u16(status).unwrap(),
                axum::response::AppendHeaders((status == 429).then_some(("retry-after", "3"))),
            )
        };
        runtime.spawn(axum::serve(listener, axum::Router::new().fallback(handle)).into_future());
        Self { url, calls, _runtime: runtime }
    }

    pub fn count(&self) -> usize {
        self.calls.lock().unwrap().len()
    }

    /// Returns the alert id of each call.
    pub fn ids(&self) -> Vec<String> {
        self.calls.lock().unwrap().iter().map(|call| call.headers["webhook-id"].to_str().unwrap().to_owned()).collect()
    }

    pub fn is_signed_with(&self, secret: &str) -> bool {
        self.calls.lock().unwrap().iter().all(|Call { headers, body, .. }| {
            let header = |name: &str| headers[name].to_str().unwrap();
            let mut mac =
                Hmac::<sha2::Sha256>::new_from_slice(&BASE64_STANDARD.decode(&secret.trim()[6..]).unwrap()).unwrap();
            mac.update(format!("{}.{}.{body}", header("webhook-id"), header("webhook-timestamp")).as_bytes());
            assert_eq!(body.parse::<Value>().unwrap()["id"], header("webhook-id"));
            header("webhook-signature") == format!("v1,{}", BASE64_STANDARD.encode(mac.finalize().into_bytes()))
        })
    }
}

fn folder(receivers: &[&Receiver]) -> Folder {
    Folder::with(&[(
        "profiles/p.toml",
        &format!("rule = 'oil'\nnotify = {}", receivers.iter().map(|receiver| json!(receiver.url)).collect::<Value>()),
    )])
}

fn waiting(daemon: &Daemon) -> Value {
    daemon.get("/v1/deliveries?state=waiting")["deliveries"].take()
}

#[test]
fn a_webhook_is_signed_and_its_retries_honour_retry_after() {
    let receiver = Receiver::start(|calls, _| [500, 429, 204][calls]);
    let folder = folder(&[&receiver]);
    let daemon = Daemon::start(&folder, &[]);
    daemon.alerted(json!({"body": "oil"}));
    until("delivery", || receiver.count() == 3 && waiting(&daemon) == json!([]));
    assert!(receiver.is_signed_with(&folder.run(&["secret"], "").1));
    let calls = receiver.calls.lock().unwrap();
    assert!(calls[2].time - calls[1].time >= Duration::from_millis(2990) && calls[0].body == calls[2].body);
    assert!(!daemon.log().contains("s3cret"));
}

#[test]
fn a_hanging_destination_delays_no_other_and_a_kill_loses_nothing() {
    let hanging = Receiver::start(|calls, _| if calls < 1 { 0 } else { 200 });
    let prompt = Receiver::start(|_, _| 200);
    let folder = folder(&[&hanging, &prompt]);
    let daemon = Daemon::start(&folder, &[("WEBHOOK_TIMEOUT", "1h")]);
    daemon.alerted(json!({"body": "oil"}));
    until("the first call", || hanging.count() == 1);
    daemon.alerted((0..20).map(|id| json!({"id": id, "body": "oil"})).collect());
    until("the prompt destination", || waiting(&daemon).as_array().unwrap().len() == 21);
    assert_eq!((hanging.count(), prompt.count()), (1, 21));
    drop(daemon);
    let daemon = Daemon::start(&folder, &[]);
    until("the backlog", || waiting(&daemon) == json!([]));
    assert_eq!((hanging.count(), prompt.count()), (22, 21));
}

#[test]
fn a_refused_alert_blocks_no_other_and_becomes_a_dead_letter_that_can_be_retried() {
    let mended = Arc::new(Mutex::new(false));
    let is_mended = mended.clone();
    let receiver =
        Receiver::start(move |_, body| if body.contains("poison") && !*is_mended.lock().unwrap() { 400 } else { 200 });
    let folder = folder(&[&receiver]);
    let daemon = Daemon::start(&folder, &[("WEBHOOK_RETRY_FOR", "1s")]);
    daemon.alerted(json!([{"id": "poison", "body": "oil"}, {"id": "fine", "body": "oil"}]));
    until("giving up", || waiting(&daemon) == json!([]));
    let dead = daemon.get("/v1/deliveries")["deliveries"].take();
    assert_eq!((dead.as_array().unwrap().len(), &dead[0]["alert"]["item"]), (1, &json!("poison")));
    assert_has(daemon.client(&["deliveries"]).1, "answered 400");
    *mended.lock().unwrap() = true;
    let calls = receiver.count();
    assert_has(daemon.client(&["deliveries", "retry"]).1, "1 queued again");
    until("the retry", || receiver.count() == calls + 1 && waiting(&daemon) == json!([]));
    assert_eq!(daemon.get("/v1/deliveries")["deliveries"], json!([]));
}

#[test]
fn a_stop_finishes_the_deliveries_that_are_due() {
    let receiver = Receiver::start(|_, _| 200);
    let folder = folder(&[&receiver]);
    let daemon = Daemon::start(&folder, &[]);
    daemon.alerted((0..100).map(|id| json!({"id": id, "body": "oil"})).collect());
    daemon.stop();
    assert_eq!(receiver.count(), 100);
}

#[test]
fn an_api_profile_reaches_loopback_only_if_allowed_and_has_its_own_secret() {
    let receiver = Receiver::start(|_, _| 200);
    let folder = Folder::with(&[]);
    let by_name = receiver.url.replace("127.0.0.1", "localhost");
    let daemon = Daemon::start(&folder, &[]);
    assert_has(
        daemon.call("PUT", "/v1/profiles/p", &json!({"rule": "oil", "notify": [receiver.url]})).1,
        "private_networks",
    );
    daemon.ok("PUT", "/v1/profiles/p", json!({"rule": "oil", "notify": [by_name]}));
    daemon.alerted(json!({"body": "oil"}));
    until("the refusal", || waiting(&daemon).to_string().contains("is a private address"));
    daemon.stop();
    assert_eq!(receiver.count(), 0);
    let _daemon = Daemon::start(&folder, &[("PRIVATE_NETWORKS", "127.0.0.0/8")]);
    until("delivery", || receiver.count() == 1);
    assert!(
        receiver.is_signed_with(&folder.run(&["secret", "p", &by_name], "").1)
            && !receiver.is_signed_with(&folder.run(&["secret"], "").1)
    );
}

#[test]
fn a_manual_retry_ignores_retry_after() {
    let folder = Folder::with(&[]);
    let site = crate::site::Site::start("127.0.0.1");
    folder.write("profiles/p.toml", format!("rule = 'oil'\nnotify = ['{}/hook']", site.url));
    site.reply("/hook", 503, &[("retry-after", "3600")], "");
    let daemon = Daemon::start(&folder, &[]);
    daemon.alerted(json!([{"id": 1, "body": "oil"}, {"id": 2, "body": "oil"}]));
    until("the refusals", || waiting(&daemon)[1]["attempts"] == 1);
    site.reply("/hook", 200, &[], "");
    daemon.ok("POST", "/v1/deliveries/2/retry", json!({}));
    until("both deliveries", || waiting(&daemon) == json!([]));
    assert_eq!((site.visits("/hook").len(), daemon.metric("dead_letters")), (4, 0.0));
}

#[test]
fn a_410_stops_the_destination_keeps_its_alerts_and_notifies_its_owner() {
    let folder = Folder::with(&[]);
    let site = crate::site::Site::start("127.0.0.1");
    folder.write("profiles/p.toml", format!("rule = 'oil'\nnotify = ['{}/hook']", site.url));
    site.reply("/hook", 410, &[], "");
    let settings = [("PRIVATE_NETWORKS", "127.0.0.1")];
    let daemon = Daemon::start(&folder, &settings);
    daemon.ok("POST", "/v1/destinations", json!({"address": format!("slack+{}/chat", site.url), "profiles": []}));
    daemon.alerted((0..30).map(|id| json!({"id": id, "body": "oil"})).collect());
    until("the dead letters", || daemon.metric("dead_letters") == 30.0);
    assert_has(eventually("the warning", || site.visits("/chat").pop()).body, "has stopped sending to");
    let calls = site.visits("/hook").len();
    daemon.stop();

    let daemon = Daemon::start(&folder, &settings);
    daemon.alerted(json!({"id": "later", "body": "oil"}));
    until("another dead letter", || daemon.metric("dead_letters") == 31.0);
    assert!(calls <= 8 && (site.visits("/hook").len(), site.visits("/chat").len()) == (calls, 1));
    assert_has(&daemon.get("/v1/status")["stopped"][0]["reason"], "410 Gone");
    assert_has(daemon.text("/"), "Sending to a destination has stopped");
    site.reply("/hook", 200, &[], "");
    daemon.ok("POST", "/v1/deliveries/retry", json!({}));
    until("the deliveries", || site.visits("/hook").len() == calls + 31 && waiting(&daemon) == json!([]));
    assert_eq!((daemon.metric("dead_letters"), daemon.metric("stopped_destinations")), (0.0, 0.0));
}
