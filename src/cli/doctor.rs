use std::collections::BTreeMap;
use std::io::Write;
use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

use anyhow::{Context, Result, anyhow, bail, ensure};
use clap::Args;
use futures_util::{StreamExt, stream};
use jiff::Timestamp;
use tidings_match::text::{error_chain, pluralize};
use tokio::time::{sleep, timeout};

use super::{ConfigFile, Outcome, path_flag, print_line};
use crate::delivery::channel::{Address, Transports};
use crate::nats::{Nats, StreamKind};
use crate::net::{AddressGuard, GuardError, redacted_origin};
use crate::service::addresses::display_address;
use crate::service::cluster::{check_folder, vacant_shards};
use crate::settings::Settings;
use crate::store::{ReplicatedLog, Store, with_restore_hint};

const PROBE_TIMEOUT: Duration = Duration::from_secs(5);
const NATS_CONNECT_TIMEOUT: Duration = Duration::from_secs(30);
const NATS_POLL_INTERVAL: Duration = Duration::from_millis(50);
const MAIL_TIMEOUT: Duration = Duration::from_secs(10);
const MAX_FAULTS_SHOWN: usize = 200;
const MAX_HOSTS_PROBED: usize = 200;
const LOW_DISK_BYTES: u64 = 1 << 30;

/// Check the settings, the disk, the database, NATS and each destination
///
/// Run this on the daemon's machine, with the daemon's settings, whether or not the daemon is running. It connects to
/// each destination's host but sends nothing. On NATS it creates any missing stream, as the daemon would. It exits with
/// 3 if a check fails.
#[derive(Args)]
pub struct Options {
    /// The daemon's data folder [default: data]
    #[arg(long, value_name = "DIR")]
    data: Option<PathBuf>,
    /// The NATS server, if the settings do not name it
    #[arg(long, value_name = "URL")]
    nats: Option<String>,
    /// This node's shard in a cluster, if the settings do not name it
    #[arg(long, value_name = "N/COUNT")]
    shard: Option<String>,
    #[command(flatten)]
    config: ConfigFile,
}

/// Prints the result of each check, and counts the failures.
#[derive(Default)]
struct Report {
    failures: usize,
}

impl Report {
    fn check(&mut self, what: &str, outcome: Result<String>) -> Result<()> {
        match outcome {
            Ok(finding) => print_line(format_args!("ok       {what}: {finding}"))?,
            Err(error) => {
                self.failures += 1;
                print_line(format_args!("FAILED   {what}: {}", error_chain(&error)))?;
            }
        }
        Ok(())
    }

    fn warn(&self, what: &str, finding: impl std::fmt::Display) -> Result<()> {
        Ok(print_line(format_args!("warning  {what}: {finding}"))?)
    }
}

fn human_bytes(bytes: u64) -> String {
    indicatif::HumanBytes(bytes).to_string()
}

impl Options {
    pub fn run(self) -> Result<Outcome> {
        let (settings, warnings) =
            self.config.load(vec![("data", path_flag(&self.data)), ("nats", self.nats), ("shard", self.shard)])?;
        let mut report = Report::default();
        for warning in &warnings {
            report.warn("settings", warning)?;
        }
        let validity = validate_settings(&report, &settings);
        report.check("settings", validity)?;
        check_disk(&mut report, &settings.data)?;
        let addresses = check_database(&mut report, &settings)?;
        tokio::runtime::Runtime::new()?.block_on(async {
            check_nats(&mut report, &settings).await?;
            check_destinations(&mut report, &settings, addresses).await
        })?;
        ensure!(report.failures == 0, "{} failed", pluralize(report.failures, "check"));
        Ok(Outcome::Success)
    }
}

fn validate_settings(report: &Report, settings: &Settings) -> Result<String> {
    settings.check()?;
    settings.search_config(|warning| _ = report.warn("settings", warning))?;
    Ok("valid".into())
}

