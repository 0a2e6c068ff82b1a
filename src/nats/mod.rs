//! The daemon's use of NATS and JetStream.
//!
//! [`Nats`] is the client, and most files add methods to it:
//!
//! - `connection`: connecting, authentication and TLS, operator warnings, and requests between nodes.
//! - `api`: the timeout and permission handling around every call, and JetStream API requests.
//! - `stream_kind`: the kinds of stream that a daemon reads.
//! - `streams`: finding or creating the stream of each kind, within the account's limits.
//! - `consumer`: naming, creating and replacing the daemon's durable consumers.
//! - `resume`: choosing where to start in a stream, and checking a stored position against its history.
//! - `subscription`: reading a stream in order, and acknowledging messages.
//! - `publish`: publishing items, alerts, row changes and dead letters.
//! - `trim`: purging processed messages from a stream that is filling up.
//! - `cluster_bucket`: the key-value bucket in which a cluster keeps its leases and progress.
//! - `preflight`: the permission checks of `tidings doctor`.
//!
//! The position in the store, not the consumer on the server, decides where reading resumes. Each subscription
//! therefore recreates its consumer from the stored position.

mod api;
mod cluster_bucket;
mod connection;
mod consumer;
mod preflight;
mod publish;
mod resume;
mod stream_kind;
mod streams;
mod subscription;
mod trim;

pub use connection::Nats;
pub use stream_kind::StreamKind;
pub use subscription::{NatsMessage, Subscription};
