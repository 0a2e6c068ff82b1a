//! How well a text answers a query: the measures, and what the places of its terms add to them.

use serde::Deserialize;

use super::text::{Term, Text};

/// BM25's saturation, and how far it allows for length.
const K1: f32 = 1.6;
const B: f32 = 0.6;
/// Croft's constant, and the least that one use of a term is worth.
const CROFT: (f32, f32) = (0.0, 0.3);
/// In words.
const PASSAGE: u32 = 30;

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

/// How many items hold a term, and how often it is used in all.
#[derive(Clone, Copy, Debug, Default)]
pub struct Frequency {
    pub items: f32,
    pub uses: f32,
}

/// The archive's totals, and the frequencies of the terms that have been looked up.
#[derive(Default)]
pub struct Statistics {
    pub total: Frequency,
    pub terms: Vec<Option<Frequency>>,
}

impl Statistics {
    pub fn of(&self, term: Term) -> Frequency {
        self.terms.get(term as usize).copied().flatten().unwrap_or_default()
    }

    /// Robertson and Spärck Jones's, kept above zero.
    pub fn idf(&self, term: Term) -> f32 {
        let holders = self.of(term).items.min(self.total.items);
        (1.0 + (self.total.items - holders + 0.5) / (holders + 0.5)).ln()
    }

    fn mean_length(&self) -> f32 {
        (self.total.uses / self.total.items.max(1.0)).max(1.0)
    }
}

impl Measure {
    /// Whether it needs the frequency of every term of a text, and not only of the query's.
    pub fn weighs_every_term(self) -> bool {
        matches!(self, Self::Cosine | Self::Dice | Self::Jaccard)
    }

    pub fn score(self, query: &[(Term, f32)], text: &Text, statistics: &Statistics) -> f32 {
        let idf = |term| statistics.idf(term);
        let length = text.places.last().map_or(0, |(_, place)| place + 1) as f32;
        let shared = query.iter().map(|&(term, q)| (term, q, text.count(term) as f32)).filter(|(.., tf)| *tf > 0.0);
        let most = || text.counts.iter().map(|(_, count)| *count).max().unwrap_or(1) as f32;
        match self {
            Self::Bm25 => {
                let norm = K1 * (1.0 - B + B * length / statistics.mean_length());
                shared.map(|(term, q, tf)| q * idf(term) * tf * (K1 + 1.0) / (tf + norm)).sum()
            }
            // Less the query's likelihood under the archive's own model, which is the same for every text.
            Self::Likelihood => {
                let mu = 2.0 * statistics.mean_length();
                let share = |term| statistics.of(term).uses.max(0.5) / statistics.total.uses.max(1.0);
                shared.map(|(term, q, tf)| q * (1.0 + tf / (mu * share(term))).ln()).sum::<f32>()
                    + query.iter().map(|(_, q)| q).sum::<f32>() * (mu / (length + mu)).ln()
            }
            Self::Croft => {
                let ((c, k), most) = (CROFT, most());
                shared.map(|(term, q, tf)| q * (c + idf(term)) * (k + (1.0 - k) * tf / most)).sum()
            }
            Self::InnerProduct => {
                let most = most();
                shared.map(|(term, q, tf)| q * idf(term) * (tf / most) * idf(term)).sum()
            }
            Self::Cosine | Self::Dice | Self::Jaccard => {
                let heaviest = query.iter().map(|(_, q)| *q).fold(f32::MIN_POSITIVE, f32::max);
                let (asked, most) = (|term, q: f32| (0.5 + 0.5 * q / heaviest) * idf(term), most());
                let held = |term, tf: f32| tf / most * idf(term);
                let dot: f32 = shared.map(|(term, q, tf)| asked(term, q) * held(term, tf)).sum();
                let qq: f32 = query.iter().map(|&(term, q)| asked(term, q).powi(2)).sum();
                let dd: f32 = text.counts.iter().map(|&(term, tf)| held(term, tf as f32).powi(2)).sum();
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

/// Each is a share, from 0 to 1, of the weight of a query's terms.
#[derive(Debug, Default, PartialEq)]
pub struct Fit {
    /// Of those that the text has.
    pub completeness: f32,
    /// Of those that stand by another, each over its least distance.
    pub proximity: f32,
    /// Of those in the best passage.
    pub passage: f32,
    /// The place at which that passage starts.
    pub start: u32,
}

impl Fit {
    /// `weights` are the query's terms in order of number, each with its weight times its idf.
    pub fn new(weights: &[(Term, f32)], text: &Text) -> Self {
        let among = |&(term, place): &(Term, u32)| {
            weights.binary_search_by_key(&term, |(term, _)| *term).ok().map(|at| (at, place))
        };
        let uses: Vec<_> = text.places.iter().filter_map(among).collect();
        let total = weights.iter().map(|(_, weight)| weight).sum::<f32>().max(f32::MIN_POSITIVE);
        let share = |at: usize| weights[at].1 / total;
        let mut nearness = vec![0.0_f32; weights.len()];
        for [(a, here), (b, there)] in uses.array_windows().filter(|[a, b]| a.0 != b.0) {
            let near = 1.0 / (there - here).max(1) as f32;
            (nearness[*a], nearness[*b]) = (nearness[*a].max(near), nearness[*b].max(near));
        }
        let (mut fit, mut within, mut first, mut sum) = (Self::default(), vec![0_u32; weights.len()], 0, 0.0);
        for &(at, place) in &uses {
            sum += if within[at] == 0 { share(at) } else { 0.0 };
            within[at] += 1;
            while uses[first].1 + PASSAGE <= place {
                let gone = uses[first].0;
                (within[gone], first) = (within[gone] - 1, first + 1);
                sum -= if within[gone] == 0 { share(gone) } else { 0.0 };
            }
            if sum > fit.passage + 1e-6 {
                (fit.passage, fit.start) = (sum, uses[first].1);
            }
        }
        fit.completeness = (0..weights.len()).filter(|at| text.has(weights[*at].0)).map(share).sum();
        fit.proximity = nearness.iter().enumerate().map(|(at, near)| share(at) * near).sum();
        fit
    }

    /// What it adds to a measure's score, when the best of those is 1.
    pub fn bonus(&self) -> f32 {
        0.05 * self.completeness + 0.2 * self.proximity + 0.1 * self.passage
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_measure_gives_the_score_worked_out_apart() {
        let terms = [(10.0, 20.0), (2.0, 3.0), (50.0, 90.0), (5.0, 5.0)];
        let terms = terms.map(|(items, uses)| Some(Frequency { items, uses })).into();
        let statistics = Statistics { total: Frequency { items: 100.0, uses: 800.0 }, terms };
        let (query, text) = ([(0, 2.0), (1, 1.0), (3, 1.0)], Text::of(&[0, 2, 0, 1, 2, 2]));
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
    fn terms_count_for_more_when_they_stand_together() {
        let text = Text::new(vec![(0, 0), (9, 1), (1, 50), (2, 52), (1, 70)], 0);
        let fit = Fit::new(&[(0, 1.0), (1, 1.0), (2, 2.0), (3, 4.0)], &text);
        let proximity = 1.0 / 8.0 / 50.0 + 1.0 / 8.0 / 2.0 + 2.0 / 8.0 / 2.0;
        assert_eq!(fit, Fit { completeness: 0.5, proximity, passage: 0.375, start: 50 });
    }
}
