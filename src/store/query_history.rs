//! Each user's query history: the text of recent searches and profile changes, from which related words are suggested.

use anyhow::Result;
use tidings_match::text::shorten;

use super::Store;
use crate::account::UserId;

/// How many entries are kept for each user.
const MAX_ENTRIES: usize = 200;

impl Store {
    pub fn add_query_history(&self, owner: UserId, text: &str) -> Result<()> {
        self.transaction(|| {
            self.execute("REPLACE INTO wordings (owner, text) VALUES (?, ?)", (owner, shorten(text, 1000)))?;
            let sql = "DELETE FROM wordings WHERE seq IN
                (SELECT seq FROM wordings WHERE owner = ? ORDER BY seq DESC LIMIT -1 OFFSET ?)";
            self.execute(sql, (owner, MAX_ENTRIES)).map(drop)
        })
    }

    /// Returns a user's query history, newest first.
    pub fn query_history(&self, owner: UserId) -> Result<Vec<String>> {
        self.query_all("SELECT text FROM wordings WHERE owner = ? ORDER BY seq DESC", [owner], |row| row.get(0))
    }

    pub fn delete_query_history(&self, owner: UserId) -> Result<()> {
        self.execute("DELETE FROM wordings WHERE owner = ?", [owner]).map(drop)
    }
}
