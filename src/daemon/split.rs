//! Making one profile into several, one for each subject of what its owner wanted.

use tidings_learn::topic::Verdict;
use tidings_match::item::Item;
use tidings_match::text::shorten;

use super::{Core, Export, Refusal};
use crate::profile::{Example, Profile};
use crate::search::query::Group;

impl Core {
    /// Each part has its own group's relevant items, and all that were not wanted. Gives the parts' ids.
    /// The whole is paused last, so that a failure on the way loses no alert.
    pub fn split(&mut self, id: &str, groups: &[Group]) -> Result<Vec<String>, Refusal> {
        let whole = self.stored_profile(id)?;
        if let Some(file) = &whole.file {
            return Err(super::profiles::owned_by("profile", id, file));
        }
        if groups.is_empty() || !whole.profile.learns() {
            return Err(Refusal::Conflict(format!(
                "`{id}` has not learned of two distinct subjects, so it stays whole"
            )));
        }
        let group_of = |item: &Item| {
            let has = |group: &Group| {
                group.items.iter().any(|one| one.item == item.id() && one.source == item.source().unwrap_or_default())
            };
            groups.iter().position(has)
        };
        let mut parts = Vec::new();
        for (at, group) in groups.iter().enumerate() {
            // Those too old to have been grouped go to every part.
            let is_ours = |item: &Item| group_of(item).is_none_or(|group| group == at);
            let mut judgements = self.store.judgements(id, None, usize::MAX)?;
            judgements.retain(|judged| judged.verdict == Verdict::NotRelevant || is_ours(&judged.item));
            let examples = whole.examples.iter().filter(|item| is_ours(item));
            let name = format!("{}: {}", shorten(whole.profile.label(), 50), group.label);
            let profile = Profile {
                id: self.store.free_id(&format!("{id} {}", group.label.split(',').next().unwrap_or_default()))?,
                name: Some(name),
                about: Some(group.label.clone()),
                examples: examples.map(|item| Example::Inline(Box::new(item.clone()))).collect(),
                ..whole.profile.clone()
            };
            parts.push(profile.id.clone());
            self.import_profile(Export { profile, judgements }, whole.owner)?;
        }
        for mut destination in self.store.destinations(Some(whole.owner))? {
            if let Some(chosen) = destination.plan.profiles.as_mut().filter(|chosen| chosen.iter().any(|one| one == id))
            {
                chosen.extend(parts.clone());
                self.store.save_destination(&destination)?;
            }
        }
        self.put_profile(Profile { paused: true, ..whole.profile }, whole.owner)?;
        Ok(parts)
    }
}
