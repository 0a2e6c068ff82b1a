//! The search index: which stored items have which words.
//!
//! It is a file of its own, so that writing it never holds up a commit. All of it comes from the store,
//! and it is made anew if it is missing, damaged, of another version or of another database.

mod reader;
mod sieve;
mod writer;

use std::path::{Path, PathBuf};

pub use reader::{Catalogue, Period};
pub use writer::Indexer;

use tidings_match::item::Role;
use tidings_match::text::Word;

/// Raise it with any change to the schema, or to how words are broken or stemmed.
const VERSION: u32 = 1;
/// All words longer than this, in bytes, are filed as [`OVERLONG`].
const LONGEST_WORD: usize = 96;
const OVERLONG: &str = "\0";

fn file_in(folder: &Path) -> PathBuf {
    folder.join("search.db")
}

pub fn discard(folder: &Path) {
    for ending in ["db", "db-wal", "db-shm"] {
        let file = file_in(folder).with_extension(ending);
        if let Some(error) =
            std::fs::remove_file(&file).err().filter(|error| error.kind() != std::io::ErrorKind::NotFound)
        {
            tracing::warn!("cannot remove {}: {error}", file.display());
        }
    }
}

/// How a source or a tag is filed. No word starts so.
fn value_word(role: Role, folded: &str) -> Word {
    compact_str::format_compact!("\0{}:{folded}", role.name())
}
