//! Compiles a rule's syntax tree to a [`Program`].
//!
//! Common conditions compile to instructions that decide them completely. Any other condition compiles to a check for
//! the terms that it requires, followed by a call to the plain evaluator.

use std::sync::Arc;

use super::Prefilter;
use super::lexicon::{Atom, Key, Lexicon};
use super::program::{Instruction, Op, Place, Program};
use super::trigraph::{self, Need, Trigraph};
use crate::item::{Field, Role};
use crate::rule::{Clause, Form, Joint, List, Phrase, Test, Words};
use crate::text::Language;

/// A rule's use of a list: the term that an item gets if it has an entry, the list, and the field to search.
pub type ListUse = (Atom, Arc<List>, Option<Field>);

/// Compiles a rule, and acquires its terms in `lexicon`. Also returns the lists that the caller must index.
pub fn rule(rule: &Clause, lexicon: &mut Lexicon) -> (Program, Vec<ListUse>) {
    let mut compiler = Compiler { lexicon, code: Vec::with_capacity(32), clauses: Vec::new(), lists: Vec::new() };
    compiler.clause(rule);
    (Program::new(&compiler.code, compiler.clauses), compiler.lists)
}

/// Compiles each entry of a list to a program of its own.
pub fn list(list: &List, field: Option<&Field>, lexicon: &mut Lexicon) -> Vec<Program> {
    let tests: Vec<_> = match field.filter(|field| field.is_whole_value()) {
        Some(field) => list
            .values
            .iter()
            .map(|value| Test::Value(field.clone(), Form::Word(Language::NONE, [value.clone()].into())))
            .collect(),
        None => list.phrases.iter().map(|phrase| Test::Words(field.cloned(), Words::Phrase(phrase.clone()))).collect(),
    };
    tests.into_iter().map(|test| rule(&Clause { test, span: 0..0, weight: 1.0 }, lexicon).0).collect()
}

struct Compiler<'a> {
    lexicon: &'a mut Lexicon,
    code: Vec<Instruction>,
    clauses: Vec<Clause>,
    lists: Vec<ListUse>,
}

fn place(field: Option<&Field>) -> Place {
    match field {
        None => Place::TEXT,
        Some(Field::Role(Role::Title)) => Place::TITLE,
        Some(Field::Role(Role::Body)) => Place::BODY,
        Some(_) => Place::OTHER,
    }
}

/// Returns the term that a word has exactly when it fits `form`, if there is a single such term.
fn sole_key(form: &Form) -> Option<Key> {
    match form {
        Form::Word(language, stems) if stems.len() == 1 => Some(Key::Word(*language, stems[0].clone())),
        Form::Wild(_) | Form::Fuzzy(..) => Some(Key::Pattern(Box::new(form.clone()))),
        _ => None,
    }
}

/// Returns whether each word of the phrase is a single term with no symbols to check.
fn is_simple(phrase: &Phrase) -> bool {
    let has_sole_key = |form: &Form| {
        matches!(form, Form::Wild(_) | Form::Fuzzy(..)) || matches!(form, Form::Word(_, stems) if stems.len() == 1)
    };
    phrase.parts.iter().all(|part| part.symbols.is_none() && has_sole_key(&part.form))
}

