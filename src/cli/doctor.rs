use std::collections::BTreeMap;
use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

use anyhow::{Context, Result, anyhow, bail, ensure};
use clap::Args;
use futures_util::{StreamExt, stream};
use jiff::Timestamp;
use tidings_match::text::{count, plainly};
use tokio::time::{sleep, timeout};

use super::{ConfigFile, Done, path_flag, say};
use crate::daemon::{check_folder, named, vacant_shards};
use crate::delivery::channel::{Address, Channels};
use crate::nats::{Inlet, Nats};
use crate::net::{Guard, GuardError, shown};
use crate::settings::Settings;
use crate::store::{Ledger, Store, with_remedy};

const PATIENCE: Duration = Duration::from_secs(5);
const MOST_PROBED: usize = 200;
const GIGABYTE: u64 = 1 << 30;

/// Check the settings, the disk, the database, NATS and each destination
///
/// Run this where the daemon runs, with its settings, whether or not it is running. It connects to each
/// destination's host, and sends nothing. On NATS it makes any missing stream, as the daemon would. It exits with 3 if a check fails.
#[derive(Args)]
pub struct Options {
    /// The daemon's data folder [default: data]
    #[arg(long, value_name = "DIR")]
    data: Option<PathBuf>,
    /// The NATS server, if the settings do not name it
    #[arg(long, value_name = "URL")]
    nats: Option<String>,
    /// This node's part of a cluster, if the settings do not name it
    #[arg(long, value_name = "N/COUNT")]
    shard: Option<String>,
    #[command(flatten)]
    config: ConfigFile,
}

#[derive(Default)]
struct Report {
    failures: usize,
}

impl Report {
    fn check(&mut self, what: &str, outcome: Result<String>) -> Result<()> {
        self.failures += usize::from(outcome.is_err());
        Ok(match outcome {
            Ok(finding) => say(format_args!("ok       {what}: {finding}")),
            Err(error) => say(format_args!("FAILED   {what}: {}", plainly(&error))),
        }?)
    }

    fn warn(&self, what: &str, finding: impl std::fmt::Display) -> Result<()> {
        Ok(say(format_args!("warning  {what}: {finding}"))?)
    }
}

fn size(bytes: u64) -> String {
    indicatif::HumanBytes(bytes).to_string()
}

impl Options {
    pub fn run(self) -> Result<Done> {
        let (settings, warnings) =
            self.config.load(vec![("data", path_flag(&self.data)), ("nats", self.nats), ("shard", self.shard)])?;
        let mut report = Report::default();
        warnings.iter().try_for_each(|warning| report.warn("settings", warning))?;
        let valid = settings.check().and_then(|()| settings.archive(|warning| _ = report.warn("settings", warning)));
        report.check("settings", valid.map(|_| "valid".into()))?;
        disk(&mut report, &settings.data)?;
        let addresses = database(&mut report, &settings)?;
        tokio::runtime::Runtime::new()?.block_on(async {
            nats(&mut report, &settings).await?;
            destinations(&mut report, &settings, addresses).await
        })?;
        ensure!(report.failures == 0, "{} failed", count(report.failures, "check"));
        Ok(Done::Fully)
    }
}

fn disk(report: &mut Report, data: &Path) -> Result<()> {
    let folder = data.ancestors().find(|folder| folder.exists()).unwrap_or(Path::new("."));
    let written = tempfile::tempfile_in(folder).and_then(|mut file| {
        std::io::Write::write_all(&mut file, &[0; 4096])?;
        file.sync_all()
    });
    let room =
        written.with_context(|| format!("cannot write to {}", folder.display())).and_then(|()| Store::room(folder));
    match room {
        Ok((_, free)) if free < GIGABYTE => report.warn("disk", format!("only {} free; see `retention`", size(free))),
        room => report.check("disk", room.map(|(_, free)| format!("{} free", size(free)))),
    }
}

