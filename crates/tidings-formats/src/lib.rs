//! Items out of bytes, in any of the shapes that people and programs save them.
//!
//! Cutting input into [`Record`]s is sequential and cheap. Making items of them can be done on any thread.

mod batches;
mod error;
pub mod feed;
mod json;
pub mod list;
mod source;
mod table;
mod typed;

#[cfg(test)]
mod tests;

use std::io::Read;

use serde_json::{Map, Value};

pub use batches::{BATCH_BYTES, Batches, read_all};
pub use error::ReadError;
pub use typed::{listed, reworded, typed};

use tidings_match::item::{Item, MAX_BYTES, Mapping};
use tidings_match::panics::{contain, panic_point};
use tidings_match::text::html;

use self::source::Source;
use self::table::Table;

#[derive(Clone, Copy, Debug, PartialEq, clap::ValueEnum)]
pub enum Shape {
    /// One object, an array, or JSON Lines
    Json,
    /// CSV or TSV, with a header row
    Table,
    /// The whole input is one item
    Text,
    /// The whole input is one page
    Html,
}

impl Shape {
    /// What a file's name says it holds. `.txt` says nothing: spreadsheets save tables as that.
    pub fn of_file(name: &str) -> Option<Self> {
        let name = name.to_lowercase();
        match name.trim_end_matches(".gz").rsplit_once('.')?.1 {
            "json" | "jsonl" | "ndjson" => Some(Self::Json),
            "csv" | "tsv" => Some(Self::Table),
            "html" | "htm" | "xhtml" => Some(Self::Html),
            _ => None,
        }
    }

    pub fn of_media_type(media_type: &str) -> Option<Self> {
        match media_type.split(';').next()?.trim().to_lowercase().as_str() {
            json if json.contains("json") => Some(Self::Json),
            "text/csv" | "text/tab-separated-values" => Some(Self::Table),
            "text/html" | "application/xhtml+xml" => Some(Self::Html),
            _ => None,
        }
    }
}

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

/// Something that should become an item, and the line on which it starts.
#[derive(Debug)]
pub struct Record {
    pub line: usize,
    content: Content,
}

#[derive(Debug)]
enum Content {
    Json(String),
    Fields(Map<String, Value>),
    /// Made into fields only when it is its turn, since each row then gets its own copy of the columns' names.
    Row(table::Cells),
    Refused(ReadError),
}

impl Record {
    fn refused(line: usize, reason: ReadError) -> Self {
        Self { line, content: Content::Refused(reason) }
    }

    pub fn into_item(self, mapping: &Mapping) -> Result<Item, ReadError> {
        let read = || {
            let mut value = self.into_value()?;
            if let Some(fields) = value.as_object_mut() {
                mapping.apply(fields);
            }
            let item = Item::try_from(value)?;
            panic_point("reading", item.title());
            Ok(item)
        };
        contain(read)?
    }

    /// For JSON that is not an item, such as a profile.
    pub fn into_value(self) -> Result<Value, ReadError> {
        match self.content {
            Content::Json(text) => json::parse(&text),
            Content::Fields(fields) => Ok(fields.into()),
            Content::Row(cells) => Ok(cells.into_fields().into()),
            Content::Refused(reason) => Err(reason),
        }
    }

    /// About how many bytes of memory it takes as an item.
    fn weight(&self) -> usize {
        match &self.content {
            Content::Json(text) => text.len() + json::tree_bytes(text.bytes()),
            Content::Fields(fields) => fields.values().filter_map(Value::as_str).map(str::len).sum(),
            Content::Row(cells) => cells.bytes() + json::OBJECT_BYTES,
            Content::Refused(reason) => reason.to_string().len(),
        }
    }
}

/// As much as the shape of input is recognised from.
const SLICE: usize = 64 << 10;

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
            records.push(Record::refused(line, error));
            self.state = State::Done;
        }
        Some(records)
    }

    /// Limited input is cut a little at a time, since a stretch of tiny records takes a hundred times its size.
    fn next_text(&mut self) -> Result<Option<String>, ReadError> {
        if self.text.1 == self.text.0.len() {
            match self.source.next_text()? {
                Some(text) if self.hints.limit.is_some() && text.len() > SLICE => self.text = (text, 0),
                short => return Ok(short),
            }
        }
        let rest = &self.text.0[self.text.1..];
        let most = &rest[..rest.floor_char_boundary(SLICE)];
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
            None if json::starts(start) || json::follows_a_title(start) => State::Json(json::Splitter::default()),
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
