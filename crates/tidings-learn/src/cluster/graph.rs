//! Graph-theoretic clustering. Two members are linked if their similarity reaches the threshold.

use std::cmp::Reverse;

use super::{Similarities, nearest};

/// A graph can have exponentially many maximal cliques, so the enumeration gives up beyond this many.
const MAX_CLIQUES: usize = 1000;
/// The enumeration also gives up after examining this many pairs.
const MAX_WORK: usize = 20_000_000;

/// Grows one cluster from each member that is in no earlier cluster. `grow` receives the seed, and a flag for each
/// member that says whether it is in a cluster yet.
fn cover(size: usize, mut grow: impl FnMut(usize, &mut [bool]) -> Vec<usize>) -> Vec<Vec<usize>> {
    let mut covered = vec![false; size];
    let mut clusters = Vec::new();
    for seed in 0..size {
        if !covered[seed] {
            covered[seed] = true;
            let cluster = grow(seed, &mut covered);
            for &member in &cluster {
                covered[member] = true;
            }
            clusters.push(cluster);
        }
    }
    clusters
}

fn neighbours(similarities: &Similarities, threshold: f32, member: usize) -> impl Iterator<Item = usize> {
    (0..similarities.len()).filter(move |&other| other != member && similarities[member][other] >= threshold)
}

pub fn components(similarities: &Similarities, threshold: f32) -> Vec<Vec<usize>> {
    cover(similarities.len(), |seed, covered| {
        let mut component = vec![seed];
        let mut at = 0;
        while let Some(&member) = component.get(at) {
            for other in neighbours(similarities, threshold, member) {
                if !covered[other] {
                    covered[other] = true;
                    component.push(other);
                }
            }
            at += 1;
        }
        component
    })
}

/// Returns clusters of a centre, which comes first, and all its neighbours.
pub fn stars(similarities: &Similarities, threshold: f32) -> Vec<Vec<usize>> {
    cover(similarities.len(), |seed, _| [seed].into_iter().chain(neighbours(similarities, threshold, seed)).collect())
}

/// Returns paths. Each path continues to the nearest linked member that is not yet in a cluster.
pub fn strings(similarities: &Similarities, threshold: f32) -> Vec<Vec<usize>> {
    cover(similarities.len(), |seed, covered| {
        let mut path = vec![seed];
        loop {
            let last = path[path.len() - 1];
            let free = neighbours(similarities, threshold, last).filter(|&other| !covered[other]);
            let Some((next, _)) = nearest(free.map(|other| (other, similarities[last][other]))) else { return path };
            covered[next] = true;
            path.push(next);
        }
    })
}

/// Returns every maximal clique or, if there are too many to enumerate, enough cliques to cover every member.
pub fn cliques(similarities: &Similarities, threshold: f32) -> Vec<Vec<usize>> {
    let mut search = CliqueSearch { similarities, threshold, work: 0, clique: Vec::new(), found: Vec::new() };
    if !similarities.is_empty() && search.extend((0..similarities.len()).collect(), Vec::new()).is_ok() {
        return search.found;
    }
    cover(similarities.len(), |seed, covered| {
        let mut clique = vec![seed];
        let mut candidates = Vec::from_iter(neighbours(similarities, threshold, seed));
        // Members that are in no clique yet are taken first, so that few cliques are needed.
        candidates.sort_by_key(|&member| Reverse((covered[member], member)));
        while let Some(member) = candidates.pop() {
            candidates.retain(|&other| similarities[member][other] >= threshold);
            clique.push(member);
        }
        clique
    })
}

/// The state of the Bron–Kerbosch algorithm, with pivoting.
struct CliqueSearch<'a> {
    similarities: &'a Similarities,
    threshold: f32,
    work: usize,
    clique: Vec<usize>,
    found: Vec<Vec<usize>>,
}

/// The enumeration passed [`MAX_CLIQUES`] or [`MAX_WORK`].
struct LimitExceeded;

impl CliqueSearch<'_> {
    /// Records every maximal clique that extends the current one. Reaching depth d takes d³/3 work, so the limit on
    /// work also bounds the stack.
    fn extend(&mut self, mut candidates: Vec<usize>, mut tried: Vec<usize>) -> Result<(), LimitExceeded> {
        let Self { similarities, threshold, .. } = *self;
        let linked = |a: usize, b: usize| a != b && similarities[a][b] >= threshold;
        self.work += (candidates.len() + tried.len()) * (candidates.len() + 1);
        if self.work > MAX_WORK {
            return Err(LimitExceeded);
        }
        let degree = |member: &usize| candidates.iter().filter(|&&other| linked(*member, other)).count();
        let Some(pivot) = candidates.iter().chain(&tried).copied().max_by_key(degree) else {
            self.found.push(self.clique.clone());
            return if self.found.len() <= MAX_CLIQUES { Ok(()) } else { Err(LimitExceeded) };
        };
        for member in candidates.clone().into_iter().filter(|&member| !linked(pivot, member)) {
            let beside = |members: &[usize]| members.iter().copied().filter(|&other| linked(member, other)).collect();
            self.clique.push(member);
            self.extend(beside(&candidates), beside(&tried))?;
            self.clique.pop();
            candidates.retain(|&other| other != member);
            tried.push(member);
        }
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::super::similarities;
    use super::super::tests::{any_vectors, at_angles, sorted, within};
    use super::*;

    #[test]
    fn one_graph_gives_each_shape() {
        // Members 0, 1 and 2 form a triangle, 2, 3 and 4 a tail, and 5 is alone.
        let (graph, threshold) = (similarities(&at_angles(&[10.0, 0.0, 16.0, 33.0, 50.0, 90.0])), within(20.0));
        assert_eq!(components(&graph, threshold), [vec![0, 1, 2, 3, 4], vec![5]]);
        assert_eq!(sorted(cliques(&graph, threshold)), [vec![0, 1, 2], vec![2, 3], vec![3, 4], vec![5]]);
        assert_eq!(stars(&graph, threshold), [vec![0, 1, 2], vec![3, 2, 4], vec![5]]);
        assert_eq!(strings(&graph, threshold), [vec![0, 2, 1], vec![3, 4], vec![5]]);
    }

    #[test]
    fn too_many_cliques_give_way_to_a_cover() {
        // Members are linked unless they are in the same triple. A maximal clique takes one of each, in 3¹⁰⁰ ways.
        let graph: Vec<Vec<_>> = (0..300).map(|a| (0..300).map(|b| f32::from(a / 3 != b / 3)).collect()).collect();
        assert_eq!(cliques(&graph, 0.5), [0, 1, 2].map(|first| Vec::from_iter((first..300).step_by(3))));
        assert_eq!(cliques(&vec![vec![1.0; 1000]; 1000], 0.5), [Vec::from_iter(0..1000)]);
    }

    proptest! {
        #![proptest_config(tidings_match::proptest_config(64))]

        #[test]
        fn cliques_are_the_sets_of_all_who_are_linked_to_the_whole_set(
            vectors in any_vectors(9),
            threshold in 0.0..1.0_f32,
        ) {
            let (graph, all) = (similarities(&vectors), 0..vectors.len());
            let sets = (1..1 << all.end).map(|bits| Vec::from_iter(all.clone().filter(|at| bits >> at & 1 == 1)));
            let fits = |a: usize, set: &[usize]| set.iter().all(|&b| a == b || graph[a][b] >= threshold);
            let plain = sets.filter(|set| all.clone().all(|a| fits(a, set) == set.contains(&a))).collect();
            prop_assert_eq!(sorted(cliques(&graph, threshold)), sorted(plain));
        }
    }
}
