//! The terms that a rule requires, in the form that a search index or a ranking needs.

use super::{Clause, Form, Phrase, SpanQuery, Test};
use crate::item::{Field, Role};
use crate::text::Word;

/// A necessary condition: every item that satisfies the rule meets it. It ignores word order.
#[derive(Debug)]
pub enum Need<'a> {
    /// No condition. Every item meets it.
    Nothing,
    All(Vec<Need<'a>>),
    Any(Vec<Need<'a>>),
    /// All the parts hold, and at most this many words separate a word of each part from a word of the next.
    Row(Vec<Need<'a>>, u32),
    /// A word of the title or the body matches this pattern.
    Word(&'a Form),
    /// The source or a tag has this value, once folded.
    Value(Role, &'a Word),
}

impl<'a> Need<'a> {
    /// The fields that [`Self::Value`] can refer to.
    pub const ROLES: [Role; 2] = [Role::Source, Role::Tags];

    pub fn forms(&self) -> Vec<&'a Form> {
        match self {
            Self::All(parts) | Self::Any(parts) | Self::Row(parts, _) => parts.iter().flat_map(Self::forms).collect(),
            Self::Word(form) => vec![form],
            Self::Nothing | Self::Value(..) => Vec::new(),
        }
    }
}

impl Phrase {
    fn need(&self) -> Need<'_> {
        match &self.parts[..] {
            [part] => Need::Word(&part.form),
            parts => Need::Row(parts.iter().map(|part| Need::Word(&part.form)).collect(), 0),
        }
    }
}

impl SpanQuery {
    fn need(&self) -> Need<'_> {
        match self {
            Self::Phrase(phrase) => phrase.need(),
            Self::Any(branches) => Need::Any(branches.iter().map(Self::need).collect()),
            Self::List(list) => Need::Any(list.phrases.iter().map(Phrase::need).collect()),
            Self::Near(sides, distance) => Need::Row(sides.iter().map(Self::need).collect(), *distance),
            Self::Within(phrases, _) => Need::All(phrases.iter().map(Phrase::need).collect()),
        }
    }
}

impl Clause {
    pub fn need(&self) -> Need<'_> {
        match &self.test {
            Test::All(parts) => Need::All(parts.iter().map(Self::need).collect()),
            Test::Any(parts) | Test::AtLeast(1.., parts) => Need::Any(parts.iter().map(Self::need).collect()),
            Test::Words(None | Some(Field::Role(Role::Title | Role::Body)), words) => words.need(),
            Test::Value(Field::Role(role), Form::Word(_, values)) if Need::ROLES.contains(role) => {
                Need::Any(values.iter().map(|value| Need::Value(*role, value)).collect())
            }
            Test::ValueIn(Field::Role(role), list) if Need::ROLES.contains(role) => {
                Need::Any(list.values.iter().map(|value| Need::Value(*role, value)).collect())
            }
            _ => Need::Nothing,
        }
    }

    /// Returns the number of wildcard and fuzzy words in the rule.
    pub fn pattern_count(&self) -> usize {
        let mut count = 0;
        self.walk(&mut |clause| {
            if let Test::Words(_, words) = &clause.test {
                count +=
                    words.need().forms().iter().filter(|form| matches!(form, Form::Wild(_) | Form::Fuzzy(..))).count();
            }
        });
        count
    }

    /// Returns the operands of an AND, OR or ATLEAST. A term such as `n:5`, which the parser expands into an OR of a
    /// number and a word, has none.
    pub fn operands(&self) -> Option<&[Clause]> {
        match &self.test {
            Test::Any(parts) if matches!(&parts[..], [first, second, ..] if first.span == second.span) => None,
            Test::All(parts) | Test::Any(parts) | Test::AtLeast(_, parts) => Some(parts),
            _ => None,
        }
    }

    /// Returns the terms that are not under a NOT. Each term's weight is multiplied by those of the enclosing groups.
    pub fn wanted(&self) -> Vec<(&Clause, f32)> {
        match (self.operands(), &self.test) {
            (Some(parts), _) => {
                parts.iter().flat_map(Self::wanted).map(|(term, weight)| (term, weight * self.weight)).collect()
            }
            (None, Test::Not(_) | Test::Everything) => Vec::new(),
            (None, _) => vec![(self, self.weight)],
        }
    }

    /// Returns the text of each positive term, without its field name. `rule` is the text that this clause was parsed
    /// from.
    pub fn spellings<'r>(&self, rule: &'r str) -> Vec<&'r str> {
        let spelling = |(term, _): (&Clause, f32)| {
            let written = rule.get(term.span.clone()).filter(|_| !term.forms().is_empty()).unwrap_or_default();
            written.rsplit(':').next().unwrap_or_default().trim_matches(|c: char| !c.is_alphanumeric())
        };
        self.wanted().into_iter().map(spelling).collect()
    }

    /// Returns the patterns of the words that the rule looks for in the title or the body.
    pub fn forms(&self) -> Vec<&Form> {
        self.need().forms()
    }
}
