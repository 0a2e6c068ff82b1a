//! Matching a batch of items, in two phases.
//!
//! [`Engine::decide`] finds the hits and changes nothing. Once the caller has stored the result, [`Engine::apply`]
//! updates the statistics.

use std::ops::Range;
use std::sync::Arc;

use foldhash::{HashMap, HashSet};
use jiff::Timestamp;
use rayon::prelude::*;
use tidings_learn::stats::BagOfWords;
use tidings_learn::topic::Prediction;
use tidings_match::item::{Document, Item, Undecided};
use tidings_match::matcher::{Matches, Observation, Slot};
use tidings_match::panics::catch_panic;

use super::corpus::PASSAGE_DISCOUNT;
use super::{Corpus, DeliveryCounts, Engine};
use crate::alert::rounded;

pub struct Arrival {
    pub item: Item,
    pub time: Timestamp,
    pub kind: ArrivalKind,
}

/// Identifies the stored item that an arrival is a version of.
pub struct ItemVersion {
    pub item: u64,
    /// The ids of the profiles that alerted on its earlier versions.
    pub alerted: Vec<String>,
}

#[derive(Clone, Copy, PartialEq)]
pub enum ArrivalKind {
    /// The item is matched, and counted in the statistics.
    New,
    /// The item is matched but not counted, since an earlier version was.
    Edit,
    /// The item is counted, but is too old to raise alerts.
    Backlog,
}

pub struct Hit {
    pub slot: Slot,
    /// The degree to which the item satisfies the rule. It is below 1 only for a near miss of a soft rule.
    degree: f32,
    /// The model's result, or `None` if a rule alone decided.
    pub learned: Option<Box<LearnedHit>>,
}

pub struct LearnedHit {
    pub prediction: Prediction,
    /// The token range of the body's best passage, or `None` if the whole item scored best.
    pub passage: Option<Range<usize>>,
}

impl Hit {
    pub fn score(&self) -> f32 {
        self.learned.as_ref().map_or(self.degree, |learned| rounded(learned.prediction.probability))
    }
}

pub struct DecidedItem {
    pub document: Document,
    /// Sorted by slot.
    pub hits: Vec<Hit>,
    /// The profiles whose evaluation failed on this item. The caller must report them.
    pub undecided: Vec<(Slot, Undecided)>,
    /// The item's terms in the language of the first corpus, if there is one.
    pub bag: Option<Arc<BagOfWords>>,
    /// How many profiles were evaluated in full.
    pub candidates: usize,
}

/// What one new item adds to the running statistics.
struct Counts {
    observation: Observation,
    /// One for each corpus.
    bags: Vec<Arc<BagOfWords>>,
}

/// The changes that [`Engine::apply`] applies for a batch.
pub struct BatchUpdate {
    items: Vec<Option<Counts>>,
    new_counts: HashMap<Slot, DeliveryCounts>,
}

pub struct Batch {
    pub items: Vec<DecidedItem>,
    pub update: BatchUpdate,
}

impl Engine {
    /// Returns the most items that the next batch may have. A batch must end where a background is due to be rebuilt,
    /// so that results do not depend on how the stream is divided into batches.
    pub fn max_batch_size(&self) -> usize {
        let due = self.corpora.iter().filter_map(Corpus::next_refresh).min();
        due.map_or(usize::MAX, |due| due.saturating_sub(self.seen).max(1) as usize)
    }

    /// Returns whether an item's result depends on earlier items, which is so once any profile learns.
    pub fn is_order_dependent(&self) -> bool {
        self.max_batch_size() < usize::MAX
    }

    pub fn decide(&self, arrivals: Vec<Arrival>) -> Batch {
        self.decide_with_versions(arrivals, &[])
    }

    /// Like [`Self::decide`], given each item's earlier versions in the order of `arrivals`.
    ///
    /// A learned profile that has delivered one version skips the others, so they do not count towards its daily cap.
    pub fn decide_with_versions(&self, arrivals: Vec<Arrival>, versions: &[ItemVersion]) -> Batch {
        let (mut items, counts): (Vec<_>, Vec<_>) = arrivals
            .into_par_iter()
            .with_min_len(if self.embedder.is_some() { 1 } else { 8 })
            .map(|arrival| self.match_item(arrival))
            .unzip();
        let new_counts = self.apply_thresholds(&mut items, &counts, versions);
        Batch { items, update: BatchUpdate { items: counts, new_counts } }
    }

