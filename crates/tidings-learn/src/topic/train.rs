//! The training procedure, as one pure function.

use std::sync::Arc;

use foldhash::{HashMap, HashSet};
use tidings_match::text::{Language, Word};

use super::calibrate::{Calibration, ScoreDistribution};
use super::classifier::{DecisionFunction, Fitted, NonLinear};
use super::dense::Dense;
use super::features::{Basis, latent_directions, select_terms};
use super::model::{Model, Rescorer};
use super::{Classifier, Features, FeedbackMethod, JudgedItem, Verdict, feedback};
use crate::stats::{Accumulator, Background, BagOfWords, SparseVector};

/// The weight of an opened alert, where an item judged relevant has 1.
const OPENED_WEIGHT: f32 = 0.25;
/// How many of the best unjudged items serve as pseudo-relevance feedback. It is capped at a fiftieth of the sample.
const PRESUMED_POSITIVES: usize = 10;
/// How many recent unjudged items the classifier treats as not relevant.
const PRESUMED_NEGATIVES: usize = 200;
/// With this many relevant items, the classifier and relevance feedback have equal weight.
const EQUAL_WEIGHT_ITEMS: f32 = 20.0;
const LSI_ITEMS: usize = 100;
const LSI_DIRECTIONS: usize = 32;
const MAX_WEIGHTS: usize = 600;

/// Everything that a model is trained from, apart from the background.
#[derive(Clone, Debug, Default)]
pub struct TrainingSet {
    pub language: Language,
    pub statement: Arc<BagOfWords>,
    pub examples: Vec<JudgedItem>,
    /// Oldest first.
    pub judgements: Vec<JudgedItem>,
    /// How many explicit judgements there have been, including those no longer kept.
    pub judged: u32,
    pub pinned: Arc<BagOfWords>,
    pub banned: Arc<BagOfWords>,
    pub update: FeedbackMethod,
    pub features: Features,
    pub classifier: Classifier,
    /// The name of the embedding model to use in addition to the terms, if any.
    pub embedder: Option<String>,
}

/// The background's numbering of terms, extended to the terms that occur only in the training set.
struct TermSpace<'a> {
    background: &'a Background,
    banned: HashSet<&'a Word>,
    numbers: HashMap<&'a Word, u32>,
    terms: Vec<&'a Word>,
}

impl<'a> TermSpace<'a> {
    fn vector(&mut self, bag: &'a BagOfWords) -> SparseVector {
        let weighed = self
            .background
            .weigh(bag)
            .into_iter()
            .filter(|((term, _), _)| self.banned.is_empty() || !self.banned.contains(term));
        let entry = |((term, number), weight): ((&'a Word, Option<u32>), f32)| {
            let fresh = || {
                self.terms.push(term);
                (self.background.terms().len() + self.terms.len() - 1) as u32
            };
            (number.unwrap_or_else(|| *self.numbers.entry(term).or_insert_with(fresh)), weight)
        };
        SparseVector(weighed.map(entry).collect())
    }

    fn term(&self, number: usize) -> &Word {
        let known = self.background.terms();
        known.get(number).unwrap_or_else(|| self.terms[number - known.len()])
    }

    fn named(&self, vector: &SparseVector) -> Vec<(Word, f32)> {
        vector.entries().map(|(term, weight)| (self.term(term).clone(), weight)).collect()
    }
}

/// A training set converted to vectors.
struct Trainer<'a> {
    training_set: &'a TrainingSet,
    space: TermSpace<'a>,
    statement: SparseVector,
    /// The examples, then the judgements.
    judged: Vec<(SparseVector, Verdict)>,
    /// One flag for each item of the background's sample.
    is_unjudged: Vec<bool>,
}

