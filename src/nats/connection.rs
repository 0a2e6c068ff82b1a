//! The connection, with whatever the server demands of it.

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
use tidings_match::text::plainly;
use tokio::sync::{Semaphore, broadcast};
use tracing::{info, warn};

use super::api::TIMEOUT;
use super::publish::ITEMS_IN_FLIGHT;
use crate::settings::Settings;
use crate::shard::Shard;
use crate::unavailable::unavailable;

/// Room left in a message for its headers.
pub(super) const HEADER_ROOM: usize = 128;
/// How long another node has to answer.
const ANSWER: Duration = Duration::from_secs(60);
/// How long a server has to greet a new connection.
const GREETING: Duration = Duration::from_secs(3);

pub struct Nats {
    pub(super) status: Arc<Status>,
    pub(super) settings: Settings,
    pub(super) items_in_flight: Semaphore,
    /// The epochs of the streams whose size and replicas have been compared with the settings.
    pub(super) compared: Mutex<BTreeSet<String>>,
    /// By stream, the consumer through which items are read from it.
    pub(super) item_consumers: Mutex<BTreeMap<String, String>>,
    /// By topic, what an operator should know though the daemon works.
    pub(super) warnings: Mutex<BTreeMap<String, String>>,
    /// Whether this only tries things out, and so must not change a stream that exists.
    pub(super) is_trial: bool,
}

/// What the task that connects and the client's events keep up to date.
pub(super) struct Status {
    link: OnceLock<Link>,
    /// Why there is no connection.
    trouble: Mutex<Option<String>>,
    /// The server's word on each operation that it does not permit.
    pub violations: broadcast::Sender<String>,
    /// The last subscription that it did not permit, after which no answer can come.
    pub refused_subscription: Mutex<Option<String>>,
}

/// The two contexts count their unconfirmed messages apart, so that a lease never waits behind items or alerts.
pub(super) struct Link {
    pub client: Client,
    pub control: Context,
    pub bulk: Context,
}

pub(super) fn locked<T>(value: &Mutex<T>) -> MutexGuard<'_, T> {
    value.lock().unwrap_or_else(PoisonError::into_inner)
}

