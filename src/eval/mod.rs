//! Evaluation on a labelled stream: of profiles, under TREC's adaptive-filtering protocol, and of ranked search.

mod measure;
mod ranked;
mod replay;
mod report;
mod stream;

pub use measure::{Measures, Reliability};
pub use ranked::{Ranking, rank};
pub use replay::{Protocol, Run, replay};
pub use report::report;
pub use stream::Stream;