impl Compiler<'_> {
    /// Emits `op`, followed by whatever `operands` emits.
    fn group(&mut self, op: Op, operands: impl FnOnce(&mut Self)) {
        let start = self.code.len();
        self.code.push(Instruction::new(op, 0));
        operands(self);
        let head = Instruction::new(op, self.code.len() - start - 1);
        let operands = &self.code[start + 1..];
        self.code[start] = if operands.iter().all(|word| word.op() == Op::Term) { head.flat() } else { head };
    }

    fn term(&mut self, key: Key, place: Place) -> Atom {
        let atom = self.lexicon.hold(key);
        self.code.push(Instruction::term(atom, place));
        atom
    }

    fn clause(&mut self, clause: &Clause) {
        let each = |this: &mut Self, parts: &[Clause]| {
            for part in parts {
                this.clause(part);
            }
        };
        match &clause.test {
            Test::Everything => self.group(Op::All, |_| {}),
            Test::All(parts) => self.group(Op::All, |this| each(this, parts)),
            Test::Any(parts) => self.group(Op::Any, |this| each(this, parts)),
            Test::Not(inner) => self.group(Op::Not, |this| this.clause(inner)),
            Test::AtLeast(count, parts) => self.group(Op::AtLeast, |this| {
                this.code.push(Instruction::number(*count));
                each(this, parts);
            }),
            Test::Exists(field) => self.field(field, false),
            Test::Words(field, Words::List(list)) => self.list(list, field.as_ref()),
            Test::ValueIn(field, list) => self.list(list, Some(field)),
            Test::Words(field, words) => self.words(clause, field.as_ref(), words),
            Test::Value(field, Form::Word(_, value)) => self.group(Op::All, |this| {
                this.field(field, false);
                this.term(Key::Value(Box::new((field.clone(), value[0].clone()))), Place::ANYWHERE);
            }),
            Test::Value(field, form) => self.confirmed(clause, |this| {
                this.field(field, false);
                this.trigraphs(form);
            }),
            Test::Range(field, _) => self.confirmed(clause, |this| this.field(field, false)),
            Test::Regex(field, regex) => self.confirmed(clause, |this| {
                this.searched(field.as_ref());
                this.need(&trigraph::of_regex(&regex.tree));
            }),
        }
    }

    /// Emits the necessary condition that `necessary` emits, and then a call to the plain evaluator for `clause`.
    fn confirmed(&mut self, clause: &Clause, necessary: impl FnOnce(&mut Self)) {
        self.group(Op::All, |this| {
            necessary(this);
            this.code.push(Instruction::new(Op::Plain, this.clauses.len()));
            this.clauses.push(clause.clone());
        });
    }

    fn field(&mut self, field: &Field, searched: bool) {
        self.term(Key::Field { field: Box::new(field.clone()), searched }, Place::ANYWHERE);
    }

    /// Makes the words of `field` count as terms of the item. Those of the title and the body always do.
    fn searched(&mut self, field: Option<&Field>) {
        if let Some(field) = field.filter(|_| place(field) == Place::OTHER) {
            self.field(field, true);
        }
    }

    fn list(&mut self, list: &Arc<List>, field: Option<&Field>) {
        let key = Key::List {
            name: Box::new(list.name.clone()),
            address: Arc::as_ptr(list).addr(),
            field: field.cloned().map(Box::new),
        };
        let atom = self.term(key, Place::ANYWHERE);
        self.lists.push((atom, list.clone(), field.cloned()));
    }

    fn words(&mut self, clause: &Clause, field: Option<&Field>, words: &Words) {
        let place = place(field);
        let terms = |this: &mut Self, phrase: &Phrase| {
            for key in phrase.parts.iter().filter_map(|part| sole_key(&part.form)) {
                this.term(key, place);
            }
        };
        let is_direct = place != Place::OTHER && self.lexicon.prefilter == Prefilter::Words;
        match words {
            Words::Phrase(word) if is_direct && is_simple(word) && word.parts.len() == 1 => terms(self, word),
            Words::Phrase(phrase) if is_direct && is_simple(phrase) => {
                self.group(Op::Phrase, |this| terms(this, phrase))
            }
            Words::Near(sides, distance)
                if is_direct
                    && let [Words::Phrase(a), Words::Phrase(b)] = &**sides
                    && [a, b].iter().all(|side| side.parts.len() == 1 && is_simple(side)) =>
            {
                self.group(Op::Near, |this| {
                    this.code.push(Instruction::number(*distance as usize));
                    terms(this, a);
                    terms(this, b);
                });
            }
            _ => self.confirmed(clause, |this| {
                this.searched(field);
                this.necessary(words, field);
            }),
        }
    }

    /// Emits one expression that holds whenever `words` occur in `field`.
    fn necessary(&mut self, words: &Words, field: Option<&Field>) {
        match words {
            Words::Phrase(phrase) => self.phrase(phrase, place(field)),
            Words::Any(branches) => self.group(Op::Any, |this| {
                for branch in branches {
                    this.necessary(branch, field);
                }
            }),
            Words::Near(sides, _) => self.group(Op::All, |this| {
                for side in sides.iter() {
                    this.necessary(side, field);
                }
            }),
            Words::Within(phrases, _) => self.group(Op::All, |this| {
                for phrase in phrases {
                    this.phrase(phrase, place(field));
                }
            }),
            Words::List(list) => self.list(list, field),
        }
    }

    fn phrase(&mut self, phrase: &Phrase, place: Place) {
        self.group(Op::All, |this| {
            for part in &phrase.parts {
                match &part.form {
                    Form::Word(language, stems) if stems.len() > 1 => this.group(Op::Any, |this| {
                        for stem in stems {
                            this.word(&Form::Word(*language, [stem.clone()].into()), place);
                        }
                    }),
                    Form::Exact { folded, .. } => {
                        this.word(&Form::Word(Language::NONE, [folded.clone()].into()), place)
                    }
                    form => this.word(form, place),
                }
            }
            for run in phrase.parts.windows(3) {
                let first = |at: usize| match &run[at].form {
                    Form::Word(_, stems) if run[at].unspaced => stems[0].chars().next(),
                    _ => None,
                };
                let is_tight = run[1..]
                    .iter()
                    .all(|part| part.symbols.as_ref().is_some_and(|symbols| symbols.joint == Joint::Tight));
                if let (Some(a), Some(b), Some(c), true) = (first(0), first(1), first(2), is_tight) {
                    this.term(Key::InWord(Trigraph::new([a, b, c])), Place::ANYWHERE);
                }
            }
        });
    }

    fn word(&mut self, form: &Form, place: Place) {
        self.group(Op::All, |this| {
            if let Some(key) = sole_key(form) {
                this.term(key, place);
            }
            if this.lexicon.prefilter == Prefilter::Trigraphs {
                this.trigraphs(form);
            }
        });
    }

    fn trigraphs(&mut self, form: &Form) {
        let (trigraphs, needed) = trigraph::of_form(form);
        if needed > 0 {
            let op = if needed == trigraphs.len() { Op::All } else { Op::AtLeast };
            self.group(op, |this| {
                if op == Op::AtLeast {
                    this.code.push(Instruction::number(needed));
                }
                for trigraph in trigraphs {
                    this.term(Key::InWord(trigraph), Place::ANYWHERE);
                }
            });
        }
    }

    fn need(&mut self, need: &Need) {
        let (op, operands) = match need {
            Need::One(trigraph) => {
                self.term(Key::InText(*trigraph), Place::ANYWHERE);
                return;
            }
            Need::All(operands) => (Op::All, operands),
            Need::Any(operands) => (Op::Any, operands),
        };
        self.group(op, |this| {
            for operand in operands {
                this.need(operand);
            }
        });
    }
}
