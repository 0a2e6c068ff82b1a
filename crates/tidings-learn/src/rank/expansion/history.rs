//! Terms that the user has combined with the query's terms in earlier searches and profiles.

use super::suggest;
use crate::rank::indexed_text::{IndexedText, TermId, WeightedTerms};

/// An entry has half weight when this many entries are newer.
const HALF_WEIGHT_AGE: f32 = 10.0;

/// Ranks the terms of `past`, which is ordered newest first.
///
/// Each entry gives its terms the query weight that it shares, times its recency. The score is divided by the square
/// root of the entry's size, so that one long profile does not outweigh every search.
pub fn from_history(query: &[(TermId, f32)], past: &[&IndexedText]) -> WeightedTerms {
    let scores = past.iter().enumerate().flat_map(|(age, text)| {
        let shared: f32 = query.iter().filter(|&&(term, _)| text.has(term)).map(|(_, weight)| weight).sum();
        let recency = HALF_WEIGHT_AGE / (HALF_WEIGHT_AGE + age as f32);
        text.counts.iter().map(move |&(term, _)| (term, shared * recency / (text.counts.len() as f32).sqrt()))
    });
    suggest(query, scores)
}

#[cfg(test)]
mod tests {
    use super::super::tests::{assert_close, texts};
    use super::*;

    #[test]
    fn recent_entries_count_more() {
        let found = from_history(&[(0, 1.0)], &texts(&[&[0, 2], &[3, 4], &[0, 1]]));
        assert_close(&found, &[(2, 1.0 / 2f32.sqrt()), (1, 10.0 / 12.0 / 2f32.sqrt())]);
    }

    #[test]
    fn entries_add_up_by_how_much_of_the_query_they_share() {
        let found = from_history(&[(0, 1.0), (1, 2.0)], &texts(&[&[0, 1, 2, 3], &[0, 3, 4, 5]]));
        assert_close(&found, &[(3, 1.5 + 5.0 / 11.0), (2, 1.5), (4, 5.0 / 11.0), (5, 5.0 / 11.0)]);
    }
}
