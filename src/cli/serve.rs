use std::net::SocketAddr;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use anyhow::{Context, Result};
use axum::serve::ListenerExt;
use clap::Args;
use tokio::net::TcpListener;
use tokio::signal::unix::{SignalKind, signal};
use tracing::{info, warn};

use super::log::start_log;
use super::{ConfigFile, Done, misuse, path_flag, service, use_threads};
use crate::daemon::Daemon;
use crate::delivery::channel::Channels;
use crate::nats::Nats;
use crate::net::Guard;
use crate::settings::Settings;
use crate::store::Store;

const SIGXFSZ: i32 = 25;

/// Run the daemon
///
/// It serves the inbox, polls feeds, and takes items over HTTP and, with --nats, from JetStream. SIGTERM finishes the work in hand and
/// stops; SIGHUP reads the profile files again at once. Flags override TIDINGS_* variables, which
/// override the settings file.
#[derive(Args)]
pub struct Options {
    #[command(flatten)]
    config: ConfigFile,
    /// The folder for the database [default: data]
    #[arg(long, value_name = "DIR")]
    data: Option<PathBuf>,
    /// The address for the pages and the API; loopback until there is an account [default: 127.0.0.1:7400]
    #[arg(long, value_name = "ADDR")]
    listen: Option<String>,
    /// A NATS server with JetStream, such as nats://127.0.0.1:4222
    #[arg(long, value_name = "URL")]
    nats: Option<String>,
    /// A profile file, or a folder of them, to keep in force as it changes [default: profiles, if that exists]
    #[arg(long, value_name = "PATH")]
    profiles: Option<PathBuf>,
    /// This node's part of a cluster, such as 2/4; a second node for the same shard stands by
    #[arg(long, value_name = "N/COUNT")]
    shard: Option<String>,
}

impl Options {
    pub fn run(self) -> Result<Done> {
        let flags = vec![
            ("data", path_flag(&self.data)),
            ("listen", self.listen),
            ("nats", self.nats),
            ("shard", self.shard),
            ("profiles", path_flag(&self.profiles)),
        ];
        let (mut settings, warnings) = self.config.load(flags)?;
        settings.profiles = settings.profiles.or_else(|| Path::new("profiles").is_dir().then(|| "profiles".into()));
        start_log(&settings)?;
        warnings.iter().for_each(|warning| warn!("{warning}"));
        serve(&settings, |_, _| ())?;
        Ok(Done::Fully)
    }
}

/// Runs a daemon until it is stopped. `started` is told of it, and of its address, once it listens.
pub fn serve(settings: &Settings, started: impl FnOnce(Arc<Daemon>, SocketAddr)) -> Result<()> {
    let starting = service::starting();
    settings.check().map_err(misuse)?;
    if !settings.listen.ip().is_loopback() {
        // A cluster's accounts may be on NATS alone. Until there is one, it still answers only its own machines.
        if settings.shard.is_none()
            && !(settings.data.is_dir() && Store::open_beside(&settings.data)?.has_accounts()?)
        {
            return Err(misuse(format!(
                "cannot listen on {}: with no account, it serves loopback only; add one with `tidings users add NAME --data {}`",
                settings.listen,
                settings.data.display()
            )));
        }
        if settings.public_url.is_none() {
            warn!("set `public_url` to where people reach the pages, or the links in their messages may not work");
        }
    }
    Channels::new(Guard([].into()), settings.webhook_timeout, settings.mail().map_err(misuse)?).map_err(misuse)?;
    use_threads(settings.threads)?;
    let engine = settings.engine(|news| info!("{news}")).map_err(misuse)?;
    let runtime = tokio::runtime::Runtime::new()?;
    let outcome = runtime.block_on(async {
        let [terminate, interrupt, hangup] =
            [SignalKind::terminate(), SignalKind::interrupt(), SignalKind::hangup()].map(signal);
        let (mut terminate, mut interrupt, mut hangup) = (terminate?, interrupt?, hangup?);
        // A file that reaches a limit on its size is then a write that fails, as on a full disk.
        let _caught = signal(SignalKind::from_raw(SIGXFSZ))?;
        let listener = TcpListener::bind(settings.listen)
            .await
            .with_context(|| format!("cannot listen on {}", settings.listen))?;
        let address = listener.local_addr()?;
        let nats = match &settings.nats {
            Some(urls) => Some(Nats::connect(urls, settings).map_err(misuse)?),
            None => None,
        };
        let daemon = Daemon::open(&Settings { listen: address, ..settings.clone() }, &engine, nats).await?;
        tokio::spawn(service::report(daemon.clone(), starting));
        info!(data = %settings.data.display(), "listening on http://{address}");
        let signalled = daemon.clone();
        tokio::spawn(async move {
            loop {
                tokio::select! {
                    _ = terminate.recv() => signalled.stopping.cancel(),
                    _ = interrupt.recv() => signalled.stopping.cancel(),
                    _ = hangup.recv() => signalled.reload.notify_one(),
                }
            }
        });
        started(daemon.clone(), address);
        let listener = listener.tap_io(|connection| _ = connection.set_nodelay(true));
        let server = axum::serve(
            listener,
            crate::web::router(daemon.clone()).into_make_service_with_connect_info::<SocketAddr>(),
        )
        .with_graceful_shutdown(daemon.stopping.clone().cancelled_owned());
        daemon.run(async { Ok(server.await?) }).await
    });
    runtime.shutdown_background();
    outcome
}
