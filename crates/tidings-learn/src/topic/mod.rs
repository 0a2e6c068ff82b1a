//! From a statement, examples and judgements to a model: a direction, and a threshold along it.
//!
//! The two are learned apart. A classifier left to set its own threshold sees few positives, delivers
//! nothing, gets no feedback, and stays silent for good. `docs/learning.md` has the measurements.

mod calibrate;
mod classifier;
mod dense;
mod features;
mod gaussian;
mod model;
mod train;
mod update;

#[cfg(test)]
mod tests;

use std::sync::Arc;

use clap::ValueEnum;
use serde::{Deserialize, Serialize};

pub use calibrate::{Appetite, Reading};
pub use classifier::Classifier;
pub use model::{Model, Opinion};
pub use train::{Lesson, train};

use crate::stats::Bag;

/// Training reads the latest this many judgements of each verdict, which bounds its cost.
pub const REMEMBERED: usize = 400;

/// How judgements move the statement.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize, ValueEnum)]
#[serde(rename_all = "kebab-case")]
pub enum Update {
    #[default]
    Auto,
    Rocchio,
    Ide,
    IdeDecHi,
    /// Robertson and Spärck Jones's relevance weights.
    Rsj,
    Croft,
}

/// What the classifier sees.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize, ValueEnum)]
#[serde(rename_all = "kebab-case")]
pub enum Features {
    #[default]
    Auto,
    Terms,
    Lsi,
    Both,
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Verdict {
    Relevant,
    NotRelevant,
    /// Someone opened the alert, and said no more.
    Opened,
}

impl From<bool> for Verdict {
    fn from(relevant: bool) -> Self {
        if relevant { Self::Relevant } else { Self::NotRelevant }
    }
}

/// A judgement as training sees it.
#[derive(Clone, Debug)]
pub struct Judged {
    pub bag: Arc<Bag>,
    /// The item's arrival number; 0 if it never arrived here.
    pub arrival: u64,
    pub verdict: Verdict,
    /// What the model made of the item before it had been judged.
    pub reading: Option<Reading>,
}

fn sigmoid(logit: f32) -> f32 {
    1.0 / (1.0 + (-logit).exp())
}
