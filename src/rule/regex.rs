//! Regular expressions: case-insensitive, and matched in linear time.

use regex_automata::meta;
use regex_syntax::hir::Hir;

use super::{Fault, fault};

const MAX_PATTERN: usize = 64 << 10;
const MAX_COMPILED: usize = 8 << 20;
pub const MAX_BYTES_PER_RULE: usize = 32 << 20;

#[derive(Debug)]
pub struct Regex {
    /// The syntax tree, in which the matcher looks for required text.
    pub tree: Hir,
    compiled: meta::Regex,
}

impl Regex {
    pub(super) fn new(pattern: &str) -> Result<Self, Fault> {
        if pattern.is_empty() || pattern.len() > MAX_PATTERN {
            return fault(0, "a regular expression must have from 1 byte to 64 KiB");
        }
        let parsed = regex_syntax::ParserBuilder::new().case_insensitive(true).nest_limit(100).build().parse(pattern);
        let tree = parsed.map_err(|error| match error {
            regex_syntax::Error::Parse(error) => (error.span().start.offset, error.kind().to_string()),
            regex_syntax::Error::Translate(error) => (error.span().start.offset, error.kind().to_string()),
            other => (0, other.to_string()),
        });
        let tree = tree.map_err(|(offset, cause)| Fault(offset, format!("in this regular expression: {cause}")))?;
        match meta::Builder::new()
            .configure(meta::Config::new().nfa_size_limit(Some(MAX_COMPILED)))
            .build_from_hir(&tree)
        {
            Ok(compiled) => Ok(Self { tree, compiled }),
            Err(_) => {
                fault(0, "this regular expression compiles to over the limit of 8 MiB; use smaller repeat counts")
            }
        }
    }

    pub fn bytes(&self) -> usize {
        self.compiled.memory_usage()
    }

    pub fn find_in<'a>(&'a self, text: &'a str) -> impl Iterator<Item = std::ops::Range<usize>> + 'a {
        self.compiled.find_iter(text).map(|found| found.range())
    }

    pub fn matches_any_text(&self) -> bool {
        self.tree.properties().look_set().is_empty() && self.compiled.is_match("")
    }
}