fn check_disk(report: &mut Report, data: &Path) -> Result<()> {
    let folder = data.ancestors().find(|folder| folder.exists()).unwrap_or(Path::new("."));
    match writable_bytes(folder) {
        Ok(free) if free < LOW_DISK_BYTES => {
            report.warn("disk", format!("only {} free; see `retention`", human_bytes(free)))
        }
        outcome => report.check("disk", outcome.map(|free| format!("{} free", human_bytes(free)))),
    }
}

/// Writes a temporary file in `folder` as a test, and returns the free space on its disk.
fn writable_bytes(folder: &Path) -> Result<u64> {
    let context = || format!("cannot write to {}", folder.display());
    let mut file = tempfile::tempfile_in(folder).with_context(context)?;
    file.write_all(&[0; 4096]).with_context(context)?;
    file.sync_all().with_context(context)?;
    drop(file);
    let (_, free) = Store::disk_usage(folder)?;
    Ok(free)
}

enum Database {
    Missing,
    NeedsMigration,
    Current(Box<Store>),
}

/// Opens the database without migrating it, and checks its integrity.
fn open_database(data: &Path) -> Result<Database> {
    let Some(store) = Store::open_read_only_if_exists(data)? else { return Ok(Database::Missing) };
    store.check_integrity()?;
    Ok(if store.is_schema_current()? { Database::Current(Box::new(store)) } else { Database::NeedsMigration })
}

/// Checks the database and reports the problems that it records. Returns each address that alerts are sent to, and
/// whether the address is trusted because it comes from a profile file.
fn check_database(report: &mut Report, settings: &Settings) -> Result<Vec<(String, bool)>> {
    let data = &settings.data;
    let outcome = match open_database(data) {
        Ok(Database::Current(store)) => {
            check_store(report, settings, &store)?;
            return store.addresses();
        }
        Ok(Database::NeedsMigration) => Ok("sound; the next start brings it up to this version".into()),
        Ok(Database::Missing) => Ok(format!("none yet in {}", data.display())),
        Err(error) => Err(with_restore_hint(error)),
    };
    report.check("database", outcome)?;
    Ok(Vec::new())
}

fn check_store(report: &mut Report, settings: &Settings, store: &Store) -> Result<()> {
    let (used_bytes, _) = Store::disk_usage(&settings.data)?;
    report.check("database", Ok(format!("sound, {}", human_bytes(used_bytes))))?;
    if let Err(error) = check_folder(settings, store) {
        report.check("data folder", Err(error))?;
    }
    if !settings.listen.ip().is_loopback() && settings.shard.is_none() && !store.has_accounts()? {
        report
            .check("accounts", Err(anyhow!("listening on {} needs one; see `tidings users add`", settings.listen)))?;
    }
    let (waiting, dead) = store.delivery_counts()?;
    let failing = store.failing_feeds()?;
    if store.has_failing_delivery(None)? {
        let finding = format!("some are failing: {waiting} waiting, {dead} given up on; see `tidings deliveries`");
        report.warn("deliveries", finding)?;
    }
    for stop in store.stopped_destinations(None)? {
        report.warn(
            "deliveries",
            format!("sending to {} is stopped: {}", display_address(&stop.destination), stop.reason),
        )?;
    }
    for fault in store.profile_faults(None, MAX_FAULTS_SHOWN)? {
        let state = if fault.set_aside { "is set aside" } else { "could not decide some items" };
        report.warn("profiles", format!("{} {state}: {}", fault.profile, fault.reason))?;
    }
    if let rejects @ 1.. = store.reject_count()? {
        report.warn("input", format!("{rejects} set aside; see the status page"))?;
    }
    if failing > 0 {
        report.warn("feeds", format!("{failing} failing; see `tidings feeds`"))?;
    }
    for quiet in store.quiet_sources(Timestamp::now(), settings.quiet_after)? {
        report.warn("sources", format!("{} has been quiet since {:.0}", quiet.name(), quiet.since))?;
    }
    Ok(())
}

