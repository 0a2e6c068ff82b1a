//! A request or a message as batches of records, so that the memory that it takes is bounded however it expands.

use std::collections::VecDeque;

use tidings_match::item::Mapping;

use crate::record::Content;
use crate::{Hints, ReadError, Reader, Record};

const MAX_BATCH_RECORDS: usize = 512;
/// A batch ends with the record that takes its memory past this.
pub const BATCH_BYTES: usize = 4 << 20;
/// A table's rows, each with its columns' names, may come to this many times the limit on the input.
const MAX_TABLE_EXPANSION: usize = 4;
/// The most records that [`read_all`] takes from limited input.
const MAX_RECORDS: usize = 100_000;

pub struct Batches<'a> {
    reader: Option<Reader<'a>>,
    ready: VecDeque<Record>,
    limit: Option<usize>,
    table_bytes: usize,
    /// A remark on how the input was read, once it has been read to its end.
    pub warning: Option<String>,
}

impl<'a> Batches<'a> {
    pub fn new(bytes: &'a [u8], hints: Hints, mapping: &'a Mapping) -> Self {
        let (limit, reader) = (hints.limit, Some(Reader::new(bytes, hints, mapping)));
        Self { reader, ready: VecDeque::new(), limit, table_bytes: 0, warning: None }
    }

    fn next_record(&mut self) -> Option<Record> {
        while self.ready.is_empty() {
            match self.reader.as_mut()?.next_records() {
                Some(records) => self.ready = records.into(),
                None => self.stop(),
            }
        }
        let record = self.ready.pop_front()?;
        if let Content::Row(cells) = &record.content {
            self.table_bytes += cells.bytes();
        }
        if let Some(limit) =
            self.limit.map(|limit| MAX_TABLE_EXPANSION * limit).filter(|limit| self.table_bytes > *limit)
        {
            self.stop();
            return Some(Record::invalid(record.line, ReadError::TableTooLarge { limit }));
        }
        Some(record)
    }

    fn stop(&mut self) {
        self.warning = self.reader.take().and_then(|mut reader| reader.take_warning());
        self.ready.clear();
    }
}

impl Iterator for Batches<'_> {
    /// The records, and about how many bytes they take as items.
    type Item = (Vec<Record>, usize);

    fn next(&mut self) -> Option<Self::Item> {
        let (mut records, mut bytes) = (Vec::new(), 0);
        while records.len() < MAX_BATCH_RECORDS
            && bytes < BATCH_BYTES
            && let Some(record) = self.next_record()
        {
            bytes += record.memory_bytes();
            records.push(record);
        }
        (!records.is_empty()).then_some((records, bytes))
    }
}

/// Every record in `bytes`, and any warning about how they were read.
pub fn read_all(bytes: &[u8], hints: Hints, mapping: &Mapping) -> (Vec<Record>, Option<String>) {
    let (mut batches, mut records) = (Batches::new(bytes, hints, mapping), Vec::new());
    while let Some(record) = batches.next_record() {
        if records.len() == MAX_RECORDS && batches.limit.is_some() {
            records.push(Record::invalid(record.line, ReadError::TooManyRecords { limit: MAX_RECORDS }));
            break;
        }
        records.push(record);
    }
    (records, batches.warning)
}
