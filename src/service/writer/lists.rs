//! Changing the named lists that rules refer to as `@name`.

use anyhow::Result;
use tidings_match::rule;
use tidings_match::text::shorten;

use super::active::ActiveProfiles;
use crate::profile::check_id;
use crate::service::RequestError;
use crate::store::Store;

pub struct Lists<'a> {
    pub(super) store: &'a Store,
    pub(super) active: &'a mut ActiveProfiles,
}

impl Lists<'_> {
    /// Creates or replaces a list, and returns whether it is new. `file` is `None` for the API.
    /// The API cannot replace a file's list, nor a file the API's.
    pub fn put(&mut self, name: &str, entries: Vec<String>, file: Option<&str>) -> Result<bool, RequestError> {
        check_id(name).map_err(RequestError::invalid)?;
        let name = name.to_lowercase();
        let old = self.store.list(&name)?;
        if let Some(old) = &old {
            match (old.file.as_deref(), file) {
                (Some(old_file), None) => return Err(RequestError::owned_by_file("list", &name, old_file)),
                (None, Some(_)) => {
                    let cause = format!("a list `{name}` was made through the API; delete that one first");
                    return Err(RequestError::Conflict(cause));
                }
                (old_file, _) if old_file == file && old.entries == entries => return Ok(false),
                _ => {}
            }
        }
        self.store.save_list(&name, file, &entries)?;
        self.active.engine_mut().set_list(&name, entries);
        Ok(old.is_none())
    }

    /// Deletes a list that no profile uses. A file's list can be deleted only if `is_file_gone`.
    pub fn delete(&mut self, name: &str, is_file_gone: bool) -> Result<(), RequestError> {
        let name = name.to_lowercase();
        let missing = || RequestError::NotFound(format!("there is no list `{}`", shorten(&name, 130)));
        let list = self.store.list(&name)?.ok_or_else(missing)?;
        if let Some(file) = list.file.filter(|_| !is_file_gone) {
            return Err(RequestError::owned_by_file("list", &name, &file));
        }
        if let Some(id) = self.profile_using(&name)? {
            return Err(RequestError::Conflict(format!("the list `{name}` stays, since the profile `{id}` uses it")));
        }
        self.store.delete_list(&name)?;
        self.active.engine_mut().remove_list(&name);
        Ok(())
    }

    fn profile_using(&self, name: &str) -> Result<Option<String>> {
        let engine = self.active.engine();
        if self.active.shard().count == 1 {
            return Ok(engine.profile_using_list(name).map(String::from));
        }
        // The engine holds only this shard's profiles, so the stored rules have to be parsed.
        let uses_list = |text: &str| {
            let rule = rule::parse(text, self.active.language(), engine.lists());
            rule.is_ok_and(|rule| rule.lists().iter().any(|list| list == name))
        };
        Ok(self.store.rules_with_lists()?.into_iter().find(|(_, rule)| uses_list(rule)).map(|(id, _)| id))
    }
}
