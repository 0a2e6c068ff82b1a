//! Global analysis: terms that co-occur with the query's terms across the stored items.

use super::{accumulate, presences, suggest, summed};
use crate::rank::indexed_text::{IndexedText, TermId, WeightedTerms};
use crate::stats::Accumulator;

/// Two terms must share this many texts, since one shared text is no evidence of dependence.
const MIN_CO_OCCURRENCES: f32 = 2.0;

/// The term-by-text matrix. Rows of the term-by-term matrix are computed on demand.
pub struct CooccurrenceThesaurus {
    /// Each text's terms, in order of number. A term's weights across the texts form a unit vector, or are all 0.
    texts: Vec<WeightedTerms>,
    df: Accumulator,
}

impl CooccurrenceThesaurus {
    /// Treats each term as a vector of texts, with the weights (½ + ½ · tf / the term's highest tf) · ln(distinct terms
    /// in all texts / distinct terms in the text).
    pub fn new(texts: &[&IndexedText]) -> Self {
        let mut highest = Vec::new();
        for &(term, count) in texts.iter().flat_map(|text| &text.counts) {
            highest.resize(highest.len().max(term as usize + 1), 0);
            highest[term as usize] = count.max(highest[term as usize]);
        }
        let vocabulary = highest.iter().filter(|&&count| count > 0).count() as f32;
        let weigh = |text: &&IndexedText| -> WeightedTerms {
            let itf = (vocabulary / text.counts.len() as f32).ln();
            let weight = |term: TermId, count| (0.5 + 0.5 * count as f32 / highest[term as usize] as f32) * itf;
            text.counts.iter().map(|&(term, count)| (term, weight(term, count))).collect()
        };
        let mut weights: Vec<_> = texts.iter().map(weigh).collect();
        let squares = accumulate(weights.iter().flatten().map(|&(term, weight)| (term, weight * weight)));
        for (term, weight) in weights.iter_mut().flatten().filter(|(_, weight)| *weight > 0.0) {
            *weight /= squares.get(*term as usize).sqrt();
        }
        Self { texts: weights, df: accumulate(presences(texts)) }
    }

    /// Ranks terms by Qiu and Frei's similarity to the whole query: Σ q(u) · cos(u,v) / Σ q(u).
    pub fn similar(&self, query: &[(TermId, f32)]) -> WeightedTerms {
        let total: f32 = query.iter().map(|(_, weight)| weight.abs()).sum();
        let scores = self.texts.iter().flat_map(|text| {
            let concept: f32 = query.iter().filter_map(|&(u, weight)| Some(weight * weight_in(text, u)?)).sum();
            text.iter().map(move |&(v, weight)| (v, concept * weight / total.max(f32::MIN_POSITIVE)))
        });
        suggest(query, scores)
    }

    /// Ranks terms by Dice's coefficient: 2 · df(u and v) / (df(u) + df(v)).
    pub fn dice(&self, query: &[(TermId, f32)]) -> WeightedTerms {
        self.rank_by(query, |both, u, v| 2.0 * both / (u + v))
    }

    /// Ranks terms by expected mutual information, in bits. A pair of terms counts only if it co-occurs at least twice,
    /// and more often than by chance.
    pub fn mutual_information(&self, query: &[(TermId, f32)]) -> WeightedTerms {
        let n = self.texts.len() as f32;
        let cell = |count: f32, row: f32, column: f32| {
            if count > 0.0 { count / n * (count * n / (row * column)).log2() } else { 0.0 }
        };
        self.rank_by(query, |both, u, v| {
            if both < MIN_CO_OCCURRENCES || both * n <= u * v {
                return 0.0;
            }
            cell(both, u, v)
                + cell(u - both, u, n - v)
                + cell(v - both, n - u, v)
                + cell(n - u - v + both, n - u, n - v)
        })
    }

    /// Ranks terms v by Σ q(u) · measure(df(u and v), df(u), df(v)), over the query terms u that share a text with v.
    fn rank_by(&self, query: &[(TermId, f32)], measure: impl Fn(f32, f32, f32) -> f32) -> WeightedTerms {
        let score = |both, u: TermId, v: TermId| measure(both, self.df.get(u as usize), self.df.get(v as usize));
        let row = |&(u, weight): &(TermId, f32)| {
            let met = self.texts.iter().filter(|text| weight_in(text, u).is_some()).flatten();
            summed(met.map(|&(v, _)| (v, 1.0))).into_iter().map(move |(v, both)| (v, weight * score(both, u, v)))
        };
        suggest(query, query.iter().flat_map(row))
    }
}

fn weight_in(text: &[(TermId, f32)], term: TermId) -> Option<f32> {
    text.binary_search_by_key(&term, |(term, _)| *term).ok().map(|at| text[at].1)
}

#[cfg(test)]
mod tests {
    use super::super::tests::{assert_close, texts};
    use super::*;

    fn thesaurus() -> CooccurrenceThesaurus {
        CooccurrenceThesaurus::new(&texts(&[&[0, 0, 1, 2], &[0, 1, 1, 3], &[0, 2], &[2, 4], &[2, 4, 4], &[1, 2], &[2]]))
    }

    #[test]
    fn similarity_is_to_the_whole_query() {
        assert_close(&thesaurus().similar(&[(0, 2.0), (4, 1.0)]), &[(2, 0.4256), (1, 0.2965), (3, 0.2723)]);
    }

    #[test]
    fn dice_counts_texts_not_uses() {
        assert_close(&thesaurus().dice(&[(0, 1.0)]), &[(1, 4.0 / 6.0), (3, 2.0 / 4.0), (2, 4.0 / 9.0)]);
    }

    #[test]
    fn mutual_information_ignores_single_meetings_and_avoidance() {
        // Term 3 co-occurs with the query only once, and term 2 less often than by chance.
        assert_close(&thesaurus().mutual_information(&[(0, 1.0)]), &[(1, 0.1281)]);
    }
}
