//! The statistics and machine learning of Tidings.
//!
//! - [`stats`]: bags of words, document frequencies, tf-idf vectors and near-duplicate detection.
//! - [`topic`]: training a profile's model, by relevance feedback, a classifier and calibration. The classifiers are
//!   registered in `topic/classifier/mod.rs`.
//! - [`scoring`]: scoring one item against many models at once.
//! - [`rank`]: ranking functions and query expansion for search.
//! - [`cluster`]: clustering search results, and tracking threads in the stream.
//! - [`thesaurus`]: readers of Solr synonym files and WordNet.
//!
//! Everything is synchronous, and only the WordNet reader does I/O.
//!
//! The interface is not stable: the crate exists for the Tidings daemon, and any release may change it.

pub mod cluster;
pub mod rank;
pub mod scoring;
pub mod stats;
pub mod thesaurus;
pub mod topic;
