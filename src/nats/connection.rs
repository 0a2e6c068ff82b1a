//! The connection to NATS: authentication, TLS, reconnection, and requests between the nodes of a cluster.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::{Arc, Mutex, MutexGuard, OnceLock, PoisonError, Weak};
use std::time::{Duration, Instant};

use anyhow::{Context as _, Result, ensure};
use async_nats::connection::State;
use async_nats::jetstream::{Context, ContextBuilder};
use async_nats::{Client, ConnectError, ConnectErrorKind, ConnectOptions, Event, ServerAddr, Subscriber};
use percent_encoding::percent_decode_str;
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer};
use tidings_match::text::error_chain;
use tokio::sync::{Semaphore, broadcast};
use tracing::{info, warn};

use super::api::REQUEST_TIMEOUT;
use super::publish::MAX_ITEMS_IN_FLIGHT;
use crate::settings::Settings;
use crate::shard::Shard;
use crate::unavailable::unavailable;

/// The bytes reserved in a message for its headers.
pub(super) const HEADER_BYTES: usize = 128;
/// How long another node has to answer a request.
const REPLY_TIMEOUT: Duration = Duration::from_secs(60);
/// How long a server has to send its greeting on a new connection.
const GREETING_TIMEOUT: Duration = Duration::from_secs(3);

/// The NATS client, which all of the daemon's tasks share.
pub struct Nats {
    pub(super) status: Arc<Status>,
    pub(super) settings: Settings,
    pub(super) items_in_flight: Semaphore,
    /// The epochs of the streams whose size and replicas have already been reconciled with the settings.
    pub(super) reconciled: Mutex<BTreeSet<String>>,
    /// The name of this daemon's consumer on each item stream, by the stream's name.
    pub(super) item_consumers: Mutex<BTreeMap<String, String>>,
    /// The current warnings for the operator, by topic. None of them stops the daemon from working.
    pub(super) warnings: Mutex<BTreeMap<String, String>>,
    /// Whether the client only runs checks, and so must not change an existing stream.
    pub(super) is_dry_run: bool,
}

/// The connection's state, which the background task and the client's event callback update.
pub(super) struct Status {
    link: OnceLock<Link>,
    /// The error of the latest attempt to connect, if that attempt failed.
    connect_error: Mutex<Option<String>>,
    /// The text of each permission violation that the server reports.
    pub violations: broadcast::Sender<String>,
    /// The latest permission violation for a subscription. No reply can arrive on a refused subscription, so this is
    /// reported as the cause when a call fails.
    pub refused_subscription: Mutex<Option<String>>,
}

/// An established client. Its two JetStream contexts have separate limits on unacknowledged messages, so that a lease
/// renewal on `control` never waits behind items or alerts on `bulk`.
pub(super) struct Link {
    pub client: Client,
    pub control: Context,
    pub bulk: Context,
}

pub(super) fn locked<T>(value: &Mutex<T>) -> MutexGuard<'_, T> {
    value.lock().unwrap_or_else(PoisonError::into_inner)
}

/// Adds the credentials and certificates to `options`. Each file is read here, so that a bad one fails at startup
/// rather than leave the daemon unable to connect.
fn with_credentials(
    mut options: ConnectOptions,
    servers: &[ServerAddr],
    settings: &Settings,
) -> Result<ConnectOptions> {
    let plain = |text: &str| percent_decode_str(text).decode_utf8_lossy().into_owned();
    match servers.iter().find_map(|server| Some((server.username()?, server.password()))) {
        Some((user, Some(password))) => options = options.user_and_password(plain(user), plain(password)),
        Some((token, None)) => options = options.token(plain(token)),
        None => {}
    }
    if let Some(path) = &settings.nats_credentials {
        let read =
            std::fs::read(path).and_then(|bytes| options.credentials(&tidings_match::text::encoding::decode(&bytes).0));
        options = read.with_context(|| format!("`nats_credentials`: {}", path.display()))?;
    }
    for (name, path) in
        [("root_certificate", &settings.nats_root_certificate), ("certificate", &settings.nats_certificate)]
    {
        if let Some(path) = path {
            CertificateDer::from_pem_file(path).with_context(|| {
                format!("`nats_{name}`: no certificate in PEM form can be read from {}", path.display())
            })?;
        }
    }
    if let Some(path) = &settings.nats_root_certificate {
        options = options.add_root_certificates(path.clone()).require_tls(true);
    }
    if let Some((certificate, key)) = settings.nats_certificate.clone().zip(settings.nats_key.clone()) {
        PrivateKeyDer::from_pem_file(&key)
            .with_context(|| format!("`nats_key`: no key in PEM form can be read from {}", key.display()))?;
        options = options.add_client_certificate(certificate, key).require_tls(true);
    }
    Ok(options)
}