async fn check_nats(report: &mut Report, settings: &Settings) -> Result<()> {
    let Some(urls) = &settings.nats else { return report.check("NATS", Ok("not in use".into())) };
    let connect = async {
        let nats = Nats::connect(urls, settings)?.into_dry_run();
        let start = Instant::now();
        while !nats.has_attempted_connection() && start.elapsed() < NATS_CONNECT_TIMEOUT {
            sleep(NATS_POLL_INTERVAL).await;
        }
        let version = nats.server_version()?;
        let stored = human_bytes(nats.bytes_stored().await?);
        let max_payload = human_bytes(nats.max_payload() as u64);
        Ok((nats, format!("version {version}, with JetStream; {stored} stored; items of up to {max_payload}")))
    };
    let (nats, finding) = match connect.await {
        Ok(found) => found,
        Err(error) => return report.check("NATS", Err(error)),
    };
    report.check("NATS", Ok(finding))?;
    let mut streams = vec![StreamKind::Items, StreamKind::Feedback];
    if settings.shard.is_some() {
        streams.push(StreamKind::Matches);
        streams.extend(ReplicatedLog::ALL.map(StreamKind::Log));
    }
    for stream in streams {
        report.check(&format!("NATS {}", stream.name()), nats.check_input(stream).await)?;
    }
    report.check("NATS publishing", nats.check_outputs().await)?;
    for warning in nats.warnings() {
        report.warn("NATS", warning)?;
    }
    let Some(shard) = settings.shard else { return Ok(()) };
    let coverage = vacant_shards(&nats, shard).await.and_then(|vacant| match &vacant[..] {
        [] => Ok(format!("{} running", pluralize(shard.count as usize, "shard"))),
        _ => bail!("no node has {}", vacant.iter().map(ToString::to_string).collect::<Vec<_>>().join(", ")),
    });
    report.check("cluster", coverage)
}

async fn check_destinations(report: &mut Report, settings: &Settings, addresses: Vec<(String, bool)>) -> Result<()> {
    let guard = &AddressGuard(settings.private_networks.clone().into());
    let mut hosts = BTreeMap::new();
    let mut needs_mail = false;
    for (text, trusted) in addresses {
        let endpoint = match text.parse::<Address>() {
            Ok(address) => address.endpoint().map(String::from),
            Err(_) => Some(text),
        };
        match endpoint {
            // A host is trusted only if every address on it is.
            Some(url) => *hosts.entry(redacted_origin(&url)).or_insert(true) &= trusted,
            None => needs_mail = true,
        }
    }
    let mail = async {
        let channels = Transports::new(guard.clone(), PROBE_TIMEOUT, settings.mail()?)?;
        match timeout(MAIL_TIMEOUT, channels.probe_mail()).await.context("the server does not answer")? {
            Some(outcome) => outcome.map(|()| "the server answers".into()).map_err(anyhow::Error::msg),
            None if needs_mail => bail!("alerts are to go by mail, but `smtp_url` is not set"),
            None => Ok("not in use".into()),
        }
    };
    report.check("mail", mail.await)?;
    if hosts.len() > MAX_HOSTS_PROBED {
        report.warn("destinations", format!("only {MAX_HOSTS_PROBED} of their {} hosts are tried", hosts.len()))?;
    }
    let probes = stream::iter(hosts).take(MAX_HOSTS_PROBED).map(|(host, trusted)| async move {
        let outcome = timeout(PROBE_TIMEOUT, guard.probe(&host, trusted)).await;
        (host, outcome.unwrap_or(Err(GuardError::NoAnswer)))
    });
    for (host, outcome) in probes.buffered(16).collect::<Vec<_>>().await {
        report
            .check(&format!("destination {host}"), outcome.map(|()| "reachable".into()).map_err(anyhow::Error::msg))?;
    }
    Ok(())
}
