//! Local analysis: terms that co-occur with the query's terms in the items that the query retrieves.

use std::f32::consts::LN_10;

use ndarray::Array2;

use super::{accumulate, presences, suggest, summed};
use crate::rank::indexed_text::{IndexedText, TermId, WeightedTerms, top_terms};

/// The greatest distance, in words, at which a pair counts. A more distant pair would add less than a twentieth of what
/// adjacent words add.
const MAX_DISTANCE: u32 = 20;
/// The matrix in [`scalar`] has at most this many of the most widespread terms, and as many of the query's.
const MAX_CANDIDATES: usize = 300;
/// The length of a passage, in words.
const PASSAGE_WORDS: u32 = 300;
/// How many of the best passages [`local_context`] reads.
const MAX_PASSAGES: usize = 100;
/// The belief factor for a term that never co-occurs with one of the query's terms.
const DELTA: f32 = 0.1;

/// Association clusters: c(u,v) / (c(u,u) + c(v,v) − c(u,v)), where c(u,v) sums tf(u) · tf(v) over the texts.
pub fn association(query: &[(TermId, f32)], texts: &[&IndexedText]) -> WeightedTerms {
    let squares = accumulate(texts.iter().flat_map(|text| frequencies(text)).map(|(v, tf)| (v, tf * tf)));
    let own = |term: TermId| squares.get(term as usize);
    let row = |&(u, weight): &(TermId, f32)| {
        correlations(u, texts).into_iter().map(move |(v, c)| (v, weight * normalised(c, own(u), own(v))))
    };
    suggest(query, query.iter().flat_map(row))
}

/// Metric clusters: Σ 1/distance over the pairs of occurrences of u and v, divided by √(count of u · count of v).
/// Without the root, a word that occurs once next to u would tie with one that always accompanies u.
pub fn metric(query: &[(TermId, f32)], texts: &[&IndexedText]) -> WeightedTerms {
    let occurrences = accumulate(texts.iter().flat_map(|text| &text.positions).map(|&(term, _)| (term, 1.0)));
    let root = |term: TermId| occurrences.get(term as usize).sqrt();
    let row = |&(u, weight): &(TermId, f32)| {
        let pairs = texts.iter().flat_map(move |text| around(u, text));
        pairs.map(move |(v, distance)| (v, weight / distance as f32 / (root(u) * root(v))))
    };
    suggest(query, query.iter().flat_map(row))
}

/// Scalar clusters: the cosine between rows of the normalised association matrix. Two terms can score highly without
/// sharing a text, which is typical of synonyms.
pub fn scalar(query: &[(TermId, f32)], texts: &[&IndexedText]) -> WeightedTerms {
    let query_terms =
        top_terms(query.iter().copied().filter(|&(u, _)| texts.iter().any(|text| text.has(u))), MAX_CANDIDATES);
    let widespread = top_terms(summed(presences(texts)), MAX_CANDIDATES);
    let others = widespread.iter().filter(|(v, _)| query_terms.iter().all(|(u, _)| u != v));
    let terms: Vec<_> = query_terms.iter().chain(others).map(|(term, _)| *term).collect();

    let tf = Array2::from_shape_fn((terms.len(), texts.len()), |(u, text)| texts[text].count(terms[u]) as f32);
    let c = tf.dot(&tf.t());
    let s = Array2::from_shape_fn(c.dim(), |(u, v)| normalised(c[[u, v]], c[[u, u]], c[[v, v]]));
    let dots = s.dot(&s.t());
    let cosine = |u, v| dots[[u, v]] / (dots[[u, u]] * dots[[v, v]]).sqrt();
    let score = |v| query_terms.iter().enumerate().map(|(u, (_, weight))| weight * cosine(u, v)).sum();
    suggest(query, terms.iter().enumerate().map(|(v, &term)| (term, score(v))))
}

/// Xu and Croft's local context analysis. It favours a term that co-occurs with every query term in the n best
/// passages.
///
/// The belief in v is Π (δ + degree)^rarity(u) over the query, with degree = ln(1 + c(u,v)) · rarity(v) / ln n. The
/// returned weight is the logarithm of the belief's ratio to the least possible belief, which gives the same ranking
/// and cannot underflow. `idf` is ln(N/df) over all stored items.
pub fn local_context(query: &[(TermId, f32)], texts: &[&IndexedText], idf: impl Fn(TermId) -> f32) -> WeightedTerms {
    // Rarity reaches 1 for a term that is in one item in 100,000.
    let rarity = |term| (idf(term) / LN_10 / 5.0).clamp(0.0, 1.0);
    let passages: Vec<_> = texts.iter().flat_map(|text| passages(text)).collect();
    let passage_score = |passage: &IndexedText| {
        let matched_terms = query.iter().filter(|&&(u, _)| passage.has(u));
        matched_terms.map(|&(u, weight)| weight * rarity(u) * (1.0 + (passage.count(u) as f32).ln())).sum()
    };
    let top = top_terms((0..).zip(passages.iter().map(passage_score)), MAX_PASSAGES);
    let top: Vec<_> = top.iter().map(|&(at, _)| &passages[at as usize]).collect();

    let degree = |v, c: f32| c.ln_1p() * rarity(v) / (top.len().max(2) as f32).ln();
    let row = |&(u, weight): &(TermId, f32)| {
        correlations(u, &top).into_iter().map(move |(v, c)| (v, weight * rarity(u) * (degree(v, c) / DELTA).ln_1p()))
    };
    suggest(query, query.iter().flat_map(row))
}

