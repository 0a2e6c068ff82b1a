//! A recursive-descent parser. From the highest precedence to the lowest, the operators are NEAR, NOT, AND and OR.

use std::sync::Arc;

use super::error::{Cause, Fault, fault};
use super::lex::{Kind, Lexeme, lex};
use super::phrase::{self, Reading};
use super::{Clause, Form, Lists, MAX_BYTES, MAX_DEPTH, Range, Regex, Span, Test, Words, regex};
use crate::item::{Field, Role};
use crate::text::fold::{fold_value, written};
use crate::text::{Language, shorten, suggestion};

/// The maximum length of a chain of NEARs. Each one multiplies the number of spans that the evaluator tracks.
pub(super) const MAX_NEARS: usize = 8;

pub(super) fn parse(text: &str, language: Language, lists: &Lists) -> Result<Clause, Fault> {
    if text.len() > MAX_BYTES {
        return fault(0, Cause::TooLong);
    }
    let mut parser =
        Parser { text, lexemes: lex(text)?, at: 0, depth: 0, field: None, language, lists, regex_bytes: 0 };
    if parser.peek() == Kind::End {
        return fault(0, Cause::Empty);
    }
    let clause = parser.any()?;
    match parser.peek() {
        Kind::End => Ok(clause),
        _ => parser.unexpected(),
    }
}

struct Parser<'a> {
    text: &'a str,
    lexemes: Vec<Lexeme<'a>>,
    at: usize,
    depth: usize,
    /// The field of the enclosing `name:` prefix.
    field: Option<Field>,
    language: Language,
    lists: &'a Lists,
    regex_bytes: usize,
}

fn starts_operand(kind: Kind) -> bool {
    !matches!(kind, Kind::Close | Kind::And | Kind::Or | Kind::Comma | Kind::Tilde(_) | Kind::Weight(_) | Kind::End)
}

