//! Clustering of unit vectors by their dot products.
//!
//! A member is an index into the slice of vectors. Time and memory are quadratic, so these functions are meant for up
//! to a thousand members. [`threads`] is the exception: it clusters an unbounded stream.

mod centroids;
mod graph;
mod hierarchy;
pub mod outline;
pub mod threads;
pub mod timeline;

use std::cmp::Reverse;

use serde::{Deserialize, Serialize};

pub use self::hierarchy::{Dendrogram, Linkage};
use crate::stats::{Accumulator, SparseVector};

/// [`distinct_groups`] returns at most this many groups.
const MAX_GROUPS: usize = 4;
/// Each of those groups has at least this many members.
const MIN_GROUP_SIZE: usize = 3;
/// Each of those groups has at least this share of all members.
const MIN_GROUP_SHARE: f32 = 0.2;
/// Two groups are distinct if the mean similarity between them is below this fraction of that within them.
const MAX_SIMILARITY_RATIO: f32 = 0.29;
/// How many times each member may move to another group.
const REASSIGNMENT_ROUNDS: usize = 3;

/// How items are grouped. The last four build a hierarchy.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize, utoipa::ToSchema)]
#[serde(rename_all = "kebab-case")]
#[schema(as = Clustering)]
pub enum Method {
    /// Each item in turn joins the nearest centroid, or begins a cluster.
    OnePass,
    /// Every member is like every other. Clusters may overlap.
    Cliques,
    /// Every member is like some other.
    SingleLink,
    /// Every member is like the first. Clusters may overlap.
    Star,
    /// Every member is like the one before it.
    String,
    /// One pass, and then items move to the nearest centroid.
    Centroids,
    Single,
    Complete,
    #[default]
    Average,
    Ward,
}

impl Method {
    /// Returns `None` for a method that builds no hierarchy.
    pub fn linkage(self) -> Option<Linkage> {
        match self {
            Self::Single => Some(Linkage::Single),
            Self::Complete => Some(Linkage::Complete),
            Self::Average => Some(Linkage::Average),
            Self::Ward => Some(Linkage::Ward),
            Self::OnePass | Self::Cliques | Self::SingleLink | Self::Star | Self::String | Self::Centroids => None,
        }
    }
}

/// The matrix of dot products between members. It is symmetric, and every entry is finite.
type Similarities = [Vec<f32>];

/// Computes the matrix term by term, so that a pair costs only as much as the terms that it shares.
fn similarities(vectors: &[SparseVector]) -> Vec<Vec<f32>> {
    let mut postings = Vec::new();
    for (member, vector) in vectors.iter().enumerate() {
        // No unit vector has an entry this large. Leaving such entries out, NaN included, keeps every sum finite.
        let entries = vector.0.iter().filter(|(_, weight)| weight.abs() < 2.0);
        postings.extend(entries.map(|&(term, weight)| (term, member, weight)));
    }
    postings.sort_unstable_by_key(|&(term, member, _)| (term, member));
    let mut rows = vec![vec![0.0; vectors.len()]; vectors.len()];
    for occurrences in postings.chunk_by(|a, b| a.0 == b.0) {
        for (at, &(_, a, ours)) in occurrences.iter().enumerate() {
            let row = &mut rows[a];
            for &(_, b, theirs) in &occurrences[at..] {
                row[b] += ours * theirs;
            }
        }
    }
    for a in 0..rows.len() {
        let (earlier, rest) = rows.split_at_mut(a);
        for (cell, row) in rest[0].iter_mut().zip(earlier) {
            *cell = row[a];
        }
    }
    rows
}

/// Returns the entry with the highest score. The first wins a tie.
fn nearest(scored: impl Iterator<Item = (usize, f32)>) -> Option<(usize, f32)> {
    scored.reduce(|best, next| if next.1 > best.1 { next } else { best })
}

/// Returns the clusters, largest first. Every member is in at least one, possibly alone. With a `threshold` of NaN,
/// every member is alone.
pub fn clusters(vectors: &[SparseVector], method: Method, threshold: f32) -> Vec<Vec<usize>> {
    let flat = |group: fn(&Similarities, f32) -> Vec<Vec<usize>>| group(&similarities(vectors), threshold);
    let cut = |linkage| {
        let tree = Dendrogram::new(vectors, linkage);
        tree.cut(threshold).into_iter().map(|node| tree.members(node)).collect()
    };
    largest_first(match method {
        Method::OnePass => flat(centroids::one_pass),
        Method::Centroids => flat(centroids::reassigned),
        Method::Cliques => flat(graph::cliques),
        Method::SingleLink => flat(graph::components),
        Method::Star => flat(graph::stars),
        Method::String => flat(graph::strings),
        Method::Single | Method::Complete | Method::Average | Method::Ward => {
            method.linkage().map(cut).unwrap_or_default()
        }
    })
}