fn frequencies(text: &IndexedText) -> impl Iterator<Item = (TermId, f32)> {
    text.counts.iter().map(|&(term, count)| (term, count as f32))
}

/// Returns c(u,v) for each term v that shares a text with `u`.
fn correlations(u: TermId, texts: &[&IndexedText]) -> WeightedTerms {
    summed(texts.iter().filter(|text| text.has(u)).flat_map(|text| {
        let count = text.count(u) as f32;
        frequencies(text).map(move |(v, tf)| (v, count * tf))
    }))
}

fn normalised(uv: f32, uu: f32, vv: f32) -> f32 {
    uv / (uu + vv - uv)
}

/// Yields the occurrences within [`MAX_DISTANCE`] of each occurrence of `u`, with their distances. Terms at the same
/// position, such as parts of one word, have distance 1.
fn around(u: TermId, text: &IndexedText) -> impl Iterator<Item = (TermId, u32)> {
    text.positions.iter().enumerate().filter(move |(_, (term, _))| *term == u).flat_map(|(at, &(_, position))| {
        let (before, after) = (text.positions[..at].iter().rev(), text.positions[at + 1..].iter());
        let near = before.take(MAX_DISTANCE as usize).chain(after.take(MAX_DISTANCE as usize));
        near.map(move |&(v, other)| (v, position.abs_diff(other).max(1)))
            .filter(|&(_, distance)| distance <= MAX_DISTANCE)
    })
}

fn passages(text: &IndexedText) -> impl Iterator<Item = IndexedText> {
    text.positions
        .chunk_by(|a, b| a.1 / PASSAGE_WORDS == b.1 / PASSAGE_WORDS)
        .map(|positions| IndexedText::new(positions.to_vec(), 0))
}

#[cfg(test)]
mod tests {
    use super::super::tests::{assert_close, texts};
    use super::*;

    const FOUND: &[&[TermId]] = &[&[0, 1, 0, 2], &[0, 1, 1], &[2, 3], &[1, 3, 3]];

    #[test]
    fn association_discounts_terms_that_are_frequent_elsewhere() {
        // c(0,0) = 5, c(1,1) = 6, c(2,2) = 2, c(0,1) = 4, c(0,2) = 2.
        assert_close(&association(&[(0, 2.0)], &texts(FOUND)), &[(1, 2.0 * 4.0 / 7.0), (2, 2.0 * 2.0 / 5.0)]);
    }

    #[test]
    fn metric_favours_near_terms() {
        let expected = [(1, (1.0 + 1.0 + 1.0 + 0.5) / 12f32.sqrt()), (2, (1.0 / 3.0 + 1.0) / 6f32.sqrt())];
        assert_close(&metric(&[(0, 1.0)], &texts(FOUND)), &expected);
    }

    #[test]
    fn metric_counts_function_words_and_stops_at_its_reach() {
        let text = IndexedText::new(vec![(0, 0), (1, 0), (2, 20), (3, 21)], 0);
        assert_close(&metric(&[(0, 1.0)], &[&text]), &[(1, 1.0), (2, 0.05)]);
    }

    #[test]
    fn scalar_finds_a_term_that_never_meets_the_query() {
        assert_close(&scalar(&[(0, 1.0)], &texts(FOUND)), &[(1, 0.8329), (2, 0.6579), (3, 0.1530)]);
    }

    #[test]
    fn local_context_favours_a_term_that_meets_the_whole_query() {
        // Term 3 co-occurs four times with one query term, and term 2 once with each.
        let texts = texts(&[&[0, 2, 3, 3, 3, 3], &[1, 2], &[0, 4], &[5]]);
        assert_close(
            &local_context(&[(0, 1.0), (1, 1.0)], &texts, |term| 4.0 + term as f32),
            &[(2, 1.1381), (3, 0.7968), (4, 0.5849)],
        );
    }

    #[test]
    fn local_context_keeps_to_the_passage() {
        let text = IndexedText::new(vec![(0, 0), (1, 299), (2, 300)], 0);
        assert_close(&local_context(&[(0, 1.0)], &[&text], |_| 20.0), &[(1, 11f32.ln())]);
    }
}
