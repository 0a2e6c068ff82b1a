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
mod explore;
mod failpoint;
mod feed;
mod files;
mod index;
mod input;
mod item;
mod learn;
mod matcher;
mod meaning;
mod nats;
mod net;
mod panics;
mod profile;
mod rule;
mod rule_set;
mod schedule;
mod scoring;
mod search;
mod settings;
mod shard;
mod store;
mod text;
mod thesaurus;
mod unavailable;
mod web;

pub use cli::run;
pub use rule_set::{Error, RuleSet};

/// For this crate's own benchmarks. Any of it may change in any release.
#[cfg(feature = "internals")]
#[doc(hidden)]
pub mod internals {
    pub use crate::engine::{Arrival, Engine, History, Kind};
    pub use crate::index::{Background, Bag, Vocabulary};
    pub use crate::item::{Document, Item};
    pub use crate::learn::Reading;
    pub use crate::matcher::{Matcher, Slot};
    pub use crate::net::install_tls;
    pub use crate::profile::Profile;
    pub use crate::rule::{Lists, parse};
    pub use crate::scoring::WeightIndex;
    pub use crate::text::{Language, Word, token::tokenize};
}

/// Property tests try the same cases on every run. `PROPTEST_CASES` asks for more.
#[cfg(test)]
fn seeded(cases: u32) -> proptest::test_runner::Config {
    use proptest::test_runner::{Config, RngSeed};
    let cases = std::env::var("PROPTEST_CASES").ok().and_then(|cases| cases.parse().ok()).unwrap_or(cases);
    Config { cases, rng_seed: RngSeed::Fixed(7400), failure_persistence: None, ..Config::default() }
}
