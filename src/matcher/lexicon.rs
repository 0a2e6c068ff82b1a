//! The atoms that the rules in force ask about.

use std::fmt;
use std::sync::atomic::{AtomicU64, Ordering};

use foldhash::HashMap;
use smallvec::SmallVec;

use super::Prefilter;
use super::frequency::{Cell, Frequencies};
use super::trigraph::{self, Trigraph};
use crate::item::Field;
use crate::rule::Form;
use crate::text::{Language, Token, Word};

/// The number of a [`Key`]. Numbers are dense, and are used again once no rule holds them.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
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
    Value(Field, Word),
    /// The field has a value. If `searched`, its words count as the item's too.
    Field {
        field: Field,
        searched: bool,
    },
    /// An entry of the list at this address is in this field.
    List {
        name: Word,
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
            Self::Value(field, value) => write!(f, "value {field}:{value}"),
            Self::Field { field, .. } => write!(f, "field {field}"),
            Self::List { name, .. } => write!(f, "list @{name}"),
        }
    }
}

/// How to estimate an atom's frequency.
#[derive(Clone, Copy)]
enum Rarity {
    /// A word, with a guess that breaks ties: long words are rare.
    Word(Cell, f32),
    Counted(Cell),
    /// This share of all items.
    Assumed(f32),
}

pub struct Watched {
    pub field: Field,
    pub searched: bool,
    pub atom: Atom,
}

/// Versions are unique among all lexicons, so a cache can serve any number of them.
static VERSIONS: AtomicU64 = AtomicU64::new(1);

pub struct Lexicon {
    atoms: HashMap<Key, Atom>,
    keys: Vec<Key>,
    uses: Vec<u32>,
    rarities: Vec<Rarity>,
    /// The estimates as of the last refiling, side by side since filing reads little else.
    costs: Vec<f32>,
    pub prefilter: Prefilter,
    free: Vec<Atom>,
    /// Changes whenever [`Self::atoms_of`] might answer differently.
    version: u64,
    /// How many atoms each language has.
    languages: Vec<(Language, usize)>,
    fields: Vec<Watched>,
    word_trigraphs: usize,
    text_trigraphs: usize,
    /// Each pattern is under its least frequent trigraphs, or under `None` if it needs none.
    patterns: HashMap<Option<Trigraph>, Vec<Atom>>,
    filed_under: HashMap<Atom, SmallVec<[Option<Trigraph>; 1]>>,
}

impl Default for Lexicon {
    fn default() -> Self {
        Self {
            atoms: HashMap::default(),
            keys: vec![Key::Always],
            uses: vec![1],
            rarities: vec![Rarity::Assumed(1.0)],
            costs: vec![1.0],
            prefilter: Prefilter::default(),
            free: Vec::new(),
            version: VERSIONS.fetch_add(1, Ordering::Relaxed),
            languages: Vec::new(),
            fields: Vec::new(),
            word_trigraphs: 0,
            text_trigraphs: 0,
            patterns: HashMap::default(),
            filed_under: HashMap::default(),
        }
    }
}

impl Lexicon {
    pub fn new(prefilter: Prefilter) -> Self {
        Self { prefilter, ..Self::default() }
    }

    /// The atom for `key`, held until a matching [`Self::release`].
    pub fn hold(&mut self, key: Key, frequencies: &Frequencies) -> Atom {
        if let Some(&atom) = self.atoms.get(&key) {
            self.uses[atom.index()] += 1;
            return atom;
        }
        let rarity = match &key {
            Key::Word(_, word) => Rarity::Word(Cell::of(&key), 1.0 / word.len().max(1) as f32),
            Key::List { .. } => Rarity::Assumed(0.1),
            Key::Field { .. } => Rarity::Assumed(1.0),
            _ => Rarity::Counted(Cell::of(&key)),
        };
        let atom = self.free.pop().unwrap_or_else(|| {
            self.keys.push(Key::Always);
            self.uses.push(0);
            self.costs.push(0.0);
            self.rarities.push(rarity);
            Atom(self.keys.len() as u32 - 1)
        });
        (self.keys[atom.index()], self.uses[atom.index()], self.rarities[atom.index()]) = (key.clone(), 1, rarity);
        self.tally(&key, 1);
        match &key {
            Key::Pattern(_) => self.file_pattern(atom, frequencies),
            Key::Field { field, searched } => {
                self.fields.push(Watched { field: field.clone(), searched: *searched, atom })
            }
            _ => {}
        }
        self.atoms.insert(key, atom);
        self.costs[atom.index()] = self.estimate(atom.index(), frequencies);
        atom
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
        for trigraph in self.filed_under.remove(&atom).unwrap_or_default() {
            self.patterns.entry(trigraph).or_default().retain(|other| *other != atom);
        }
        self.free.push(atom);
        true
    }

