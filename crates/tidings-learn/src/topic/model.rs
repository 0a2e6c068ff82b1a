//! What training gives. Terms are named by their text, so a model outlives any numbering of them.

use foldhash::HashMap;
use ndarray::Array1;
use serde::{Deserialize, Serialize};
use tidings_match::text::Word;

use super::calibrate::{Appetite, Crowd, Curve, Reading};
use super::classifier::{DecisionFunction, NonLinear};
use super::dense::Dense;

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Model {
    /// Heaviest first.
    pub weights: Vec<(Word, f32)>,
    pub dense: Dense,
    /// The language and the embedding model that it was trained with, without which it does not hold.
    pub language: String,
    pub embedder: Option<String>,
    /// How many items had arrived when it was trained.
    pub trained_at: u64,
    pub(super) crowd: Crowd,
    pub(super) curve: Curve,
    pub(super) rescorer: Option<Rescorer>,
}

/// A second opinion on the items that the linear model finds promising.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Rescorer {
    pub features: Vec<Vec<(Word, f32)>>,
    pub classifier: NonLinear,
    /// Puts a logit on the scale of the linear scores: `offset + factor · logit`.
    pub offset: f32,
    pub factor: f32,
    /// How much of the final score is this one's.
    pub share: f32,
}

impl Rescorer {
    fn rescore(&self, score: f32, item: &HashMap<&Word, f32>) -> f32 {
        let x: Array1<f32> = self.features.iter().map(|feature| dot(feature, item)).collect();
        (1.0 - self.share) * score + self.share * (self.offset + self.factor * self.classifier.logit(x.view()))
    }
}

fn dot(weights: &[(Word, f32)], item: &HashMap<&Word, f32>) -> f32 {
    weights.iter().filter_map(|(term, weight)| Some(weight * item.get(term)?)).sum()
}

/// What a model makes of one item.
#[derive(Clone, Copy, Debug)]
pub struct Opinion {
    pub reading: Reading,
    pub probability: f32,
}

impl Model {
    /// No item whose linear score is at or below this is delivered.
    pub fn floor(&self, dial: f32) -> f32 {
        self.crowd.score_at(self.curve.least_evidence(dial))
    }

    /// The opinion of an item with this linear `score`; `None` if it does not stand out at all.
    /// `item` gives its vector, which only a non-linear model asks for.
    pub fn opinion<'a, I: Iterator<Item = (&'a Word, f32)>>(
        &self,
        score: f32,
        item: impl FnOnce() -> I,
    ) -> Option<Opinion> {
        let score = self.rescorer.as_ref().map_or(score, |rescorer| rescorer.rescore(score, &item().collect()));
        self.crowd.reading(score).map(|reading| Opinion { reading, probability: self.curve.probability(reading) })
    }

    pub fn threshold(&self, reading: Reading, appetite: Appetite) -> f32 {
        self.curve.threshold(reading, appetite)
    }

    /// What each term of an item adds to its linear score, the most first.
    pub fn contributions<'a>(&self, item: impl Iterator<Item = (&'a Word, f32)>) -> Vec<(&Word, f32)> {
        let item: HashMap<_, _> = item.collect();
        let mut found: Vec<_> =
            self.weights.iter().filter_map(|(term, weight)| Some((term, weight * item.get(term)?))).collect();
        found.sort_by(|a, b| b.1.total_cmp(&a.1));
        found
    }
}
