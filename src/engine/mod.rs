//! Items, judgements and profile changes in; alerts and new state out.
//!
//! The engine is synchronous and deterministic, and does no I/O. `serve`, `match` and `eval` all run it.

mod corpus;
mod decide;
mod embedding;
mod explain;
mod topic;
mod training;
mod trial;

#[cfg(test)]
mod tests;

use std::collections::{BTreeSet, VecDeque};
use std::sync::Arc;

use foldhash::HashMap;

pub use corpus::Corpus;
pub use decide::{Arrival, Decided, Growth, Hit, Kind, Version};
pub use embedding::embed_items;
pub use explain::Explanation;
pub use topic::{History, Tally};
pub use training::Trained;
pub use trial::{Past, Trial};

use tidings_embed::Embedder;
use tidings_match::item::{Document, Item};
use tidings_match::matcher::{Matcher, Prefilter, Slot};
use tidings_match::panics::panic_point;
use tidings_match::rule::{self, Clause, Lists, Soft};
use tidings_match::text::{Language, Word};

use self::topic::Topic;
use crate::account::{OPERATOR, UserId};
use crate::profile::{Profile, ProfileError};

/// A rule this long keeps its tree, rather than be parsed again to explain each alert.
const KEPT_RULE: usize = 2048;

/// A profile that has been checked, and can be installed without fail.
pub struct Compiled {
    id: Word,
    entry: Entry,
    rule: Option<Clause>,
}

/// Who hears of a profile's alerts.
#[derive(Clone, Copy, Default)]
pub struct Audience<'a> {
    pub owner: UserId,
    pub notify: &'a [String],
    /// Whether those may be at any address.
    pub trusted: bool,
}

impl Compiled {
    pub fn id(&self) -> &str {
        &self.id
    }

    /// It is the operator's otherwise.
    pub fn owned_by(mut self, owner: UserId) -> Self {
        self.entry.owner = owner;
        self
    }

    /// The language in which it learns, if it does.
    pub fn learns_in(&self) -> Option<Language> {
        self.entry.topic.as_ref().map(|_| self.entry.language)
    }

    /// Its owner, and the memory that its regular expressions take. `None` for one from the operator's own files.
    pub fn regex_use(&self) -> Option<(UserId, usize)> {
        (!self.entry.trusted).then(|| (self.entry.owner, self.rule.as_ref().map_or(0, Clause::regex_bytes)))
    }

    pub fn rule(&self) -> Option<(&str, &Clause)> {
        self.entry.rule.as_deref().zip(self.rule.as_ref())
    }
}

/// A profile in force. Small, since there may be millions.
struct Entry {
    rule: Option<Box<str>>,
    tree: Option<Box<Clause>>,
    language: Language,
    paused: bool,
    owner: UserId,
    trusted: bool,
    notify: Box<[String]>,
    topic: Option<Box<Topic>>,
    soft: Option<Box<Softness>>,
    /// How many it delivers at a run, or 0 if it has no schedule.
    best: u16,
}

/// The matcher has such a rule loosened, and only lets its candidates through.
struct Softness {
    model: Soft,
    threshold: f32,
    strict: Option<Clause>,
}

impl Softness {
    /// 1 for an item that satisfies the rule, and its degree for any other.
    fn degree(&self, document: &Document) -> f32 {
        let strict = self.strict.as_ref().filter(|rule| !rule.matches(document));
        strict.map_or(1.0, |rule| rule.degree(self.model, document))
    }
}

/// How fully an item satisfies a rule that it matches. If that cannot be worked out, the item ranks last.
fn fullness(rule: &Clause, document: &Document) -> f32 {
    document.evaluate(|| rule.degree(Soft::Pnorm, document)).unwrap_or(0.0)
}

#[derive(Default)]
pub struct Engine {
    /// For profiles that name none.
    language: Language,
    embedder: Option<Arc<Embedder>>,
    lists: Lists,
    list_users: HashMap<Word, BTreeSet<Slot>>,
    matcher: Matcher,
    entries: Vec<Option<Entry>>,
    /// By slot, apart from the entries since a match needs nothing else: the id, and whether the rule alone delivers.
    ids: Vec<Word>,
    by_rule_alone: Vec<bool>,
    slots: HashMap<Word, Slot>,
    free: Vec<Slot>,
    soft: BTreeSet<Slot>,
    corpora: Vec<Corpus>,
    /// How many items have arrived.
    seen: u64,
    /// Counts changes to what models are trained from.
    revision: u64,
    /// Topics to train: those that someone changed, and those that the stream has moved on from.
    urgent: VecDeque<Slot>,
    upkeep: VecDeque<Slot>,
}

