//! NATS: the streams that Tidings reads and writes.

mod nats;
mod subscription;

pub use nats::{Inlet, Nats};
pub use subscription::{Letter, Subscription};
