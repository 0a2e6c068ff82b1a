//! The term dictionary: every term that an indexed rule uses, with its id, reference count and frequency.

use std::fmt;
use std::hash::BuildHasher;
use std::ops::Range;
use std::sync::atomic::{AtomicU64, Ordering};

use foldhash::HashMap;
use foldhash::fast::FixedState;
use smallvec::SmallVec;

use super::Prefilter;
use super::frequency::Sighting;
use super::patterns::Patterns;
use super::trigraph::{self, Trigraph};
use crate::item::Field;
use crate::rule::Form;
use crate::text::{Language, Token, Word};

/// The id of a [`Key`]. Ids are dense, and an id is reused once no rule refers to it.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Atom(pub u32);

impl Atom {
    /// The term that every item has. Rules with no keys are indexed under it.
    pub const ALWAYS: Self = Self(0);

    pub fn index(self) -> usize {
        self.0 as usize
    }
}

/// A property that an item either has or lacks.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub enum Key {
    Always,
    /// A word has this stem. With [`Language::NONE`], a word has this folded form.
    Word(Language, Word),
    /// A word matches this wildcard or fuzzy pattern.
    Pattern(Box<Form>),
    /// A word, a stem, a whole value or a run of unspaced characters contains this trigraph.
    InWord(Trigraph),
    /// The text, including its spaces and punctuation, contains this trigraph.
    InText(Trigraph),
    /// The field has this whole value, once folded.
    Value(Box<(Field, Word)>),
    /// The field has a value. If `searched` is set, the field's words also count as terms of the item.
    Field {
        field: Box<Field>,
        searched: bool,
    },
    /// This field contains an entry of the list at this memory address.
    List {
        name: Box<Word>,
        address: usize,
        field: Option<Box<Field>>,
    },
}

impl fmt::Display for Key {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        match self {
            Self::Always => f.write_str("every item"),
            Self::Word(Language::NONE, word) => write!(f, "word {word}"),
            Self::Word(_, stem) => write!(f, "stem {stem}"),
            Self::Pattern(form) => match &**form {
                Form::Fuzzy(word, edits) => write!(f, "pattern {word}~{edits}"),
                Form::Wild(word) | Form::Exact { folded: word, .. } => write!(f, "pattern {word}"),
                Form::Word(_, stems) => write!(f, "pattern {}", stems[0]),
            },
            Self::InWord(trigraph) | Self::InText(trigraph) => write!(f, "trigraph {trigraph}"),
            Self::Value(pair) => write!(f, "value {}:{}", pair.0, pair.1),
            Self::Field { field, .. } => write!(f, "field {field}"),
            Self::List { name, .. } => write!(f, "list @{name}"),
        }
    }
}

/// A field that some rule refers to, and that must therefore be read from every item.
pub struct Watched {
    pub field: Field,
    pub searched: bool,
    pub atom: Atom,
}

/// Generations are unique across all lexicons, so a token cache cannot mistake one lexicon for another.
static EDITIONS: AtomicU64 = AtomicU64::new(1);

/// Stems are hashed into this many bins. Bin 0 is updated whenever any stem changes.
const BINS: usize = 1024;

fn bin(stem: &str) -> u16 {
    (FixedState::default().hash_one(stem) % BINS as u64) as u16
}

/// The logical time at which a word's terms were looked up, and the bins of the stems that they depend on.
#[derive(Clone, Copy, Default)]
pub struct Stamp {
    time: u32,
    bins: [u16; 2],
}

pub struct Lexicon {
    atoms: HashMap<Key, Atom>,
    keys: Vec<Key>,
    /// The reference count of each term.
    uses: Vec<u32>,
    /// For each term, an initial estimate plus the number of recent items that had the term.
    costs: Vec<f32>,
    pub prefilter: Prefilter,
    free: Vec<Atom>,
    edition: u64,
    /// For each bin, the logical time at which one of its stems was last added or removed. This lets a new stem
    /// invalidate only a few entries of a token cache.
    changed: Box<[u32; BINS]>,
    /// The number of word terms in each language.
    languages: Vec<(Language, usize)>,
    fields: Vec<Watched>,
    word_trigraphs: usize,
    text_trigraphs: usize,
    patterns: Patterns,
}

