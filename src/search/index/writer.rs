//! Following the store.

use std::fmt::Write;
use std::path::Path;

use anyhow::{Context, Result, ensure};
use foldhash::HashMap;
use rusqlite::{Connection, OptionalExtension};
use tidings_match::item::{Document, Field, scalar_text};
use tidings_match::rule::Need;
use tidings_match::text::fold::{fold, fold_value, lower};
use tidings_match::text::{Language, Word};
use tracing::info;

use super::{LONGEST_WORD, OVERLONG, VERSION, discard, file_in, value_word};
use crate::store::{Store, StoredItem};

/// The most in one transaction: items, their bytes, and words to stem.
const BATCH: usize = 2000;
const BATCH_BYTES: usize = 4 << 20;
const STEMMED: usize = 50_000;

pub struct Indexer {
    connection: Connection,
}

/// The words of one batch.
#[derive(Default)]
struct Counts {
    /// By spelling in the text, the place in `words`.
    places: HashMap<Word, usize>,
    words: Vec<Counted>,
}

struct Counted {
    word: Word,
    items: u32,
    uses: u32,
    last: u64,
}

/// The word as it is filed: in lower case, unless that would change how it is folded or stemmed.
fn filed(raw: &str) -> Word {
    match lower(raw) {
        _ if raw.starts_with('\0') => raw.into(),
        _ if fold(raw).len() > LONGEST_WORD => OVERLONG.into(),
        word if !word.is_empty() && (raw.is_ascii() || lower(&word) == word) => word,
        _ => raw.into(),
    }
}

impl Counts {
    /// Gives the places of the item's distinct words.
    fn add(&mut self, number: u64, document: &Document) -> Vec<usize> {
        let mut held = Vec::new();
        let mut count = |raw: &str| {
            let at = self.places.get(raw).copied().unwrap_or_else(|| {
                let word = filed(raw);
                let at = *self.places.entry(word.clone()).or_insert(self.words.len());
                self.words.extend((at == self.words.len()).then_some(Counted { word, items: 0, uses: 0, last: 0 }));
                *self.places.entry(raw.into()).or_insert(at)
            });
            let counted = &mut self.words[at];
            if counted.last != number {
                (counted.items, counted.last) = (counted.items + 1, number);
                held.push(at);
            }
            counted.uses += 1;
        };
        for passage in &document.text {
            passage.tokens.iter().for_each(|token| count(token.raw(&passage.text)));
            for [a, b] in passage.tokens.array_windows().filter(|[a, b]| a.unspaced && b.unspaced && a.end == b.start) {
                count(&passage.text[a.start as usize..b.end as usize]);
            }
        }
        for role in Need::ROLES {
            for value in document.item.values(&Field::Role(role)) {
                scalar_text(&value).inspect(|text| count(&value_word(role, &fold_value(text))));
            }
        }
        held
    }
}

impl Indexer {
    pub fn open(folder: &Path, store: &Store) -> Result<Self> {
        let path = file_in(folder);
        Self::resume(&path, store).or_else(|cause| {
            info!("the search index is being made anew: {cause:#}");
            discard(folder);
            Self::resume(&path, store).with_context(|| format!("cannot make {}", path.display()))
        })
    }

    /// Starts again from nothing.
    pub fn renew(&mut self, folder: &Path, store: &Store) -> Result<()> {
        self.connection = Connection::open_in_memory()?;
        discard(folder);
        *self = Self::open(folder, store)?;
        Ok(())
    }

    /// How many items it has yet to read.
    pub fn lag(&self, store: &Store) -> Result<u64> {
        Ok(store.last_item()?.saturating_sub(self.progress()?[0]))
    }

    fn resume(path: &Path, store: &Store) -> Result<Self> {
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
        let [item, arrived, edit] = this.progress()?;
        let is_same = store.item(item)?.is_none_or(|stored| stored.arrived.as_millisecond() as u64 == arrived);
        ensure!(is_same && item <= store.last_item()? && edit <= store.last_edit()?, "it is of another database");
        Ok(this)
    }

