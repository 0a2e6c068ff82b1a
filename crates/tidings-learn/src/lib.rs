//! The statistics and machine learning of Tidings. Any release may change this crate's interface.

pub mod cluster;
pub mod rank;
pub mod scoring;
pub mod stats;
pub mod thesaurus;
pub mod topic;
