//! The part of a rule set that matching threads read: the matcher, and the id of the rule in each slot.

use foldhash::HashMap;

use crate::error::{Error, internal};
use crate::matcher::{Matcher, Matches, Observation, Slot};
use crate::panics::{Panic, catch_panic};
use crate::rule::Clause;
use crate::text::Word;

#[derive(Default)]
pub(super) struct Index {
    matcher: Matcher,
    /// The panic that interrupted a change to the matcher. The matcher is never used again after one.
    poison: Option<Panic>,
    slots: HashMap<Word, Slot>,
    /// The id of each slot's rule. It is empty for a free slot.
    ids: Vec<Word>,
    free_slots: Vec<Slot>,
}

impl Index {
    pub fn len(&self) -> usize {
        self.slots.len()
    }

    pub fn matcher(&self) -> Result<&Matcher, Error> {
        match &self.poison {
            None => Ok(&self.matcher),
            Some(panic) => Err(internal(panic.clone())),
        }
    }

    /// Every change to the matcher goes through this function, so that a panic poisons the index.
    pub fn update(&mut self, change: impl FnOnce(&mut Matcher)) {
        if self.poison.is_none() {
            self.poison = catch_panic(|| change(&mut self.matcher)).err();
        }
    }

    pub fn insert(&mut self, id: &str, rule: &Clause) -> Result<(), Error> {
        self.matcher()?;
        let slot = self.slots.get(id).copied().unwrap_or_else(|| self.allocate_slot(id));
        self.update(|matcher| matcher.insert(slot, rule));
        self.matcher()?;
        Ok(())
    }

    fn allocate_slot(&mut self, id: &str) -> Slot {
        let slot = self.free_slots.pop().unwrap_or(Slot(self.ids.len() as u32));
        if slot.index() == self.ids.len() {
            self.ids.push(Word::default());
        }
        self.ids[slot.index()] = id.into();
        self.slots.insert(id.into(), slot);
        slot
    }

    /// Returns whether there was a rule with this id.
    pub fn remove(&mut self, id: &str) -> bool {
        let Some(slot) = self.slots.remove(id) else { return false };
        self.update(|matcher| matcher.remove(slot));
        self.ids[slot.index()] = Word::default();
        self.free_slots.push(slot);
        true
    }

    /// Adds items to the term frequencies. If rules have changed since an item was matched, some of its term ids may
    /// have been reused. That skews a count slightly, and cannot change a result.
    pub fn observe(&mut self, observations: &[Observation]) {
        self.update(|matcher| {
            for observation in observations {
                matcher.observe(observation);
            }
        });
    }

    /// Converts slots to ids. The index must not have changed since it produced `matches`.
    pub fn resolve(&self, matches: &Matches) -> Result<Vec<String>, Error> {
        let matched = self.sorted_ids(matches.slots.iter().copied());
        let Some((slot, cause)) = matches.undecided.first() else { return Ok(matched) };
        Err(Error::Undecided {
            undecided: self.sorted_ids(matches.undecided.iter().map(|(slot, _)| *slot)),
            matched,
            message: format!("the rule `{}` could not decide this item: {cause}", self.ids[slot.index()]),
        })
    }

    fn sorted_ids(&self, slots: impl Iterator<Item = Slot>) -> Vec<String> {
        let mut ids: Vec<_> = slots.map(|slot| self.ids[slot.index()].as_str().to_owned()).collect();
        ids.sort_unstable();
        ids
    }
}