/// Connects, and tries again with TLS first if the server sends no greeting.
///
/// A server with `handshake_first` is silent until TLS begins. By default it closes a silent connection after two
/// seconds, so a late I/O error counts as silence too.
async fn open(options: impl Fn() -> Result<ConnectOptions>, servers: &[ServerAddr]) -> Result<Client> {
    let start = Instant::now();
    let is_silence = |error: &ConnectError| {
        matches!(error.kind(), ConnectErrorKind::TimedOut | ConnectErrorKind::Io)
            && start.elapsed() > GREETING_TIMEOUT / 3
    };
    match options()?.connection_timeout(GREETING_TIMEOUT).connect(servers).await {
        Err(error) if is_silence(&error) => {
            let attempt = options()?.connection_timeout(GREETING_TIMEOUT).tls_first().connect(servers).await;
            attempt.context("the server sends no greeting, and starting with TLS, as `handshake_first` asks, fails too")
        }
        outcome => Ok(outcome?),
    }
}

fn on_event(event: Event, status: &Status) {
    match event {
        Event::Connected => {
            *locked(&status.refused_subscription) = None;
            info!("connected to NATS");
        }
        Event::Disconnected => warn!("lost the connection to NATS; reconnecting"),
        // The NATS protocol reports a permission violation only as text, with no code.
        Event::ServerError(async_nats::ServerError::Other(text)) if text.starts_with("Permissions Violation") => {
            if text.contains("for Subscription") {
                *locked(&status.refused_subscription) = Some(text.clone());
            }
            // The refused call reports the violation. If no call is waiting, nothing depends on it.
            _ = status.violations.send(text);
        }
        Event::ServerError(error) => warn!(%error, "NATS reports an error"),
        _ => {}
    }
}

/// Makes the first connection, and then monitors it until the client is dropped. The client reconnects by itself but
/// does not report why an attempt fails, so while it is disconnected this task makes attempts of its own to learn the
/// cause.
async fn keep_connected(servers: Vec<ServerAddr>, settings: Settings, weak: Weak<Status>) {
    let plain = || with_credentials(ConnectOptions::new(), &servers, &settings);
    let persistent = || {
        let weak = weak.clone();
        let options = plain()?.name("tidings").ping_interval(Duration::from_secs(10));
        let options = options.reconnect_delay_callback(|attempts| {
            Duration::from_millis(100 * attempts.saturating_sub(1).min(20) as u64)
        });
        Ok(options.event_callback(move |event| {
            if let Some(status) = weak.upgrade() {
                on_event(event, &status);
            }
            std::future::ready(())
        }))
    };
    let mut pause = Duration::from_millis(50);
    while let Some(status) = weak.upgrade() {
        let outcome = match status.link.get() {
            Some(link) if link.client.connection_state() == State::Connected => Ok(()),
            Some(_) => open(plain, &servers).await.map(drop),
            None => match open(persistent, &servers).await {
                Ok(client) => {
                    status.link.get_or_init(|| Link::new(client, &settings));
                    Ok(())
                }
                Err(error) => Err(error),
            },
        };
        *locked(&status.connect_error) = outcome.err().as_ref().map(error_chain);
        pause =
            if status.link.get().is_some() { Duration::from_secs(5) } else { (2 * pause).min(Duration::from_secs(2)) };
        tokio::time::sleep(pause).await;
    }
}

impl Link {
    fn new(client: Client, settings: &Settings) -> Self {
        let context = || {
            let builder = ContextBuilder::new()
                .timeout(REQUEST_TIMEOUT)
                .ack_timeout(REQUEST_TIMEOUT)
                .backpressure_on_inflight(false);
            builder.max_ack_inflight(50_000).api_prefix(super::api::api_prefix(settings)).build(client.clone())
        };
        Self { control: context(), bulk: context(), client }
    }
}

