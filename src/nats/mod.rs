//! NATS: the streams that Tidings reads and writes.

mod api;
mod board;
mod connection;
mod consumer;
mod inlet;
mod publish;
mod resume;
mod streams;
mod subscription;
mod trial;
mod trim;

pub use async_nats::jetstream::stream::Info as StreamInfo;
pub use connection::Nats;
pub use inlet::Inlet;
pub use subscription::{Letter, Subscription};