/// Trains a model. `now` is how many items have arrived. The result is deterministic.
pub fn train(training_set: &TrainingSet, background: &Background, now: u64) -> Model {
    let banned = training_set.banned.terms().iter().map(|(term, _)| term).collect();
    let mut space = TermSpace { background, banned, numbers: HashMap::default(), terms: Vec::new() };
    let pinned = space.vector(&training_set.pinned).normalized();
    let statement = space.vector(&training_set.statement).normalized().blend(1.0, &pinned, 1.0).normalized();
    let all = || training_set.examples.iter().chain(&training_set.judgements);
    let judged = all().map(|judged| (space.vector(&judged.bag), judged.verdict)).collect();
    let arrivals: HashSet<_> = all().map(|judged| judged.arrival).collect();
    let is_unjudged = background.sample.iter().map(|(arrival, _)| !arrivals.contains(arrival)).collect();
    let trainer = Trainer { training_set, space, statement, judged, is_unjudged };

    let (direction, rescorer) = trainer.fit_classifier(trainer.revised());
    let direction = trainer.final_weights(direction, &pinned);
    let unjudged = || (0..background.sample.len()).filter(|&item| trainer.is_unjudged[item]);
    let dense = match training_set.embedder {
        Some(_) => Dense::fit(training_set, background, unjudged().rev().take(PRESUMED_NEGATIVES), EQUAL_WEIGHT_ITEMS),
        None => Dense::default(),
    };
    let whole_score =
        |(score, item)| score + background.embedding_of(item).map_or(0.0, |embedding| dense.score(embedding));
    let scores: Vec<_> = trainer.unjudged_scores(&direction).zip(unjudged()).map(whole_score).collect();
    let distribution = if dense.is_empty() {
        ScoreDistribution::new(&scores)
    } else {
        ScoreDistribution::new(&scores).with_embeddings()
    };
    Model {
        dense,
        language: training_set.language.to_string(),
        embedder: training_set.embedder.clone(),
        weights: trainer.space.named(&direction),
        trained_at: now,
        distribution,
        calibration: Calibration::fit(&training_set.judgements, training_set.judged, trainer.breadth()),
        rescorer: rescorer.and_then(|fitted| trainer.rescorer(fitted, &direction)),
    }
}

/// A non-linear classifier that has yet to be put on the scale of the linear scores.
struct UnscaledRescorer {
    classifier: NonLinear,
    basis: Basis,
    /// The classifier's weight, from 0 to 1, given the number of relevant items.
    share: f32,
}

