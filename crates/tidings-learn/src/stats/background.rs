//! The stream as it stood at one moment: what scoring and training both weigh terms by.

use std::sync::Arc;

use foldhash::HashMap;
use tidings_match::text::Word;

use super::{Bag, Sparse, Sum, Vocabulary};

/// How many of the latest items stand for the stream.
pub const SAMPLE: usize = 4000;
/// Below 1, so that one rare word does not outweigh several telling ones.
const IDF_POWER: f32 = 0.75;
/// The share of a vector's length that comes from the stream's mean rather than its own. Under a plain
/// cosine, a three-word item that shares one word with a profile would outscore a story all about it.
const PIVOT: f32 = 1.0 / 3.0;
/// How many items' worth the guess "short words are common" has on a daemon that has seen none.
const PRIOR_ITEMS: f32 = 50.0;
/// Means over the sample are taken as if it had this many more items, so that a handful does not define the stream.
pub const PADDING: f32 = 20.0;

#[derive(Default)]
pub struct Background {
    /// The sample's terms, numbered in order of first use.
    numbers: HashMap<Word, u32>,
    terms: Vec<Word>,
    idfs: Vec<f32>,
    /// How many items the running frequencies stand for.
    items: f32,
    mean_squared_length: f32,
    pivot: f32,
    mean_words: f32,
    /// Oldest first: each item's arrival number, and its vector.
    pub sample: Vec<(u64, Sparse)>,
    pub centroid: Sparse,
    /// The sample by term: `postings[starts[t]..starts[t + 1]]` are the items that hold term `t`.
    starts: Vec<u32>,
    postings: Vec<(u32, f32)>,
    /// The mean of the sample's embeddings, and each one centred. Both are empty if there are none.
    mean_meaning: Vec<f32>,
    meanings: Vec<Option<Vec<f32>>>,
}

