//! A hierarchy's main branches, laid out for `dendrogram.html`: the root on the left, and closer joins further right.

use tidings_match::text::shorten;

use super::explore::Place;
use crate::search::query::Branch;

const ROW: f32 = 26.0;
/// Where the least and the most alike joins are drawn, and where the tips end.
const FORKS: (f32, f32) = (10.0, 220.0);
const TIPS: f32 = 240.0;

pub struct Twig {
    /// From its parent's fork to its own, as an SVG path.
    pub path: String,
    pub x: f32,
    pub y: f32,
    pub is_tip: bool,
    pub label: String,
    pub size: usize,
    pub similarity: f32,
    pub link: String,
}

pub struct Dendrogram {
    pub height: f32,
    pub twigs: Vec<Twig>,
}

impl Dendrogram {
    /// `None` for a tree with no fork.
    pub fn new(branches: &[Branch], place: &Place) -> Option<Self> {
        let under = |parent| (0..branches.len()).filter(move |at| branches[*at].parent == Some(parent));
        let (tips, forks): (Vec<_>, Vec<_>) = (0..branches.len()).partition(|at| under(*at).next().is_none());
        let similarities = forks.iter().map(|at| branches[*at].similarity);
        let (least, most) = (similarities.clone().reduce(f32::min)?, similarities.reduce(f32::max)?);
        let mut points = vec![(TIPS, 0.0); branches.len()];
        tips.iter().enumerate().for_each(|(row, at)| points[*at].1 = ROW * (row as f32 + 0.5));
        for &at in forks.iter().rev() {
            let share = (branches[at].similarity - least) / (most - least).max(0.001);
            points[at] =
                (FORKS.0 + share * (FORKS.1 - FORKS.0), under(at).map(|child| points[child].1).sum::<f32>() / 2.0);
        }
        let twig = |(at, branch): (usize, &Branch)| {
            let ((x, y), (from_x, from_y)) = (points[at], points[branch.parent.unwrap_or(at)]);
            let (path, is_tip) = (format!("M{from_x:.1} {from_y:.1}V{y:.1}H{x:.1}"), tips.contains(&at));
            let (label, link) = (shorten(&branch.label, 52), place.with("branch", &branch.key));
            Twig { path, x, y, is_tip, label, size: branch.size, similarity: branch.similarity, link }
        };
        Some(Self { height: ROW * tips.len() as f32, twigs: branches.iter().enumerate().map(twig).collect() })
    }
}
