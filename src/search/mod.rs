//! Searching stored items: the full-text [`index`], and each kind of [`query`] over it.

pub mod index;
pub mod query;
