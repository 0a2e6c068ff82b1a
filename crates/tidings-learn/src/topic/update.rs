//! Relevance feedback: moving a statement towards what was wanted and away from what was not.

use super::Update;
use crate::stats::{Background, Sparse, Sum};

/// How many terms feedback may add to the statement's own.
const EXPANSION: usize = 200;

/// Vectors, each with how much it counts.
pub type Group<'a> = &'a [(&'a Sparse, f32)];

/// The three weights of Rocchio's formula.
pub struct Pull {
    pub query: f32,
    pub relevant: f32,
    pub non_relevant: f32,
}

fn mass(group: Group) -> f32 {
    group.iter().map(|(_, weight)| weight).sum()
}

fn add_all(sum: Sum, factor: f32, group: Group) -> Sum {
    group.iter().fold(sum, |sum, (vector, weight)| sum.plus(factor * weight, vector))
}

/// α·query + β·mean(relevant) − γ·mean(non-relevant), with what falls below zero left out.
pub fn rocchio(query: &Sparse, relevant: Group, non_relevant: Group, pull: &Pull) -> Sparse {
    let sum = add_all(Sum::default().plus(pull.query, query), pull.relevant / mass(relevant), relevant);
    add_all(sum, -pull.non_relevant / mass(non_relevant), non_relevant).into_sparse().positive()
}

/// α·query + β·Σ relevant − γ·Σ non-relevant. Given only the highest-ranked non-relevant item, this is Ide's dec-hi.
pub fn ide(query: &Sparse, relevant: Group, non_relevant: Group, pull: &Pull) -> Sparse {
    let sum = add_all(Sum::default().plus(pull.query, query), pull.relevant, relevant);
    add_all(sum, -pull.non_relevant, non_relevant).into_sparse().positive()
}

/// A term is in `r` of `relevant` relevant items, and in `n` of all `items`.
pub struct Counts {
    pub r: f32,
    pub relevant: f32,
    pub n: f32,
    pub items: f32,
}

/// Robertson and Spärck Jones's relevance weight: the log odds ratio, with a half added to each cell.
pub fn relevance_weight(&Counts { r, relevant, n, items }: &Counts) -> f32 {
    ((r + 0.5) / (relevant - r + 0.5) * (items - n - relevant + r + 0.5) / (n - r + 0.5)).ln()
}

/// Croft's factor for how often a term stands in an item, relative to the item's commonest term.
pub fn croft_frequency(relative: f32) -> f32 {
    const K: f32 = 0.3;
    K + (1.0 - K) * relative
}

/// The terms with the best offer weight, r·w, at their relevance weight. Croft's variant scales
/// each by how prominent it is in the relevant items.
fn probabilistic(relevant: Group, background: &Background, croft: bool) -> Sparse {
    let (mut holders, mut prominence) = (Sum::default(), Sum::default());
    for (vector, weight) in relevant {
        let most = vector.entries().map(|(_, value)| value).fold(f32::MIN_POSITIVE, f32::max);
        for (term, value) in vector.entries() {
            holders.add(term, *weight);
            prominence.add(term, weight * if croft { croft_frequency(value / most) } else { 1.0 });
        }
    }
    let (count, sample) = (mass(relevant), background.sample.len() as f32);
    let offer = |(term, r): (usize, f32)| {
        let counts = Counts { r, relevant: count, n: r + background.holders(term) as f32, items: count + sample };
        (term, prominence.get(term) * relevance_weight(&counts))
    };
    holders.into_sparse().entries().map(offer).collect::<Sparse>().positive()
}

/// The statement after feedback, as a unit vector.
///
/// Feedback is summed on its own and then added, so no judgement can push out one of the statement's
/// terms. In place of the query it starts from minus the stream's centroid, which cancels the words
/// that every item has.
pub fn revise(
    method: Update,
    statement: &Sparse,
    relevant: Group,
    non_relevant: Group,
    background: &Background,
) -> Sparse {
    let count = mass(relevant);
    let sums = Pull { query: -2.0 * count, relevant: 1.0, non_relevant: 1.0 };
    let feedback = match method {
        Update::Auto | Update::Rocchio => rocchio(
            &background.centroid,
            relevant,
            non_relevant,
            &Pull { query: -2.0, relevant: 1.0, non_relevant: 0.75 },
        ),
        Update::Ide => ide(&background.centroid, relevant, non_relevant, &sums),
        Update::IdeDecHi => {
            let ranking = Sum::from(&revise(Update::Ide, statement, relevant, &[], background));
            let highest = non_relevant.iter().copied().max_by(|a, b| ranking.dot(a.0).total_cmp(&ranking.dot(b.0)));
            ide(&background.centroid, relevant, highest.as_slice(), &sums)
        }
        Update::Rsj | Update::Croft => probabilistic(relevant, background, method == Update::Croft),
    };
    let mut feedback = feedback.heaviest(EXPANSION).unit();
    // In a stream of little but the examples themselves, the centroid cancels them entirely.
    if feedback.0.is_empty() && statement.0.is_empty() {
        feedback = add_all(Sum::default(), 1.0, relevant).into_sparse().heaviest(EXPANSION).unit();
    }
    // Three relevant items weigh as much as the statement, and more weigh slowly more.
    statement.blend(1.0, &feedback, 0.7 * count.powf(0.3)).unit()
}