/// Gives each address that alerts go to, and whether it is from the operator's own files.
fn database(report: &mut Report, settings: &Settings) -> Result<Vec<(String, bool)>> {
    let data = &settings.data;
    let opened = Store::open_as_it_is(data).and_then(|store| match store {
        Some(store) => store.check().and_then(|()| Ok(Some((store.is_current()?, store)))),
        None => Ok(None),
    });
    let store = match opened {
        Ok(Some((true, store))) => store,
        other => {
            let finding = |found: Option<_>| match found {
                Some(_) => "sound; the next start brings it up to this version".into(),
                None => format!("none yet in {}", data.display()),
            };
            return report.check("database", other.map(finding).map_err(with_remedy)).map(|()| Vec::new());
        }
    };
    report.check("database", Ok(format!("sound, {}", size(Store::room(data)?.0))))?;
    if let Err(error) = check_folder(settings, &store) {
        report.check("data folder", Err(error))?;
    }
    if !settings.listen.ip().is_loopback() && settings.shard.is_none() && !store.has_accounts()? {
        report
            .check("accounts", Err(anyhow!("listening on {} needs one; see `tidings users add`", settings.listen)))?;
    }
    let ((waiting, dead), failing) = (store.delivery_counts()?, store.failing_feeds()?);
    if store.has_failing_delivery(None)? {
        let finding = format!("some are failing: {waiting} waiting, {dead} given up on; see `tidings deliveries`");
        report.warn("deliveries", finding)?;
    }
    for stop in store.stops(None)? {
        report.warn("deliveries", format!("sending to {} is stopped: {}", named(&stop.destination), stop.reason))?;
    }
    for fault in store.profile_faults(None, MOST_PROBED)? {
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
    store.addresses()
}

async fn nats(report: &mut Report, settings: &Settings) -> Result<()> {
    let Some(urls) = &settings.nats else { return report.check("NATS", Ok("not in use".into())) };
    let examine = async {
        let (nats, start) = (Nats::connect(urls, settings)?.for_trial(), Instant::now());
        while !nats.has_tried() && start.elapsed() < 6 * PATIENCE {
            sleep(PATIENCE / 100).await;
        }
        let (version, stored, room) =
            (nats.usable()?, size(nats.bytes_stored().await?), size(nats.max_payload() as u64));
        Ok((nats, format!("version {version}, with JetStream; {stored} stored; items of up to {room}")))
    };
    let (nats, finding) = match examine.await {
        Ok(found) => found,
        Err(error) => return report.check("NATS", Err(error)),
    };
    report.check("NATS", Ok(finding))?;
    let of_cluster =
        [Inlet::Matches].into_iter().chain(Ledger::ALL.map(Inlet::Ledger)).filter(|_| settings.shard.is_some());
    for inlet in [Inlet::Items, Inlet::Feedback].into_iter().chain(of_cluster) {
        report.check(&format!("NATS {}", inlet.name()), nats.try_inlet(inlet).await)?;
    }
    report.check("NATS publishing", nats.try_outlets().await)?;
    nats.warnings().iter().try_for_each(|warning| report.warn("NATS", warning))?;
    let Some(shard) = settings.shard else { return Ok(()) };
    let staffed = vacant_shards(&nats, shard).await.and_then(|vacant| match &vacant[..] {
        [] => Ok(format!("{} running", count(shard.count as usize, "shard"))),
        _ => bail!("no node has {}", vacant.iter().map(ToString::to_string).collect::<Vec<_>>().join(", ")),
    });
    report.check("cluster", staffed)
}

async fn destinations(report: &mut Report, settings: &Settings, addresses: Vec<(String, bool)>) -> Result<()> {
    let guard = &Guard(settings.private_networks.clone().into());
    let (mut hosts, mut needs_mail) = (BTreeMap::new(), false);
    for (text, trusted) in addresses {
        match text.parse::<Address>().map_or(Some(text), |address| address.endpoint().map(String::from)) {
            Some(url) => *hosts.entry(shown(&url)).or_insert(true) &= trusted,
            None => needs_mail = true,
        }
    }
    let mail = async {
        let channels = Channels::new(guard.clone(), PATIENCE, settings.mail()?)?;
        match timeout(2 * PATIENCE, channels.probe_mail()).await.context("the server does not answer")? {
            Some(outcome) => outcome.map(|()| "the server answers".into()).map_err(anyhow::Error::msg),
            None if needs_mail => bail!("alerts are to go by mail, but `smtp_url` is not set"),
            None => Ok("not in use".into()),
        }
    };
    report.check("mail", mail.await)?;
    if hosts.len() > MOST_PROBED {
        report.warn("destinations", format!("only {MOST_PROBED} of their {} hosts are tried", hosts.len()))?;
    }
    let probes = stream::iter(hosts).take(MOST_PROBED).map(|(host, trusted)| async move {
        let outcome = timeout(PATIENCE, guard.probe(&host, trusted)).await;
        (host, outcome.unwrap_or(Err(GuardError::NoAnswer)))
    });
    for (host, outcome) in probes.buffered(16).collect::<Vec<_>>().await {
        report
            .check(&format!("destination {host}"), outcome.map(|()| "reachable".into()).map_err(anyhow::Error::msg))?;
    }
    Ok(())
}
