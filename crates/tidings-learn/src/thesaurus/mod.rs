//! Thesauri that people wrote, as opposed to those worked out from the archive.

mod solr;
mod wordnet;

pub use solr::Synonyms;
pub use wordnet::WordNet;