impl Engine {
    /// With an `embedder`, learned profiles go by meaning as well as by words.
    pub fn new(language: Language, prefilter: Prefilter, embedder: Option<Arc<Embedder>>) -> Self {
        Self { language, embedder, matcher: Matcher::new(prefilter), ..Self::default() }
    }

    /// An engine with the same settings, and no profiles, at the point where `seen` items have arrived.
    pub fn afresh(&self, seen: u64) -> Self {
        Self {
            seen,
            revision: self.revision,
            ..Self::new(self.language, self.matcher.prefilter(), self.embedder.clone())
        }
    }

    pub fn embedder(&self) -> Option<&Embedder> {
        self.embedder.as_deref()
    }

    pub fn lists(&self) -> &Lists {
        &self.lists
    }

    pub fn seen(&self) -> u64 {
        self.seen
    }

    pub fn profile_count(&self) -> usize {
        self.slots.len()
    }

    pub fn has_profile(&self, id: &str) -> bool {
        self.slots.contains_key(id)
    }

    fn entry(&self, slot: Slot) -> Option<&Entry> {
        self.entries[slot.index()].as_ref()
    }

    fn named(&self, id: &str) -> Option<(Slot, &Entry)> {
        let slot = *self.slots.get(id)?;
        Some((slot, self.entry(slot)?))
    }

    pub fn id_of(&self, slot: Slot) -> &str {
        &self.ids[slot.index()]
    }