impl Default for Lexicon {
    fn default() -> Self {
        Self {
            atoms: HashMap::default(),
            keys: vec![Key::Always],
            uses: vec![1],
            costs: vec![1.0],
            prefilter: Prefilter::default(),
            free: Vec::new(),
            edition: EDITIONS.fetch_add(1, Ordering::Relaxed),
            changed: Box::new([0; BINS]),
            languages: Vec::new(),
            fields: Vec::new(),
            word_trigraphs: 0,
            text_trigraphs: 0,
            patterns: Patterns::default(),
        }
    }
}

impl Lexicon {
    pub fn new(prefilter: Prefilter) -> Self {
        Self { prefilter, ..Self::default() }
    }

    /// Returns the id of a term, adding the term if it is new. Each call must be paired with one to [`Self::release`].
    pub fn hold(&mut self, key: Key) -> Atom {
        if let Some(&atom) = self.atoms.get(&key) {
            self.uses[atom.index()] += 1;
            return atom;
        }
        let atom = self.free.pop().unwrap_or_else(|| {
            self.keys.push(Key::Always);
            self.uses.push(0);
            self.costs.push(0.0);
            Atom(self.keys.len() as u32 - 1)
        });
        let at = atom.index();
        self.keys[at] = key.clone();
        self.uses[at] = 1;
        self.costs[at] = self.guess(&key);
        self.tally(&key, 1);
        match &key {
            Key::Pattern(form) => self.patterns.file(atom, form),
            Key::Field { field, searched } => {
                self.fields.push(Watched { field: (**field).clone(), searched: *searched, atom })
            }
            _ => {}
        }
        self.atoms.insert(key, atom);
        atom
    }

    /// Estimates a term's cost before any item has been counted. Long words are assumed to be rare.
    fn guess(&self, key: &Key) -> f32 {
        match key {
            Key::Word(..) | Key::Pattern(_) if self.prefilter == Prefilter::Trigraphs => f32::INFINITY,
            Key::Word(_, word) => 1.0 / word.len().max(1) as f32,
            Key::Pattern(form) => match &**form {
                Form::Wild(pattern) => 2.0 / pattern.len() as f32,
                _ => 0.5,
            },
            Key::InWord(trigraph) => 0.5 * (1 + trigraph.edges()) as f32,
            Key::InText(_) | Key::Value(_) => 0.5,
            Key::List { .. } => 10.0,
            Key::Field { .. } | Key::Always => 100.0,
        }
    }

    /// Drops one reference to a term. Returns true if that was the last, in which case the id is free for reuse.
    pub fn release(&mut self, atom: Atom) -> bool {
        self.uses[atom.index()] -= 1;
        if self.uses[atom.index()] > 0 {
            return false;
        }
        let key = std::mem::replace(&mut self.keys[atom.index()], Key::Always);
        self.atoms.remove(&key);
        self.tally(&key, -1);
        self.fields.retain(|watched| watched.atom != atom);
        self.patterns.remove(atom);
        self.free.push(atom);
        true
    }

    /// Records that a term was added (`change` is 1) or removed (-1), and invalidates the cached tokens that it may
    /// affect.
    fn tally(&mut self, key: &Key, change: isize) {
        let add = |count: &mut usize| *count = count.saturating_add_signed(change);
        match key {
            Key::InText(_) => {
                add(&mut self.text_trigraphs);
                return;
            }
            Key::InWord(_) => add(&mut self.word_trigraphs),
            Key::Pattern(_) => {}
            Key::Word(language, stem) => {
                let at = self.languages.iter().position(|(known, _)| known == language).unwrap_or_else(|| {
                    self.languages.push((*language, 0));
                    self.languages.len() - 1
                });
                let was_in_use = self.languages[at].1 > 0;
                add(&mut self.languages[at].1);
                if was_in_use && let Some(time) = self.changed[0].checked_add(1) {
                    self.changed[0] = time;
                    self.changed[usize::from(bin(stem))] = time;
                    return;
                }
                self.changed.fill(0);
            }
            _ => return,
        }
        self.edition = EDITIONS.fetch_add(1, Ordering::Relaxed);
    }

