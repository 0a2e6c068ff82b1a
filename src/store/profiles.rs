//! Profiles, named word lists, and the keys of profiles' private Atom feeds.

use anyhow::Result;
use rusqlite::Row;
use tidings_match::item::Item;
use tidings_match::text::fold::fold;
use tidings_match::text::shorten;

use super::{Store, json};
use crate::account::{UserId, generate_key, hash_key};
use crate::engine::Recipients;
use crate::profile::Profile;

const COLUMNS: &str = "SELECT file, json, examples, born, owner FROM profiles";

pub struct StoredProfile {
    pub profile: Profile,
    /// The file that defines the profile, or `None` if it was created through the API.
    pub file: Option<String>,
    /// The item for each of the profile's examples, as it was when the profile was saved.
    pub examples: Vec<Item>,
    /// The number of the last item that had arrived when the profile was created or reset.
    pub start_item: u64,
    pub owner: UserId,
}

impl StoredProfile {
    pub fn recipients(&self) -> Recipients<'_> {
        Recipients { owner: self.owner, notify: &self.profile.notify, trusted: self.file.is_some() }
    }
}

pub struct StoredList {
    pub name: String,
    pub file: Option<String>,
    pub entries: Vec<String>,
}

fn read_profile(row: &Row) -> rusqlite::Result<StoredProfile> {
    Ok(StoredProfile {
        file: row.get(0)?,
        profile: json(row, 1)?,
        examples: json(row, 2)?,
        start_item: row.get(3)?,
        owner: row.get(4)?,
    })
}

fn list(row: &Row) -> rusqlite::Result<StoredList> {
    Ok(StoredList { name: row.get(0)?, file: row.get(1)?, entries: json(row, 2)? })
}

impl Store {
    pub fn profile(&self, id: &str) -> Result<Option<StoredProfile>> {
        self.query_one(&format!("{COLUMNS} WHERE id = ?"), [id], read_profile)
    }

    pub fn profile_owner(&self, id: &str) -> Result<Option<UserId>> {
        self.query_one("SELECT owner FROM profiles WHERE id = ?", [id], |row| row.get(0))
    }

    /// Returns the profiles whose ids sort after `id`, in order. If `owner` is `None`, every user's are included.
    pub fn profiles_after(&self, owner: Option<UserId>, id: &str, limit: usize) -> Result<Vec<StoredProfile>> {
        let filter = if owner.is_some() { "owner = ?" } else { "? IS NULL" };
        self.query_all(
            &format!("{COLUMNS} WHERE {filter} AND id > ? ORDER BY id LIMIT ?"),
            (owner, id, limit),
            read_profile,
        )
    }

    /// Derives an id from the first words of `name`. No profile, judgement or alert uses the returned id.
    pub fn unused_profile_id(&self, name: &str) -> Result<String> {
        let name = fold(&shorten(name, 40));
        let words: Vec<_> =
            name.split(|c: char| !c.is_ascii_alphanumeric()).filter(|word| !word.is_empty()).take(4).collect();
        let stem = if words.is_empty() { "profile".into() } else { shorten(&words.join("-"), 100).replace('…', "") };
        let mut id = stem.clone();
        let mut number = 1;
        while self.profile_owner(&id)?.is_some()
            || self.has_judgements(&id)?
            || self.query_u64("SELECT 1 FROM alerts WHERE profile = ?", [&id])? > 0
        {
            number += 1;
            id = format!("{stem}-{number}");
        }
        Ok(id)
    }

    pub fn save_profile(&self, stored: &StoredProfile) -> Result<()> {
        let json = serde_json::to_string(&stored.profile)?;
        let examples = serde_json::to_string(&stored.examples)?;
        self.execute(
            "REPLACE INTO profiles VALUES (?, ?, ?, ?, ?, ?)",
            (&stored.profile.id, &stored.file, json, examples, stored.start_item, stored.owner),
        )?;
        self.clear_fault(&stored.profile.id)?;
        self.drop_model(&stored.profile.id)
    }

