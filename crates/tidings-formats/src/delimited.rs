//! CSV and TSV as spreadsheets and people save them.
//!
//! The splitter is our own because it has to do what the `csv` crate declines to: take a quote that
//! follows a space, and report a quote that is never closed rather than swallow the rest of the file.

use tidings_match::item::MAX_BYTES;

use crate::ReadError;

/// No header has this many columns. Past it a row is split no further, and is refused for its length.
pub const MAX_CELLS: usize = 100_000;

/// A row's first line, and its cells or what is wrong with it.
pub type Row = (usize, Result<Vec<String>, ReadError>);

#[derive(Default)]
pub struct Splitter {
    pub separator: char,
    lines: usize,
    pub row_line: usize,
    cells: Vec<String>,
    cell: String,
    bytes: usize,
    quoted: bool,
    /// The last character closed a quotation, unless it proves to be half of a doubled quote.
    closing: bool,
}

impl Splitter {
    pub fn new(separator: char) -> Self {
        Self { separator, ..Self::default() }
    }

    pub fn feed(&mut self, text: &str) -> Vec<Row> {
        let mut rows = Vec::new();
        for c in text.chars() {
            self.bytes += c.len_utf8();
            self.lines += usize::from(c == '\n');
            let closing = std::mem::take(&mut self.closing);
            match c {
                '"' if self.quoted => (self.quoted, self.closing) = (false, true),
                '"' if closing => {
                    self.quoted = true;
                    self.cell.push('"');
                }
                '"' if self.cell.len() < 16 && self.cell.trim().is_empty() => self.quoted = true,
                '\n' if !self.quoted => rows.push(self.end_row()),
                _ if self.bytes > MAX_BYTES => {}
                _ if c == self.separator && !self.quoted && self.cells.len() < MAX_CELLS => {
                    self.cells.push(std::mem::take(&mut self.cell).trim().to_owned())
                }
                _ => self.cell.push(c),
            }
        }
        rows
    }

    pub fn end_row(&mut self) -> Row {
        let Self { separator, lines, row_line, mut cells, cell, bytes, quoted, .. } = std::mem::take(self);
        *self = Self { separator, lines, row_line: lines, ..Self::default() };
        cells.push(cell.trim().to_owned());
        cells.truncate(cells.iter().rposition(|cell| !cell.is_empty()).map_or(0, |last| last + 1));
        let row = match (quoted, bytes > MAX_BYTES) {
            (true, _) => Err(ReadError::UnclosedQuote),
            (_, true) => Err(ReadError::ItemTooLarge),
            _ => Ok(cells),
        };
        (row_line + 1, row)
    }
}

/// Every row of `text` that has something in it.
pub fn rows(text: &str, separator: char) -> impl Iterator<Item = Row> {
    let mut splitter = Splitter::new(separator);
    let mut rows = splitter.feed(text);
    rows.push(splitter.end_row());
    rows.into_iter().filter(|(_, cells)| !cells.as_ref().is_ok_and(Vec::is_empty))
}
