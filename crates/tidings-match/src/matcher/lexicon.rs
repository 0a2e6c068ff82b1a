//! The atoms that the rules in force ask about.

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

/// The number of a [`Key`]. Numbers are dense, and are used again once no rule holds them.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Atom(pub u32);

impl Atom {
    /// Every item has this one.
    pub const ALWAYS: Self = Self(0);

    pub fn index(self) -> usize {
        self.0 as usize
    }
}

/// A fact about an item.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub enum Key {
    Always,
    /// A word has this stem; with no language, this folded form.
    Word(Language, Word),
    /// A word fits this wildcard or fuzzy term.
    Pattern(Box<Form>),
    /// A word, a stem, a whole value or a run of unspaced characters holds this.
    InWord(Trigraph),
    /// The running text holds this.
    InText(Trigraph),
    Value(Box<(Field, Word)>),
    /// The field has a value. If `searched`, its words count as the item's too.
    Field {
        field: Box<Field>,
        searched: bool,
    },
    /// An entry of the list at this address is in this field.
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

pub struct Watched {
    pub field: Field,
    pub searched: bool,
    pub atom: Atom,
}

/// Editions are unique among all lexicons, so a glossary can serve any number of them.
static EDITIONS: AtomicU64 = AtomicU64::new(1);

/// Stems are hashed into this many bins. Bin 0 stands for every stem.
const BINS: usize = 1024;

fn bin(stem: &str) -> u16 {
    (FixedState::default().hash_one(stem) % BINS as u64) as u16
}

/// When a word's atoms were looked up, and the bins of the stems that they depend on.
#[derive(Clone, Copy, Default)]
pub struct Stamp {
    time: u32,
    bins: [u16; 2],
}

pub struct Lexicon {
    atoms: HashMap<Key, Atom>,
    keys: Vec<Key>,
    uses: Vec<u32>,
    /// A guess, plus the count of recent items that had the atom.
    costs: Vec<f32>,
    pub prefilter: Prefilter,
    free: Vec<Atom>,
    edition: u64,
    /// By bin, the time at which one of its stems last came or went. So a new stem outdates few words.
    changed: Box<[u32; BINS]>,
    /// How many atoms each language has.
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

    /// The atom for `key`, held until a matching [`Self::release`].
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
        (self.keys[at], self.uses[at], self.costs[at]) = (key.clone(), 1, self.guess(&key));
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

    /// What an atom costs before any item has been counted: long words are rare.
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

    /// Says whether that was the atom's last use.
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

    /// Notes that a key has come or gone, and outdates the words whose atoms it may change.
    fn tally(&mut self, key: &Key, change: isize) {
        let add = |count: &mut usize| *count = count.saturating_add_signed(change);
        match key {
            Key::InText(_) => return add(&mut self.text_trigraphs),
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
                    (self.changed[0], self.changed[usize::from(bin(stem))]) = (time, time);
                    return;
                }
                self.changed.fill(0);
            }
            _ => return,
        }
        self.edition = EDITIONS.fetch_add(1, Ordering::Relaxed);
    }

    pub fn count(&mut self, sighting: &Sighting) {
        sighting.atoms.iter().for_each(|atom| self.costs[atom.index()] += 1.0);
        self.patterns.count(&sighting.trigraphs);
    }

    /// Halves every count, so that old news fades.
    pub fn fade(&mut self) {
        self.costs.iter_mut().for_each(|cost| *cost /= 2.0);
        self.patterns.fade();
    }

    /// Moves the patterns among these atoms to their least frequent trigraphs.
    pub fn refile_patterns(&mut self, atoms: Range<usize>) {
        for atom in atoms {
            if let Key::Pattern(form) = &self.keys[atom] {
                self.patterns.file(Atom(atom as u32), form);
            }
        }
    }

    /// Every atom that one word of `text` gives an item, once each. The answer holds within this
    /// [`Self::edition`], while its stamp [`Self::is_current`].
    pub fn atoms_of(&self, token: &Token, text: &str) -> (SmallVec<[Atom; 4]>, Stamp) {
        let (mut atoms, mut bins, folded) = (SmallVec::new(), SmallVec::<[u16; 4]>::new(), token.folded(text));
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
                let fits = matches!(self.key(atom), Key::Pattern(form) if form.accepts_whole(&folded, ""));
                atoms.extend(fits.then_some(atom));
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

    /// By atom, how often it is expected to call up the rules filed under it. Infinite for one that may not be a key.
    pub fn costs(&self) -> &[f32] {
        &self.costs
    }

    /// One more than the highest atom.
    pub fn len(&self) -> usize {
        self.keys.len()
    }

    /// Changes when the atoms of any word at all may have.
    pub fn edition(&self) -> u64 {
        self.edition
    }

    fn languages(&self) -> impl Iterator<Item = Language> {
        self.languages.iter().filter(|(_, atoms)| *atoms > 0).map(|(language, _)| *language)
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