    pub fn audience(&self, slot: Slot) -> Audience<'_> {
        let entry = self.entry(slot);
        entry
            .map(|entry| Audience { owner: entry.owner, notify: &entry.notify, trusted: entry.trusted })
            .unwrap_or_default()
    }

    /// For a scheduled profile: how many it delivers at a run, and how this hit ranks. A rule alone ranks by
    /// how fully the item satisfies it.
    pub fn merit(&self, hit: &Hit, document: &Document) -> Option<(u32, f32)> {
        let entry = self.entry(hit.slot).filter(|entry| entry.best > 0)?;
        let rule = self.tree(entry).filter(|_| hit.learned.is_none());
        let strict = entry.soft.as_ref().and_then(|soft| soft.strict.as_ref()).or(rule.as_deref());
        Some((
            entry.best.into(),
            hit.score() + strict.filter(|_| rule.is_some()).map_or(0.0, |rule| fullness(rule, document)),
        ))
    }

    /// As [`Self::merit`], for an alert that another engine raised.
    pub fn merit_of(&self, profile: &Profile, score: f32, document: &Document) -> f32 {
        let language = profile.language.as_deref().and_then(|name| name.parse().ok()).unwrap_or(self.language);
        let rule = profile.rule.as_deref().filter(|_| !profile.learns());
        let rule = rule.and_then(|rule| rule::parse(rule, language, &self.lists).ok());
        score + rule.map_or(0.0, |rule| fullness(&rule, document))
    }

    /// `examples` are the profile's own as whole items, each with its arrival number or 0.
    pub fn compile(
        &self,
        profile: &Profile,
        examples: &[(u64, Item)],
        trusted: bool,
    ) -> Result<Compiled, ProfileError> {
        profile.check()?;
        let language = profile.language.as_deref().map_or(Ok(self.language), str::parse)?;
        let rule = profile.rule.as_deref().map(|rule| rule::parse(rule, language, &self.lists)).transpose()?;
        let topic = profile
            .learns()
            .then(|| Topic::new(profile, examples, language, self.embedder()).map(Box::new))
            .transpose()?;
        let (id, text) = (profile.id.as_str().into(), profile.rule.as_deref().map(Box::from));
        Ok(Compiled {
            id,
            entry: Entry {
                rule: text,
                tree: None,
                language,
                paused: profile.paused,
                owner: OPERATOR,
                trusted,
                notify: profile.notify.clone().into(),
                topic,
                soft: profile
                    .soft
                    .zip(profile.threshold)
                    .map(|(model, threshold)| Box::new(Softness { model, threshold: threshold as f32, strict: None })),
                best: profile.best.unwrap_or(0) as u16,
            },
            rule,
        })
    }

    /// Adds a profile, or replaces the one with its id. One that learns keeps delivering by any model
    /// that it had until the next is trained.
    pub fn install(&mut self, Compiled { id, mut entry, rule }: Compiled, history: History) {
        panic_point("installing", &id);
        let old = self.take(&id);
        let slot = self.free.pop().unwrap_or_else(|| {
            self.entries.push(None);
            self.ids.push(Word::default());
            self.by_rule_alone.push(false);
            Slot(self.entries.len() as u32 - 1)
        });
        if let Some(rule) = rule {
            self.file_rule(slot, &mut entry, rule);
        }
        let language = entry.language;
        let fits = |topic: &Topic| {
            history
                .model
                .as_ref()
                .is_some_and(|model| model.embedder == topic.lesson.embedder && model.language == language.to_string())
        };
        let is_current = entry.topic.as_deref().is_some_and(fits);
        if let Some(topic) = &mut entry.topic {
            let old_model = old.filter(|old| old.language == language).and_then(|old| old.topic?.model);
            topic.resume(
                History { model: history.model.filter(|_| is_current).or(old_model), ..history },
                language,
                self.revision,
            );
        }
        let learns = entry.topic.is_some();
        self.slots.insert(id.clone(), slot);
        (self.ids[slot.index()], self.by_rule_alone[slot.index()]) = (id, !learns && !entry.paused);
        self.entries[slot.index()] = Some(entry);
        if learns {
            let seen = self.seen;
            self.corpus_mut(language).join(slot, seen);
            self.index_model(slot);
            if !is_current {
                self.outdate(slot, true);
            }
        }
    }

    fn file_rule(&mut self, slot: Slot, entry: &mut Entry, mut rule: Clause) {
        if let Some(soft) = &mut entry.soft {
            let loosened = rule.loosened();
            soft.strict = Some(std::mem::replace(&mut rule, loosened));
            self.soft.insert(slot);
        }
        self.matcher.insert(slot, &rule);
        let text = entry.rule.as_deref().unwrap_or_default();
        for name in if text.contains('@') { rule.lists() } else { Vec::new() } {
            self.list_users.entry(name).or_default().insert(slot);
        }
        // Compiling a regular expression costs far more than keeping it.
        entry.tree = (entry.soft.is_some() || text.len() >= KEPT_RULE || text.contains('/') && rule.has_regex())
            .then(|| Box::new(rule));
    }

    pub fn remove(&mut self, id: &str) {
        self.take(id);
    }

    fn take(&mut self, id: &str) -> Option<Entry> {
        let slot = self.slots.remove(id)?;
        let entry = self.entries[slot.index()].take()?;
        self.matcher.remove(slot);
        self.soft.remove(&slot);
        if entry.rule.as_ref().is_some_and(|rule| rule.contains('@')) {
            self.list_users.values_mut().for_each(|users| _ = users.remove(&slot));
        }
        if entry.topic.is_some() {
            self.corpus_mut(entry.language).leave(slot);
        }
        self.free.push(slot);
        Some(entry)
    }

    /// The tree of a profile's rule. A rule in force always parses, since a list in use cannot be removed.
    fn tree<'a>(&self, entry: &'a Entry) -> Option<std::borrow::Cow<'a, Clause>> {
        match &entry.tree {
            Some(tree) => Some(std::borrow::Cow::Borrowed(tree)),
            None => rule::parse(entry.rule.as_deref()?, entry.language, &self.lists).ok().map(std::borrow::Cow::Owned),
        }
    }

    /// Sets a named list, and with it every rule that uses it.
    pub fn set_list(&mut self, name: &str, entries: Vec<String>) {
        self.lists.set(name, entries);
        for slot in self.list_users.get(name.to_lowercase().as_str()).cloned().unwrap_or_default() {
            let Some(mut entry) = self.entries[slot.index()].take() else { continue };
            if let Some(Ok(rule)) = entry.rule.as_deref().map(|rule| rule::parse(rule, entry.language, &self.lists)) {
                self.file_rule(slot, &mut entry, rule);
            }
            self.entries[slot.index()] = Some(entry);
        }
    }

    /// A profile whose rule uses this list.
    pub fn user_of_list(&self, name: &str) -> Option<&str> {
        Some(self.id_of(*self.list_users.get(name.to_lowercase().as_str())?.first()?))
    }

    /// The list must have no user.
    pub fn remove_list(&mut self, name: &str) {
        self.lists.remove(name);
    }

    pub fn corpora(&self) -> &[Corpus] {
        &self.corpora
    }

    pub fn corpus(&self, language: Language) -> Option<&Corpus> {
        self.corpora.iter().find(|corpus| corpus.language == language)
    }

    /// From the first call for a language on, every item is counted in it.
    pub fn corpus_mut(&mut self, language: Language) -> &mut Corpus {
        let at = self.corpora.iter().position(|corpus| corpus.language == language).unwrap_or_else(|| {
            self.corpora.push(Corpus::new(language));
            self.corpora.len() - 1
        });
        &mut self.corpora[at]
    }

    /// Lets the choice of keys start from items that arrived before this engine was made.
    pub fn prime(&mut self, document: &Document) {
        self.matcher.observe(&self.matcher.matches(document).sighting);
    }
}