    /// Deletes a profile, but keeps its judgements, its alerts and its queued deliveries.
    pub fn delete_profile(&self, id: &str) -> Result<()> {
        self.execute("DELETE FROM profiles WHERE id = ?", [id])?;
        self.take_held_matches(id)?;
        self.clear_fault(id)?;
        self.drop_atom_key(id)?;
        self.drop_model(id)
    }

    /// Ensures that the next profile with this id inherits nothing: no judgements, no alerts, and no place in a
    /// destination's list of profiles.
    pub fn clear_profile_history(&self, id: &str) -> Result<()> {
        self.delete_judgements(id)?;
        self.start_new_alert_history(id)?;
        let sql = "UPDATE destinations INDEXED BY destinations_choosing SET plan = json_set(plan, '$.profiles',
                json((SELECT json_group_array(value) FROM json_each(plan, '$.profiles') WHERE value != ?1)))
            WHERE plan ->> 'profiles' IS NOT '[]' AND ?1 IN (SELECT value FROM json_each(plan, '$.profiles'))";
        self.execute(sql, [id]).map(drop)
    }

    /// Replaces the key of the profile's private feed, and returns the new key. Only its digest is stored.
    pub fn new_atom_key(&self, profile: &str) -> Result<String> {
        let key = generate_key()?;
        self.execute("REPLACE INTO atom_keys VALUES (?, ?)", (profile, hash_key(&key)))?;
        Ok(key)
    }

    pub fn has_atom_key(&self, profile: &str) -> Result<bool> {
        Ok(self.query_u64("SELECT 1 FROM atom_keys WHERE profile = ?", [profile])? > 0)
    }

    pub fn drop_atom_key(&self, profile: &str) -> Result<()> {
        self.execute("DELETE FROM atom_keys WHERE profile = ?", [profile]).map(drop)
    }

    pub fn profile_with_atom_key(&self, key: &str) -> Result<Option<StoredProfile>> {
        self.query_one(
            &format!("{COLUMNS} WHERE id = (SELECT profile FROM atom_keys WHERE digest = ?)"),
            [hash_key(key)],
            read_profile,
        )
    }

    pub fn profile_files(&self) -> Result<Vec<String>> {
        self.query_all("SELECT DISTINCT file FROM profiles WHERE file IS NOT NULL", [], |row| row.get(0))
    }

    pub fn profiles_of_file(&self, file: &str) -> Result<Vec<String>> {
        self.query_all("SELECT id FROM profiles WHERE file = ?", [file], |row| row.get(0))
    }

    /// Returns the id and rule of each profile whose rule contains `@`, and so may refer to a list.
    pub fn rules_with_lists(&self) -> Result<Vec<(String, String)>> {
        let sql = "SELECT id, json ->> 'rule' FROM profiles WHERE instr(json, '@') AND instr(json ->> 'rule', '@')";
        self.query_all(sql, [], |row| Ok((row.get(0)?, row.get(1)?)))
    }

    /// Returns each address that a profile or a destination names, and whether it came from the operator's own files.
    pub fn addresses(&self) -> Result<Vec<(String, bool)>> {
        let sql = "SELECT value, file IS NOT NULL FROM profiles, json_each(profiles.json, '$.notify')
            UNION SELECT address, trusted FROM destinations";
        self.query_all(sql, [], |row| Ok((row.get(0)?, row.get(1)?)))
    }

    pub fn list(&self, name: &str) -> Result<Option<StoredList>> {
        self.query_one("SELECT name, file, entries FROM lists WHERE name = ?", [name], list)
    }

    pub fn lists(&self) -> Result<Vec<StoredList>> {
        self.query_all("SELECT name, file, entries FROM lists ORDER BY name", [], list)
    }

    pub fn save_list(&self, name: &str, file: Option<&str>, entries: &[String]) -> Result<()> {
        self.execute("REPLACE INTO lists VALUES (?, ?, ?)", (name, file, serde_json::to_string(entries)?)).map(drop)
    }

    pub fn delete_list(&self, name: &str) -> Result<()> {
        self.execute("DELETE FROM lists WHERE name = ?", [name]).map(drop)
    }
}