/// Each file is read here, so that a wrong one is an error at start rather than a connection that never comes.
fn with_identity(mut options: ConnectOptions, servers: &[ServerAddr], settings: &Settings) -> Result<ConnectOptions> {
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

/// A server with `handshake_first` says nothing until TLS has begun, so silence is the sign to try that.
/// Such a server ends the silence by closing the connection, after two seconds by default.
async fn open(options: impl Fn() -> Result<ConnectOptions>, servers: &[ServerAddr]) -> Result<Client> {
    let start = Instant::now();
    let is_silence = |error: &ConnectError| {
        matches!(error.kind(), ConnectErrorKind::TimedOut | ConnectErrorKind::Io) && start.elapsed() > GREETING / 3
    };
    match options()?.connection_timeout(GREETING).connect(servers).await {
        Err(error) if is_silence(&error) => {
            let attempt = options()?.connection_timeout(GREETING).tls_first().connect(servers).await;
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
        Event::ServerError(async_nats::ServerError::Other(text)) if text.starts_with("Permissions Violation") => {
            if text.contains("for Subscription") {
                *locked(&status.refused_subscription) = Some(text.clone());
            }
            // The call that was refused reports it. With no call waiting, nothing depends on it.
            _ = status.violations.send(text);
        }
        Event::ServerError(error) => warn!(%error, "NATS reports an error"),
        _ => {}
    }
}

/// Makes the first connection. From then on the client reconnects by itself, but keeps to itself why it fails,
/// so while it is failing this makes a try of its own.
async fn keep_connected(servers: Vec<ServerAddr>, settings: Settings, weak: Weak<Status>) {
    let plain = || with_identity(ConnectOptions::new(), &servers, &settings);
    let lasting = || {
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
            None => {
                open(lasting, &servers).await.map(|client| _ = status.link.get_or_init(|| Link::new(client, &settings)))
            }
        };
        *locked(&status.trouble) = outcome.err().as_ref().map(plainly);
        pause =
            if status.link.get().is_some() { Duration::from_secs(5) } else { (2 * pause).min(Duration::from_secs(2)) };
        tokio::time::sleep(pause).await;
    }
}

impl Link {
    fn new(client: Client, settings: &Settings) -> Self {
        let context = || {
            let builder = ContextBuilder::new().timeout(TIMEOUT).ack_timeout(TIMEOUT).backpressure_on_inflight(false);
            builder.max_ack_inflight(50_000).api_prefix(super::api::prefix(settings)).build(client.clone())
        };
        Self { control: context(), bulk: context(), client }
    }
}

impl Nats {
    /// Returns at once; the connection is made, and made again, in the background.
    pub fn connect(urls: &str, settings: &Settings) -> Result<Self> {
        let servers = urls.split(',').map(|url| url.trim().parse()).collect::<Result<Vec<ServerAddr>, _>>();
        let servers = servers
            .ok()
            .context("`nats` must be an address such as nats://127.0.0.1:4222, or several with commas between")?;
        with_identity(ConnectOptions::new(), &servers, settings)?;
        let (link, trouble, refused_subscription) = Default::default();
        let status = Arc::new(Status { link, trouble, violations: broadcast::Sender::new(64), refused_subscription });
        tokio::spawn(keep_connected(servers, settings.clone(), Arc::downgrade(&status)));
        let (compared, item_consumers, warnings) = Default::default();
        let (settings, items_in_flight) = (settings.clone(), Semaphore::new(ITEMS_IN_FLIGHT));
        Ok(Self { status, settings, items_in_flight, compared, item_consumers, warnings, is_trial: false })
    }

    pub fn is_connected(&self) -> bool {
        self.status.link.get().is_some_and(|link| link.client.connection_state() == State::Connected)
    }

    /// Whether the first attempt to connect has ended, either way.
    pub fn has_tried(&self) -> bool {
        self.status.link.get().is_some() || locked(&self.status.trouble).is_some()
    }

    /// Fails with why the server cannot be used just now.
    pub(super) fn link(&self) -> Result<&Link> {
        let why = || locked(&self.status.trouble).as_ref().map_or(String::new(), |why| format!(": {why}"));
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

    /// Gives the server's version, or why it cannot be used just now.
    pub fn usable(&self) -> Result<String> {
        Ok(self.link()?.client.server_info().version)
    }

    /// How many times the connection has been made.
    pub(super) fn connections(&self) -> u64 {
        self.status
            .link
            .get()
            .map_or(0, |link| link.client.statistics().connects.load(std::sync::atomic::Ordering::Relaxed))
    }

    /// Before the first connection it is not known, and nothing is refused or cut for its size.
    pub fn max_payload(&self) -> usize {
        self.status.link.get().map_or(usize::MAX, |link| link.client.max_payload().saturating_sub(HEADER_ROOM))
    }

    /// Logs a warning when it is new, and keeps it until it is replaced or withdrawn with `None`.
    pub fn warn(&self, topic: String, warning: Option<String>) {
        let mut warnings = locked(&self.warnings);
        match warning {
            Some(warning) if warnings.get(&topic) == Some(&warning) => {}
            Some(warning) => {
                warn!("{warning}");
                warnings.insert(topic, warning);
            }
            None => _ = warnings.remove(&topic),
        }
    }

    pub fn warnings(&self) -> Vec<String> {
        locked(&self.warnings).values().cloned().collect()
    }

    /// Puts a question to the node that has a shard.
    pub async fn ask(&self, shard: Shard, question: Vec<u8>) -> Result<Vec<u8>> {
        let (subject, request) =
            (questions_for(shard), async_nats::Request::new().payload(question.into()).timeout(None));
        let answer = self.link()?.client.send_request(subject.clone(), request);
        Ok(self.call_within(ANSWER, &subject, answer).await?.payload.into())
    }

    pub async fn questions(&self, shard: Shard) -> Result<Subscriber> {
        let (subject, link) = (questions_for(shard), self.status.link.get().context("not connected to NATS")?);
        self.call(&subject, link.client.subscribe(subject.clone())).await
    }

    pub async fn reply(&self, question: async_nats::Message, answer: Vec<u8>) -> Result<()> {
        let subject = question.reply.context("nobody waits for the answer")?;
        self.call(&subject, self.link()?.client.publish(subject.clone(), answer.into())).await
    }

    pub async fn flush(&self) -> Result<()> {
        self.call_within(Duration::from_secs(2), "the last messages", self.link()?.client.flush()).await
    }
}

fn questions_for(shard: Shard) -> String {
    format!("tidings.questions.{}", shard.number)
}