    fn progress(&self) -> Result<[u64; 3]> {
        let read = |row: &rusqlite::Row| Ok([row.get(0)?, row.get(1)?, row.get(2)?]);
        Ok(self.connection.query_row("SELECT item, arrived, edit FROM progress", [], read)?)
    }

    /// Does one batch of what is needed to search the store in `language`. Says whether that was the last.
    pub fn advance(&mut self, store: &Store, language: Language) -> Result<bool> {
        let [mut last, mut arrived, mut edit] = self.progress()?;
        let transaction = self.connection.unchecked_transaction()?;
        let (mut batch, mut bytes, known) = (Vec::new(), 0, last);
        for (number, item) in store.edits_after(edit, BATCH)? {
            if bytes < BATCH_BYTES {
                let stored = store.item(item)?.filter(|_| item <= known);
                bytes += stored.as_ref().map_or(0, |stored| stored.size);
                batch.extend(stored);
                edit = number;
            }
        }
        batch.sort_by_key(|stored| stored.seq);
        let is_full = |batch: &[StoredItem], bytes: usize| batch.len() >= BATCH || bytes >= BATCH_BYTES;
        while !is_full(&batch, bytes)
            && let Some(stored) = store.items_after(last, 1)?.pop()
        {
            (last, arrived, bytes) = (stored.seq, stored.arrived.as_millisecond() as u64, bytes + stored.size);
            batch.push(stored);
        }
        let mut is_done = !is_full(&batch, bytes);
        if !batch.is_empty() || edit > self.progress()?[2] {
            let (items, uses) = (batch.len(), self.file(batch)?);
            let sql = "UPDATE progress SET item = ?, arrived = ?, edit = ?, items = items + ?, uses = uses + ?";
            self.connection.execute(sql, (last, arrived, edit, items, uses))?;
        }
        for language in [Language::NONE, language] {
            is_done &= self.stem(language)?;
        }
        transaction.commit()?;
        Ok(is_done)
    }

    /// Takes out items that the store has removed, and the words that no other item has.
    pub fn forget(&mut self, items: Vec<StoredItem>) -> Result<()> {
        let (transaction, connection) = (self.connection.unchecked_transaction()?, &self.connection);
        let (mut counts, mut gone, mut uses) = (Counts::default(), 0, 0);
        for stored in items {
            if connection.prepare_cached("DELETE FROM dates WHERE item = ?")?.execute([stored.seq])? > 0 {
                connection.prepare_cached("DELETE FROM postings WHERE rowid = ?")?.execute([stored.seq])?;
                let number = stored.seq;
                stored.analyse(|document| {
                    uses += document.text.iter().map(|passage| passage.tokens.len()).sum::<usize>();
                    counts.add(number, document);
                });
                gone += 1;
            }
        }
        connection.execute("UPDATE progress SET items = items - ?, uses = max(uses - ?, 0)", (gone, uses))?;
        let mut languages = connection.prepare_cached("SELECT language FROM languages")?;
        let languages: Vec<String> = languages.query_map([], |row| row.get(0))?.collect::<Result<_, _>>()?;
        let sql =
            "UPDATE words SET items = max(items - ?2, 1), uses = max(uses - ?3, 1) WHERE word = ?1 RETURNING id, items";
        let mut lessen = connection.prepare_cached(sql)?;
        let mut holders = connection.prepare_cached("SELECT 1 FROM postings WHERE postings MATCH ? LIMIT 1")?;
        for Counted { word, items, uses, .. } in counts.words {
            let left =
                lessen.query_row((word.as_str(), items, uses), |row| Ok((row.get(0)?, row.get(1)?))).optional()?;
            // An edit leaves the counts a little off, so the postings have the last word.
            let Some::<(i64, u32)>((id, 1)) = left else { continue };
            if !holders.exists([format!("\"{id:x}\"")])? {
                connection.prepare_cached("DELETE FROM words WHERE id = ?")?.execute([id])?;
                let mut unstem =
                    connection.prepare_cached("DELETE FROM stems WHERE language = ? AND stem = ? AND word = ?")?;
                for name in &languages {
                    let stems = name.parse().map(|language: Language| language.stems_of(&word)).unwrap_or_default();
                    stems.iter().try_for_each(|stem| unstem.execute((name, stem.as_str(), id)).map(drop))?;
                }
            }
        }
        connection.execute("INSERT INTO postings (postings, rank) VALUES ('merge', 500)", [])?;
        connection.prepare_cached("PRAGMA incremental_vacuum")?.query_map([], |_| Ok(()))?.try_for_each(|row| row)?;
        Ok(transaction.commit()?)
    }

