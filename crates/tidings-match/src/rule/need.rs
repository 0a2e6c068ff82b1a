//! What a rule asks for, as an index of items or a ranking can use it.

use super::{Clause, Form, Phrase, Test, Words};
use crate::item::{Field, Role};
use crate::text::Word;

/// A condition that every item that satisfies a rule meets. It says nothing of order.
#[derive(Debug)]
pub enum Need<'a> {
    Nothing,
    All(Vec<Need<'a>>),
    Any(Vec<Need<'a>>),
    /// All of them, and each has a word with no more than so many between it and a word of the next.
    Row(Vec<Need<'a>>, u32),
    /// A word of the title or the body has this form.
    Word(&'a Form),
    /// The source, or a tag, is this when folded.
    Value(Role, &'a Word),
}

impl<'a> Need<'a> {
    /// The fields whose whole values can be needed.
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

impl Words {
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

    /// How many of its words have a wildcard or are fuzzy.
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

    /// Its operands, if it has any. The two readings of one written term are not operands.
    pub fn operands(&self) -> Option<&[Clause]> {
        match &self.test {
            Test::Any(parts) if matches!(&parts[..], [first, second, ..] if first.span == second.span) => None,
            Test::All(parts) | Test::Any(parts) | Test::AtLeast(_, parts) => Some(parts),
            _ => None,
        }
    }

    /// The terms that are not under a NOT, each with its weight and those of the groups around it multiplied.
    pub fn wanted(&self) -> Vec<(&Clause, f32)> {
        match (self.operands(), &self.test) {
            (Some(parts), _) => {
                parts.iter().flat_map(Self::wanted).map(|(term, weight)| (term, weight * self.weight)).collect()
            }
            (None, Test::Not(_) | Test::Everything) => Vec::new(),
            (None, _) => vec![(self, self.weight)],
        }
    }

    /// The words of each term that is wanted, as `rule`, which this was parsed from, has them.
    pub fn spellings<'r>(&self, rule: &'r str) -> Vec<&'r str> {
        let spelling = |(term, _): (&Clause, f32)| {
            let written = rule.get(term.span.clone()).filter(|_| !term.forms().is_empty()).unwrap_or_default();
            written.rsplit(':').next().unwrap_or_default().trim_matches(|c: char| !c.is_alphanumeric())
        };
        self.wanted().into_iter().map(spelling).collect()
    }

    /// The forms of the words in the title or body that it asks for.
    pub fn forms(&self) -> Vec<&Form> {
        self.need().forms()
    }
}
