//! The services that HTTP handlers can use.

use std::path::PathBuf;
use std::sync::Arc;

use tokio_util::sync::CancellationToken;

use crate::net::Network;
use crate::service::cluster::Node;
use crate::service::database::Database;
use crate::service::deliverer::Deliverer;
use crate::service::destinations::Destinations;
use crate::service::feedback::FeedbackService;
use crate::service::feeds::Feeds;
use crate::service::health::Health;
use crate::service::inspector::Inspector;
use crate::service::intake::Intake;
use crate::service::links::Links;
use crate::service::messenger::Messenger;
use crate::service::metrics::Metrics;
use crate::service::preview::Previewer;
use crate::service::profile_files::ProfileFiles;
use crate::service::profiles::ProfileService;
use crate::service::publisher::Replication;
use crate::service::search::Search;
use crate::service::signals::Signals;

#[derive(Clone)]
pub struct App {
    pub database: Database,
    pub intake: Intake,
    pub feedback: FeedbackService,
    pub profiles: ProfileService,
    pub profile_files: Arc<ProfileFiles>,
    pub inspector: Inspector,
    pub search: Arc<Search>,
    pub previewer: Arc<Previewer>,
    pub feeds: Arc<Feeds>,
    pub destinations: Destinations,
    pub messenger: Messenger,
    pub deliverer: Arc<Deliverer>,
    pub health: Arc<Health>,
    pub node: Node,
    pub replication: Replication,
    pub links: Links,
    pub signals: Signals,
    pub metrics: Arc<Metrics>,
    /// Large request bodies are spooled to this folder.
    pub data_folder: PathBuf,
    /// The proxies whose `X-Forwarded-For` headers are trusted.
    pub proxies: Vec<Network>,
    /// Cancelling this stops the daemon.
    pub stopping: CancellationToken,
}
