//! What every outgoing connection shares: the guard against private addresses, retry delays and TLS setup.

mod guard;
pub mod retry;

pub use guard::{Guard, HIDDEN, Network, masked, masked_query, shown};
