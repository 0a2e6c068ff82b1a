//! CSV and TSV with a header row.

use tidings_match::item::{Mapping, Role};

use super::{Context, DetectionStage, Format, Parser};
use crate::cells::{Cells, Columns};
use crate::delimited::{Row, Splitter, rows};
use crate::record::Content;
use crate::{ReadError, Record};

pub const FORMAT: Format = Format {
    name: "table",
    help: "CSV or TSV, with a header row",
    extensions: &["csv", "tsv"],
    has_media_type: |media_type| matches!(media_type, "text/csv" | "text/tab-separated-values"),
    detection_stage: DetectionStage::Heuristic,
    is_evident: |_| false,
    detect: |context| parser(context, false),
    open: |context| parser(context, true).ok_or(ReadError::NoHeader),
};

/// The header must be among this many non-blank rows at the start.
const MAX_HEADER_SEARCH_ROWS: usize = 20;
const MAX_HEADER_SEARCH_BYTES: usize = 64 << 10;
const SEPARATORS: [char; 4] = ['\t', ';', ',', '|'];

fn parser(context: &Context, is_declared: bool) -> Option<Box<dyn Parser>> {
    Some(Box::new(Table::find(context.start, context.mapping, is_declared)?))
}

struct Table {
    splitter: Splitter,
    header_line: usize,
    columns: Columns,
}

impl Table {
    /// Finds the header and the separator: the row with the most recognised column names under any separator. Ties go
    /// to the wider row, then the earlier one.
    ///
    /// Unless the input was declared to be a table, the row must be unlikely to be prose: it needs two recognised
    /// names, a title or body among them, and no long cell.
    fn find(start: &str, mapping: &Mapping, is_declared: bool) -> Option<Self> {
        let start = &start[..start.floor_char_boundary(MAX_HEADER_SEARCH_BYTES)];
        let candidates = SEPARATORS.into_iter().flat_map(|separator| {
            let first = rows(start, separator)
                .take(MAX_HEADER_SEARCH_ROWS)
                .filter_map(|(line, cells)| Some((line, cells.ok()?)));
            first.map(move |(line, cells)| (separator, line, cells))
        });
        let scored = candidates.filter_map(|(separator, line, cells)| {
            let columns: Vec<_> = cells
                .into_iter()
                .map(|name| {
                    let role = mapping.role_of(&name);
                    (name, role)
                })
                .collect();
            let named = columns.iter().filter(|(_, role)| role.is_some()).count();
            let is_clear_header = named >= 2
                && columns.iter().all(|(name, _)| name.len() <= 64)
                && columns.iter().any(|(_, role)| is_text(*role));
            let is_usual_separator = separator == '\t' || separator == ',' && columns.len() > 1;
            let rank = (named, columns.len(), std::cmp::Reverse(line), is_usual_separator);
            (is_clear_header || is_declared && named > 0).then_some((rank, separator, line, columns))
        });
        let (_, separator, header_line, mut columns) = scored.max_by_key(|(rank, ..)| *rank)?;
        for at in 0..columns.len() {
            if columns[at].0.is_empty() || columns[..at].iter().any(|(name, _)| *name == columns[at].0) {
                columns[at] = (format!("column_{}", at + 1), None);
            }
        }
        Some(Self { splitter: Splitter::new(separator), header_line, columns: columns.into() })
    }

    fn record(&self, (line, cells): Row) -> Option<Record> {
        let is_ignored = |cells: &Vec<String>| cells.is_empty() || cells.len() == 1 && cells[0].starts_with("```");
        if line <= self.header_line || cells.as_ref().is_ok_and(is_ignored) {
            return None;
        }
        let content = cells.and_then(|cells| self.check(cells)).map_or_else(Content::Invalid, Content::Row);
        Some(Record { line, content })
    }

    fn check(&self, cells: Vec<String>) -> Result<Cells, ReadError> {
        if cells.len() > self.columns.len() {
            return Err(ReadError::TooManyCells {
                cells: cells.len(),
                columns: self.columns.len(),
                separator: self.splitter.separator,
            });
        }
        let row = Cells { columns: self.columns.clone(), cells };
        if self.columns.iter().any(|(_, role)| is_text(*role)) && !row.filled().any(|((_, role), _)| is_text(*role)) {
            return Err(ReadError::RowWithoutText);
        }
        Ok(row)
    }
}

impl Parser for Table {
    fn feed(&mut self, text: &str, records: &mut Vec<Record>) -> Result<(), ReadError> {
        let rows = self.splitter.feed(text);
        records.extend(rows.into_iter().filter_map(|row| self.record(row)));
        Ok(())
    }

    fn finish(mut self: Box<Self>, records: &mut Vec<Record>) {
        let last = self.splitter.end_row();
        if let Some(record) = self.record(last) {
            records.push(record);
        }
    }

    fn line(&self) -> usize {
        self.splitter.row_line + 1
    }
}

fn is_text(role: Option<Role>) -> bool {
    matches!(role, Some(Role::Title | Role::Body))
}
