//! Lays out a cluster hierarchy for `dendrogram.html`. The root is on the left, and more similar merges lie further
//! right.

use tidings_match::text::shorten;

use super::search::PageQuery;
use crate::search::query::Branch;

const ROW_HEIGHT: f32 = 26.0;
/// The x coordinates of the least and the most similar merge.
const FIRST_MERGE_X: f32 = 10.0;
const LAST_MERGE_X: f32 = 220.0;
const LEAF_X: f32 = 240.0;

pub struct TreeNode {
    /// The SVG path from the parent to this node.
    pub path: String,
    pub x: f32,
    pub y: f32,
    pub is_leaf: bool,
    pub label: String,
    pub size: usize,
    pub similarity: f32,
    pub link: String,
}

pub struct Dendrogram {
    pub height: f32,
    pub nodes: Vec<TreeNode>,
}

impl Dendrogram {
    /// Returns `None` if the tree has no merge. In `branches`, a parent must come before its children.
    pub fn new(branches: &[Branch], page_query: &PageQuery) -> Option<Self> {
        let children = |parent| (0..branches.len()).filter(move |at| branches[*at].parent == Some(parent));
        let (leaves, merges): (Vec<_>, Vec<_>) = (0..branches.len()).partition(|at| children(*at).next().is_none());
        let similarities = merges.iter().map(|at| branches[*at].similarity);
        let least = similarities.clone().reduce(f32::min)?;
        let most = similarities.reduce(f32::max)?;
        let mut points = vec![(LEAF_X, 0.0); branches.len()];
        for (row, &at) in leaves.iter().enumerate() {
            points[at].1 = ROW_HEIGHT * (row as f32 + 0.5);
        }
        for &at in merges.iter().rev() {
            let share = (branches[at].similarity - least) / (most - least).max(0.001);
            let x = FIRST_MERGE_X + share * (LAST_MERGE_X - FIRST_MERGE_X);
            let y = children(at).map(|child| points[child].1).sum::<f32>() / 2.0;
            points[at] = (x, y);
        }
        let node = |(at, branch): (usize, &Branch)| {
            let (x, y) = points[at];
            let (from_x, from_y) = points[branch.parent.unwrap_or(at)];
            let path = format!("M{from_x:.1} {from_y:.1}V{y:.1}H{x:.1}");
            let is_leaf = leaves.contains(&at);
            let label = shorten(&branch.label, 52);
            let link = page_query.with("branch", &branch.key);
            TreeNode { path, x, y, is_leaf, label, size: branch.size, similarity: branch.similarity, link }
        };
        Some(Self { height: ROW_HEIGHT * leaves.len() as f32, nodes: branches.iter().enumerate().map(node).collect() })
    }
}
