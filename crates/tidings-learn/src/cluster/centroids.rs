//! Centroid clustering. No centroid is computed, because a dot product with a sum of members is a sum of similarities.

use super::{Similarities, nearest};

/// Members seldom move after the first few rounds.
const MAX_ROUNDS: usize = 20;

#[derive(Default)]
struct Cluster {
    members: Vec<usize>,
    /// The squared length of the sum of the members' vectors.
    squared_length: f32,
}

impl Cluster {
    /// `row` is one member's row of the similarity matrix.
    fn dot(&self, row: &[f32]) -> f32 {
        self.members.iter().map(|&member| row[member]).sum()
    }

    fn cosine(&self, row: &[f32]) -> f32 {
        if self.squared_length > 0.0 { self.dot(row) / self.squared_length.sqrt() } else { 0.0 }
    }

    fn add(&mut self, member: usize, row: &[f32]) {
        self.squared_length += 2.0 * self.dot(row) + row[member];
        self.members.push(member);
    }
}

fn closest(clusters: &[Cluster], row: &[f32]) -> Option<(usize, f32)> {
    nearest(clusters.iter().map(|cluster| cluster.cosine(row)).enumerate())
}

fn seeds(similarities: &Similarities, threshold: f32) -> Vec<Cluster> {
    let mut clusters = Vec::new();
    for (member, row) in similarities.iter().enumerate() {
        let home = closest(&clusters, row).filter(|(_, cosine)| *cosine >= threshold).map(|(home, _)| home);
        let home = home.unwrap_or_else(|| {
            clusters.push(Cluster::default());
            clusters.len() - 1
        });
        clusters[home].add(member, row);
    }
    clusters
}

/// Adds each member in turn to the nearest centroid if their cosine reaches the threshold, or else starts a cluster.
pub fn one_pass(similarities: &Similarities, threshold: f32) -> Vec<Vec<usize>> {
    seeds(similarities, threshold).into_iter().map(|cluster| cluster.members).collect()
}

/// Runs [`one_pass`], then repeatedly moves each member to the nearest centroid, if that is nearer than its own and
/// reaches the threshold.
pub fn reassigned(similarities: &Similarities, threshold: f32) -> Vec<Vec<usize>> {
    let mut clusters = seeds(similarities, threshold);
    for _ in 0..MAX_ROUNDS {
        let mut next = Vec::from_iter(clusters.iter().map(|_| Cluster::default()));
        let mut is_settled = true;
        for (home, cluster) in clusters.iter().enumerate() {
            for &member in &cluster.members {
                let row = &similarities[member];
                let nearer = closest(&clusters, row).filter(|&(_, to)| to >= threshold && to > cluster.cosine(row));
                is_settled &= nearer.is_none();
                next[nearer.map_or(home, |(other, _)| other)].add(member, row);
            }
        }
        clusters = next.into_iter().filter(|cluster| !cluster.members.is_empty()).collect();
        if is_settled {
            break;
        }
    }
    clusters.into_iter().map(|cluster| cluster.members).collect()
}

#[cfg(test)]
mod tests {
    use super::super::similarities;
    use super::super::tests::{at_angles, within};
    use super::*;

    #[test]
    fn a_centroid_moves_as_members_join() {
        // 38° is too far from 0°, but not from the centroid at 10°.
        assert_eq!(one_pass(&similarities(&at_angles(&[0.0, 20.0, 38.0])), within(30.0)), [[0, 1, 2]]);
        assert_eq!(one_pass(&similarities(&at_angles(&[0.0, 38.0, 20.0])), within(30.0)), [vec![0], vec![1, 2]]);
    }

    #[test]
    fn an_early_member_moves_to_a_cluster_that_began_after_it() {
        // One pass leaves centroids at 14° and 39°, and 28° is nearer the second.
        let similarities = similarities(&at_angles(&[0.0, 28.0, 46.0, 32.0]));
        assert_eq!(one_pass(&similarities, within(30.0)), [[0, 1], [2, 3]]);
        assert_eq!(reassigned(&similarities, within(30.0)), [vec![0], vec![1, 2, 3]]);
    }
}
