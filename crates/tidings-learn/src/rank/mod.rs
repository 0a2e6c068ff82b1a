//! The methods behind search, suggestions, stories and term maps. Each is a pure function of a few texts.

pub mod exclusion;
pub mod feedback;
pub mod measure;
pub mod refine;
pub mod related;
pub mod text;
pub mod vocabulary;
