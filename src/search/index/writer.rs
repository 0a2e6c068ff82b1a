//! Keeping the search index up to date with the store.

use std::fmt::Write;
use std::path::Path;

use anyhow::{Context, Result, ensure};
use foldhash::HashMap;
use rusqlite::{Connection, OptionalExtension};
use tidings_match::item::{Document, Field, scalar_text};
use tidings_match::rule::Requirement;
use tidings_match::text::fold::{fold, fold_value, lower};
use tidings_match::text::{Language, Word};
use tracing::info;

use super::{MAX_WORD_BYTES, OVERLONG, VERSION, delete_files, field_term, index_path};
use crate::store::{Store, StoredItem};

/// One transaction indexes at most this many items.
const MAX_BATCH_ITEMS: usize = 2000;
/// A batch ends once it has this many bytes of items.
const MAX_BATCH_BYTES: usize = 4 << 20;
/// One transaction stems at most this many words in each language.
const MAX_BATCH_WORDS: usize = 50_000;

/// How far the index has followed the store.
struct Progress {
    /// The number of the last item indexed.
    item: u64,
    /// That item's arrival time in milliseconds, which shows whether the store is still the same database.
    arrived: u64,
    /// The number of the last edit indexed.
    edit: u64,
}

/// The search index's only writer.
pub struct Indexer {
    connection: Connection,
}

/// The word frequencies of one batch of items.
#[derive(Default)]
struct BatchCounts {
    /// The index in `words` for each spelling seen, both as it was written and as it is indexed.
    by_spelling: HashMap<Word, usize>,
    words: Vec<WordCount>,
}

struct WordCount {
    word: Word,
    items: u32,
    occurrences: u32,
    /// The number of the last item in which the word was counted.
    last: u64,
}

/// Returns the word as it is indexed: in lower case, unless that would change how it is folded or stemmed.
fn indexed_form(raw: &str) -> Word {
    match lower(raw) {
        _ if raw.starts_with('\0') => raw.into(),
        _ if fold(raw).len() > MAX_WORD_BYTES => OVERLONG.into(),
        word if !word.is_empty() && (raw.is_ascii() || lower(&word) == word) => word,
        _ => raw.into(),
    }
}

impl BatchCounts {
    /// Returns the index in `words` for a spelling, adding the word if it is new.
    fn index_of(&mut self, raw: &str) -> usize {
        if let Some(&at) = self.by_spelling.get(raw) {
            return at;
        }
        let word = indexed_form(raw);
        let at = *self.by_spelling.entry(word.clone()).or_insert(self.words.len());
        if at == self.words.len() {
            self.words.push(WordCount { word, items: 0, occurrences: 0, last: 0 });
        }
        *self.by_spelling.entry(raw.into()).or_insert(at)
    }

    /// Counts an item's words, and returns the index in `words` of each distinct one.
    fn add(&mut self, number: u64, document: &Document) -> Vec<usize> {
        let mut distinct = Vec::new();
        let mut count = |raw: &str| {
            let at = self.index_of(raw);
            let counted = &mut self.words[at];
            if counted.last != number {
                counted.items += 1;
                counted.last = number;
                distinct.push(at);
            }
            counted.occurrences += 1;
        };
        for passage in &document.text {
            for token in &passage.tokens {
                count(token.raw(&passage.text));
            }
            // In scripts written without spaces, each pair of adjacent tokens is also indexed as a bigram.
            for [a, b] in passage.tokens.array_windows().filter(|[a, b]| a.unspaced && b.unspaced && a.end == b.start) {
                count(&passage.text[a.start as usize..b.end as usize]);
            }
        }
        for role in Requirement::ROLES {
            for value in document.item.values(&Field::Role(role)) {
                if let Some(text) = scalar_text(&value) {
                    count(&field_term(role, &fold_value(&text)));
                }
            }
        }
        distinct
    }
}

impl Indexer {
    /// Opens the index, or replaces it with an empty one if it cannot be used with `store`.
    pub fn open(folder: &Path, store: &Store) -> Result<Self> {
        let path = index_path(folder);
        Self::open_file(&path, store).or_else(|cause| {
            info!("the search index is being made anew: {cause:#}");
            delete_files(folder);
            Self::open_file(&path, store).with_context(|| format!("cannot make {}", path.display()))
        })
    }

    /// Replaces the index with an empty one.
    pub fn reset(&mut self, folder: &Path, store: &Store) -> Result<()> {
        self.connection = Connection::open_in_memory()?;
        delete_files(folder);
        *self = Self::open(folder, store)?;
        Ok(())
    }

    /// Returns how many items have not been indexed yet.
    pub fn lag(&self, store: &Store) -> Result<u64> {
        Ok(store.last_item()?.saturating_sub(self.progress()?.item))
    }