    /// Drops the learned hits that are not to be delivered, and returns the delivery counts that the rest change.
    ///
    /// A model's threshold depends on what it has just delivered, so this step is sequential.
    fn apply_thresholds(
        &self,
        items: &mut [DecidedItem],
        counts: &[Option<Counts>],
        versions: &[ItemVersion],
    ) -> HashMap<Slot, DeliveryCounts> {
        let mut new_counts = HashMap::default();
        if self.corpora.is_empty() {
            return new_counts;
        }
        let mut delivered = HashSet::default();
        for version in versions {
            for slot in version.alerted.iter().filter_map(|id| self.slots.get(id.as_str())) {
                delivered.insert((version.item, *slot));
            }
        }
        let mut arrival = self.seen;
        for (at, (decided, counts)) in items.iter_mut().zip(counts).enumerate() {
            arrival += u64::from(counts.is_some());
            let day = DeliveryCounts::day_of(decided.document.arrived);
            decided.hits.retain(|hit| {
                let Some(learned) = &hit.learned else { return true };
                let pair = versions.get(at).map(|version| (version.item, hit.slot));
                if pair.is_some_and(|pair| delivered.contains(&pair)) {
                    return false;
                }
                let delivers =
                    match catch_panic(|| self.delivers(hit.slot, learned.prediction, arrival, day, &mut new_counts)) {
                        Ok(delivers) => delivers,
                        Err(panic) => {
                            decided.undecided.push((hit.slot, panic.into()));
                            false
                        }
                    };
                if delivers && let Some(pair) = pair {
                    delivered.insert(pair);
                }
                delivers
            });
        }
        new_counts
    }

    /// Returns whether a learned hit is above the threshold and within the daily cap. If so, counts it in `new_counts`.
    fn delivers(
        &self,
        slot: Slot,
        prediction: Prediction,
        arrival: u64,
        day: i64,
        new_counts: &mut HashMap<Slot, DeliveryCounts>,
    ) -> bool {
        let Some(topic) = self.entry(slot).and_then(|entry| entry.topic.as_ref()) else { return false };
        let Some(model) = &topic.model else { return false };
        let delivery_counts = new_counts.get(&slot).unwrap_or(&topic.delivery_counts);
        let delivers = prediction.probability
            > model.threshold(prediction.normalized_score, topic.threshold_inputs(delivery_counts, arrival))
            && topic.daily_cap.is_none_or(|cap| delivery_counts.on(day) < cap);
        if delivers {
            new_counts.insert(
                slot,
                DeliveryCounts {
                    alerts: delivery_counts.alerts + 1,
                    last_arrival: arrival,
                    day,
                    today: delivery_counts.on(day) + 1,
                },
            );
        }
        delivers
    }

