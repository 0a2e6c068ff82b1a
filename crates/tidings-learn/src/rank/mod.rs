//! Ranking and query expansion, for search, suggestions and term maps. Each method is a pure function of its texts.

pub mod exclusion;
pub mod feedback;
pub mod measure;
pub mod refine;
pub mod related;
pub mod text;
pub mod vocabulary;
