//! Changing profiles and lists: checked, then stored, then put in force.

use anyhow::Result;
use tidings_match::item::Item;
use tidings_match::panics::contain;
use tidings_match::text::shorten;

use super::{Core, Refusal};
use crate::account::{OPERATOR, UserId};
use crate::engine::{Compiled, History};
use crate::net::{HIDDEN, masked};
use crate::profile::{Example, Profile, check_id, is_webhook};
use crate::store::StoredProfile;

/// Each word of the stream is tried against a rule's patterns once, outside the budget for an item.
const MOST_PATTERNS: usize = 5000;

/// A change that has been stored, to be installed once that is committed.
pub(super) struct Staged(Compiled, History);

pub fn no_profile(id: &str) -> Refusal {
    Refusal::NotFound(format!("there is no profile `{}`", shorten(id, 130)))
}

pub(super) fn owned_by(what: &str, name: &str, file: &str) -> Refusal {
    Refusal::Conflict(format!("the {what} `{name}` belongs to the file {file}; change it there"))
}

impl Core {
    pub fn stored_profile(&self, id: &str) -> Result<StoredProfile, Refusal> {
        self.store.profile(id)?.ok_or_else(|| no_profile(id))
    }

    /// Makes or replaces a profile on behalf of the API. Says whether it is new.
    pub fn put_profile(&mut self, profile: Profile, owner: UserId) -> Result<bool, Refusal> {
        self.put_profile_after(profile, owner, |_| Ok(()))
    }

    /// As [`Self::put_profile`], in one transaction with `first`.
    pub(super) fn put_profile_after(
        &mut self,
        mut profile: Profile,
        owner: UserId,
        first: impl FnOnce(&Self) -> Result<()>,
    ) -> Result<bool, Refusal> {
        let old = self.store.profile(&profile.id)?;
        // Judgements with no profile are waiting for the operator's file to come back.
        let left = || self.store.has_judgements(&profile.id).map(|has| has.then_some(OPERATOR));
        if old.as_ref().map_or_else(left, |old| Ok(Some(old.owner)))?.is_some_and(|holder| holder != owner) {
            return Err(Refusal::Conflict(format!("the id `{}` is taken; choose another", profile.id)));
        }
        if let Some(file) = old.as_ref().and_then(|old| old.file.as_ref()) {
            return Err(owned_by("profile", &profile.id, file));
        }
        // The API shows addresses masked, and takes them back so.
        let mut known = old.as_ref().map(|old| old.profile.notify.clone()).unwrap_or_default();
        for address in profile.notify.iter_mut().filter(|address| address.contains(HIDDEN)) {
            known.iter().position(|full| masked(full) == *address).inspect(|at| *address = known.remove(*at));
        }
        profile.check().map_err(Refusal::invalid)?;
        for address in &profile.notify {
            let checked = if is_webhook(address) {
                self.guard.check(address).map_err(Into::into)
            } else {
                self.check_address(address)
            };
            checked.map_err(|cause| Refusal::Invalid(format!("`notify`: {cause}")))?;
        }
        let is_new = old.is_none();
        let staged = self.store.transaction(|| {
            if is_new {
                self.store.clear_id(&profile.id)?;
            }
            first(self)?;
            if old
                .as_ref()
                .is_some_and(|old| (&old.profile.about, &old.profile.rule) != (&profile.about, &profile.rule))
            {
                self.remember(owner, profile.about.as_deref(), profile.rule.as_deref())?;
            }
            self.stage(profile, None, owner, old)
        })?;
        self.install(staged)?;
        Ok(is_new)
    }

    /// Call within a transaction. A profile that is refused has written nothing.
    pub(super) fn stage(
        &self,
        profile: Profile,
        file: Option<String>,
        owner: UserId,
        old: Option<StoredProfile>,
    ) -> Result<Staged, Refusal> {
        profile.check_sizes(old.as_ref().map(|old| &old.profile)).map_err(Refusal::invalid)?;
        let stored = StoredProfile { file, owner, ..self.draft(profile, old.as_ref())? };
        let compiled = self.compile(&stored)?;
        if let Some((owner, bytes)) = compiled.regex_use() {
            self.regex_budget.check(compiled.id(), owner, bytes).map_err(Refusal::invalid)?;
        }
        let is_new_rule = old.is_none_or(|old| old.profile.rule != stored.profile.rule);
        if is_new_rule && compiled.rule().is_some_and(|(_, rule)| rule.pattern_count() > MOST_PATTERNS) {
            return Err(Refusal::Invalid(format!(
                "a rule may have {MOST_PATTERNS} words with a wildcard or `~`; split it"
            )));
        }
        self.store.save_profile(&stored)?;
        Ok(Staged(compiled, self.history(&stored)?))
    }

