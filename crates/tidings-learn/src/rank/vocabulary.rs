//! Term hierarchies by subsumption, and trending terms.

use std::cmp::Reverse;

use crate::rank::indexed_text::{IndexedText, TermId, WeightedTerms, top_terms};
use crate::stats::Accumulator;

/// The share of a narrower term's texts that must also contain the broader term.
const MIN_SUBSUMED_SHARE: f32 = 0.8;
/// A term needs this many texts to be given a broader term.
const MIN_NARROWER_TEXTS: u32 = 2;
/// A term needs this many recent texts to count as trending.
const MIN_RECENT_TEXTS: f32 = 3.0;
/// The critical value of χ² with one degree of freedom at p = 0.001. It is strict because every term is tested.
const CRITICAL_VALUE: f64 = 10.83;

/// Returns, for each term y, the index in `terms` of the narrowest term x that subsumes it.
///
/// Following Sanderson and Croft, x subsumes y if P(x|y) ≥ 0.8 and P(y|x) < P(x|y). The second condition means that x
/// is in more texts than y, so the result is a forest. The cost is quadratic in the number of terms.
pub fn subsumption(terms: &[TermId], texts: &[&IndexedText]) -> Vec<Option<usize>> {
    let mut both = vec![vec![0u32; terms.len()]; terms.len()];
    for text in texts {
        let present: Vec<_> = (0..terms.len()).filter(|&at| text.has(terms[at])).collect();
        for &x in &present {
            for &y in &present {
                both[x][y] += 1;
            }
        }
    }
    let df = |x: usize| both[x][x];
    let subsumes = |x: usize, y: usize| {
        df(y) >= MIN_NARROWER_TEXTS && df(x) > df(y) && both[x][y] as f32 / df(y) as f32 >= MIN_SUBSUMED_SHARE
    };
    let parent = |y| (0..terms.len()).filter(|&x| subsumes(x, y)).min_by_key(|&x| (df(x), Reverse(both[x][y])));
    (0..terms.len()).map(parent).collect()
}

/// Returns every term whose share of the items has grown significantly, with its G² statistic, highest first. The
/// result is empty if `earlier` is.
pub fn trending_terms(recent: &[&IndexedText], earlier: &[&IndexedText]) -> WeightedTerms {
    let now = document_frequencies(recent).into_sparse();
    let before = document_frequencies(earlier);
    let (m, n) = (recent.len() as f64, earlier.len() as f64);
    let risen = now.0.into_iter().filter(|&(_, df)| df >= MIN_RECENT_TEXTS).filter_map(|(term, df)| {
        let (a, b) = (f64::from(df), f64::from(before.get(term as usize)));
        let g2 = 2.0 * (log_likelihood(a, m) + log_likelihood(b, n) - log_likelihood(a + b, m + n));
        (a * n > b * m && g2 >= CRITICAL_VALUE).then_some((term, g2 as f32))
    });
    top_terms(risen, usize::MAX)
}

/// Returns the binomial log likelihood of `hits` in `trials`, at the maximum-likelihood rate.
fn log_likelihood(hits: f64, trials: f64) -> f64 {
    [hits, trials - hits].into_iter().filter(|&count| count > 0.0).map(|count| count * (count / trials).ln()).sum()
}

fn document_frequencies(texts: &[&IndexedText]) -> Accumulator {
    let mut df = Accumulator::default();
    for &(term, _) in texts.iter().flat_map(|text| &text.counts) {
        df.add(term as usize, 1.0);
    }
    df
}

#[cfg(test)]
mod tests {
    use std::ops::Range;

    use super::*;

    /// Returns `count` texts. Term i occurs in the texts whose indexes are in `spans[i]`.
    fn texts(count: usize, spans: &[Range<usize>]) -> Vec<IndexedText> {
        let terms = |at| (0..).zip(spans).filter(|(_, span)| span.contains(&at)).map(|(term, _)| term).collect();
        (0..count).map(terms).map(|terms: Vec<_>| IndexedText::of(&terms)).collect()
    }

    fn all(texts: &[IndexedText]) -> Vec<&IndexedText> {
        texts.iter().collect()
    }

    #[test]
    fn the_parent_is_the_narrowest_broader_term() {
        let texts = texts(10, &[0..10, 0..5, 0..2, 0..1]);
        assert_eq!(subsumption(&[2, 0, 1, 3, 99], &all(&texts)), [Some(2), None, Some(1), None, None]);
    }

    #[test]
    fn four_texts_of_five_subsume_but_three_of_four_do_not() {
        let texts = texts(12, &[1..11, 0..5, 8..12]);
        assert_eq!(subsumption(&[0, 1, 2], &all(&texts)), [None, Some(0), None]);
    }

    #[test]
    fn inseparable_terms_make_no_cycle() {
        assert_eq!(subsumption(&[0, 1, 0], &all(&texts(3, &[0..3, 0..3]))), [None; 3]);
        assert_eq!(subsumption(&[0], &[]), [None]);
    }

    #[test]
    fn only_significant_growth_in_enough_items_rises() {
        // The terms are: new, grown, steady, fallen, significant but in only two items, and grown within chance.
        let recent = texts(20, &[0..3, 0..12, 0..10, 0..3, 0..2, 0..4]);
        let earlier = texts(400, &[0..0, 0..40, 0..200, 0..360, 0..0, 0..40]);
        let found = trending_terms(&all(&recent), &all(&earlier));
        let rounded: Vec<_> = found.iter().map(|&(term, g2)| (term, (g2 * 100.0).round() / 100.0)).collect();
        assert_eq!(rounded, [(1, 27.55), (0, 18.72)]);
        assert!(trending_terms(&all(&recent), &[]).is_empty() && trending_terms(&[], &all(&earlier)).is_empty());
    }
}
