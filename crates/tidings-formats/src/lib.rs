//! Reads the items of Tidings from files, requests and feeds. The caller does all file and network access.
//!
//! **The interface is not stable.** The crate exists for the `tidings` daemon, and any release may change it.
//!
//! Input passes through these modules in order:
//!
//! | Module | Job |
//! |---|---|
//! | `source` | Decompresses and decodes bytes into chunks of text. |
//! | `reader` | [`Reader`] detects the input format and drives its parser. |
//! | `format` | One file for each input format, and their registry, [`InputFormat`]. Start here to add a format. |
//! | `record` | A [`Record`] becomes an item. Splitting is sequential and cheap; this step can run on any thread. |
//! | `batches` | [`Batches`] and [`read_all`] read a whole request or message within memory limits. |
//!
//! The other modules stand apart from that pipeline:
//!
//! | Module | Job |
//! |---|---|
//! | [`feed`] | Parses RSS, Atom, JSON Feed, OPML and web pages. |
//! | [`list`] | Reads the entries of a named list. |
//! | `delimited` | Splits CSV and TSV into rows, for tables and for lists. |
//! | `cells`, `json_value` | Hold a table row, and parse a JSON value, for a record. |
//! | `typed` | Deserializes JSON with error messages that name the faulty key. |

mod batches;
mod cells;
mod delimited;
mod error;
pub mod feed;
mod format;
mod json_value;
pub mod list;
mod reader;
mod record;
mod source;
mod typed;

#[cfg(test)]
mod tests;

pub use batches::{Batches, MAX_BATCH_BYTES, read_all};
pub use error::ReadError;
pub use format::InputFormat;
pub use reader::{Hints, Reader};
pub use record::Record;
pub use typed::{deserialize_list, deserialize_object, explain_serde_error};
