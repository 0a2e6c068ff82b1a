//! The way of a batch of items: decided without changing anything, then absorbed once it is safely stored.

use std::ops::Range;
use std::sync::Arc;

use foldhash::{HashMap, HashSet};
use jiff::Timestamp;
use rayon::prelude::*;
use tidings_learn::stats::Bag;
use tidings_learn::topic::Opinion;
use tidings_match::item::{Document, Item, Undecided};
use tidings_match::matcher::{Matches, Sighting, Slot};
use tidings_match::panics::contain;

use super::corpus::PASSAGE_DISCOUNT;
use super::{Corpus, Engine, Tally};
use crate::alert::rounded;

pub struct Arrival {
    pub item: Item,
    pub time: Timestamp,
    pub kind: Kind,
}

/// Which stored item an arrival is a version of.
pub struct Version {
    pub item: u64,
    /// The profiles that its earlier versions alerted.
    pub alerted: Vec<String>,
}

#[derive(Clone, Copy, PartialEq)]
pub enum Kind {
    /// Counted and matched.
    New,
    /// Matched, but counted already.
    Edit,
    /// Counted, but too old to be news.
    Backlog,
}

pub struct Hit {
    pub slot: Slot,
    /// Below 1 for a near miss of a soft rule.
    degree: f32,
    /// `None` if a rule alone decided.
    pub learned: Option<Box<Learned>>,
}

pub struct Learned {
    pub opinion: Opinion,
    /// The tokens of the body that scored best, if that was not the whole item.
    pub passage: Option<Range<usize>>,
}

impl Hit {
    pub fn score(&self) -> f32 {
        self.learned.as_ref().map_or(self.degree, |learned| rounded(learned.opinion.probability))
    }
}

pub struct Decided {
    pub document: Document,
    /// In order of slot.
    pub hits: Vec<Hit>,
    /// The profiles that could not say whether it matches, which the caller must report.
    pub undecided: Vec<(Slot, Undecided)>,
    /// Its terms in the first language that is counted.
    pub bag: Option<Arc<Bag>>,
    /// How many profiles were looked at in full.
    pub candidates: usize,
}

/// What one new item adds to the running statistics.
struct Counts {
    sighting: Sighting,
    /// One for each corpus.
    bags: Vec<Arc<Bag>>,
}

/// What a batch changes in the engine.
pub struct Growth {
    items: Vec<Option<Counts>>,
    tallies: HashMap<Slot, Tally>,
}

pub struct Batch {
    pub items: Vec<Decided>,
    pub growth: Growth,
}

impl Engine {
    /// How many items the next batch may have, for each item's fate to be the same however the stream is cut up.
    pub fn room(&self) -> usize {
        let due = self.corpora.iter().filter_map(Corpus::next_refresh).min();
        due.map_or(usize::MAX, |due| due.saturating_sub(self.seen).max(1) as usize)
    }

    /// Whether an item's fate depends on the items before it, as it does once any profile learns.
    pub fn has_memory(&self) -> bool {
        self.room() < usize::MAX
    }

    pub fn decide(&self, arrivals: Vec<Arrival>) -> Batch {
        self.decide_after(arrivals, &[])
    }

    /// As [`Self::decide`], with what is known of each item's earlier versions, in the order of `arrivals`.
    /// A learned profile that has delivered one version passes over the rest, so they do not count towards its cap.
    pub fn decide_after(&self, arrivals: Vec<Arrival>, versions: &[Version]) -> Batch {
        let (mut items, counts): (Vec<_>, Vec<_>) = arrivals
            .into_par_iter()
            .with_min_len(if self.embedder.is_some() { 1 } else { 8 })
            .map(|arrival| self.consider(arrival))
            .unzip();
        // Whether a model delivers depends on what it has just delivered, so this part goes in order.
        let (mut tallies, mut arrival) = (HashMap::default(), self.seen);
        let earlier = |version: &Version| -> Vec<_> {
            version.alerted.iter().filter_map(|id| Some((version.item, *self.slots.get(id.as_str())?))).collect()
        };
        let mut delivered: HashSet<_> = versions.iter().flat_map(earlier).collect();
        for (at, (decided, counts)) in items.iter_mut().zip(&counts).enumerate().filter(|_| !self.corpora.is_empty()) {
            arrival += u64::from(counts.is_some());
            let day = Tally::day_of(decided.document.arrived);
            decided.hits.retain(|hit| {
                let Some(learned) = &hit.learned else { return true };
                let pair = versions.get(at).map(|version| (version.item, hit.slot));
                let delivers = pair.is_none_or(|pair| !delivered.contains(&pair))
                    && contain(|| self.delivers(hit.slot, learned.opinion, arrival, day, &mut tallies)).unwrap_or_else(
                        |panic| {
                            decided.undecided.push((hit.slot, panic.into()));
                            false
                        },
                    );
                delivered.extend(pair.filter(|_| delivers));
                delivers
            });
        }
        Batch { items, growth: Growth { items: counts, tallies } }
    }

    fn delivers(
        &self,
        slot: Slot,
        opinion: Opinion,
        arrival: u64,
        day: i64,
        tallies: &mut HashMap<Slot, Tally>,
    ) -> bool {
        let Some((topic, model)) = self
            .entry(slot)
            .and_then(|entry| entry.topic.as_ref())
            .and_then(|topic| Some((topic, topic.model.as_ref()?)))
        else {
            return false;
        };
        let tally = tallies.get(&slot).unwrap_or(&topic.tally);
        let delivers = opinion.probability > model.threshold(opinion.reading, topic.appetite(tally, arrival))
            && topic.daily_cap.is_none_or(|cap| tally.on(day) < cap);
        if delivers {
            tallies.insert(slot, Tally { alerts: tally.alerts + 1, last: arrival, day, today: tally.on(day) + 1 });
        }
        delivers
    }