impl Nats {
    /// Validates the settings and returns at once. A background task connects and reconnects.
    pub fn connect(urls: &str, settings: &Settings) -> Result<Self> {
        let servers = urls.split(',').map(|url| url.trim().parse()).collect::<Result<Vec<ServerAddr>, _>>();
        let servers = servers
            .ok()
            .context("`nats` must be an address such as nats://127.0.0.1:4222, or several with commas between")?;
        with_credentials(ConnectOptions::new(), &servers, settings)?;
        let status = Arc::new(Status {
            link: OnceLock::new(),
            connect_error: Mutex::default(),
            violations: broadcast::Sender::new(64),
            refused_subscription: Mutex::default(),
        });
        tokio::spawn(keep_connected(servers, settings.clone(), Arc::downgrade(&status)));
        Ok(Self {
            status,
            settings: settings.clone(),
            items_in_flight: Semaphore::new(MAX_ITEMS_IN_FLIGHT),
            reconciled: Mutex::default(),
            item_consumers: Mutex::default(),
            warnings: Mutex::default(),
            is_dry_run: false,
        })
    }

    pub fn is_connected(&self) -> bool {
        self.status.link.get().is_some_and(|link| link.client.connection_state() == State::Connected)
    }

    /// Returns whether the first attempt to connect has finished, successfully or not.
    pub fn has_attempted_connection(&self) -> bool {
        self.status.link.get().is_some() || locked(&self.status.connect_error).is_some()
    }

    /// Returns the established client. Fails if it is disconnected or the server is too old.
    pub(super) fn link(&self) -> Result<&Link> {
        let why = || locked(&self.status.connect_error).as_ref().map_or(String::new(), |why| format!(": {why}"));
        let link = self.status.link.get().filter(|_| self.is_connected());
        let link = link.ok_or_else(|| unavailable(format!("not connected to NATS{}", why())))?;
        ensure!(
            link.client.is_server_compatible(2, 10, 0),
            unavailable(format!(
                "nats-server {} is too old: Tidings needs 2.10 or later",
                link.client.server_info().version
            ))
        );
        Ok(link)
    }

    /// Returns the server's version. Fails if the client is disconnected or the server is too old.
    pub fn server_version(&self) -> Result<String> {
        Ok(self.link()?.client.server_info().version)
    }

    /// Returns how many times the client has connected, including reconnections.
    pub(super) fn connection_count(&self) -> u64 {
        self.status
            .link
            .get()
            .map_or(0, |link| link.client.statistics().connects.load(std::sync::atomic::Ordering::Relaxed))
    }

    /// Returns the largest payload in bytes, allowing for headers. Before the first connection the limit is unknown,
    /// and this returns `usize::MAX` so that nothing is refused or truncated.
    pub fn max_payload(&self) -> usize {
        self.status.link.get().map_or(usize::MAX, |link| link.client.max_payload().saturating_sub(HEADER_BYTES))
    }

    /// Sets the warning for a topic, or clears it if `warning` is `None`. A warning is logged only when it changes.
    pub fn set_warning(&self, topic: String, warning: Option<String>) {
        let mut warnings = locked(&self.warnings);
        match warning {
            Some(warning) if warnings.get(&topic) == Some(&warning) => {}
            Some(warning) => {
                warn!("{warning}");
                warnings.insert(topic, warning);
            }
            None => {
                warnings.remove(&topic);
            }
        }
    }

    pub fn warnings(&self) -> Vec<String> {
        locked(&self.warnings).values().cloned().collect()
    }

    /// Sends a request to the node that holds `shard`, and returns its reply.
    pub async fn request_shard(&self, shard: Shard, question: Vec<u8>) -> Result<Vec<u8>> {
        let subject = request_subject(shard);
        let request = async_nats::Request::new().payload(question.into()).timeout(None);
        let answer = self.link()?.client.send_request(subject.clone(), request);
        Ok(self.call_with_timeout(REPLY_TIMEOUT, &subject, answer).await?.payload.into())
    }

    /// Subscribes to the requests that other nodes send to `shard`.
    pub async fn subscribe_to_requests(&self, shard: Shard) -> Result<Subscriber> {
        let subject = request_subject(shard);
        let link = self.status.link.get().context("not connected to NATS")?;
        self.call(&subject, link.client.subscribe(subject.clone())).await
    }

    pub async fn reply(&self, question: async_nats::Message, answer: Vec<u8>) -> Result<()> {
        let subject = question.reply.context("nobody waits for the answer")?;
        self.call(&subject, self.link()?.client.publish(subject.clone(), answer.into())).await
    }

    pub async fn flush(&self) -> Result<()> {
        self.call_with_timeout(Duration::from_secs(2), "the last messages", self.link()?.client.flush()).await
    }
}

fn request_subject(shard: Shard) -> String {
    format!("tidings.questions.{}", shard.number)
}