    pub fn bytes(&self) -> Result<u64> {
        let sql = "SELECT page_count * page_size FROM pragma_page_count, pragma_page_size";
        Ok(self.connection.query_row(sql, [], |row| row.get(0))?)
    }

    pub fn empty_log(&self) -> Result<()> {
        Ok(self.connection.query_row("PRAGMA wal_checkpoint(TRUNCATE)", [], |_| Ok(()))?)
    }

    /// Gives how many words the items have between them.
    fn file(&self, batch: Vec<StoredItem>) -> Result<usize> {
        let (mut counts, mut rows, mut uses) = (Counts::default(), Vec::new(), 0);
        for stored in batch {
            let (number, time) = (stored.seq, stored.date());
            rows.extend(stored.analyse(|document| {
                uses += document.text.iter().map(|passage| passage.tokens.len()).sum::<usize>();
                (number, time.as_millisecond(), counts.add(number, document))
            }));
        }
        let mut find = self.connection.prepare_cached("SELECT id FROM words WHERE word = ?")?;
        let mut add = self.connection.prepare_cached("INSERT INTO words VALUES (NULL, ?, ?, ?, ?)")?;
        let sql = "UPDATE words SET items = items + ?2, uses = uses + ?3, last = max(last, ?4) WHERE id = ?1";
        let mut update = self.connection.prepare_cached(sql)?;
        let id = |Counted { word, items, uses, last }: &Counted| match find
            .query_row([word.as_str()], |row| row.get(0))
            .optional()?
        {
            Some(id) => update.execute((id, items, uses, last)).map(|_| id),
            None => add.insert((word.as_str(), items, uses, last)),
        };
        let ids: Vec<i64> = counts.words.iter().map(id).collect::<Result<_, _>>()?;
        let mut date = self.connection.prepare_cached("REPLACE INTO dates VALUES (?, ?)")?;
        rows.iter().try_for_each(|(number, time, _)| date.execute((number, time)).map(drop))?;
        let mut post = self.connection.prepare_cached("REPLACE INTO postings (rowid, words) VALUES (?, ?)")?;
        for (number, _, held) in rows {
            let mut text = String::with_capacity(6 * held.len());
            held.into_iter().try_for_each(|at| write!(text, "{:x} ", ids[at]))?;
            post.execute((number, text))?;
        }
        Ok(uses)
    }

    /// Says whether every word now has its stems.
    fn stem(&self, language: Language) -> Result<bool> {
        let name = language.to_string();
        let sql = "SELECT id, word FROM words
            WHERE id > coalesce((SELECT through FROM languages WHERE language = ?), 0) ORDER BY id LIMIT ?";
        let words: Vec<(i64, String)> = (self.connection.prepare_cached(sql)?)
            .query_map((&name, STEMMED), |row| Ok((row.get(0)?, row.get(1)?)))?
            .collect::<Result<_, _>>()?;
        let mut add = self.connection.prepare_cached("INSERT OR IGNORE INTO stems VALUES (?, ?, ?)")?;
        for (id, word) in words.iter().filter(|(_, word)| !word.starts_with('\0')) {
            language.stems_of(word).iter().try_for_each(|stem| add.execute((&name, stem.as_str(), id)).map(drop))?;
        }
        if let Some((through, _)) = words.last() {
            self.connection.execute("REPLACE INTO languages VALUES (?, ?)", (&name, through))?;
        }
        Ok(words.len() < STEMMED)
    }
}
