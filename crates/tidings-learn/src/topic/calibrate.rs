//! From a score to a probability, and from that to a decision.
//!
//! Scores change their meaning with every retraining. How far an item stands out from the stream
//! does not, so that is what is stored with an alert, and what the curve of probability is fitted to.

use serde::{Deserialize, Serialize};

use super::{Judged, Verdict, sigmoid};
use crate::stats::PADDING;

/// The log odds at which a hit worth 2 repays the false alarms, at 1 each: P = 1/3.
const BREAK_EVEN: f32 = -std::f32::consts::LN_2;
/// The prior on the curve's intercept, as mean and standard deviation.
const INTERCEPT: (f32, f32) = (0.7, 1.0);
/// The slope for a topic of middling breadth, and the standard deviation of its log.
const SLOPE: (f32, f32) = (3.0, 0.6);
/// Each judgement counts this much less than the next, since the model that it tells of is older.
const FADING: f32 = 0.99;
/// The most that all the yeses may weigh: this much, and this much more for each no. Otherwise someone
/// who only ever says yes would talk the threshold down to nothing.
const YES_ALLOWANCE: (f32, f32) = (0.5, 20.0);
const FITTED_JUDGEMENTS: usize = 200;
/// Exploring never lowers the bar by more than this, in log odds.
const MOST_EXPLORATION: f32 = 1.5;

/// How far an item stood out under the model of the time.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub struct Reading {
    /// ln(z / 9), where z is the item's standard score in the [`Crowd`]. Stored, so its meaning is fixed.
    pub evidence: f32,
}

/// The scores of the stream's unjudged items.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Crowd {
    mean: f32,
    deviation: f32,
}

impl Crowd {
    /// The standard score at which the curves of narrow and broad topics meet.
    const PIVOT: f32 = 9.0;
    /// A spread above the most comes from relevant items in the crowd, not from noise. A young daemon starts there.
    const LEAST_DEVIATION: f32 = 0.005;
    const MOST_DEVIATION: f32 = 0.04;

    pub fn new(scores: &[f32]) -> Self {
        let count = scores.len() as f32 + PADDING;
        let mean = scores.iter().sum::<f32>() / count;
        let squares =
            scores.iter().map(|score| (score - mean).powi(2)).sum::<f32>() + PADDING * Self::MOST_DEVIATION.powi(2);
        Self { mean, deviation: (squares / count + Self::LEAST_DEVIATION.powi(2)).sqrt().min(Self::MOST_DEVIATION) }
    }

    /// Near neighbours in meaning are often not relevant, so with embeddings an item has to stand out further.
    pub fn with_meaning(self) -> Self {
        Self { deviation: 1.4 * self.deviation, ..self }
    }

    /// `None` for an item that does not stand out at all.
    pub fn reading(&self, score: f32) -> Option<Reading> {
        (score > self.mean.max(0.0))
            .then(|| Reading { evidence: ((score - self.mean) / self.deviation / Self::PIVOT).ln() })
    }

    pub fn score_at(&self, evidence: f32) -> f32 {
        (self.mean + evidence.exp() * Self::PIVOT * self.deviation).max(0.0)
    }
}

/// The log odds of relevance are `intercept + slope · evidence`.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Curve {
    intercept: f32,
    slope: f32,
    /// Of the intercept and the log slope: their variances, with their covariance between.
    covariance: [f32; 3],
    judged: u32,
}

/// What the owner wants, and how the profile has been doing.
#[derive(Clone, Copy, Debug)]
pub struct Appetite {
    pub dial: f32,
    pub alerts: u64,
    /// Items since the last alert.
    pub quiet: u64,
}

impl Appetite {
    /// The dial runs from P = 0.91 at 0, through 1/3 at a half, to 0.02 at 1.
    fn bar(dial: f32) -> f32 {
        BREAK_EVEN - 6.0 * (dial - 0.5)
    }
}

/// The latest judgements that have a reading: its evidence, whether the item was relevant, and a weight.
fn points(judgements: &[Judged]) -> Vec<(f32, bool, f32)> {
    let said = judgements.iter().rev().filter(|judged| judged.verdict != Verdict::Opened);
    let read = said
        .filter_map(|judged| Some((judged.reading?.evidence.clamp(-8.0, 8.0), judged.verdict == Verdict::Relevant)));
    let mut points: Vec<_> = read
        .take(FITTED_JUDGEMENTS)
        .zip(0..)
        .map(|((evidence, relevant), age)| (evidence, relevant, FADING.powi(age)))
        .collect();
    let weight_of = |wanted: bool| {
        points.iter().filter(|(_, relevant, _)| *relevant == wanted).map(|(.., weight)| weight).sum::<f32>()
    };
    let scale = (YES_ALLOWANCE.0 + YES_ALLOWANCE.1 * weight_of(false)) / weight_of(true).max(f32::EPSILON);
    points.iter_mut().filter(|(_, relevant, _)| *relevant).for_each(|(.., weight)| *weight *= scale.min(1.0));
    points
}

impl Curve {
    /// The most probable curve given the judged alerts, by Fisher scoring. `judged` counts them all,
    /// forgotten ones too. A `breadth` above zero makes a flatter curve likelier.
    pub fn fit(judgements: &[Judged], judged: u32, breadth: f32) -> Self {
        let points = points(judgements);
        let expected_log_slope = SLOPE.0.ln() - 0.3 * breadth;
        let (mut intercept, mut log_slope, mut covariance) = (INTERCEPT.0, expected_log_slope, [0.0; 3]);
        for _ in 0..20 {
            let mut hessian = [INTERCEPT.1.powi(-2), 0.0, SLOPE.1.powi(-2)];
            let mut gradient = [(INTERCEPT.0 - intercept) * hessian[0], (expected_log_slope - log_slope) * hessian[2]];
            for &(evidence, relevant, weight) in &points {
                let x = evidence * log_slope.exp();
                let p = sigmoid(intercept + x);
                let (error, curvature) = (weight * (f32::from(u8::from(relevant)) - p), weight * p * (1.0 - p));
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

    pub fn probability(&self, reading: Reading) -> f32 {
        sigmoid(self.intercept + self.slope * reading.evidence)
    }

    /// The least probability at which an item with this reading is delivered.
    ///
    /// It is below the dial's where the curve is unsure and alerts tend to be judged, since such an
    /// alert buys a lesson; and the longer the profile has been quiet, so that none is silent for good.
    pub fn threshold(&self, reading: Reading, appetite: Appetite) -> f32 {
        let x = self.slope * reading.evidence;
        let doubt = (self.covariance[0] + 2.0 * x * self.covariance[1] + x * x * self.covariance[2]).max(0.0).sqrt();
        let responsiveness = ((self.judged as f32 + 1.0) / (appetite.alerts as f32 + 1.0)).min(1.0);
        let exploration = 0.3 * responsiveness * doubt + 0.005 * (appetite.quiet as f32).sqrt();
        sigmoid(Appetite::bar(appetite.dial) - exploration.min(MOST_EXPLORATION))
    }

    /// No item with less evidence than this is ever delivered.
    pub fn least_evidence(&self, dial: f32) -> f32 {
        (Appetite::bar(dial) - MOST_EXPLORATION - 0.01 - self.intercept) / self.slope
    }
}
