//! Splits a stream of bytes into records: detects the input format, then drives that format's parser.

use std::io::Read;

use tidings_match::item::Mapping;
use tidings_match::panics::catch_panic;

use crate::format::{self, Context, Parser};
use crate::source::Source;
use crate::{InputFormat, ReadError, Record};

/// What the caller knows about the input before it is read.
#[derive(Clone, Default)]
pub struct Hints {
    /// The declared input format. If there is none, the format is detected from the content.
    pub format: Option<InputFormat>,
    /// The declared encoding. A byte-order mark overrides it.
    pub encoding: Option<&'static encoding_rs::Encoding>,
    /// The item's id, if the whole input is one item.
    pub name: Option<String>,
    /// The maximum size of the input in bytes, after decompression.
    pub limit: Option<usize>,
}

/// Input that has a size limit is fed to the parser in slices of at most this size.
const MAX_SLICE_BYTES: usize = 64 << 10;
/// Detection waits for this much text, unless the format is evident sooner.
const LOOKAHEAD_BYTES: usize = 16 << 10;
/// How much of the start is examined for binary data.
const BINARY_SAMPLE_BYTES: usize = 4096;

enum State {
    Detecting,
    Parsing(Box<dyn Parser>),
    Done,
}

/// Splits input into records. It returns each record as soon as its bytes have arrived, so it can follow a pipe.
pub struct Reader<'a> {
    source: Source<'a>,
    hints: Hints,
    mapping: &'a Mapping,
    state: State,
    /// A long chunk from the source that is being fed to the parser in slices.
    chunk: String,
    /// How many bytes of `chunk` have been fed.
    consumed: usize,
}

impl<'a> Reader<'a> {
    pub fn new(bytes: impl Read + Send + 'a, hints: Hints, mapping: &'a Mapping) -> Self {
        Self {
            source: Source::new(Box::new(bytes), hints.encoding, hints.limit),
            hints,
            mapping,
            state: State::Detecting,
            chunk: String::new(),
            consumed: 0,
        }
    }

    /// Takes the warning, if any, about an encoding that had to be guessed.
    pub fn take_warning(&mut self) -> Option<String> {
        self.source.take_warning()
    }

    /// Returns the records that end in the next chunk of input, which may be none, or `None` at the end of the input.
    /// If the rest of the input cannot be read, the last record holds the error.
    pub fn next_records(&mut self) -> Option<Vec<Record>> {
        if matches!(self.state, State::Done) {
            return None;
        }
        let mut records = Vec::new();
        let outcome = catch_panic(|| match self.next_text()? {
            Some(text) => self.feed(text, &mut records),
            None => {
                self.finish(&mut records);
                Ok(())
            }
        });
        if let Err(error) = outcome.unwrap_or_else(|panic| Err(panic.into())) {
            let line = match &self.state {
                State::Parsing(parser) => parser.line(),
                State::Detecting | State::Done => 1,
            };
            records.push(Record::invalid(line, error));
            self.state = State::Done;
        }
        Some(records)
    }

    /// Returns the next text to parse. Input with a size limit is returned in small slices, because a chunk of tiny
    /// records can take a hundred times its size in memory.
    fn next_text(&mut self) -> Result<Option<String>, ReadError> {
        if self.consumed == self.chunk.len() {
            match self.source.next_text()? {
                Some(text) if self.hints.limit.is_some() && text.len() > MAX_SLICE_BYTES => {
                    self.chunk = text;
                    self.consumed = 0;
                }
                short => return Ok(short),
            }
        }
        let rest = &self.chunk[self.consumed..];
        let longest = &rest[..rest.floor_char_boundary(MAX_SLICE_BYTES)];
        let slice = longest.rfind('\n').map_or(longest, |end| &longest[..=end]);
        self.consumed += slice.len();
        Ok(Some(slice.into()))
    }

    fn feed(&mut self, mut text: String, records: &mut Vec<Record>) -> Result<(), ReadError> {
        if matches!(self.state, State::Detecting) {
            if text.trim().is_empty() {
                return Ok(());
            }
            // Most formats take several lines to recognise, and a pipe may not have sent those yet.
            while !format::is_evident(&text)
                && text.len() < LOOKAHEAD_BYTES
                && let Some(more) = self.next_text()?
            {
                text.push_str(&more);
            }
            self.state = State::Parsing(self.choose_parser(&text)?);
        }
        if let State::Parsing(parser) = &mut self.state {
            parser.feed(&text, records)?;
        }
        Ok(())
    }

    fn choose_parser(&self, start: &str) -> Result<Box<dyn Parser>, ReadError> {
        reject_binary(start)?;
        let context = Context { start, mapping: self.mapping, name: self.hints.name.as_deref() };
        match self.hints.format {
            Some(declared) => (declared.format().open)(&context),
            None => Ok(format::detect(&context)),
        }
    }

    fn finish(&mut self, records: &mut Vec<Record>) {
        if let State::Parsing(parser) = std::mem::replace(&mut self.state, State::Done) {
            parser.finish(records);
        }
    }
}

/// Rejects zip files, PDF files, and input of which more than 2% is control characters.
fn reject_binary(start: &str) -> Result<(), ReadError> {
    let sample = &start[..start.floor_char_boundary(BINARY_SAMPLE_BYTES)];
    if sample.starts_with("PK\x03\x04") {
        return Err(ReadError::Zip);
    }
    let controls = sample.chars().filter(|c| c.is_ascii_control() && !c.is_whitespace() && *c != '\x1b').count();
    let has_many_controls = controls > 1 && controls * 50 > sample.len();
    if sample.starts_with("%PDF-") || has_many_controls && !format::is_evident(start) {
        return Err(ReadError::Binary);
    }
    Ok(())
}