    fn open_file(path: &Path, store: &Store) -> Result<Self> {
        let connection = Connection::open(path)?;
        connection.execute_batch("PRAGMA auto_vacuum = incremental; PRAGMA journal_mode = wal")?;
        connection.execute_batch("PRAGMA synchronous = normal; PRAGMA cache_size = -8192")?;
        connection.pragma_update(None, "journal_size_limit", 16 << 20)?;
        match connection.pragma_query_value(None, "user_version", |row| row.get(0))? {
            0 => connection.execute_batch(&format!(
                "BEGIN; {} PRAGMA user_version = {VERSION}; COMMIT",
                include_str!("schema.sql")
            ))?,
            version => ensure!(version == VERSION, "it is of another version"),
        }
        let this = Self { connection };
        let Progress { item, arrived, edit } = this.progress()?;
        let is_same = store.item(item)?.is_none_or(|stored| stored.arrived.as_millisecond() as u64 == arrived);
        ensure!(is_same && item <= store.last_item()? && edit <= store.last_edit()?, "it is of another database");
        Ok(this)
    }

    fn progress(&self) -> Result<Progress> {
        let read = |row: &rusqlite::Row| Ok(Progress { item: row.get(0)?, arrived: row.get(1)?, edit: row.get(2)? });
        Ok(self.connection.query_row("SELECT item, arrived, edit FROM progress", [], read)?)
    }

    /// Indexes one batch of edited and new items, and stems new words for `language`. Returns true once the index has
    /// caught up with the store.
    pub fn advance(&mut self, store: &Store, language: Language) -> Result<bool> {
        let Progress { item: mut last, mut arrived, mut edit } = self.progress()?;
        let transaction = self.connection.unchecked_transaction()?;
        let mut batch = Vec::new();
        let mut bytes = 0;
        for (number, item) in store.edits_after(edit, MAX_BATCH_ITEMS)? {
            if bytes < MAX_BATCH_BYTES {
                // An edited item that has not been indexed yet is read later, as a new item.
                if let Some(stored) = store.item(item)?
                    && item <= last
                {
                    bytes += stored.size;
                    batch.push(stored);
                }
                edit = number;
            }
        }
        batch.sort_by_key(|stored| stored.seq);
        let is_full = |batch: &[StoredItem], bytes: usize| batch.len() >= MAX_BATCH_ITEMS || bytes >= MAX_BATCH_BYTES;
        while !is_full(&batch, bytes)
            && let Some(stored) = store.items_after(last, 1)?.pop()
        {
            last = stored.seq;
            arrived = stored.arrived.as_millisecond() as u64;
            bytes += stored.size;
            batch.push(stored);
        }
        let mut is_done = !is_full(&batch, bytes);
        if !batch.is_empty() || edit > self.progress()?.edit {
            let items = batch.len();
            let occurrences = self.index_batch(batch)?;
            let sql = "UPDATE progress SET item = ?, arrived = ?, edit = ?, items = items + ?, uses = uses + ?";
            self.connection.execute(sql, (last, arrived, edit, items, occurrences))?;
        }
        for language in [Language::NONE, language] {
            is_done &= self.stem(language)?;
        }
        transaction.commit()?;
        Ok(is_done)
    }

    /// Removes items that the store has deleted, and the words that no other item has.
    pub fn remove_items(&mut self, items: Vec<StoredItem>) -> Result<()> {
        let transaction = self.connection.unchecked_transaction()?;
        let connection = &self.connection;
        let mut counts = BatchCounts::default();
        let mut removed = 0;
        let mut occurrences = 0;
        for stored in items {
            if connection.prepare_cached("DELETE FROM dates WHERE item = ?")?.execute([stored.seq])? > 0 {
                connection.prepare_cached("DELETE FROM postings WHERE rowid = ?")?.execute([stored.seq])?;
                let number = stored.seq;
                stored.analyse(|document| {
                    occurrences += document.text.iter().map(|passage| passage.tokens.len()).sum::<usize>();
                    counts.add(number, document);
                });
                removed += 1;
            }
        }
        connection.execute("UPDATE progress SET items = items - ?, uses = max(uses - ?, 0)", (removed, occurrences))?;
        let mut languages = connection.prepare_cached("SELECT language FROM languages")?;
        let languages: Vec<String> = languages.query_map([], |row| row.get(0))?.collect::<Result<_, _>>()?;
        let sql =
            "UPDATE words SET items = max(items - ?2, 1), uses = max(uses - ?3, 1) WHERE word = ?1 RETURNING id, items";
        let mut decrement = connection.prepare_cached(sql)?;
        let mut is_used = connection.prepare_cached("SELECT 1 FROM postings WHERE postings MATCH ? LIMIT 1")?;
        for WordCount { word, items, occurrences, .. } in counts.words {
            let left = decrement
                .query_row((word.as_str(), items, occurrences), |row| Ok((row.get(0)?, row.get(1)?)))
                .optional()?;
            // Edits make the counts approximate, so a word is deleted only if the postings confirm that it is unused.
            let Some::<(i64, u32)>((id, 1)) = left else { continue };
            if !is_used.exists([format!("\"{id:x}\"")])? {
                connection.prepare_cached("DELETE FROM words WHERE id = ?")?.execute([id])?;
                let mut delete_stem =
                    connection.prepare_cached("DELETE FROM stems WHERE language = ? AND stem = ? AND word = ?")?;
                for name in &languages {
                    let stems = name.parse().map(|language: Language| language.stems_of(&word)).unwrap_or_default();
                    for stem in &stems {
                        delete_stem.execute((name, stem.as_str(), id))?;
                    }
                }
            }
        }
        connection.execute("INSERT INTO postings (postings, rank) VALUES ('merge', 500)", [])?;
        // The pragma frees pages as its rows are read.
        for step in connection.prepare_cached("PRAGMA incremental_vacuum")?.query_map([], |_| Ok(()))? {
            step?;
        }
        Ok(transaction.commit()?)
    }

