//! Ranking functions, and a bonus for the positions of the query's terms in a text.

use serde::Deserialize;

use super::indexed_text::{IndexedText, TermId};

/// BM25's term-frequency saturation.
const K1: f32 = 1.6;
/// BM25's length normalization.
const B: f32 = 0.6;
/// The constant that Croft's measure adds to idf.
const CROFT_C: f32 = 0.0;
/// The least term-frequency factor in Croft's measure.
const CROFT_K: f32 = 0.3;
/// The length of a passage, in words.
const PASSAGE_WORDS: u32 = 30;

#[derive(Clone, Copy, Debug, Default, PartialEq, Deserialize, utoipa::ToSchema)]
#[serde(rename_all = "kebab-case")]
pub enum Measure {
    #[default]
    Bm25,
    /// Query likelihood, with Dirichlet smoothing.
    Likelihood,
    InnerProduct,
    /// With Salton and Buckley's weights.
    Cosine,
    Croft,
    Dice,
    Jaccard,
}

/// A term's document frequency (`items`) and collection frequency (`occurrences`).
#[derive(Clone, Copy, Debug, Default)]
pub struct Frequency {
    pub items: f32,
    pub occurrences: f32,
}

/// The totals of the stored items, and the frequencies of the terms that have been looked up, by term number.
#[derive(Default)]
pub struct CollectionStatistics {
    pub total: Frequency,
    pub terms: Vec<Option<Frequency>>,
}

impl CollectionStatistics {
    pub fn of(&self, term: TermId) -> Frequency {
        self.terms.get(term as usize).copied().flatten().unwrap_or_default()
    }

    /// Returns Robertson and Spärck Jones's idf, with 1 added inside the logarithm to keep it positive.
    pub fn idf(&self, term: TermId) -> f32 {
        let df = self.of(term).items.min(self.total.items);
        (1.0 + (self.total.items - df + 0.5) / (df + 0.5)).ln()
    }

    fn mean_length(&self) -> f32 {
        (self.total.occurrences / self.total.items.max(1.0)).max(1.0)
    }
}

impl Measure {
    /// Returns whether the measure needs the frequency of every term of a text, rather than only the query's.
    pub fn needs_all_frequencies(self) -> bool {
        matches!(self, Self::Cosine | Self::Dice | Self::Jaccard)
    }

    pub fn score(self, query: &[(TermId, f32)], text: &IndexedText, statistics: &CollectionStatistics) -> f32 {
        let idf = |term| statistics.idf(term);
        let length = text.positions.last().map_or(0, |(_, position)| position + 1) as f32;
        let shared = query.iter().map(|&(term, q)| (term, q, text.count(term) as f32)).filter(|(.., tf)| *tf > 0.0);
        let max_tf = || text.counts.iter().map(|(_, count)| *count).max().unwrap_or(1) as f32;
        match self {
            Self::Bm25 => {
                let norm = K1 * (1.0 - B + B * length / statistics.mean_length());
                shared.map(|(term, q, tf)| q * idf(term) * tf * (K1 + 1.0) / (tf + norm)).sum()
            }
            // The query's log likelihood under the collection model is subtracted. It is the same for every text.
            Self::Likelihood => {
                let mu = 2.0 * statistics.mean_length();
                let share = |term| statistics.of(term).occurrences.max(0.5) / statistics.total.occurrences.max(1.0);
                shared.map(|(term, q, tf)| q * (1.0 + tf / (mu * share(term))).ln()).sum::<f32>()
                    + query.iter().map(|(_, q)| q).sum::<f32>() * (mu / (length + mu)).ln()
            }
            Self::Croft => {
                let max_tf = max_tf();
                shared.map(|(term, q, tf)| q * (CROFT_C + idf(term)) * (CROFT_K + (1.0 - CROFT_K) * tf / max_tf)).sum()
            }
            Self::InnerProduct => {
                let max_tf = max_tf();
                shared.map(|(term, q, tf)| q * idf(term) * (tf / max_tf) * idf(term)).sum()
            }
            Self::Cosine | Self::Dice | Self::Jaccard => {
                let max_q = query.iter().map(|(_, q)| *q).fold(f32::MIN_POSITIVE, f32::max);
                let max_tf = max_tf();
                let query_weight = |term, q: f32| (0.5 + 0.5 * q / max_q) * idf(term);
                let text_weight = |term, tf: f32| tf / max_tf * idf(term);
                let dot: f32 = shared.map(|(term, q, tf)| query_weight(term, q) * text_weight(term, tf)).sum();
                let qq: f32 = query.iter().map(|&(term, q)| query_weight(term, q).powi(2)).sum();
                let dd: f32 = text.counts.iter().map(|&(term, tf)| text_weight(term, tf as f32).powi(2)).sum();
                match self {
                    _ if dot == 0.0 => 0.0,
                    Self::Cosine => dot / (qq * dd).sqrt(),
                    Self::Dice => 2.0 * dot / (qq + dd),
                    _ => dot / (qq + dd - dot),
                }
            }
        }
    }
}

