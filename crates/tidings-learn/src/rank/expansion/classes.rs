//! Crouch and Yang's statistical thesaurus. Rare terms occur too seldom to cluster, so the method clusters their texts.

use super::{accumulate, presences, suggest};
use crate::rank::indexed_text::{IndexedText, TermId, WeightedTerms};

/// The most texts in a cluster that yields a class. A larger cluster is a topic, whose terms are not interchangeable.
const MAX_CLUSTER_TEXTS: usize = 5;
/// A term is rare if it is in at most one text in this many, or in at most [`MAX_CLUSTER_TEXTS`] texts.
const RARE_RATIO: usize = 100;

/// Thesaurus classes. Each has two or more terms, in order of number.
pub struct ThesaurusClasses(Vec<Vec<TermId>>);

impl ThesaurusClasses {
    /// Makes a class of the rare terms that all the texts of a small cluster share. `clusters` holds indexes into
    /// `texts`.
    pub fn new(texts: &[&IndexedText], clusters: &[Vec<usize>]) -> Self {
        let df = accumulate(presences(texts));
        let rare = |term: TermId| df.get(term as usize) <= (texts.len() / RARE_RATIO).max(MAX_CLUSTER_TEXTS) as f32;
        let class = |cluster: &Vec<usize>| -> Option<Vec<TermId>> {
            let members: Vec<_> = cluster.iter().map(|&at| texts.get(at)).collect::<Option<_>>()?;
            let terms = members.first()?.counts.iter().map(|(term, _)| *term);
            Some(terms.filter(|&term| rare(term) && members.iter().all(|text| text.has(term))).collect())
        };
        let small = clusters.iter().filter(|cluster| (2..=MAX_CLUSTER_TEXTS).contains(&cluster.len()));
        Self(small.filter_map(class).filter(|class| class.len() > 1).collect())
    }

    /// Gives each term of a class the mean query weight of the class's terms, so that a large class counts for less.
    pub fn related(&self, query: &[(TermId, f32)]) -> WeightedTerms {
        let scores = self.0.iter().flat_map(|class| {
            let weight: f32 = query.iter().filter(|(u, _)| class.binary_search(u).is_ok()).map(|(_, q)| q).sum();
            class.iter().map(move |&term| (term, weight / class.len() as f32))
        });
        suggest(query, scores)
    }
}

#[cfg(test)]
mod tests {
    use super::super::tests::{assert_close, texts};
    use super::*;

    #[test]
    fn a_class_is_the_rare_terms_that_a_cluster_shares() {
        // The classes are {0, 1, 2} and {0, 4}: 9 is common, and 3 is not shared.
        let texts = texts(&[&[0, 1, 2, 3, 9], &[0, 1, 2, 9], &[0, 4, 9], &[0, 4, 9], &[9], &[9]]);
        let classes = ThesaurusClasses::new(&texts, &[vec![0, 1], vec![2, 3], vec![4, 5]]);
        assert_close(&classes.related(&[(0, 3.0)]), &[(4, 1.5), (1, 1.0), (2, 1.0)]);
    }

    #[test]
    fn lone_texts_and_large_clusters_make_no_class() {
        let texts = texts(&[vec![&[0, 1][..]; 6], vec![&[]; 600]].concat());
        let related = |size| ThesaurusClasses::new(&texts, &[(0..size).collect()]).related(&[(0, 1.0)]).len();
        assert_eq!([1, 2, 5, 6].map(related), [0, 1, 1, 0]);
    }
}
