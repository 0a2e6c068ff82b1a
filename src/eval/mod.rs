//! Replaying a labelled stream through the engine, under TREC's adaptive-filtering protocol.

mod measure;
mod replay;
mod report;
mod stream;

pub use measure::{Measures, Reliability};
pub use replay::{Protocol, Run, replay};
pub use report::report;
pub use stream::Stream;