impl<'a> Parser<'a> {
    fn peek(&self) -> Kind<'a> {
        self.lexemes[self.at].kind
    }

    fn here(&self) -> usize {
        self.lexemes[self.at].span.start
    }

    fn spelling(&self, lexeme: usize) -> &'a str {
        &self.text[self.lexemes[lexeme].span.clone()]
    }

    fn eat(&mut self, kind: Kind) -> bool {
        let found = self.peek() == kind;
        self.at += usize::from(found);
        found
    }

    /// Returns a clause that spans from byte `start` to the end of the last lexeme consumed.
    fn clause(&self, start: usize, test: Test) -> Clause {
        Clause { test, span: start..self.lexemes[self.at - 1].span.end, weight: 1.0 }
    }

    fn unexpected<T>(&self) -> Result<T, Fault> {
        let spelling = self.spelling(self.at);
        let before = self.at.checked_sub(1).filter(|&before| self.lexemes[before].kind != Kind::Open);
        let wanting = before.filter(|&before| {
            use Kind::*;
            matches!(self.lexemes[before].kind, And | Or | Not | Minus | Plus | Near(_) | Field(_))
        });
        match (self.peek(), wanting) {
            (_, Some(before)) => {
                fault(self.lexemes[before].span.start, Cause::MissingRightOperand(self.spelling(before).into()))
            }
            (Kind::Close, _) if before.is_none() && self.at > 0 => fault(self.here(), Cause::EmptyParentheses),
            (Kind::Close, _) => fault(self.here(), Cause::UnopenedParenthesis),
            (Kind::End, _) => fault(self.here(), Cause::UnexpectedEnd),
            (Kind::Comma, _) => fault(self.here(), Cause::Comma),
            (Kind::And | Kind::Or | Kind::Near(_), _) => fault(self.here(), Cause::MissingLeftOperand(spelling.into())),
            _ => fault(self.here(), Cause::Unexpected(shorten(spelling, 40))),
        }
    }

    fn nested<T>(&mut self, inner: impl FnOnce(&mut Self) -> Result<T, Fault>) -> Result<T, Fault> {
        if self.depth == MAX_DEPTH {
            return fault(self.here(), Cause::TooDeep);
        }
        self.depth += 1;
        let result = inner(self);
        self.depth -= 1;
        result
    }

    fn any(&mut self) -> Result<Clause, Fault> {
        let start = self.here();
        let (first, mut unwritten) = self.all()?;
        if self.peek() != Kind::Or {
            return Ok(first);
        }
        let mut branches = vec![first];
        while self.eat(Kind::Or) {
            let (branch, at) = self.all()?;
            unwritten = unwritten.or(at);
            branches.push(branch);
        }
        match unwritten {
            Some(at) => fault(at, self.two_readings(&branches, at)),
            None => Ok(self.clause(start, Test::Any(branches))),
        }
    }

    /// Returns the error for an OR next to an implicit AND before byte `at`. It shows both possible groupings.
    fn two_readings(&self, branches: &[Clause], at: usize) -> Cause {
        let show = |span: Span| shorten(self.text[span].trim(), 60);
        let start = branches[0].span.start;
        let end = branches[branches.len() - 1].span.end;
        let branch =
            branches.iter().find(|branch| branch.span.contains(&at)).map_or(at..at, |branch| branch.span.clone());
        let tight = format!("{} ({}) {}", show(start..branch.start), show(branch.clone()), show(branch.end..end));
        let group = |span: Span, has_or: bool| if has_or { format!("({})", show(span)) } else { show(span) };
        let loose = format!("{} {}", group(start..at, start < branch.start), group(at..end, branch.end < end));
        Cause::AmbiguousOr { loose, tight: tight.trim().into() }
    }

    /// Parses a conjunction. Also returns the byte offset of its first implicit AND.
    fn all(&mut self) -> Result<(Clause, Option<usize>), Fault> {
        let start = self.here();
        let first = self.not()?;
        if self.peek() != Kind::And && !starts_operand(self.peek()) {
            return Ok((first, None));
        }
        let mut parts = vec![first];
        let mut unwritten = None;
        while self.peek() == Kind::And || starts_operand(self.peek()) {
            if !self.eat(Kind::And) && self.peek() != Kind::Not {
                unwritten = unwritten.or(Some(self.here()));
            }
            parts.push(self.not()?);
        }
        Ok((self.clause(start, Test::All(parts)), unwritten))
    }

    fn not(&mut self) -> Result<Clause, Fault> {
        let start = self.here();
        let leads = self.at == 0 || self.lexemes[self.at - 1].kind == Kind::Open;
        if self.peek() == Kind::Not && leads && self.spelling(self.at) != "NOT" {
            let not = self.spelling(self.at).to_owned();
            let next = shorten(self.spelling(self.at + 1), 40);
            return fault(start, Cause::AmbiguousNot { not, next });
        }
        if self.eat(Kind::Not) || self.eat(Kind::Minus) {
            let inner = self.nested(Self::not)?;
            return Ok(self.clause(start, Test::Not(Box::new(inner))));
        }
        self.eat(Kind::Plus);
        self.near()
    }

    fn near(&mut self) -> Result<Clause, Fault> {
        let mut left = self.weighted()?;
        while let Kind::Near(distance) = self.peek() {
            let start = left.span.start;
            let operator = self.here();
            if self.is_the_word_near() {
                break;
            }
            self.at += 1;
            let (left_field, left_words) = positional(left)?;
            let (right_field, right_words) = positional(self.weighted()?)?;
            if left_field.is_some() && right_field.is_some() && left_field != right_field {
                return fault(operator, Cause::NearAcrossFields);
            }
            let words = Words::Near(Box::new([left_words, right_words]), distance);
            if nears(&words) > MAX_NEARS {
                return fault(operator, Cause::TooManyNears);
            }
            left = self.clause(start, Test::Words(left_field.or(right_field), words));
        }
        Ok(left)
    }

    /// Returns whether the current `near` is an ordinary word, as it is when it has no distance and no operand follows.
    fn is_the_word_near(&self) -> bool {
        matches!(self.spelling(self.at), "near" | "Near") && !starts_operand(self.lexemes[self.at + 1].kind)
    }

    fn weighted(&mut self) -> Result<Clause, Fault> {
        let mut clause = self.operand()?;
        if let Kind::Weight(weight) = self.peek() {
            self.at += 1;
            clause.weight = weight;
        }
        Ok(clause)
    }

    fn operand(&mut self) -> Result<Clause, Fault> {
        let start = self.here();
        let exact = self.eat(Kind::Exact);
        let kind = self.peek();
        let spelling = self.spelling(self.at);
        if !starts_operand(kind) || matches!(kind, Kind::Not | Kind::Minus | Kind::Plus) {
            return self.unexpected();
        }
        self.at += 1;
        let test = match kind {
            Kind::Bare(text) => self.term(start, text, exact, false)?,
            Kind::Quoted(text) => self.term(start, text, exact, true)?,
            _ if exact => return fault(start, Cause::MisplacedExact),
            Kind::Near(_) if matches!(spelling, "near" | "Near") => self.term(start, spelling, false, false)?,
            Kind::Open => {
                let inner = self.nested(Self::any)?;
                self.close(start)?;
                return Ok(Clause { weight: inner.weight, ..self.clause(start, inner.test) });
            }
            Kind::Field(name) => return self.field(start, name),
            Kind::AtLeast(count) => self.nested(|parser| parser.at_least(start, count))?,
            Kind::Regex(pattern) => self.regex(start + 1, pattern)?,
            Kind::Range(text) => match &self.field {
                Some(field) => {
                    Test::Range(field.clone(), Range::parse(text, field).map_err(|cause| Fault(start, cause))?)
                }
                None => {
                    return fault(start, Cause::RangeWithoutField);
                }
            },
            Kind::List(name) => self.list(start, name)?,
            _ => {
                self.at -= 1;
                return self.unexpected();
            }
        };
        Ok(self.clause(start, test))
    }

    fn close(&mut self, open: usize) -> Result<(), Fault> {
        match self.peek() {
            Kind::End => fault(open, Cause::UnclosedParenthesis),
            _ if self.eat(Kind::Close) => Ok(()),
            _ => self.unexpected(),
        }
    }

    fn field(&mut self, start: usize, name: &str) -> Result<Clause, Fault> {
        let field = Field::new(name);
        if matches!(field, Field::Path(_)) && self.here() > self.lexemes[self.at - 1].span.end {
            return fault(start, Cause::SpaceAfterField(name.into()));
        }
        let outer = self.field.replace(field);
        let inner = self.nested(|parser| if parser.peek() == Kind::Minus { parser.not() } else { parser.operand() })?;
        self.field = outer;
        Ok(Clause { weight: inner.weight, ..self.clause(start, inner.test) })
    }

    fn at_least(&mut self, start: usize, count: usize) -> Result<Test, Fault> {
        let open = self.here();
        if !self.eat(Kind::Open) {
            return fault(open, Cause::AtLeastWithoutParentheses);
        }
        let mut operands = Vec::new();
        while starts_operand(self.peek()) {
            operands.push(self.not()?);
            self.eat(Kind::Comma);
        }
        if matches!(self.peek(), Kind::And | Kind::Or) {
            return fault(self.here(), Cause::OperatorInAtLeast);
        }
        self.close(open)?;
        if count > operands.len() {
            return fault(start, Cause::TooFewOperands { count, found: operands.len() });
        }
        Ok(Test::AtLeast(count, operands))
    }

    fn regex(&mut self, start: usize, pattern: &str) -> Result<Test, Fault> {
        let regex = Regex::new(pattern).map_err(|Fault(offset, cause)| Fault(start + offset, cause))?;
        self.regex_bytes += regex.bytes();
        if self.regex_bytes > regex::MAX_BYTES_PER_RULE {
            return fault(start, Cause::RegexesTooLarge);
        }
        Ok(Test::Regex(self.field.clone(), Arc::new(regex)))
    }

    fn list(&mut self, start: usize, name: &str) -> Result<Test, Fault> {
        let Some(list) = self.lists.get(name, self.language) else {
            let hint = suggestion(name, self.lists.names());
            let name = shorten(name, 60);
            return fault(start, Cause::UnknownList { name, hint });
        };
        Ok(match self.field.clone() {
            Some(field) if field.is_whole_value() => Test::ValueIn(field, list),
            field => Test::Words(field, Words::List(list)),
        })
    }

    fn term(&mut self, start: usize, text: &str, exact: bool, quoted: bool) -> Result<Test, Fault> {
        let tilde = if let Kind::Tilde(number) = self.peek() { Some(number) } else { None };
        self.at += usize::from(tilde.is_some());
        let field = self.field.clone();
        let wild = !exact && text.contains(['*', '?']) && (!text.contains("://") || text.contains('*'));
        let reading = match tilde {
            Some(Some(0 | 3..)) if !quoted => return fault(start, Cause::BadEditDistance),
            Some(_) if !quoted && (exact || wild) => {
                return fault(start, Cause::FuzzyWithModifier);
            }
            Some(edits) if !quoted => Reading::Fuzzy(edits.unwrap_or(2) as u8),
            Some(None) => return fault(start, Cause::MissingSlop),
            _ if exact => Reading::Exact,
            _ if wild => Reading::Wild,
            _ => Reading::Plain,
        };
        match &field {
            None if !quoted && wild && text.bytes().all(|b| b == b'*') => return Ok(Test::Everything),
            Some(field) if !quoted && wild && text == "*" => return Ok(Test::Exists(field.clone())),
            Some(field) if field.is_whole_value() && !text.trim().is_empty() => {
                return Ok(Test::Value(field.clone(), whole_value(text, reading)));
            }
            _ => {}
        }
        let words = match tilde {
            Some(Some(distance)) if quoted => phrase::sloppy(text, reading, self.language, distance),
            _ => phrase::words(text, reading, self.language, quoted),
        };
        let Some(words) = words.map_err(|cause| Fault(start, cause))? else { return self.symbol(start, text, quoted) };
        let data = field.clone().filter(|field| matches!(field, Field::Path(_) | Field::Role(Role::Published)));
        let same = data
            .filter(|_| reading == Reading::Plain)
            .and_then(|field| Some(Test::Range(field.clone(), Range::equal_to(text, &field)?)));
        // `n:5` matches both the number 5.0 and the word in "gate 5". Negative numbers and dates match only as values:
        // as words, -5 would match 5, and a date would match that day in another time zone.
        Ok(match same {
            Some(same) if text.starts_with('-') || field == Some(Field::Role(Role::Published)) => same,
            Some(same) => Test::Any(vec![self.clause(start, same), self.clause(start, Test::Words(field, words))]),
            None => Test::Words(field, words),
        })
    }

    /// Parses an operand with no letter or digit, such as `€` or an emoji, into a literal search.
    fn symbol(&mut self, start: usize, text: &str, quoted: bool) -> Result<Test, Fault> {
        if text.trim().is_empty() {
            return fault(start, Cause::EmptyQuotes);
        }
        if !quoted && (text.is_ascii() || text.chars().all(crate::text::fold::is_hyphen)) {
            let text = shorten(text, 20);
            return fault(start, Cause::BareSymbol(text));
        }
        let shown: String = text.trim().chars().filter(|c| !matches!(c, '\u{fe0e}' | '\u{fe0f}')).collect();
        let escaped: Vec<_> = shown.chars().map(|c| regex_syntax::escape(c.encode_utf8(&mut [0; 4]))).collect();
        self.regex(start, &escaped.join("\u{fe0f}?"))
    }
}

