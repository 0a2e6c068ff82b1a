//! Tidings matches a stream of items against stored profiles, sends alerts, and learns from feedback.
//!
//! The product is the `tidings` binary: its commands, HTTP routes and NATS subjects. This library
//! holds its code, which `docs/architecture.md` maps, and offers the matcher of rules as [`RuleSet`].

mod account;
mod alert;
mod cli;
mod daemon;
mod delivery;
mod engine;
mod eval;
mod failpoint;
mod feed;
mod files;
mod nats;
mod net;
mod profile;
mod rule_set;
mod schedule;
mod search;
mod service;
mod settings;
mod shard;
mod store;
mod unavailable;
mod web;

pub use cli::run;
pub use rule_set::{Error, RuleSet};

/// For this crate's own benchmarks. Any of it may change in any release.
#[cfg(feature = "internals")]
#[doc(hidden)]
pub mod internals {
    pub use crate::engine::{Arrival, ArrivalKind, Engine, StoredState};
    pub use crate::net::install_tls;
    pub use crate::profile::Profile;
    pub use tidings_learn::scoring::WeightIndex;
    pub use tidings_learn::stats::{Background, BagOfWords, Vocabulary};
    pub use tidings_learn::topic::NormalizedScore;
    pub use tidings_match::item::{Document, Item};
    pub use tidings_match::matcher::{Matcher, Slot};
    pub use tidings_match::rule::{Lists, parse};
    pub use tidings_match::text::{Language, Word, token::tokenize};
}
