//! Splits a stream of bytes into records: detects the input format, then drives that format's parser.

use std::io::Read;

use tidings_match::item::{MAX_BYTES, Mapping};
use tidings_match::panics::contain;
use tidings_match::text::html;

use crate::format::json;
use crate::format::table::Table;
use crate::record::Content;
use crate::source::Source;
use crate::{ReadError, Record, Shape};

/// What is known of some input before it is read.
#[derive(Clone, Default)]
pub struct Hints {
    pub shape: Option<Shape>,
    pub encoding: Option<&'static encoding_rs::Encoding>,
    /// The id for input that turns out to be one text or page.
    pub name: Option<String>,
    /// The most bytes to take in all, after decompression.
    pub limit: Option<usize>,
}

/// As much as the shape of input is recognised from.
const MAX_SLICE_BYTES: usize = 64 << 10;

enum State {
    Unknown,
    Json(json::Splitter),
    Table(Table),
    Whole(Shape, String),
    Done,
}

/// Gives records as soon as their bytes have come, so it can follow a pipe.
pub struct Reader<'a> {
    source: Source<'a>,
    hints: Hints,
    mapping: &'a Mapping,
    state: State,
    /// Text that has been read, and how much of it has been cut into records.
    text: (String, usize),
}

impl<'a> Reader<'a> {
    pub fn new(bytes: impl Read + Send + 'a, hints: Hints, mapping: &'a Mapping) -> Self {
        Self {
            source: Source::new(Box::new(bytes), hints.encoding, hints.limit),
            hints,
            mapping,
            state: State::Unknown,
            text: Default::default(),
        }
    }

    /// A remark on how the input was read, given once.
    pub fn take_warning(&mut self) -> Option<String> {
        self.source.take_warning()
    }

    /// The records in the next stretch of input, perhaps none; `None` at the end.
    /// Input that cannot be read further ends with a record that says why.
    pub fn next_records(&mut self) -> Option<Vec<Record>> {
        if matches!(self.state, State::Done) {
            return None;
        }
        let mut records = Vec::new();
        let outcome = contain(|| match self.next_text()? {
            Some(text) => self.feed(text, &mut records),
            None => {
                self.finish(&mut records);
                Ok(())
            }
        });
        if let Err(error) = outcome.unwrap_or_else(|panic| Err(panic.into())) {
            let line = match &self.state {
                State::Json(splitter) => splitter.line(),
                State::Table(table) => table.line(),
                _ => 1,
            };
            records.push(Record::invalid(line, error));
            self.state = State::Done;
        }
        Some(records)
    }

    /// Limited input is cut a little at a time, since a stretch of tiny records takes a hundred times its size.
    fn next_text(&mut self) -> Result<Option<String>, ReadError> {
        if self.text.1 == self.text.0.len() {
            match self.source.next_text()? {
                Some(text) if self.hints.limit.is_some() && text.len() > MAX_SLICE_BYTES => self.text = (text, 0),
                short => return Ok(short),
            }
        }
        let rest = &self.text.0[self.text.1..];
        let most = &rest[..rest.floor_char_boundary(MAX_SLICE_BYTES)];
        let slice = most.rfind('\n').map_or(most, |end| &most[..=end]);
        self.text.1 += slice.len();
        Ok(Some(slice.into()))
    }

    fn feed(&mut self, mut text: String, records: &mut Vec<Record>) -> Result<(), ReadError> {
        if matches!(self.state, State::Unknown) {
            if text.trim().is_empty() {
                return Ok(());
            }
            // JSON shows itself at once; anything else may take a few lines, which a pipe may not have sent yet.
            while !json::starts(&text)
                && text.len() < 16 << 10
                && let Some(more) = self.next_text()?
            {
                text.push_str(&more);
            }
            self.state = self.recognise(&text)?;
        }
        match &mut self.state {
            State::Json(splitter) => splitter.feed(&text, records),
            State::Table(table) => table.feed(&text, records),
            State::Whole(_, whole) if whole.len() + text.len() > MAX_BYTES => {
                return Err(ReadError::ItemTooLarge);
            }
            State::Whole(_, whole) => whole.push_str(&text),
            State::Unknown | State::Done => {}
        }
        Ok(())
    }

    fn recognise(&self, start: &str) -> Result<State, ReadError> {
        let sample = &start[..start.floor_char_boundary(4096)];
        if sample.starts_with("PK\x03\x04") {
            return Err(ReadError::Zip);
        }
        let controls = sample.chars().filter(|c| c.is_ascii_control() && !c.is_whitespace() && *c != '\x1b').count();
        if sample.starts_with("%PDF-") || controls > 1 && controls * 50 > sample.len() && !json::starts(start) {
            return Err(ReadError::Binary);
        }
        let opening = sample.trim_start().to_ascii_lowercase();
        let is_page = opening.starts_with("<!doctype html") || opening.starts_with("<html");
        Ok(match self.hints.shape {
            Some(Shape::Json) => State::Json(json::Splitter::default()),
            Some(Shape::Table) => State::Table(Table::find(start, self.mapping, true).ok_or(ReadError::NoHeader)?),
            Some(shape) => State::Whole(shape, String::new()),
            None if json::starts(start) || json::starts_after_preamble(start) => State::Json(json::Splitter::default()),
            None if is_page => State::Whole(Shape::Html, String::new()),
            None => {
                Table::find(start, self.mapping, false).map_or(State::Whole(Shape::Text, String::new()), State::Table)
            }
        })
    }

    fn finish(&mut self, records: &mut Vec<Record>) {
        match std::mem::replace(&mut self.state, State::Done) {
            State::Json(splitter) => splitter.finish(records),
            State::Table(table) => table.finish(records),
            State::Whole(shape, text) => {
                let page = (shape == Shape::Html)
                    .then(|| [("format", Some("html".to_owned())), ("title", html::title(&text))]);
                let fields = [("id", self.hints.name.take()), ("body", Some(text.trim_end().to_owned()))]
                    .into_iter()
                    .chain(page.into_iter().flatten());
                let fields = fields.filter_map(|(name, value)| Some((name.to_owned(), value?.into()))).collect();
                records.push(Record { line: 1, content: Content::Fields(fields) });
            }
            State::Unknown | State::Done => {}
        }
    }
}