fn largest_first(mut groups: Vec<Vec<usize>>) -> Vec<Vec<usize>> {
    groups.sort_by_cached_key(|group| (Reverse(group.len()), group.iter().min().copied()));
    groups
}

/// Returns up to `count` terms that describe `members`, best first.
///
/// A term scores its mean weight in the members minus its mean weight in the other vectors, times the share of the
/// members that contain it. If there are no other vectors, it scores its mean weight alone.
pub fn label(members: &[usize], vectors: &[SparseVector], count: usize) -> Vec<u32> {
    let (inside, outside): (Vec<_>, Vec<_>) = (0..vectors.len()).partition(|member| members.contains(member));
    let mean = |group: &[usize]| {
        group.iter().fold(Accumulator::default(), |sum, &member| sum.plus(1.0 / group.len() as f32, &vectors[member]))
    };
    let ours = mean(&inside).into_sparse();
    let theirs = mean(&outside);
    let mut occurrences = Accumulator::default();
    for (term, _) in inside.iter().flat_map(|&member| vectors[member].entries()) {
        occurrences.add(term, 1.0);
    }
    let share = |term| if outside.is_empty() { 1.0 } else { occurrences.get(term) / inside.len() as f32 };
    let scores: SparseVector =
        ours.entries().map(|(term, ours)| (term, (ours - theirs.get(term)) * share(term))).collect();
    scores.positive().top(count).0.into_iter().map(|(term, _)| term).collect()
}

/// Partitions the members into two to four groups on clearly different subjects, largest first. Returns no groups if
/// there is only one subject.
pub fn distinct_groups(vectors: &[SparseVector]) -> Vec<Vec<usize>> {
    // The other linkages split off outliers before they split subjects.
    let tree = Dendrogram::new(vectors, Linkage::Ward);
    let similarities = similarities(vectors);
    let smallest = MIN_GROUP_SIZE.max((MIN_GROUP_SHARE * vectors.len() as f32).ceil() as usize);
    let mean = |a: &[usize], b: &[usize]| mean_similarity(&similarities, a, b);
    let are_distinct = |a: &[usize], b: &[usize]| mean(a, b) < MAX_SIMILARITY_RATIO * (mean(a, a) * mean(b, b)).sqrt();
    let mut nodes = Vec::from_iter(tree.root());
    let mut finest = Vec::new();
    while nodes.len() < MAX_GROUPS
        && let Some((loosest, _)) = nearest(nodes.iter().map(|&node| -tree.similarity(node)).enumerate())
        && let Some(children) = tree.children(nodes.swap_remove(loosest))
    {
        nodes.extend(children);
        let groups = reassign_members(&similarities, nodes.iter().map(|&node| tree.members(node)).collect());
        if groups.iter().all(|group| group.len() >= smallest)
            && groups.iter().enumerate().all(|(at, a)| groups[..at].iter().all(|b| are_distinct(a, b)))
        {
            finest = groups;
        }
    }
    for group in &mut finest {
        group.sort_unstable();
    }
    largest_first(finest)
}

/// Returns the mean over the pairs of two different members, or 0 if there is no such pair.
fn mean_similarity(similarities: &Similarities, a: &[usize], b: &[usize]) -> f32 {
    let pairs = a.iter().flat_map(|&a| b.iter().filter(move |&&b| a != b).map(move |&b| similarities[a][b]));
    let (sum, count) = pairs.fold((0.0, 0), |(sum, count), similarity| (sum + similarity, count + 1));
    sum / count.max(1) as f32
}