    /// The rules that match, and the models that might deliver.
    fn consider(&self, Arrival { item, time, kind }: Arrival) -> (Decided, Option<Counts>) {
        let document = self.document(item, time);
        let Matches { slots: mut ruled, mut undecided, mut candidates, sighting } = self.matcher.matches(&document);
        let mut near_misses = Vec::new();
        if !self.soft.is_empty() {
            ruled.retain(|slot| {
                let soft = self.soft.get(slot).and_then(|slot| self.entry(*slot)?.soft.as_ref());
                soft.is_none_or(|soft| {
                    let degree = document.evaluate(|| soft.degree(&document)).unwrap_or_else(|why| {
                        undecided.push((*slot, why));
                        0.0
                    });
                    near_misses.push((*slot, rounded(degree)));
                    degree >= soft.threshold
                })
            });
        }
        let degree =
            |slot| near_misses.binary_search_by_key(&slot, |(slot, _)| *slot).map_or(1.0, |at| near_misses[at].1);
        let is_rule_alone = |slot: &&Slot| self.by_rule_alone[slot.index()];
        let mut hits = Vec::with_capacity(ruled.len());
        hits.extend(ruled.iter().filter(is_rule_alone).map(|&slot| Hit { slot, degree: degree(slot), learned: None }));
        let bags: Vec<_> = self.corpora.iter().map(|corpus| Arc::new(Bag::of(&document, corpus.language))).collect();
        for (corpus, bag) in self.corpora.iter().zip(&bags).filter(|(corpus, _)| !corpus.topics.is_empty()) {
            let passages = corpus
                .passages(&document)
                .map(|tokens| (Bag::of_tokens(&document.text[1], tokens.clone(), corpus.language), tokens));
            let (mut best, starts) = (HashMap::<Slot, Learned>::default(), self.dense_scores(corpus, bag));
            self.score(corpus, bag, None, &starts, &mut best, &mut undecided);
            passages
                .for_each(|(bag, tokens)| self.score(corpus, &bag, Some(tokens), &starts, &mut best, &mut undecided));
            candidates += best.len();
            let passes_rule = |slot: &Slot| {
                self.entry(*slot).is_some_and(|entry| entry.rule.is_none()) || ruled.binary_search(slot).is_ok()
            };
            hits.extend(best.into_iter().filter(|(slot, _)| passes_rule(slot)).map(|(slot, learned)| Hit {
                slot,
                degree: 1.0,
                learned: Some(Box::new(learned)),
            }));
            hits.sort_by_key(|hit| hit.slot);
        }
        if kind == Kind::Backlog {
            hits.clear();
            undecided.clear();
        }
        let bag = bags.first().cloned();
        (
            Decided { document, hits, undecided, bag, candidates },
            (kind != Kind::Edit).then_some(Counts { sighting, bags }),
        )
    }

    /// What the item's embedding adds to each model's score.
    fn dense_scores(&self, corpus: &Corpus, bag: &Bag) -> Vec<(Slot, f32)> {
        let Some(meaning) = corpus.background.centred(bag) else { return Vec::new() };
        corpus
            .topics
            .iter()
            .filter_map(|&slot| Some((slot, self.entry(slot)?.topic.as_ref()?.model.as_ref()?.dense.score(&meaning))))
            .collect()
    }

    /// An item, analysed, and with its embedding if those are on.
    pub fn document(&self, mut item: Item, arrived: Timestamp) -> Document {
        self.embedder
            .as_ref()
            .filter(|_| !self.corpora.is_empty())
            .inspect(|embedder| super::embedding::embed_item(embedder, &mut item));
        Document::new(item, arrived)
    }

    /// Keeps in `best` each model's highest opinion so far.
    fn score(
        &self,
        corpus: &Corpus,
        bag: &Bag,
        passage: Option<Range<usize>>,
        starts: &[(Slot, f32)],
        best: &mut HashMap<Slot, Learned>,
        undecided: &mut Vec<(Slot, Undecided)>,
    ) {
        let weighed = corpus.background.weigh(bag);
        let factor = if passage.is_some() { PASSAGE_DISCOUNT } else { 1.0 };
        let vector = || weighed.iter().map(|((term, _), weight)| (*term, factor * weight));
        for (slot, score) in corpus.weights.above_floor(vector(), starts) {
            let opinion = contain(|| self.entry(slot)?.topic.as_ref()?.model.as_ref()?.opinion(score, vector));
            let opinion = opinion.unwrap_or_else(|panic| {
                undecided.push((slot, panic.into()));
                None
            });
            if let Some(opinion) = opinion
                .filter(|opinion| best.get(&slot).is_none_or(|other| opinion.probability > other.opinion.probability))
            {
                best.insert(slot, Learned { opinion, passage: passage.clone() });
            }
        }
    }

    /// Counts a batch's new items in the running statistics. No profile may have changed since it was decided.
    pub fn absorb(&mut self, growth: Growth) {
        for Counts { sighting, bags } in growth.items.into_iter().flatten() {
            self.seen += 1;
            self.matcher.observe(&sighting);
            self.corpora.iter_mut().zip(bags).for_each(|(corpus, bag)| corpus.add(self.seen, bag, true));
        }
        for (slot, tally) in growth.tallies {
            if let Some(topic) = self.topic_mut(slot) {
                topic.tally = tally;
            }
        }
        self.keep_up();
    }
}