    fn tally(&mut self, key: &Key, change: isize) {
        self.version = VERSIONS.fetch_add(1, Ordering::Relaxed);
        let count = match key {
            Key::InWord(_) => &mut self.word_trigraphs,
            Key::InText(_) => &mut self.text_trigraphs,
            Key::Word(language, _) => {
                let at = self.languages.iter().position(|(known, _)| known == language).unwrap_or_else(|| {
                    self.languages.push((*language, 0));
                    self.languages.len() - 1
                });
                &mut self.languages[at].1
            }
            _ => return,
        };
        *count = count.saturating_add_signed(change);
    }

    fn file_pattern(&mut self, atom: Atom, frequencies: &Frequencies) {
        let Key::Pattern(form) = &self.keys[atom.index()] else { return };
        let cell = |trigraph: &Trigraph| Cell::of(&Key::InWord(*trigraph));
        let (mut trigraphs, needed) = trigraph::of_form(form);
        // From the back, so that with no counts yet the middle of a prefix beats its first letter.
        trigraphs.reverse();
        trigraphs.sort_by_key(|trigraph| frequencies.count(cell(trigraph)));
        self.rarities[atom.index()] = match (&**form, trigraphs.first()) {
            (Form::Fuzzy(word, _), _) => Rarity::Word(Cell::of(&Key::Word(Language::NONE, word.clone())), 2.0),
            (_, Some(rarest)) => Rarity::Word(cell(rarest), 1.0),
            (_, None) => Rarity::Assumed(1.0),
        };
        let keys: SmallVec<_> = match needed {
            0 => [None].into(),
            _ => trigraphs[..=trigraphs.len() - needed].iter().copied().map(Some).collect(),
        };
        keys.iter().for_each(|key| self.patterns.entry(*key).or_default().push(atom));
        self.filed_under.insert(atom, keys);
    }

    /// Takes in the latest frequencies: for the patterns' trigraphs, and for each atom's cost.
    pub fn reassess(&mut self, frequencies: &Frequencies) {
        self.patterns.clear();
        for atom in std::mem::take(&mut self.filed_under).into_keys() {
            self.file_pattern(atom, frequencies);
        }
        self.costs = (0..self.keys.len()).map(|atom| self.estimate(atom, frequencies)).collect();
    }

    fn estimate(&self, atom: usize, frequencies: &Frequencies) -> f32 {
        match self.rarities[atom] {
            Rarity::Word(..) if self.prefilter == Prefilter::Trigraphs => f32::INFINITY,
            Rarity::Word(cell, guess) => frequencies.count(cell) as f32 + guess,
            Rarity::Counted(cell) => frequencies.count(cell) as f32 + 0.5,
            Rarity::Assumed(share) => share * (frequencies.counted() + 100) as f32,
        }
    }

    /// Every atom that one word of `text` gives an item, once each.
    pub fn atoms_of(&self, token: &Token, text: &str) -> SmallVec<[Atom; 4]> {
        let mut atoms = SmallVec::new();
        for language in self.languages() {
            for stem in language.stems(token, text) {
                if self.word_trigraphs > 0 && stem != token.folded {
                    atoms.extend(self.in_word(&stem));
                }
                atoms.extend(self.get(&Key::Word(language, stem)));
            }
        }
        atoms.extend(self.in_word(&token.folded));
        if !self.filed_under.is_empty() {
            let filed = trigraph::of_word(&token.folded)
                .map(Some)
                .chain([None])
                .filter_map(|key| self.patterns.get(&key))
                .flatten();
            atoms.extend(
                filed.copied().filter(
                    |&atom| matches!(self.key(atom), Key::Pattern(form) if form.accepts_whole(&token.folded, "")),
                ),
            );
        }
        atoms.sort_unstable();
        atoms.dedup();
        atoms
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

    pub fn version(&self) -> u64 {
        self.version
    }

    pub fn languages(&self) -> impl Iterator<Item = Language> {
        self.languages.iter().filter(|(_, atoms)| *atoms > 0).map(|(language, _)| *language)
    }

    pub fn fields(&self) -> impl Iterator<Item = &Watched> {
        self.fields.iter()
    }

    pub fn needs_word_trigraphs(&self) -> bool {
        self.word_trigraphs > 0 || !self.filed_under.is_empty()
    }

    pub fn needs_text_trigraphs(&self) -> bool {
        self.text_trigraphs > 0
    }
}