    /// A profile as it would be stored in place of `old`, with its examples found.
    pub(super) fn draft(&self, profile: Profile, old: Option<&StoredProfile>) -> Result<StoredProfile, Refusal> {
        let resolve = |example: &Example| {
            let mut known = old.iter().flat_map(|old| old.profile.examples.iter().zip(&old.examples));
            match (example, known.find(|(known, _)| *known == example)) {
                (Example::Inline(item), _) => Ok((**item).clone()),
                (_, Some((_, item))) => Ok(item.clone()),
                (Example::Stored(id), None) => {
                    self.find_item(id, None).map(|stored| stored.item).map_err(|refusal| match refusal {
                        Refusal::NoItem(cause) => Refusal::NoItem(format!("`examples`: {cause}")),
                        Refusal::Invalid(_) => Refusal::Invalid(format!(
                            "`examples`: several items have the id `{id}`; give the example inline"
                        )),
                        other => other,
                    })
                }
            }
        };
        let examples = profile.examples.iter().map(resolve).collect::<Result<Vec<Item>, _>>()?;
        let born = old.map_or(self.engine.seen(), |old| old.born);
        Ok(StoredProfile { profile, file: None, examples, born, owner: OPERATOR })
    }

    /// Each with its arrival number, or 0.
    pub(super) fn examples(&self, stored: &StoredProfile) -> Result<Vec<(u64, Item)>> {
        let numbered = |item: &Item| {
            let arrived = self.store.items_named(item.id(), Some(&item.source().unwrap_or_default()))?;
            Ok((arrived.first().map_or(0, |stored| stored.seq), item.clone()))
        };
        let mut examples = stored.examples.iter().map(numbered).collect::<Result<Vec<_>>>()?;
        self.understand(examples.iter_mut().map(|(number, item)| (*number, item)))?;
        Ok(examples)
    }

    pub(super) fn compile(&self, stored: &StoredProfile) -> Result<Compiled, Refusal> {
        let examples = self.examples(stored)?;
        let compiled = contain(|| self.engine.compile(&stored.profile, &examples, stored.file.is_some()));
        Ok(compiled.map_err(Refusal::invalid)?.map_err(Refusal::invalid)?.owned_by(stored.owner))
    }

    pub(super) fn install(&mut self, Staged(compiled, history): Staged) -> Result<()> {
        if let Some((owner, bytes)) = compiled.regex_use() {
            self.regex_budget.set(compiled.id(), owner, bytes);
        }
        let id = compiled.id().to_owned();
        if !self.shard.holds(&id) || self.store.profile_fault(&id)?.is_some_and(|fault| fault.set_aside) {
            return Ok(());
        }
        compiled.learns_in().map(|language| self.restore_corpus(language)).transpose()?;
        self.change_engine(&id, |core| core.engine.install(compiled, history))
    }

    pub(super) fn reinstall(&mut self, stored: &StoredProfile) -> Result<(), Refusal> {
        let staged = Staged(self.compile(stored)?, self.history(stored)?);
        Ok(self.install(staged)?)
    }

    /// Its judgements go with it. Its alerts stay, and those not yet delivered still go out.
    pub fn delete_profile(&mut self, id: &str) -> Result<(), Refusal> {
        if let Some(file) = self.stored_profile(id)?.file {
            return Err(owned_by("profile", id, &file));
        }
        self.store.transaction(|| self.store.delete_profile(id).and_then(|()| self.store.clear_id(id)))?;
        self.engine.remove(id);
        self.unfit.remove(id);
        self.regex_budget.remove(id);
        Ok(())
    }

    /// Says whether the list is new. Only a file may replace a file's list.
    pub fn put_list(&mut self, name: &str, entries: Vec<String>, file: Option<&str>) -> Result<bool, Refusal> {
        check_id(name).map_err(Refusal::invalid)?;
        let name = name.to_lowercase();
        let old = self.store.list(&name)?;
        match (old.as_ref().map(|old| old.file.as_deref()), file) {
            (Some(Some(owner)), None) => return Err(owned_by("list", &name, owner)),
            (Some(None), Some(_)) => {
                return Err(Refusal::Conflict(format!(
                    "a list `{name}` was made through the API; delete that one first"
                )));
            }
            _ => {}
        }
        if old.as_ref().is_none_or(|old| old.entries != entries || old.file.as_deref() != file) {
            self.store.save_list(&name, file, &entries)?;
            self.engine.set_list(&name, entries);
        }
        Ok(old.is_none())
    }

    fn user_of_list(&self, name: &str) -> Result<Option<String>> {
        if self.shard.count == 1 {
            return Ok(self.engine.user_of_list(name).map(String::from));
        }
        let uses = |text: &str| {
            let rule = tidings_match::rule::parse(text, self.language, self.engine.lists());
            rule.is_ok_and(|rule| rule.lists().iter().any(|list| list == name))
        };
        Ok(self.store.rules_with_lists()?.into_iter().find(|(_, rule)| uses(rule)).map(|(id, _)| id))
    }

    pub fn delete_list(&mut self, name: &str, by_file: bool) -> Result<(), Refusal> {
        let name = name.to_lowercase();
        let list = self
            .store
            .list(&name)?
            .ok_or_else(|| Refusal::NotFound(format!("there is no list `{}`", shorten(&name, 130))))?;
        if let Some(file) = list.file.filter(|_| !by_file) {
            return Err(owned_by("list", &name, &file));
        }
        if let Some(user) = self.user_of_list(&name)? {
            return Err(Refusal::Conflict(format!("the list `{name}` stays, since the profile `{user}` uses it")));
        }
        self.store.delete_list(&name)?;
        self.engine.remove_list(&name);
        Ok(())
    }
}