    /// Finds the rules that match an item and the models that might deliver it. Also returns what the item adds to the
    /// statistics, unless it is an edit.
    fn match_item(&self, Arrival { item, time, kind }: Arrival) -> (DecidedItem, Option<Counts>) {
        let document = self.document(item, time);
        let Matches { slots: mut matched, mut undecided, mut candidates, observation } =
            self.matcher.matches(&document);
        let mut near_misses = Vec::new();
        if !self.soft.is_empty() {
            matched.retain(|slot| {
                let Some(soft) = self.soft.get(slot).and_then(|slot| self.entry(*slot)?.soft.as_ref()) else {
                    return true;
                };
                let degree = match document.with_budget(|| soft.degree(&document)) {
                    Ok(degree) => degree,
                    Err(why) => {
                        undecided.push((*slot, why));
                        0.0
                    }
                };
                near_misses.push((*slot, rounded(degree)));
                degree >= soft.threshold
            });
        }
        let degree =
            |slot| near_misses.binary_search_by_key(&slot, |(slot, _)| *slot).map_or(1.0, |at| near_misses[at].1);
        let is_rule_alone = |slot: &&Slot| self.by_rule_alone[slot.index()];
        let mut hits = Vec::with_capacity(matched.len());
        hits.extend(matched.iter().filter(is_rule_alone).map(|&slot| Hit {
            slot,
            degree: degree(slot),
            learned: None,
        }));
        let bags: Vec<_> =
            self.corpora.iter().map(|corpus| Arc::new(BagOfWords::of(&document, corpus.language))).collect();
        for (corpus, bag) in self.corpora.iter().zip(&bags).filter(|(corpus, _)| !corpus.topics.is_empty()) {
            let mut best = HashMap::<Slot, LearnedHit>::default();
            let dense_scores = self.dense_scores(corpus, bag);
            self.score(corpus, bag, None, &dense_scores, &mut best, &mut undecided);
            for tokens in corpus.passages(&document) {
                let passage = BagOfWords::of_tokens(document.body(), tokens.clone(), corpus.language);
                self.score(corpus, &passage, Some(tokens), &dense_scores, &mut best, &mut undecided);
            }
            candidates += best.len();
            let passes_rule = |slot: &Slot| {
                self.entry(*slot).is_some_and(|entry| entry.rule.is_none()) || matched.binary_search(slot).is_ok()
            };
            hits.extend(best.into_iter().filter(|(slot, _)| passes_rule(slot)).map(|(slot, learned)| Hit {
                slot,
                degree: 1.0,
                learned: Some(Box::new(learned)),
            }));
            hits.sort_by_key(|hit| hit.slot);
        }
        if kind == ArrivalKind::Backlog {
            hits.clear();
            undecided.clear();
        }
        let bag = bags.first().cloned();
        let counts = (kind != ArrivalKind::Edit).then_some(Counts { observation, bags });
        (DecidedItem { document, hits, undecided, bag, candidates }, counts)
    }

    /// Returns what the item's embedding adds to each model's score.
    fn dense_scores(&self, corpus: &Corpus, bag: &BagOfWords) -> Vec<(Slot, f32)> {
        let Some(embedding) = corpus.background.centred(bag) else { return Vec::new() };
        corpus
            .topics
            .iter()
            .filter_map(|&slot| Some((slot, self.entry(slot)?.topic.as_ref()?.model.as_ref()?.dense.score(&embedding))))
            .collect()
    }

    /// Analyses an item. Also embeds it, if there is an embedder and at least one corpus.
    pub fn document(&self, mut item: Item, arrived: Timestamp) -> Document {
        if let Some(embedder) = &self.embedder
            && !self.corpora.is_empty()
        {
            super::embedding::embed_item(embedder, &mut item);
        }
        Document::new(item, arrived)
    }

    /// Scores an item or one of its passages against the corpus's models, keeping each model's highest result in
    /// `best`.
    fn score(
        &self,
        corpus: &Corpus,
        bag: &BagOfWords,
        passage: Option<Range<usize>>,
        dense_scores: &[(Slot, f32)],
        best: &mut HashMap<Slot, LearnedHit>,
        undecided: &mut Vec<(Slot, Undecided)>,
    ) {
        let weighed = corpus.background.weigh(bag);
        let factor = if passage.is_some() { PASSAGE_DISCOUNT } else { 1.0 };
        let vector = || weighed.iter().map(|((term, _), weight)| (*term, factor * weight));
        for (slot, score) in corpus.weights.above_floor(vector(), dense_scores) {
            match catch_panic(|| self.entry(slot)?.topic.as_ref()?.model.as_ref()?.predict(score, vector)) {
                Ok(Some(prediction)) => {
                    if best.get(&slot).is_none_or(|other| prediction.probability > other.prediction.probability) {
                        best.insert(slot, LearnedHit { prediction, passage: passage.clone() });
                    }
                }
                Ok(None) => {}
                Err(panic) => undecided.push((slot, panic.into())),
            }
        }
    }

    /// Counts a batch's new items in the running statistics. No profile may have changed since the batch was decided.
    pub fn apply(&mut self, update: BatchUpdate) {
        for Counts { observation, bags } in update.items.into_iter().flatten() {
            self.seen += 1;
            self.matcher.observe(&observation);
            for (corpus, bag) in self.corpora.iter_mut().zip(bags) {
                corpus.add(self.seen, bag, true);
            }
        }
        for (slot, delivery_counts) in update.new_counts {
            if let Some(topic) = self.topic_mut(slot) {
                topic.delivery_counts = delivery_counts;
            }
        }
        self.refresh_backgrounds();
    }
}
