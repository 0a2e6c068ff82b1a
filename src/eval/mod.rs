//! Evaluation on a labelled stream: of profiles, under TREC's adaptive-filtering protocol, and of search search.

mod measure;
mod replay;
mod report;
mod search;
mod stream;

pub use measure::{Measures, Reliability};
pub use replay::{Protocol, Run, replay};
pub use report::report;
pub use search::{RankingMeasures, rank};
pub use stream::LabelledStream;
