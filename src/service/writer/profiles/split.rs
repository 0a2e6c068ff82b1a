//! Splitting a profile into one profile for each subject among its relevant items.

use anyhow::Result;
use tidings_learn::topic::Verdict;
use tidings_match::item::Item;
use tidings_match::text::shorten;

use super::{Export, Profiles};
use crate::profile::{Example, Profile};
use crate::search::query::Group;
use crate::service::RequestError;
use crate::store::{Store, StoredProfile};

impl Profiles<'_> {
    /// Makes one new profile for each group of relevant items, and returns their ids.
    /// The original is paused last, so that a failure on the way loses no alert.
    pub fn split(&mut self, id: &str, groups: &[Group]) -> Result<Vec<String>, RequestError> {
        let original = self.get(id)?;
        if let Some(file) = &original.file {
            return Err(RequestError::owned_by_file("profile", id, file));
        }
        if groups.is_empty() || !original.profile.learns() {
            let cause = format!("`{id}` has not learned of two distinct subjects, so it stays whole");
            return Err(RequestError::Conflict(cause));
        }
        let mut parts = Vec::new();
        for index in 0..groups.len() {
            let part = split_part(self.store, &original, groups, index)?;
            parts.push(part.profile.id.clone());
            self.import(part, original.owner)?;
        }
        for mut destination in self.store.destinations(Some(original.owner))? {
            if let Some(subscribed) = &mut destination.plan.profiles
                && subscribed.iter().any(|one| one == id)
            {
                subscribed.extend(parts.clone());
                self.store.save_destination(&destination)?;
            }
        }
        self.put(Profile { paused: true, ..original.profile }, original.owner)?;
        Ok(parts)
    }
}

/// Returns the profile for one group of a split. It gets that group's relevant items, every item that was judged not
/// relevant, and every item that was too old to be grouped.
fn split_part(store: &Store, original: &StoredProfile, groups: &[Group], index: usize) -> Result<Export> {
    let belongs = |item: &Item| {
        let source = item.source().unwrap_or_default();
        let has_item = |group: &Group| group.items.iter().any(|one| one.item == item.id() && one.source == source);
        groups.iter().position(has_item).is_none_or(|group| group == index)
    };
    let id = &original.profile.id;
    let label = &groups[index].label;
    let mut judgements = store.judgements(id, None, usize::MAX)?;
    judgements.retain(|judged| judged.verdict == Verdict::NotRelevant || belongs(&judged.item));
    let examples = original.examples.iter().filter(|item| belongs(item));
    let profile = Profile {
        id: store.unused_profile_id(&format!("{id} {}", label.split(',').next().unwrap_or_default()))?,
        name: Some(format!("{}: {label}", shorten(original.profile.label(), 50))),
        about: Some(label.clone()),
        examples: examples.map(|item| Example::Inline(Box::new(item.clone()))).collect(),
        ..original.profile.clone()
    };
    Ok(Export { profile, judgements })
}
