//! What the stream has been saying: terms, their running frequencies, and items as weighted vectors.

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