impl Background {
    pub fn new<'a>(vocabulary: &Vocabulary, recent: impl Iterator<Item = &'a (u64, Arc<Bag>)> + Clone) -> Self {
        let mut this = Self { items: vocabulary.items(), ..Self::default() };
        let mut words = 0;
        for (arrival, bag) in recent.clone() {
            let entry = |(term, count): &(Word, u32)| {
                let number = this.numbers.get(term).copied().unwrap_or_else(|| {
                    this.idfs.push(this.idf(term, vocabulary.frequency(term)));
                    this.terms.push(term.clone());
                    *this.numbers.entry(term.clone()).or_insert(this.terms.len() as u32 - 1)
                });
                words += u64::from(*count);
                (number, damped(*count) * this.idfs[number as usize])
            };
            let vector = Sparse(bag.terms().iter().map(entry).collect());
            this.sample.push((*arrival, vector));
        }
        let size = this.sample.len().max(1) as f32;
        this.mean_words = words as f32 / size;
        this.mean_squared_length = this.sample.iter().map(|(_, vector)| squared_length(&vector.0)).sum::<f32>() / size;
        this.pivot = PIVOT * this.sample.len() as f32 / (size + PADDING);
        for (_, vector) in &mut this.sample {
            normalise(&mut vector.0, this.pivot, this.mean_squared_length);
        }
        this.centroid = this
            .sample
            .iter()
            .fold(Sum::default(), |sum, (_, vector)| sum.plus(1.0 / (size + PADDING), vector))
            .into_sparse();
        this.invert();
        for meaning in recent.clone().filter_map(|(_, bag)| bag.meaning.as_ref()) {
            this.mean_meaning.resize(meaning.len(), 0.0);
            this.mean_meaning
                .iter_mut()
                .zip(meaning.iter())
                .for_each(|(mean, value)| *mean += value / (size + PADDING));
        }
        this.meanings = recent.filter(|_| !this.mean_meaning.is_empty()).map(|(_, bag)| this.centred(bag)).collect();
        this
    }

    fn invert(&mut self) {
        self.starts = vec![0; self.terms.len() + 1];
        self.sample.iter().flat_map(|(_, vector)| vector.entries()).for_each(|(term, _)| self.starts[term + 1] += 1);
        (1..self.starts.len()).for_each(|term| self.starts[term] += self.starts[term - 1]);
        let mut next = self.starts.clone();
        self.postings = vec![(0, 0.0); self.starts[self.terms.len()] as usize];
        for (item, (_, vector)) in self.sample.iter().enumerate() {
            for (term, weight) in vector.entries() {
                self.postings[next[term] as usize] = (item as u32, weight);
                next[term] += 1;
            }
        }
    }

    fn idf(&self, term: &str, frequency: f32) -> f32 {
        let prior = PRIOR_ITEMS * PRIOR_ITEMS / (PRIOR_ITEMS + self.items);
        // A Chinese character says about as much as three letters.
        let letters: f32 = term.chars().map(|c| if c > '\u{3000}' { 3.0 } else { 1.0 }).sum();
        let guessed_share = 3.0_f32.powf(2.5 - letters).min(1.0);
        ((self.items + 1.0 + prior) / (frequency + 0.5 + prior * guessed_share)).ln().max(0.0).powf(IDF_POWER)
    }

    /// Each term of `bag` with its number, if the sample has it, and its weight.
    pub fn weigh<'a>(&self, bag: &'a Bag) -> Vec<((&'a Word, Option<u32>), f32)> {
        // A term that the sample lacks is taken to be in half an item of each sample's worth before it.
        let unseen = (self.items / self.sample.len().max(1) as f32 - 1.0).max(0.0) / 2.0;
        let entry = |(term, count): &'a (Word, u32)| {
            let number = self.numbers.get(term).copied();
            (
                (term, number),
                damped(*count) * number.map_or_else(|| self.idf(term, unseen), |number| self.idfs[number as usize]),
            )
        };
        let mut vector: Vec<_> = bag.terms().iter().map(entry).collect();
        normalise(&mut vector, self.pivot, self.mean_squared_length);
        vector
    }

    /// A bag's embedding less the stream's mean, at length 1: what sets it apart from the stream.
    pub fn centred(&self, bag: &Bag) -> Option<Vec<f32>> {
        let mean = self.mean_meaning.iter().chain(std::iter::repeat(&0.0));
        let mut centred: Vec<_> = bag.meaning.as_ref()?.iter().zip(mean).map(|(value, mean)| value - mean).collect();
        let length = centred.iter().map(|value| value * value).sum::<f32>().sqrt().max(f32::MIN_POSITIVE);
        centred.iter_mut().for_each(|value| *value /= length);
        Some(centred)
    }

    /// The centred embedding of an item of the sample.
    pub fn meaning_of(&self, item: usize) -> Option<&[f32]> {
        self.meanings.get(item)?.as_deref()
    }

    /// The terms of the sample, by number.
    pub fn terms(&self) -> &[Word] {
        &self.terms
    }

    /// The length of a typical item.
    pub fn mean_words(&self) -> f32 {
        self.mean_words
    }

    /// The dot product of `direction` with each item of the sample.
    pub fn scores(&self, direction: &Sparse) -> Vec<f32> {
        let mut scores = vec![0.0; self.sample.len()];
        for (term, weight) in direction.entries().filter(|(term, _)| *term < self.terms.len()) {
            for &(item, value) in &self.postings[self.starts[term] as usize..self.starts[term + 1] as usize] {
                scores[item as usize] += weight * value;
            }
        }
        scores
    }

    /// How many items of the sample hold this term.
    pub fn holders(&self, term: usize) -> usize {
        self.starts.get(term + 1).map_or(0, |end| (end - self.starts[term]) as usize)
    }
}

fn damped(count: u32) -> f32 {
    if count == 1 { 1.0 } else { 1.0 + (count as f32).ln() }
}

fn squared_length<T>(vector: &[(T, f32)]) -> f32 {
    vector.iter().map(|(_, weight)| weight * weight).sum()
}

fn normalise<T>(vector: &mut [(T, f32)], pivot: f32, mean_squared_length: f32) {
    let length = ((1.0 - pivot) * squared_length(vector) + pivot * mean_squared_length).sqrt().max(f32::MIN_POSITIVE);
    vector.iter_mut().for_each(|(_, weight)| *weight /= length);
}
