//! Pruning a dendrogram to its main branches, so that it is small enough to draw.

use super::Dendrogram;

/// A branch of the pruned dendrogram.
#[derive(Debug, PartialEq)]
pub struct Branch {
    pub node: usize,
    /// The parent's index in the outline.
    pub parent: Option<usize>,
    /// The similarity at which the branch splits. For a collapsed branch, it is that of the branch's last merge.
    pub similarity: f32,
}

/// Returns the branches under `root`, parents before their children, with at most `tips` collapsed branches as leaves.
/// Small branches are dropped first, since the top of most trees would otherwise show only outliers.
pub fn outline(tree: &Dendrogram, root: usize, tips: usize) -> Vec<Branch> {
    let sizes: Vec<_> = (0..=root).map(|node| tree.members(node).len()).collect();
    let down_to = |least: usize| {
        let mut branches = Vec::new();
        let mut rest = vec![(root, None)];
        while let Some((node, parent)) = rest.pop() {
            let mut fork = Some(node);
            while let Some(at) = fork {
                let large: Vec<_> = tree.children(at).into_iter().flatten().filter(|at| sizes[*at] >= least).collect();
                if large.len() == 2 {
                    rest.extend(large.into_iter().rev().map(|child| (child, Some(branches.len()))));
                    break;
                }
                fork = large.first().copied();
            }
            branches.push(Branch { node, parent, similarity: tree.similarity(fork.unwrap_or(node)) });
        }
        branches
    };
    (1..=sizes[root]).map(down_to).find(|branches| branches.len() < 2 * tips).unwrap_or_default()
}

/// Returns the smallest branch that contains all of `members`.
pub fn common_branch(tree: &Dendrogram, members: &[usize]) -> Option<usize> {
    let holds = |node: &usize| {
        let held = tree.members(*node);
        members.iter().all(|member| held.contains(member))
    };
    std::iter::successors(tree.root(), |node| tree.children(*node)?.into_iter().find(holds)).last()
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::cluster::Linkage;
    use crate::stats::SparseVector;

    #[test]
    fn an_outlier_is_dropped_before_any_pair() {
        let vectors = [[0, 1, 9], [0, 1, 8], [2, 3, 9], [2, 3, 7], [4, 5, 6]];
        let vectors = vectors.map(|terms| SparseVector(terms.map(|term| (term, 1.0)).into()).normalized());
        let tree = Dendrogram::new(&vectors, Linkage::Average);
        let tips = |most| {
            let branches = outline(&tree, tree.root().unwrap(), most);
            let tips = (0..branches.len()).filter(|at| branches.iter().all(|branch| branch.parent != Some(*at)));
            let mut tips: Vec<_> = tips.map(|at| tree.members(branches[at].node)).collect();
            for tip in &mut tips {
                tip.sort();
            }
            tips.sort();
            tips
        };
        assert_eq!((tips(5).len(), tips(4)), (5, vec![vec![0, 1], vec![2, 3]]));
        assert_eq!(tree.members(common_branch(&tree, &[1, 2]).unwrap()).len(), 4);
    }
}
