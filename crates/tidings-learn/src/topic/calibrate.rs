//! Calibration: from a raw score to a probability of relevance, and from that to a decision.
//!
//! Raw scores change their scale with every retraining. A score normalized against the stream's score distribution does
//! not, so that is what an alert stores and what the calibration is fitted to.

use serde::{Deserialize, Serialize};

use super::{JudgedItem, Verdict, sigmoid};
use crate::stats::PSEUDO_COUNT;

/// The log odds at which delivery breaks even, if a hit gains 2 and a false alarm costs 1: P = 1/3.
const BREAK_EVEN: f32 = -std::f32::consts::LN_2;
/// The mean of the normal prior on the intercept.
const INTERCEPT_MEAN: f32 = 0.7;
const INTERCEPT_DEVIATION: f32 = 1.0;
/// The median of the log-normal prior on the slope, for a topic of typical breadth.
const TYPICAL_SLOPE: f32 = 3.0;
const LOG_SLOPE_DEVIATION: f32 = 0.6;
/// Each judgement weighs this fraction of the next newer one, since it describes an older model.
const DECAY: f32 = 0.99;
/// The total weight of the relevant judgements is capped at this, plus [`RELEVANT_WEIGHT_RATIO`] times that of the
/// non-relevant ones. Otherwise a user who only ever confirms alerts would drive the threshold to zero.
const BASE_RELEVANT_WEIGHT: f32 = 0.5;
const RELEVANT_WEIGHT_RATIO: f32 = 20.0;
const MAX_OBSERVATIONS: usize = 200;
/// Exploration never lowers the threshold by more than this, in log odds.
const MAX_EXPLORATION: f32 = 1.5;

/// An item's score, normalized against the stream under the model that scored it.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub struct NormalizedScore {
    /// ln(z / 9), where z is the item's standard score among the stream's unjudged items. The value is stored, so this
    /// definition cannot change.
    pub evidence: f32,
}

/// The distribution of a model's scores over the stream's unjudged items.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct ScoreDistribution {
    mean: f32,
    deviation: f32,
}

impl ScoreDistribution {
    /// The standard score at which the calibrations of narrow and broad topics cross.
    const PIVOT: f32 = 9.0;
    const MIN_DEVIATION: f32 = 0.005;
    /// A larger deviation comes from relevant items in the sample rather than from noise. This is also the prior, which
    /// applies until there are enough items.
    const MAX_DEVIATION: f32 = 0.04;

    pub fn new(scores: &[f32]) -> Self {
        let count = scores.len() as f32 + PSEUDO_COUNT;
        let mean = scores.iter().sum::<f32>() / count;
        let squares =
            scores.iter().map(|score| (score - mean).powi(2)).sum::<f32>() + PSEUDO_COUNT * Self::MAX_DEVIATION.powi(2);
        Self { mean, deviation: (squares / count + Self::MIN_DEVIATION.powi(2)).sqrt().min(Self::MAX_DEVIATION) }
    }

    /// Widens the distribution for a model with embeddings. Near neighbours by embedding are often not relevant, so an
    /// item has to score higher.
    pub fn with_embeddings(self) -> Self {
        Self { deviation: 1.4 * self.deviation, ..self }
    }

    /// Returns `None` unless `score` is above both zero and the mean.
    pub fn normalize(&self, score: f32) -> Option<NormalizedScore> {
        (score > self.mean.max(0.0))
            .then(|| NormalizedScore { evidence: ((score - self.mean) / self.deviation / Self::PIVOT).ln() })
    }

    /// Returns the raw score that has this evidence, or 0 if that score is negative.
    pub fn score_at(&self, evidence: f32) -> f32 {
        (self.mean + evidence.exp() * Self::PIVOT * self.deviation).max(0.0)
    }
}

/// A logistic calibration: the log odds of relevance are `intercept + slope · evidence`.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Calibration {
    intercept: f32,
    slope: f32,
    /// The variance of the intercept, its covariance with the log slope, and the variance of the log slope.
    covariance: [f32; 3],
    /// How many explicit judgements the profile has had.
    judged: u32,
}

/// What the threshold depends on besides the model: the owner's dial, and the profile's delivery history.
#[derive(Clone, Copy, Debug)]
pub struct ThresholdInputs {
    pub dial: f32,
    /// How many alerts the profile has raised.
    pub alerts: u64,
    /// How many items have arrived since the last alert.
    pub items_since_alert: u64,
}

impl ThresholdInputs {
    /// Returns the dial's threshold in log odds. As a probability it is 0.91 at 0, 1/3 at a half, and 0.02 at 1.
    fn dial_log_odds(dial: f32) -> f32 {
        BREAK_EVEN - 6.0 * (dial - 0.5)
    }
}