/// Moves each member to the group whose other members are most similar to it on average. This corrects the tree, which
/// leaves the outlying members of every subject in one branch.
fn reassign_members(similarities: &Similarities, mut groups: Vec<Vec<usize>>) -> Vec<Vec<usize>> {
    for member in (0..REASSIGNMENT_ROUNDS).flat_map(|_| 0..similarities.len()) {
        let similarity_to = |group: usize| (group, mean_similarity(similarities, &[member], &groups[group]));
        // The member's own group comes first, so it wins a tie.
        if let Some(home) = groups.iter().position(|group| group.contains(&member))
            && let Some((best, _)) = nearest([home].into_iter().chain(0..groups.len()).map(similarity_to))
        {
            groups[home].retain(|&other| other != member);
            groups[best].push(member);
        }
    }
    groups
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    /// Unit vectors in a plane: the similarity of two is the cosine of the angle between them.
    pub fn at_angles(degrees: &[f32]) -> Vec<SparseVector> {
        degrees
            .iter()
            .map(|angle| angle.to_radians().sin_cos())
            .map(|(y, x)| SparseVector(vec![(1, y), (0, x)]))
            .collect()
    }

    pub fn within(degrees: f32) -> f32 {
        degrees.to_radians().cos()
    }

    pub fn of_terms(terms: &[u32]) -> SparseVector {
        SparseVector(terms.iter().map(|&term| (term, 1.0)).collect()).normalized()
    }

    /// Generates unit vectors, of which some are empty and some are equal.
    pub fn any_vectors(most: usize) -> impl Strategy<Value = Vec<SparseVector>> {
        let vector = prop::collection::btree_map(0..6_u32, 0.1..1.0_f32, 0..4);
        prop::collection::vec(
            vector.prop_map(|entries| SparseVector(entries.into_iter().rev().collect()).normalized()),
            0..=most,
        )
    }

    pub fn sorted(mut groups: Vec<Vec<usize>>) -> Vec<Vec<usize>> {
        for group in &mut groups {
            group.sort_unstable();
        }
        groups.sort();
        groups
    }

    #[test]
    fn a_label_is_what_the_members_share_and_the_others_lack() {
        let vectors = [[0, 1, 2, 3], [0, 1, 2, 4], [0, 1, 5, 6], [0, 7, 8, 9]].map(|terms| of_terms(&terms));
        // Term 0 scores 0, term 1 scores 1/2, term 2 scores 1/3 · 2/3.
        assert_eq!(label(&[0, 1, 2], &vectors, 2), [1, 2]);
        assert_eq!(label(&[0, 1, 2, 3], &vectors, 3), [0, 1, 2]);
        assert!(label(&[], &vectors, 3).is_empty() && label(&[9], &vectors, 3).is_empty());
    }

    #[test]
    fn subjects_are_split_only_if_each_is_distinct_and_large_enough() {
        let split = |subjects: &[u32], common: u32| {
            let item =
                |(own, subject): (u32, &u32)| of_terms(&Vec::from_iter((10..10 + common).chain([*subject, own])));
            distinct_groups(&(100..).zip(subjects).map(item).collect::<Vec<_>>())
        };
        assert_eq!(split(&[0, 1, 0, 1, 0, 1, 1], 0), [vec![1, 3, 5, 6], vec![0, 2, 4]]);
        assert_eq!(split(&[0, 0, 0, 1, 1, 1, 2, 2, 2], 0), [[0, 1, 2], [3, 4, 5], [6, 7, 8]]);
        // The similarity is 2/4 between the subjects and 3/4 within them.
        assert!(split(&[0, 1, 0, 1, 0, 1, 1], 2).is_empty());
        assert!(split(&[0, 0, 0, 0, 0, 1, 1], 0).is_empty());
        assert!(split(&[0; 8], 0).is_empty() && distinct_groups(&vec![SparseVector::default(); 8]).is_empty());
    }

    #[test]
    fn a_member_in_the_wrong_group_moves() {
        let similarities = similarities(&at_angles(&[0.0, 10.0, 20.0, 80.0, 90.0]));
        assert_eq!(reassign_members(&similarities, vec![vec![0, 1], vec![2, 3, 4]]), [vec![0, 1, 2], vec![3, 4]]);
    }

    proptest! {
        #![proptest_config(tidings_match::proptest_config(64))]

        #[test]
        fn every_method_places_every_member(
            mut vectors in any_vectors(14),
            odd in prop::option::of(prop::sample::select(vec![f32::NAN, f32::INFINITY, -1.0])),
            threshold in prop_oneof![-0.1..1.1_f32, 0.3..0.9_f32, Just(f32::NAN)],
        ) {
            use Method::*;
            if let Some(weight) = odd {
                vectors.push(SparseVector(vec![(0, weight)]));
            }
            for method in [OnePass, Cliques, SingleLink, Star, String, Centroids, Single, Complete, Average, Ward] {
                let found = clusters(&vectors, method, threshold);
                prop_assert!(found.is_sorted_by_key(|group| Reverse(group.len())) && !found.contains(&vec![]));
                let mut members = found.concat();
                members.sort_unstable();
                if matches!(method, Cliques | Star) {
                    members.dedup();
                }
                prop_assert_eq!(members, Vec::from_iter(0..vectors.len()));
            }
            let [graph, tree] = [SingleLink, Single].map(|method| sorted(clusters(&vectors, method, threshold)));
            prop_assert_eq!(graph, tree);
            prop_assert!([0, vectors.len()].contains(&distinct_groups(&vectors).concat().len()));
        }
    }
}