impl Trainer<'_> {
    fn with_verdict(&self, wanted: Verdict) -> impl Iterator<Item = &SparseVector> {
        self.judged.iter().filter(move |(_, verdict)| *verdict == wanted).map(|(vector, _)| vector)
    }

    fn unjudged(&self) -> impl DoubleEndedIterator<Item = &SparseVector> {
        self.space
            .background
            .sample
            .iter()
            .zip(&self.is_unjudged)
            .filter(|(_, unjudged)| **unjudged)
            .map(|((_, vector), _)| vector)
    }

    fn unjudged_scores(&self, direction: &SparseVector) -> impl Iterator<Item = f32> {
        self.space
            .background
            .scores(direction)
            .into_iter()
            .zip(&self.is_unjudged)
            .filter(|(_, unjudged)| **unjudged)
            .map(|(score, _)| score)
    }

    /// Returns the statement after relevance feedback.
    fn revised(&self) -> SparseVector {
        let group = |verdict, weight| self.with_verdict(verdict).map(move |vector| (vector, weight));
        let mut relevant: Vec<_> = group(Verdict::Relevant, 1.0).chain(group(Verdict::Opened, OPENED_WEIGHT)).collect();
        let non_relevant: Vec<_> = group(Verdict::NotRelevant, 1.0).collect();
        let revise = |relevant: feedback::WeightedVectors| {
            feedback::revise(self.training_set.update, &self.statement, relevant, &non_relevant, self.space.background)
        };
        let first = revise(&relevant);
        // Pseudo-relevance feedback, whose share of the total weight falls as real feedback grows.
        let unjudged: Vec<_> = self.unjudged().collect();
        let best = self.unjudged_scores(&first).enumerate().collect::<SparseVector>().positive();
        let best = best.top(PRESUMED_POSITIVES.min(self.is_unjudged.len() / 50));
        if best.0.is_empty() {
            return first;
        }
        let known = relevant.len() as f32;
        let total_weight = 2.0 * known.max(1.0) / (4.0 + known) * best.0.len() as f32 / PRESUMED_POSITIVES as f32;
        let total: f32 = best.entries().map(|(_, score)| score).sum();
        relevant.extend(best.entries().map(|(item, score)| (unjudged[item], total_weight * score / total)));
        revise(&relevant)
    }

    /// Returns the classifier's rows and labels. While no item is relevant, the statement stands in for one, so that
    /// the classifier can learn from non-relevant judgements alone.
    fn rows(&self) -> (Vec<&SparseVector>, Vec<bool>) {
        let mut rows: Vec<_> = self.with_verdict(Verdict::Relevant).collect();
        let stands_in = rows.is_empty();
        if stands_in {
            rows.push(&self.statement);
        }
        let relevant = rows.len();
        rows.extend(self.with_verdict(Verdict::NotRelevant));
        if !stands_in {
            rows.extend(self.unjudged().rev().take(PRESUMED_NEGATIVES));
        }
        let labels = (0..rows.len()).map(|row| row < relevant).collect();
        (rows, labels)
    }

    /// Fits the profile's classifier, and returns the model's direction and any non-linear classifier. A linear
    /// classifier is blended into `revised`, whereas a non-linear one leaves it unchanged.
    fn fit_classifier(&self, revised: SparseVector) -> (SparseVector, Option<UnscaledRescorer>) {
        let (rows, labels) = self.rows();
        let learner = self.training_set.classifier.learner();
        let relevant = labels.iter().filter(|label| **label).count();
        if !learner.is_enabled() || relevant == rows.len() {
            return (revised, None);
        }
        let share = relevant as f32 / (relevant as f32 + EQUAL_WEIGHT_ITEMS);
        let basis = self.basis(&rows, &labels, &revised);
        if basis.0.is_empty() {
            return (revised, None);
        }
        match learner.fit(basis.project(&rows), &labels) {
            Some(Fitted::Linear(weights)) => {
                let direction = basis.fold(weights.view()).normalized();
                (revised.blend(1.0 - share, &direction, share), None)
            }
            Some(Fitted::NonLinear(classifier)) => (revised, Some(UnscaledRescorer { classifier, basis, share })),
            None => (revised, None),
        }
    }

    fn basis(&self, rows: &[&SparseVector], labels: &[bool], revised: &SparseVector) -> Basis {
        let mut features = Vec::new();
        if self.training_set.features != Features::Lsi {
            let count = self.training_set.classifier.learner().max_terms();
            let none_is_relevant = self.with_verdict(Verdict::Relevant).next().is_none();
            let mut terms = select_terms(rows, labels, count, none_is_relevant);
            terms.extend(self.statement.clone().top(count / 4).entries().map(|(term, _)| term));
            terms.sort_unstable();
            terms.dedup();
            features.extend(terms.into_iter().map(|term| SparseVector(vec![(term as u32, 1.0)])));
        }
        if matches!(self.training_set.features, Features::Lsi | Features::Both) {
            let nearest: Vec<_> = self.nearest(revised, LSI_ITEMS).into_iter().map(|(_, vector)| vector).collect();
            features.extend(latent_directions(&nearest, LSI_DIRECTIONS));
        }
        Basis(features)
    }

    /// Returns the `count` judged or unjudged items that score highest, with their scores.
    fn nearest(&self, direction: &SparseVector, count: usize) -> Vec<(f32, &SparseVector)> {
        let dense = Accumulator::from(direction);
        let judged = self.judged.iter().map(|(vector, _)| (dense.dot(vector), vector));
        let mut all: Vec<_> = judged.chain(self.unjudged_scores(direction).zip(self.unjudged())).collect();
        all.sort_by(|a, b| b.0.total_cmp(&a.0));
        all.truncate(count);
        all
    }

    /// Returns the final weights as a unit vector. Banned terms are removed, the rest are cut to [`MAX_WEIGHTS`],
    /// pinned terms are raised to the top weight, and the statement's terms keep at least a small positive weight.
    fn final_weights(&self, mut direction: SparseVector, pinned: &SparseVector) -> SparseVector {
        const MIN_STATEMENT_WEIGHT: f32 = 0.02;
        direction.0.retain(|(term, _)| !self.space.banned.contains(self.space.term(*term as usize)));
        let direction = direction.top(MAX_WEIGHTS).normalized();
        let top = direction.entries().map(|(_, weight)| weight).fold(0.0, f32::max);
        let mut weights = Accumulator::from(&direction);
        let statement_floors = self.statement.entries().map(|(term, weight)| (term, MIN_STATEMENT_WEIGHT * weight));
        let pinned_floors = pinned.entries().map(|(term, _)| (term, top));
        for (term, floor) in statement_floors.chain(pinned_floors) {
            weights.add(term, (floor - weights.get(term)).max(0.0));
        }
        weights.into_sparse().top(usize::MAX).normalized()
    }

    /// Scales the classifier's logits to the mean and deviation of the linear scores, among the top-scoring items.
    /// Returns `None` if the logits do not vary there.
    fn rescorer(&self, unscaled: UnscaledRescorer, direction: &SparseVector) -> Option<Rescorer> {
        let UnscaledRescorer { classifier, basis, share } = unscaled;
        let (scores, items): (Vec<_>, Vec<_>) = self.nearest(direction, 200).into_iter().unzip();
        let scores = ndarray::Array1::from(scores);
        let logits: ndarray::Array1<f32> =
            basis.project(&items).rows().into_iter().map(|row| classifier.logit(row)).collect();
        let factor = scores.std(0.0) / logits.std(0.0);
        let offset = scores.mean()? - factor * logits.mean()?;
        let features = basis.0.iter().map(|feature| self.space.named(feature)).collect();
        (factor.is_finite() && offset.is_finite()).then_some(Rescorer {
            features,
            classifier,
            offset,
            factor,
            share: share / 2.0,
        })
    }

    /// Estimates how broad the topic is, on a log scale where 0 is typical.
    ///
    /// A broad topic has many relevant items that score only a little above the rest, so its calibration is flatter.
    /// The estimate leaves out each example in turn, and counts the stream's items that outrank it under the statement
    /// and the other examples.
    fn breadth(&self) -> f32 {
        /// For a topic of typical breadth, one item in this many outranks an example.
        const TYPICAL_RANK_RATIO: f32 = 70.0;
        let examples: Vec<_> =
            self.judged[..self.training_set.examples.len()].iter().rev().take(8).map(|(vector, _)| vector).collect();
        let background = self.space.background;
        let arrivals: HashSet<_> = self.training_set.examples.iter().map(|example| example.arrival).collect();
        let log_share = |left_out: usize| {
            let others = examples.iter().enumerate().filter(|(at, _)| *at != left_out);
            let query = others.fold(Accumulator::from(&self.statement), |sum, (_, other)| {
                sum.plus(1.0 / (examples.len() - 1) as f32, other)
            });
            let own = query.dot(examples[left_out]);
            let scores = background.scores(&query.into_sparse()).into_iter().zip(&background.sample);
            let outranking =
                scores.filter(|(score, (arrival, _))| *score >= own && !arrivals.contains(arrival)).count();
            (TYPICAL_RANK_RATIO * (outranking as f32 + 1.0) / (background.sample.len() as f32 + TYPICAL_RANK_RATIO))
                .ln()
        };
        if examples.len() + usize::from(!self.statement.0.is_empty()) < 2 {
            return 0.0;
        }
        (0..examples.len()).map(log_share).sum::<f32>() / examples.len() as f32
    }
}
