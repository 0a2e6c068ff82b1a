//! Soft Boolean models: how nearly an item satisfies a rule, from 0 to 1.

use serde::{Deserialize, Serialize};

use super::{Clause, Found, Test};
use crate::item::{Document, Field, Role};

/// The share of MMM's result that the strict operator has.
const STRICTNESS: f32 = 0.7;
/// How much less each further operand counts in Paice's OR. In his AND they count alike.
const PAICE_OR: f32 = 0.7;
const USES_COUNTED: usize = 5;

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Soft {
    Fuzzy,
    Mmm,
    Paice,
    /// With p = 2.
    Pnorm,
}

/// An operand's weight, at most 1, and its degree.
type Operand = (f32, f32);

impl Soft {
    fn or(self, operands: &[Operand]) -> f32 {
        self.disjunction(operands, PAICE_OR)
    }

    /// By De Morgan's law.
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
            Self::Mmm => STRICTNESS * max + (1.0 - STRICTNESS) * min,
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
    pub fn degree(&self, model: Soft, document: &Document) -> f32 {
        let Some(parts) = self.operands() else {
            return match &self.test {
                Test::Not(inner) => 1.0 - inner.degree(model, document),
                _ => presence(&self.evidence(document, USES_COUNTED)),
            };
        };
        let degrees = parts.iter().map(|part| part.degree(model, document));
        let mut operands: Vec<_> = relative_weights(parts).into_iter().zip(degrees).collect();
        match self.test {
            Test::All(_) => model.and(&operands),
            Test::AtLeast(count, _) => {
                operands.sort_by(|a, b| b.1.total_cmp(&a.1));
                model.and(&operands.iter().take(count).map(|(_, degree)| (1.0, *degree)).collect::<Vec<_>>())
            }
            _ => model.or(&operands),
        }
    }

    /// What a near miss must satisfy: this rule, or any one term that it asks for.
    pub fn loosened(&self) -> Self {
        let terms = self.wanted().into_iter().map(|(term, _)| term.clone());
        Self { test: Test::Any(terms.chain([self.clone()]).collect()), span: self.span.clone(), weight: 1.0 }
    }
}

/// Each operand's weight as a share of the heaviest's.
pub fn relative_weights(operands: &[Clause]) -> Vec<f32> {
    let weight = |operand: &Clause| match &operand.test {
        Test::Not(inner) => operand.weight * inner.weight,
        _ => operand.weight,
    };
    let heaviest = operands.iter().map(weight).fold(0.0, f32::max);
    operands.iter().map(|operand| if heaviest.is_normal() { weight(operand) / heaviest } else { 1.0 }).collect()
}

/// 3/4 for one use in the text, and half way from there to 1 for each further one. One in the title counts twice.
fn presence(finds: &[Found]) -> f32 {
    let lack = |found: &Found| match found {
        Found::Text(Field::Role(Role::Title), ..) => 0.25,
        Found::Text(..) => 0.5,
        Found::Value(..) | Found::Nothing(_) => 0.0,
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
            for (model, expected) in [Soft::Fuzzy, Soft::Mmm, Soft::Paice, Soft::Pnorm].into_iter().zip(expected) {
                let degree = clause.degree(model, &document);
                assert!((degree - expected).abs() < 1e-3, "{rule}, {model:?}: {degree}");
            }
        }
    }
}
