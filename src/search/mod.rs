//! Retrospective search over the stored items.
//!
//! - [`index`] is the inverted index, which follows the store and finds candidate items.
//! - [`query`] answers each kind of query, by reading those candidates from the store and ranking or analysing them.

pub mod index;
pub mod query;
