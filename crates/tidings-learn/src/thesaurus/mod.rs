//! Readers of thesaurus files. [`crate::rank::expansion`] derives thesauri from the stored items instead.

mod solr;
mod wordnet;

pub use solr::{Synonyms, SynonymsError, SynonymsErrorKind};
pub use wordnet::{LineError, WordNet, WordNetError};