/// One judgement, as a weighted observation for the calibration.
struct Observation {
    evidence: f32,
    relevant: bool,
    weight: f32,
}

/// Returns the latest explicit judgements that have a score, newest first.
fn observations(judgements: &[JudgedItem]) -> Vec<Observation> {
    let explicit = judgements.iter().rev().filter(|judged| judged.verdict != Verdict::Opened);
    let scored = explicit.filter_map(|judged| Some((judged.normalized_score?, judged.verdict)));
    let mut points: Vec<_> = scored
        .take(MAX_OBSERVATIONS)
        .zip(0..)
        .map(|((score, verdict), age)| Observation {
            evidence: score.evidence.clamp(-8.0, 8.0),
            relevant: verdict == Verdict::Relevant,
            weight: DECAY.powi(age),
        })
        .collect();
    let weight_of = |relevant: bool| {
        points.iter().filter(|point| point.relevant == relevant).map(|point| point.weight).sum::<f32>()
    };
    let scale = (BASE_RELEVANT_WEIGHT + RELEVANT_WEIGHT_RATIO * weight_of(false)) / weight_of(true).max(f32::EPSILON);
    for point in points.iter_mut().filter(|point| point.relevant) {
        point.weight *= scale.min(1.0);
    }
    points
}

impl Calibration {
    /// Returns the maximum a posteriori calibration for the judged alerts, by Fisher scoring.
    ///
    /// `judged` counts all explicit judgements, including those no longer kept. A positive `breadth` favours a flatter
    /// slope.
    pub fn fit(judgements: &[JudgedItem], judged: u32, breadth: f32) -> Self {
        let points = observations(judgements);
        let expected_log_slope = TYPICAL_SLOPE.ln() - 0.3 * breadth;
        let mut intercept = INTERCEPT_MEAN;
        let mut log_slope = expected_log_slope;
        let mut covariance = [0.0; 3];
        for _ in 0..20 {
            let mut hessian = [INTERCEPT_DEVIATION.powi(-2), 0.0, LOG_SLOPE_DEVIATION.powi(-2)];
            let mut gradient =
                [(INTERCEPT_MEAN - intercept) * hessian[0], (expected_log_slope - log_slope) * hessian[2]];
            for &Observation { evidence, relevant, weight } in &points {
                let x = evidence * log_slope.exp();
                let p = sigmoid(intercept + x);
                let error = weight * (f32::from(u8::from(relevant)) - p);
                let curvature = weight * p * (1.0 - p);
                gradient = [gradient[0] + error, gradient[1] + error * x];
                hessian = [hessian[0] + curvature, hessian[1] + curvature * x, hessian[2] + curvature * x * x];
            }
            let determinant = hessian[0] * hessian[2] - hessian[1] * hessian[1];
            covariance = [hessian[2], -hessian[1], hessian[0]].map(|entry| entry / determinant);
            let step = [
                covariance[0] * gradient[0] + covariance[1] * gradient[1],
                covariance[1] * gradient[0] + covariance[2] * gradient[1],
            ];
            let length = step[0].abs() + 2.0 * step[1].abs();
            intercept += step[0] / length.max(1.0);
            log_slope += step[1] / length.max(1.0);
            if length < 0.01 {
                break;
            }
        }
        Self { intercept, slope: log_slope.exp(), covariance, judged }
    }

    pub fn probability(&self, normalized_score: NormalizedScore) -> f32 {
        sigmoid(self.intercept + self.slope * normalized_score.evidence)
    }

    /// Returns the probability that an item with this score must exceed to be delivered.
    ///
    /// The dial's threshold is lowered for exploration in two cases. One is where the calibration is uncertain and the
    /// user tends to judge alerts, since an alert there yields a useful judgement. The other is as the profile stays
    /// quiet, so that it cannot fall silent for ever.
    pub fn threshold(&self, normalized_score: NormalizedScore, inputs: ThresholdInputs) -> f32 {
        let x = self.slope * normalized_score.evidence;
        let uncertainty =
            (self.covariance[0] + 2.0 * x * self.covariance[1] + x * x * self.covariance[2]).max(0.0).sqrt();
        let responsiveness = ((self.judged as f32 + 1.0) / (inputs.alerts as f32 + 1.0)).min(1.0);
        let exploration = 0.3 * responsiveness * uncertainty + 0.005 * (inputs.items_since_alert as f32).sqrt();
        sigmoid(ThresholdInputs::dial_log_odds(inputs.dial) - exploration.min(MAX_EXPLORATION))
    }

    /// Returns the evidence below which no item is delivered, however much exploration lowers the threshold.
    pub fn min_evidence(&self, dial: f32) -> f32 {
        (ThresholdInputs::dial_log_odds(dial) - MAX_EXPLORATION - 0.01 - self.intercept) / self.slope
    }
}