    pub fn count(&mut self, sighting: &Sighting) {
        for atom in &sighting.atoms {
            self.costs[atom.index()] += 1.0;
        }
        self.patterns.count(&sighting.trigraphs);
    }

    /// Halves every frequency, so that recent items count for more than old ones.
    pub fn fade(&mut self) {
        for cost in &mut self.costs {
            *cost /= 2.0;
        }
        self.patterns.fade();
    }

    /// Reindexes the patterns in this range of term ids under their least frequent trigraphs.
    pub fn refile_patterns(&mut self, atoms: Range<usize>) {
        for atom in atoms {
            if let Key::Pattern(form) = &self.keys[atom] {
                self.patterns.file(Atom(atom as u32), form);
            }
        }
    }

    /// Returns the distinct term ids of one token of `text`. The result may be cached for as long as [`Self::edition`]
    /// is unchanged and [`Self::is_current`] accepts the stamp.
    pub fn atoms_of(&self, token: &Token, text: &str) -> (SmallVec<[Atom; 4]>, Stamp) {
        let mut atoms = SmallVec::new();
        let mut bins = SmallVec::<[u16; 4]>::new();
        let folded = token.folded(text);
        for language in self.languages() {
            for stem in language.stems_afresh(token, text) {
                if self.word_trigraphs > 0 && stem != folded {
                    atoms.extend(self.in_word(&stem));
                }
                bins.push(bin(&stem));
                atoms.extend(self.get(&Key::Word(language, stem)));
            }
        }
        if self.word_trigraphs > 0 {
            atoms.extend(self.in_word(&folded));
        }
        if self.has_patterns() {
            self.patterns.candidates(&folded, |atom| {
                if let Key::Pattern(form) = self.key(atom)
                    && form.accepts_whole(&folded, "")
                {
                    atoms.push(atom);
                }
            });
        }
        atoms.sort_unstable();
        atoms.dedup();
        bins.sort_unstable();
        bins.dedup();
        let bins = match bins[..] {
            [one] => [one; 2],
            [one, other] => [one, other],
            _ => [0; 2],
        };
        (atoms, Stamp { time: self.changed[0], bins })
    }

    #[inline]
    pub fn is_current(&self, stamp: Stamp) -> bool {
        let changed = |at: usize| self.changed[usize::from(stamp.bins[at]) % BINS];
        changed(0).max(changed(1)) <= stamp.time
    }

    /// Returns the ids of the word's trigraphs that are in the lexicon.
    pub fn in_word<'a>(&'a self, word: &'a str) -> impl Iterator<Item = Atom> {
        let wanted = if self.word_trigraphs > 0 { usize::MAX } else { 0 };
        trigraph::of_word(word).take(wanted).filter_map(|trigraph| self.get(&Key::InWord(trigraph)))
    }

    pub fn get(&self, key: &Key) -> Option<Atom> {
        self.atoms.get(key).copied()
    }

    pub fn key(&self, atom: Atom) -> &Key {
        &self.keys[atom.index()]
    }

    /// Returns the expected frequency of each term, indexed by id. It is infinite for a term that must not be a key.
    pub fn costs(&self) -> &[f32] {
        &self.costs
    }

    /// Returns one more than the highest term id. This never decreases.
    pub fn len(&self) -> usize {
        self.keys.len()
    }

    /// Returns a number that changes whenever every cached token must be looked up again.
    pub fn edition(&self) -> u64 {
        self.edition
    }

    fn languages(&self) -> impl Iterator<Item = Language> {
        self.languages.iter().filter(|(_, count)| *count > 0).map(|(language, _)| *language)
    }

    pub fn fields(&self) -> impl Iterator<Item = &Watched> {
        self.fields.iter()
    }

    pub fn needs_word_trigraphs(&self) -> bool {
        self.word_trigraphs > 0
    }

    pub fn has_patterns(&self) -> bool {
        !self.patterns.is_empty()
    }

    pub fn needs_text_trigraphs(&self) -> bool {
        self.text_trigraphs > 0
    }
}
