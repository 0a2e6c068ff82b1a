//! The dense part of a model: a direction among sentence embeddings, learned by Rocchio feedback and logistic
//! regression.

use ndarray::{Array1, Array2, ArrayView1};
use serde::{Deserialize, Serialize};

use super::classifier::logistic;
use super::{JudgedItem, TrainingSet, Verdict};
use crate::stats::Background;

/// What a perfect match of embeddings adds to a score. A perfect match of terms adds about 1.
const EMBEDDING_WEIGHT: f32 = 0.9;

/// A unit vector among the centred embeddings. It is empty for a model that uses only terms.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Dense(Vec<f32>);

impl Dense {
    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    /// Returns what an item's centred embedding adds to its score.
    ///
    /// Cosines between embeddings spread widely around zero, whereas those between term vectors are nearly all zero.
    /// Squaring the cosine gives it a similar long-tailed distribution.
    pub fn score(&self, embedding: &[f32]) -> f32 {
        if self.0.len() != embedding.len() {
            return 0.0;
        }
        EMBEDDING_WEIGHT * ArrayView1::from(&self.0).dot(&ArrayView1::from(embedding)).max(0.0).powi(2)
    }

    /// `unjudged` yields indexes into the background's sample, of items that are presumed not relevant. With
    /// `equal_weight_items` relevant items, the logistic regression has half of the weight.
    pub fn fit(
        training_set: &TrainingSet,
        background: &Background,
        unjudged: impl Iterator<Item = usize>,
        equal_weight_items: f32,
    ) -> Self {
        let centred = |judged: &JudgedItem| background.centred(&judged.bag).map(Array1::from);
        let with = |verdict| {
            training_set
                .examples
                .iter()
                .chain(&training_set.judgements)
                .filter(move |judged| judged.verdict == verdict)
                .filter_map(centred)
        };
        let relevant: Vec<_> = with(Verdict::Relevant).collect();
        let mut others: Vec<_> = with(Verdict::NotRelevant).collect();
        let statement = background.centred(&training_set.statement).map(Array1::from);
        let Some(size) = statement.iter().chain(&relevant).map(Array1::len).next() else { return Self::default() };
        let mean = |vectors: &[Array1<f32>]| {
            vectors.iter().fold(Array1::zeros(size), |sum, vector| sum + vector) / vectors.len().max(1) as f32
        };
        let count = relevant.len() as f32;
        let feedback = unit(mean(&relevant) - mean(&others) * 0.4);
        let revised = unit(statement.unwrap_or_else(|| Array1::zeros(size)) + feedback * (0.7 * count.powf(0.3)));

        if !training_set.classifier.learner().is_enabled() {
            return Self(revised.to_vec());
        }

        others.extend(
            unjudged.filter_map(|item| background.embedding_of(item)).map(|embedding| Array1::from(embedding.to_vec())),
        );
        let rows: Vec<_> = relevant.iter().chain(&others).collect();
        let labels: Vec<_> = (0..rows.len()).map(|row| row < relevant.len()).collect();
        let x = Array2::from_shape_fn((rows.len(), size), |(row, column)| rows[row][column]);
        let Some(fitted) = logistic::fit(x, &labels, logistic::C) else { return Self(revised.to_vec()) };
        let share = count / (count + equal_weight_items);
        Self(unit(revised * (1.0 - share) + unit(fitted) * share).to_vec())
    }
}

fn unit(vector: Array1<f32>) -> Array1<f32> {
    let length = vector.dot(&vector).sqrt().max(f32::MIN_POSITIVE);
    vector / length
}
