//! Collection statistics: terms, their running document frequencies, items as weighted vectors, and near-duplicates.

mod background;
mod bag;
mod duplicates;
mod sparse;
mod vocabulary;

pub use background::{Background, PSEUDO_COUNT, SAMPLE};
pub use bag::{Bag, each_term};
pub use duplicates::{STORIES, STORY_LIFE, Sketch, Stories};
pub use sparse::{Sparse, Sum};
pub use vocabulary::Vocabulary;
