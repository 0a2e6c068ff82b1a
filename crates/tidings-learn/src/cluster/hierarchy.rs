//! Hierarchical agglomerative clustering: the two most similar clusters are merged until one is left.

use super::{nearest, similarities};
use crate::stats::{Accumulator, SparseVector};

/// How the similarity of two clusters is defined.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Linkage {
    /// The similarity of their closest pair.
    Single,
    /// The similarity of their furthest pair.
    Complete,
    /// The mean similarity over their pairs.
    Average,
    /// 1 minus the squared error that merging them adds: 1 − d²/2 for Ward's distance d. It may be negative.
    Ward,
}

impl Linkage {
    /// Returns the similarity of a ∪ b to c by the Lance–Williams formula, from the three sizes and similarities.
    fn merged(self, [a, b, c]: [f32; 3], ab: f32, ac: f32, bc: f32) -> f32 {
        // Rounding must not make a union more similar than both its parts, or the chain in `Dendrogram::new` could
        // loop.
        ac.max(bc).min(match self {
            Self::Single => ac.max(bc),
            Self::Complete => ac.min(bc),
            Self::Average => (a * ac + b * bc) / (a + b),
            Self::Ward => ((a + c) * ac + (b + c) * bc - c * ab) / (a + b + c),
        })
    }
}

struct Node {
    children: Option<[usize; 2]>,
    /// The similarity at which the children merged. No merge below this node has a lower one.
    similarity: f32,
    /// The squared length of the sum of the members' vectors.
    squared_length: f32,
}

/// A dendrogram. Nodes `0..n` are the members. The merges follow, each after its children but not in order of
/// similarity.
pub struct Dendrogram {
    nodes: Vec<Node>,
}

impl Dendrogram {
    /// Builds the tree in O(n²) time, by the nearest-neighbour chain algorithm.
    pub fn new(vectors: &[SparseVector], linkage: Linkage) -> Self {
        let dots = similarities(vectors);
        let count = vectors.len();
        let leaf = |at: usize| Node { children: None, similarity: 1.0, squared_length: dots[at][at] };
        let mut tree = Self { nodes: (0..count).map(leaf).collect() };
        // Each cluster is identified by the row of its lowest member.
        let mut links = dots.clone();
        let mut nodes = Vec::from_iter(0..count);
        let mut sizes = vec![1.0; count];
        let mut open = Vec::from_iter(0..count);
        let mut chain = Vec::new();
        while let Some(last) = chain.pop().or(open.first().copied()) {
            // The previous cluster in the chain comes first, so it wins a tie.
            let others = chain.last().into_iter().chain(&open).filter(|&&other| other != last);
            let Some((next, similarity)) = nearest(others.map(|&other| (other, links[last][other]))) else { break };
            if chain.pop_if(|before| *before == next).is_none() {
                chain.extend([last, next]);
                continue;
            }
            let (a, b) = (last.min(next), last.max(next));
            open.retain(|&other| other != b);
            for &c in open.iter().filter(|&&c| c != a) {
                let link = linkage.merged([sizes[a], sizes[b], sizes[c]], similarity, links[a][c], links[b][c]);
                links[a][c] = link;
                links[c][a] = link;
            }
            let children = [nodes[a], nodes[b]];
            let [left, right] = children.map(|child| tree.members(child));
            let across: f32 = left.iter().map(|&a| right.iter().map(|&b| dots[a][b]).sum::<f32>()).sum();
            let squared_length = 2.0 * across + children.iter().map(|&at| tree.nodes[at].squared_length).sum::<f32>();
            nodes[a] = tree.nodes.len();
            sizes[a] += sizes[b];
            tree.nodes.push(Node { children: Some(children), similarity, squared_length });
        }
        tree
    }

    /// Returns `None` if there are no members.
    pub fn root(&self) -> Option<usize> {
        self.nodes.len().checked_sub(1)
    }

    /// Returns `None` for a leaf or an unknown node.
    pub fn children(&self, node: usize) -> Option<[usize; 2]> {
        self.nodes.get(node)?.children
    }

    /// Returns the similarity at which the node's children merged, or 1 for a leaf or an unknown node.
    pub fn similarity(&self, node: usize) -> f32 {
        self.nodes.get(node).map_or(1.0, |node| node.similarity.min(1.0))
    }

    /// Returns the node's members in the dendrogram's order, or none for an unknown node.
    pub fn members(&self, node: usize) -> Vec<usize> {
        self.descend((node < self.nodes.len()).then_some(node), |_| false)
    }

    /// Returns the highest nodes whose similarity is at least `threshold`, and the leaves that are under none of them.
    pub fn cut(&self, threshold: f32) -> Vec<usize> {
        self.descend(self.root(), |node| self.similarity(node) >= threshold)
    }

    fn descend(&self, from: Option<usize>, stops: impl Fn(usize) -> bool) -> Vec<usize> {
        let mut pending = Vec::from_iter(from);
        let mut reached = Vec::new();
        while let Some(node) = pending.pop() {
            match self.children(node) {
                Some([left, right]) if !stops(node) => pending.extend([right, left]),
                _ => reached.push(node),
            }
        }
        reached
    }