fn whole_value(text: &str, reading: Reading) -> Form {
    let text = text.replace("\\\"", "\"");
    match reading {
        Reading::Plain => Form::Word(Language::NONE, [fold_value(&text)].into()),
        Reading::Exact => Form::Exact { folded: fold_value(&text), written: written(text.trim()) },
        Reading::Wild => Form::Wild(fold_value(&text)),
        Reading::Fuzzy(edits) => Form::Fuzzy(fold_value(&text), edits),
    }
}

/// Converts an operand of NEAR to its field and span query, or fails if it does not match a span in one field.
fn positional(clause: Clause) -> Result<(Option<Field>, Words), Fault> {
    match clause.test {
        Test::Words(field, words) => Ok((field, words)),
        // A number in a field is parsed as both a value and a word. NEAR uses the word.
        Test::Any(mut readings) if readings.len() == 2 && readings[0].span == readings[1].span => {
            positional(readings.remove(1))
        }
        Test::Any(branches) => {
            let (fields, branches): (Vec<_>, Vec<_>) =
                branches.into_iter().map(positional).collect::<Result<Vec<_>, _>>()?.into_iter().unzip();
            if fields.iter().any(|field| *field != fields[0]) {
                return fault(clause.span.start, Cause::NearOperandAcrossFields);
            }
            Ok((fields[0].clone(), Words::Any(branches)))
        }
        _ => fault(clause.span.start, Cause::BadNearOperand),
    }
}

fn nears(words: &Words) -> usize {
    match words {
        Words::Near(sides, _) => 1 + nears(&sides[0]) + nears(&sides[1]),
        Words::Any(branches) => branches.iter().map(nears).max().unwrap_or(0),
        _ => 0,
    }
}