    pub fn bytes(&self) -> Result<u64> {
        let sql = "SELECT page_count * page_size FROM pragma_page_count, pragma_page_size";
        Ok(self.connection.query_row(sql, [], |row| row.get(0))?)
    }

    pub fn truncate_wal(&self) -> Result<()> {
        Ok(self.connection.query_row("PRAGMA wal_checkpoint(TRUNCATE)", [], |_| Ok(()))?)
    }

    /// Adds the items to the dictionary and the postings. Returns their total number of tokens.
    fn index_batch(&self, batch: Vec<StoredItem>) -> Result<usize> {
        let mut counts = BatchCounts::default();
        let mut rows = Vec::new();
        let mut occurrences = 0;
        for stored in batch {
            let number = stored.seq;
            let time = stored.date();
            rows.extend(stored.analyse(|document| {
                occurrences += document.text.iter().map(|passage| passage.tokens.len()).sum::<usize>();
                (number, time.as_millisecond(), counts.add(number, document))
            }));
        }
        let mut find = self.connection.prepare_cached("SELECT id FROM words WHERE word = ?")?;
        let mut add = self.connection.prepare_cached("INSERT INTO words VALUES (NULL, ?, ?, ?, ?)")?;
        let sql = "UPDATE words SET items = items + ?2, uses = uses + ?3, last = max(last, ?4) WHERE id = ?1";
        let mut update = self.connection.prepare_cached(sql)?;
        let mut ids: Vec<i64> = Vec::with_capacity(counts.words.len());
        for WordCount { word, items, occurrences, last } in &counts.words {
            let id = match find.query_row([word.as_str()], |row| row.get(0)).optional()? {
                Some(id) => {
                    update.execute((id, items, occurrences, last))?;
                    id
                }
                None => add.insert((word.as_str(), items, occurrences, last))?,
            };
            ids.push(id);
        }
        let mut date = self.connection.prepare_cached("REPLACE INTO dates VALUES (?, ?)")?;
        for (number, time, _) in &rows {
            date.execute((number, time))?;
        }
        let mut post = self.connection.prepare_cached("REPLACE INTO postings (rowid, words) VALUES (?, ?)")?;
        for (number, _, distinct) in rows {
            let mut text = String::with_capacity(6 * distinct.len());
            for at in distinct {
                write!(text, "{:x} ", ids[at])?;
            }
            post.execute((number, text))?;
        }
        Ok(occurrences)
    }

    /// Stems one batch of new words. Returns true once every word has its stems in `language`.
    fn stem(&self, language: Language) -> Result<bool> {
        let name = language.to_string();
        let sql = "SELECT id, word FROM words
            WHERE id > coalesce((SELECT through FROM languages WHERE language = ?), 0) ORDER BY id LIMIT ?";
        let words: Vec<(i64, String)> = (self.connection.prepare_cached(sql)?)
            .query_map((&name, MAX_BATCH_WORDS), |row| Ok((row.get(0)?, row.get(1)?)))?
            .collect::<Result<_, _>>()?;
        let mut add = self.connection.prepare_cached("INSERT OR IGNORE INTO stems VALUES (?, ?, ?)")?;
        for (id, word) in words.iter().filter(|(_, word)| !word.starts_with('\0')) {
            for stem in &language.stems_of(word) {
                add.execute((&name, stem.as_str(), id))?;
            }
        }
        if let Some((through, _)) = words.last() {
            self.connection.execute("REPLACE INTO languages VALUES (?, ?)", (&name, through))?;
        }
        Ok(words.len() < MAX_BATCH_WORDS)
    }
}
