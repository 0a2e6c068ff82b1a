//! Regular expressions: case-insensitive, and matched in linear time.

use std::sync::{Mutex, PoisonError};

use regex_automata::meta::{self, Cache};
use regex_automata::util::iter::Searcher;
use regex_syntax::hir::{Hir, HirKind};

use super::error::{Cause, ParseError, error_at};
use crate::panics::panic_point;

const MAX_PATTERN_BYTES: usize = 64 << 10;
const MAX_COMPILED_BYTES: usize = 8 << 20;
/// A search cache is kept for reuse if its size is at most this many bytes plus twice the compiled size.
const CACHE_ALLOWANCE_BYTES: usize = 16 << 10;
pub const MAX_BYTES_PER_RULE: usize = 32 << 20;

#[derive(Debug)]
pub struct Regex {
    /// The syntax tree, in which the matcher looks for required text.
    pub tree: Hir,
    compiled: meta::Regex,
    width: usize,
    /// One search cache, shared by all threads. The regex library's own pool would keep megabytes for each thread.
    cache: Mutex<Option<Box<Cache>>>,
}

/// Estimates how many NFA states can be active at once, which is the worst-case cost of each byte searched.
fn width(tree: &Hir) -> usize {
    match tree.kind() {
        HirKind::Empty | HirKind::Look(_) | HirKind::Literal(_) | HirKind::Class(_) => 1,
        HirKind::Capture(group) => width(&group.sub),
        HirKind::Repetition(repeat) => {
            width(&repeat.sub).saturating_mul(repeat.max.unwrap_or(repeat.min).max(1) as usize)
        }
        HirKind::Concat(parts) => parts.iter().map(width).fold(0, usize::saturating_add),
        HirKind::Alternation(branches) => branches.iter().map(width).max().unwrap_or(0),
    }
}

impl Regex {
    pub(super) fn new(pattern: &str) -> Result<Self, ParseError> {
        if pattern.is_empty() || pattern.len() > MAX_PATTERN_BYTES {
            return error_at(0, Cause::BadRegexLength);
        }
        let parsed = regex_syntax::ParserBuilder::new().case_insensitive(true).nest_limit(100).build().parse(pattern);
        let tree = parsed.map_err(|error| match error {
            regex_syntax::Error::Parse(error) => (error.span().start.offset, error.kind().to_string()),
            regex_syntax::Error::Translate(error) => (error.span().start.offset, error.kind().to_string()),
            other => (0, other.to_string()),
        });
        let tree = tree.map_err(|(offset, cause)| ParseError(offset, Cause::RegexSyntax(cause)))?;
        match meta::Builder::new()
            .configure(meta::Config::new().nfa_size_limit(Some(MAX_COMPILED_BYTES)))
            .build_from_hir(&tree)
        {
            Ok(compiled) => Ok(Self { width: width(&tree), tree, compiled, cache: Mutex::default() }),
            Err(_) => error_at(0, Cause::RegexTooLarge),
        }
    }

    pub fn bytes(&self) -> usize {
        self.compiled.memory_usage()
    }

    /// Returns the budget steps that a search of this many bytes costs.
    pub fn steps(&self, bytes: usize) -> usize {
        1 + bytes.saturating_mul(self.width.saturating_add(2)) / 64
    }

    pub fn find_in(&self, text: &str, limit: usize) -> Vec<std::ops::Range<usize>> {
        panic_point("evaluating", text);
        let kept = || self.cache.lock().unwrap_or_else(PoisonError::into_inner);
        let spare = kept().take();
        let mut cache = spare.unwrap_or_else(|| Box::new(self.compiled.create_cache()));
        let finds =
            Searcher::new(text.into()).into_matches_iter(|input| Ok(self.compiled.search_with(&mut cache, input)));
        let finds = finds.infallible().take(limit).map(|found| found.range()).collect();
        if cache.memory_usage() <= 2 * self.bytes() + CACHE_ALLOWANCE_BYTES {
            *kept() = Some(cache);
        }
        finds
    }

    pub fn matches_any_text(&self) -> bool {
        self.tree.properties().look_set().is_empty() && self.compiled.is_match("")
    }
}
