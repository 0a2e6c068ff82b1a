//! Collection statistics: terms, their running document frequencies, items as weighted vectors, and near-duplicates.

mod background;
mod sparse;
mod stories;
mod terms;
mod vocabulary;

pub use background::{Background, PADDING, SAMPLE};
pub use sparse::{Sparse, Sum};
pub use stories::{STORIES, STORY_LIFE, Sketch, Stories};
pub use terms::{Bag, each_term};
pub use vocabulary::Vocabulary;