/// How a text covers a query. Each `f32` is a share, from 0 to 1, of the query's total weight.
#[derive(Debug, Default, PartialEq)]
pub struct TermCoverage {
    /// The share of the terms that occur in the text.
    pub completeness: f32,
    /// The sum of each term's share divided by its least distance to a different query term.
    pub proximity: f32,
    /// The share of the terms that occur in the best passage.
    pub passage: f32,
    /// The word position at which the best passage starts.
    pub start: u32,
}

impl TermCoverage {
    /// `weights` lists the query's terms in order of number, each with its weight times its idf.
    pub fn new(weights: &[(TermId, f32)], text: &IndexedText) -> Self {
        let among = |&(term, position): &(TermId, u32)| {
            weights.binary_search_by_key(&term, |(term, _)| *term).ok().map(|at| (at, position))
        };
        let occurrences: Vec<_> = text.positions.iter().filter_map(among).collect();
        let total = weights.iter().map(|(_, weight)| weight).sum::<f32>().max(f32::MIN_POSITIVE);
        let share = |at: usize| weights[at].1 / total;
        let mut nearness = vec![0.0_f32; weights.len()];
        for [(a, here), (b, there)] in occurrences.array_windows().filter(|[a, b]| a.0 != b.0) {
            let near = 1.0 / (there - here).max(1) as f32;
            nearness[*a] = nearness[*a].max(near);
            nearness[*b] = nearness[*b].max(near);
        }
        // A window of one passage slides over the occurrences. It starts at `first`, and covers the share `sum`.
        let mut coverage = Self::default();
        let mut within = vec![0_u32; weights.len()];
        let mut first = 0;
        let mut sum = 0.0;
        for &(at, position) in &occurrences {
            if within[at] == 0 {
                sum += share(at);
            }
            within[at] += 1;
            while occurrences[first].1 + PASSAGE_WORDS <= position {
                let gone = occurrences[first].0;
                within[gone] -= 1;
                first += 1;
                if within[gone] == 0 {
                    sum -= share(gone);
                }
            }
            if sum > coverage.passage + 1e-6 {
                coverage.passage = sum;
                coverage.start = occurrences[first].1;
            }
        }
        coverage.completeness = (0..weights.len()).filter(|at| text.has(weights[*at].0)).map(share).sum();
        coverage.proximity = nearness.iter().enumerate().map(|(at, near)| share(at) * near).sum();
        coverage
    }

    /// Returns the amount to add to a measure's score, on a scale where the best text scores 1.
    pub fn bonus(&self) -> f32 {
        0.05 * self.completeness + 0.2 * self.proximity + 0.1 * self.passage
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_measure_matches_an_independently_computed_score() {
        let terms = [(10.0, 20.0), (2.0, 3.0), (50.0, 90.0), (5.0, 5.0)];
        let terms = terms.map(|(items, occurrences)| Some(Frequency { items, occurrences })).into();
        let statistics = CollectionStatistics { total: Frequency { items: 100.0, occurrences: 800.0 }, terms };
        let (query, text) = ([(0, 2.0), (1, 1.0), (3, 1.0)], IndexedText::of(&[0, 2, 0, 1, 2, 2]));
        for (measure, expected) in [
            (Measure::Bm25, 11.0818),
            (Measure::Likelihood, 5.1814),
            (Measure::InnerProduct, 11.3932),
            (Measure::Cosine, 0.7882),
            (Measure::Croft, 5.4438),
            (Measure::Dice, 0.6254),
            (Measure::Jaccard, 0.4550),
        ] {
            let score = measure.score(&query, &text, &statistics);
            assert!((score - expected).abs() < 1e-3, "{measure:?}: {score}");
        }
    }

    #[test]
    fn close_terms_score_higher() {
        let text = IndexedText::new(vec![(0, 0), (9, 1), (1, 50), (2, 52), (1, 70)], 0);
        let coverage = TermCoverage::new(&[(0, 1.0), (1, 1.0), (2, 2.0), (3, 4.0)], &text);
        let proximity = 1.0 / 8.0 / 50.0 + 1.0 / 8.0 / 2.0 + 2.0 / 8.0 / 2.0;
        assert_eq!(coverage, TermCoverage { completeness: 0.5, proximity, passage: 0.375, start: 50 });
    }
}
