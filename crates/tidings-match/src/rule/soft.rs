//! Extended Boolean models, which score how nearly an item satisfies a rule, from 0 to 1.

use serde::{Deserialize, Serialize};

use super::{Clause, Condition, Evidence};
use crate::item::{Document, Field, Role};

/// In the mixed min and max model, the weight of the minimum in an AND and of the maximum in an OR.
const MMM_COEFFICIENT: f32 = 0.7;
/// In Paice's model, the ratio between the weights of successive operands of an OR. For an AND the ratio is 1.
const PAICE_OR_RATIO: f32 = 0.7;
const MAX_OCCURRENCES: usize = 5;

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum SoftModel {
    Fuzzy,
    Mmm,
    Paice,
    /// The p-norm model, with p = 2.
    Pnorm,
}

/// An operand's weight, at most 1, and its degree.
type Operand = (f32, f32);

impl SoftModel {
    fn or(self, operands: &[Operand]) -> f32 {
        self.disjunction(operands, PAICE_OR_RATIO)
    }

    /// Derives AND from OR by De Morgan's law.
    fn and(self, operands: &[Operand]) -> f32 {
        let negated: Vec<_> = operands.iter().map(|(weight, degree)| (*weight, 1.0 - degree)).collect();
        1.0 - self.disjunction(&negated, 1.0)
    }

    fn disjunction(self, operands: &[Operand], ratio: f32) -> f32 {
        let mut degrees: Vec<_> = operands.iter().map(|(weight, degree)| weight * degree).collect();
        degrees.sort_by(|a, b| b.total_cmp(a));
        let (Some(max), Some(min)) = (degrees.first(), degrees.last()) else { return 0.0 };
        match self {
            Self::Fuzzy => *max,
            Self::Mmm => MMM_COEFFICIENT * max + (1.0 - MMM_COEFFICIENT) * min,
            Self::Paice => {
                let shares = (0..degrees.len() as i32).map(|rank| ratio.powi(rank));
                degrees.iter().zip(shares.clone()).map(|(degree, share)| degree * share).sum::<f32>()
                    / shares.sum::<f32>()
            }
            Self::Pnorm => {
                let weights = operands.iter().map(|(weight, _)| weight * weight).sum::<f32>();
                (degrees.iter().map(|degree| degree * degree).sum::<f32>() / weights).sqrt()
            }
        }
    }
}

impl Clause {
    pub fn degree(&self, model: SoftModel, document: &Document) -> f32 {
        let Some(parts) = self.operands() else {
            return match &self.condition {
                Condition::Not(inner) => 1.0 - inner.degree(model, document),
                _ => term_degree(&self.evidence(document, MAX_OCCURRENCES)),
            };
        };
        let degrees = parts.iter().map(|part| part.degree(model, document));
        let mut operands: Vec<_> = relative_weights(parts).into_iter().zip(degrees).collect();
        match self.condition {
            Condition::All(_) => model.and(&operands),
            Condition::AtLeast(count, _) => {
                operands.sort_by(|a, b| b.1.total_cmp(&a.1));
                model.and(&operands.iter().take(count).map(|(_, degree)| (1.0, *degree)).collect::<Vec<_>>())
            }
            _ => model.or(&operands),
        }
    }

    /// Returns a rule that selects the candidates for a near miss: this rule, or any one of its positive terms.
    pub fn relaxed(&self) -> Self {
        let terms = self.positive_terms().into_iter().map(|(term, _)| term.clone());
        Self { condition: Condition::Any(terms.chain([self.clone()]).collect()), span: self.span.clone(), weight: 1.0 }
    }
}

/// Returns each operand's weight divided by the largest.
pub fn relative_weights(operands: &[Clause]) -> Vec<f32> {
    let weight = |operand: &Clause| match &operand.condition {
        Condition::Not(inner) => operand.weight * inner.weight,
        _ => operand.weight,
    };
    let heaviest = operands.iter().map(weight).fold(0.0, f32::max);
    operands.iter().map(|operand| if heaviest.is_normal() { weight(operand) / heaviest } else { 1.0 }).collect()
}

/// Returns a term's degree. One occurrence in the text scores 3/4, and each further one halves the distance to 1. An
/// occurrence in the title counts twice, and a matching whole value scores 1.
fn term_degree(finds: &[Evidence]) -> f32 {
    let lack = |found: &Evidence| match found {
        Evidence::Text(Field::Role(Role::Title), ..) => 0.25,
        Evidence::Text(..) => 0.5,
        Evidence::Value(..) | Evidence::Nothing(_) => 0.0,
    };
    if finds.is_empty() { 0.0 } else { 1.0 - 0.5 * finds.iter().map(lack).product::<f32>() }
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;
    use crate::rule::{Lists, parse};
    use crate::text::Language;

    #[test]
    fn each_model_gives_the_degree_worked_out_by_hand() {
        // oil is 7/8, gas 3/4, coal 0, and the source 1.
        let item = json!({"title": "Oil", "body": "Gas too.", "source": "wire"}).try_into().unwrap();
        let document = Document::new(item, Default::default());
        for (rule, expected) in [
            ("oil AND gas AND coal", [0.0, 0.2625, 0.5417, 0.4005]),
            ("oil OR gas OR coal", [0.875, 0.6125, 0.6393, 0.6654]),
            ("oil^4 AND coal", [0.75, 0.7875, 0.8125, 0.7288]),
            ("source:wire NOT gas", [0.25, 0.475, 0.625, 0.4697]),
            ("ATLEAST/2(coal oil gas)", [0.75, 0.7875, 0.8125, 0.8024]),
        ] {
            let clause = parse(rule, Language::ENGLISH, &Lists::default()).unwrap();
            for (model, expected) in
                [SoftModel::Fuzzy, SoftModel::Mmm, SoftModel::Paice, SoftModel::Pnorm].into_iter().zip(expected)
            {
                let degree = clause.degree(model, &document);
                assert!((degree - expected).abs() < 1e-3, "{rule}, {model:?}: {degree}");
            }
        }
    }
}
