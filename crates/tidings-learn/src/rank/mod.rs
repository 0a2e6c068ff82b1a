//! Ranking and query expansion, for search, suggestions and term maps. Each method is a pure function of its texts.

pub mod expansion;
pub mod indexed_text;
pub mod outliers;
pub mod rocchio;
pub mod similarity;
pub mod vocabulary;
pub mod weighted_boolean;
