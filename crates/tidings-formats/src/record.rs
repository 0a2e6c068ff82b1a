//! One record of the input, before it is parsed into an item.

use serde_json::{Map, Value};
use tidings_match::item::{Item, Mapping};
use tidings_match::panics::{contain, panic_point};

use crate::ReadError;
use crate::format::{json, table};

/// Something that should become an item, and the line on which it starts.
#[derive(Debug)]
pub struct Record {
    pub line: usize,
    pub(crate) content: Content,
}

#[derive(Debug)]
pub(crate) enum Content {
    Json(String),
    Fields(Map<String, Value>),
    /// Made into fields only when it is its turn, since each row then gets its own copy of the columns' names.
    Row(table::Cells),
    Invalid(ReadError),
}

impl Record {
    pub(crate) fn from_fields(line: usize, fields: Map<String, Value>) -> Self {
        Self { line, content: Content::Fields(fields) }
    }

    pub(crate) fn invalid(line: usize, reason: ReadError) -> Self {
        Self { line, content: Content::Invalid(reason) }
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
            Content::Invalid(reason) => Err(reason),
        }
    }

    /// About how many bytes of memory it takes as an item.
    pub(crate) fn memory_bytes(&self) -> usize {
        match &self.content {
            Content::Json(text) => text.len() + json::tree_bytes(text.bytes()),
            Content::Fields(fields) => fields.values().filter_map(Value::as_str).map(str::len).sum(),
            Content::Row(cells) => cells.bytes() + json::OBJECT_BYTES,
            Content::Invalid(reason) => reason.to_string().len(),
        }
    }
}