    /// Searches the tree from the top for a unit vector `query`, and returns the leaves reached, best first.
    ///
    /// The search enters the child whose centroid has the higher cosine with the query, and also the other child if its
    /// cosine reaches `threshold`. It never enters a branch whose cosine is not positive. `vectors` must be those that
    /// the tree was built from.
    pub fn search(&self, vectors: &[SparseVector], query: &SparseVector, threshold: f32) -> Vec<usize> {
        let query = Accumulator::from(query);
        let mut dots = Vec::with_capacity(self.nodes.len());
        for (at, node) in self.nodes.iter().enumerate() {
            dots.push(match node.children {
                Some([left, right]) => dots[left] + dots[right],
                None => vectors.get(at).map_or(0.0, |vector| query.dot(vector)),
            });
        }
        let cosine = |node: usize| dots[node] / self.nodes[node].squared_length.sqrt().max(f32::MIN_POSITIVE);
        let mut pending = Vec::from_iter(self.root());
        let mut leaves = Vec::new();
        while let Some(node) = pending.pop() {
            if cosine(node) <= 0.0 || cosine(node).is_nan() {
                continue;
            }
            match self.children(node) {
                Some([a, b]) => {
                    let (better, worse) = if cosine(b) > cosine(a) { (b, a) } else { (a, b) };
                    pending.push(better);
                    if cosine(worse) >= threshold {
                        pending.push(worse);
                    }
                }
                None => leaves.push(node),
            }
        }
        leaves.sort_unstable_by(|&a, &b| cosine(b).total_cmp(&cosine(a)).then(a.cmp(&b)));
        leaves
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::super::tests::{any_vectors, at_angles, of_terms, within};
    use super::*;

    const LINKAGES: [Linkage; 4] = [Linkage::Single, Linkage::Complete, Linkage::Average, Linkage::Ward];

    #[test]
    fn each_linkage_joins_the_third_member_at_its_own_height() {
        // Members 0 and 2 have similarity 0.8, and 0 and 0.6 to member 1. Their mean is (0.9, 0.3), at √1.3 from member
        // 1.
        let vectors = [vec![(0, 1.0)], vec![(1, 1.0)], vec![(0, 0.8), (1, 0.6)]].map(SparseVector);
        for (linkage, height) in LINKAGES.into_iter().zip([0.6, 0.0, 0.3, 1.0 - 2.0 / 3.0 * 1.3]) {
            let tree = Dendrogram::new(&vectors, linkage);
            assert_eq!((tree.root(), tree.children(4), tree.members(4)), (Some(4), Some([3, 1]), vec![0, 2, 1]));
            assert!((tree.similarity(4) - height).abs() < 1e-6, "{linkage:?}");
            assert_eq!([0.8, 0.9, f32::NAN].map(|at| tree.cut(at)), [vec![3, 1], vec![0, 2, 1], vec![0, 2, 1]]);
            assert_eq!((tree.children(0), tree.children(5), tree.members(5)), (None, None, vec![]));
        }
    }

    #[test]
    fn a_search_misses_a_near_leaf_under_a_far_centroid() {
        // Centroids at 10° and 70°. The query is 18° from leaf 1, 22° from leaf 2 and 32° from leaf 2's centroid.
        let (vectors, query) = (at_angles(&[0.0, 20.0, 60.0, 80.0]), &at_angles(&[38.0])[0]);
        let tree = Dendrogram::new(&vectors, Linkage::Average);
        let found = [1.0, 30.0, 35.0, 50.0].map(|angle| tree.search(&vectors, query, within(angle)));
        assert_eq!(found, [vec![1], vec![1], vec![1, 2], vec![1, 2, 0, 3]]);
        assert!(tree.search(&vectors, &of_terms(&[7]), 0.0).is_empty() && tree.search(&[], query, 0.0).is_empty());
        assert!(Dendrogram::new(&[], Linkage::Ward).search(&[], query, f32::NAN).is_empty());
    }

    fn by_definition(linkage: Linkage, vectors: &[SparseVector], a: &[usize], b: &[usize]) -> f32 {
        let pairs = a.iter().flat_map(|&a| b.iter().map(move |&b| Accumulator::from(&vectors[a]).dot(&vectors[b])));
        let error = |group: &[usize]| {
            let mean = group
                .iter()
                .fold(SparseVector::default(), |m, &at| m.blend(1.0, &vectors[at], 1.0 / group.len() as f32));
            group.iter().flat_map(|&at| vectors[at].blend(1.0, &mean, -1.0).0).map(|(_, by)| by * by).sum::<f32>()
        };
        match linkage {
            Linkage::Single => pairs.fold(f32::MIN, f32::max),
            Linkage::Complete => pairs.fold(f32::MAX, f32::min),
            Linkage::Average => pairs.sum::<f32>() / (a.len() * b.len()) as f32,
            Linkage::Ward => 1.0 - (error(&[a, b].concat()) - error(a) - error(b)),
        }
    }

    proptest! {
        #![proptest_config(tidings_match::proptest_config(64))]

        #[test]
        fn every_merge_is_of_the_most_similar_pair_left(mut vectors in any_vectors(14)) {
            vectors.retain(|vector| !vector.0.is_empty());
            for linkage in LINKAGES {
                let tree = Dendrogram::new(&vectors, linkage);
                let plain = |a, b| by_definition(linkage, &vectors, &tree.members(a), &tree.members(b));
                let mut open = Vec::from_iter(0..vectors.len());
                let mut merges = Vec::from_iter(vectors.len()..tree.nodes.len());
                merges.sort_by(|&a, &b| tree.similarity(b).total_cmp(&tree.similarity(a)));
                for node in merges {
                    let [a, b] = tree.children(node).unwrap();
                    let pairs = open.iter().flat_map(|&a| open.iter().filter(move |&&b| a < b).map(move |&b| (a, b)));
                    let best = pairs.map(|(a, b)| plain(a, b)).fold(f32::MIN, f32::max);
                    prop_assert!(open.contains(&a) && open.contains(&b));
                    prop_assert!((plain(a, b) - best).abs() < 1e-4 && (tree.similarity(node) - best).abs() < 1e-4);
                    open.retain(|other| ![a, b].contains(other));
                    open.push(node);
                }
                prop_assert_eq!(open, Vec::from_iter(tree.root()));
            }
        }
    }
}
