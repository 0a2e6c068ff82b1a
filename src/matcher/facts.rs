//! The atoms that one item has, and where.

use std::cell::RefCell;

use foldhash::HashMap;
use smallvec::SmallVec;

use super::code::{Instruction, Place};
use super::lexicon::{Atom, Key, Lexicon};
use super::trigraph::{self, Trigraph};
use crate::item::{Document, scalar_text};
use crate::text::fold::fold_value;
use crate::text::{Passage, Word};

/// The cache starts afresh at this size, which keeps memory flat when new words never stop coming.
const CACHED_WORDS: usize = 1 << 17;
const LONGEST_CACHED: usize = 64;
const NONE: u32 = u32::MAX;

thread_local! {
    static FACTS: RefCell<Facts> = RefCell::default();
}

/// One word of the title or body.
#[derive(Clone, Copy)]
struct Position {
    /// Where its atoms start in [`Facts::occurrences`]; the next position says where they end.
    atoms: u32,
    ordinal: u32,
    place: Place,
}

#[derive(Clone, Copy)]
struct Occurrence {
    atom: Atom,
    position: u32,
    /// The same atom's occurrence before this one.
    earlier: u32,
}

/// Tables by atom that are all clear between items, so that each item pays only for its own words.
pub struct Facts {
    /// By atom: the [`Place`]s that have it.
    places: Vec<u8>,
    /// By atom: its last entry in `occurrences`.
    last: Vec<u32>,
    /// Whether the item has any atom with these low 16 bits.
    signature: Box<[u8; 1 << 16]>,
    atoms: Vec<Atom>,
    /// The title, a blank, the body, and a blank.
    positions: Vec<Position>,
    occurrences: Vec<Occurrence>,
    /// The atoms of each spelling met, and the version of the lexicon that gave them.
    cache: HashMap<Word, (u64, SmallVec<[Atom; 4]>)>,
}

impl Default for Facts {
    fn default() -> Self {
        let (places, last, atoms, positions, occurrences, cache) = Default::default();
        Self { places, last, signature: Box::new([0; 1 << 16]), atoms, positions, occurrences, cache }
    }
}

/// The trigraphs of runs of unspaced characters.
pub fn runs(passage: &Passage) -> impl Iterator<Item = Trigraph> {
    let first = |token: &crate::text::Token| token.folded.chars().next().filter(|_| token.unspaced);
    passage
        .tokens
        .windows(3)
        .filter_map(move |run| Some(Trigraph::new([first(&run[0])?, first(&run[1])?, first(&run[2])?])))
}

impl Facts {
    pub fn with<T>(document: &Document, lexicon: &Lexicon, work: impl FnOnce(&mut Self) -> T) -> T {
        FACTS.with_borrow_mut(|facts| {
            facts.clear(lexicon.len());
            facts.gather(document, lexicon);
            work(facts)
        })
    }

    fn clear(&mut self, atoms: usize) {
        for atom in self.atoms.drain(..) {
            (self.places[atom.index()], self.last[atom.index()]) = (0, NONE);
            self.signature[usize::from(atom.0 as u16)] = 0;
        }
        self.places.resize(atoms.max(self.places.len()), 0);
        self.last.resize(self.places.len(), NONE);
        self.positions.clear();
        self.occurrences.clear();
    }

    fn gather(&mut self, document: &Document, lexicon: &Lexicon) {
        self.add(Atom::ALWAYS, Place::ANYWHERE);
        self.read(&document.text[0], Place::TITLE, lexicon);
        self.read(&document.text[1], Place::BODY, lexicon);
        for watched in lexicon.fields() {
            let values = document.item.values(&watched.field);
            if values.is_empty() {
                continue;
            }
            self.add(watched.atom, Place::OTHER);
            if watched.searched {
                document
                    .passages(Some(&watched.field))
                    .iter()
                    .for_each(|passage| self.read(passage, Place::OTHER, lexicon));
            } else if watched.field.is_whole_value() {
                for value in values.iter().filter_map(|value| scalar_text(value)).map(|text| fold_value(&text)) {
                    lexicon.in_word(&value).for_each(|atom| self.add(atom, Place::OTHER));
                    lexicon
                        .get(&Key::Value(watched.field.clone(), value))
                        .inspect(|atom| self.add(*atom, Place::OTHER));
                }
            }
        }
    }

    fn read(&mut self, passage: &Passage, place: Place, lexicon: &Lexicon) {
        let mut cache = std::mem::take(&mut self.cache);
        for token in &passage.tokens {
            let spelling = token.spelling(&passage.text);
            let uncached;
            let atoms = match cache.get(spelling) {
                Some((version, atoms)) if *version == lexicon.version() => atoms,
                _ if spelling.len() > LONGEST_CACHED => {
                    uncached = lexicon.atoms_of(token, &passage.text);
                    &uncached
                }
                _ => {
                    if cache.len() >= CACHED_WORDS {
                        cache.clear();
                    }
                    let fresh = (lexicon.version(), lexicon.atoms_of(token, &passage.text));
                    &cache.entry(spelling.into()).insert_entry(fresh).into_mut().1
                }
            };
            let position = self.positions.len() as u32;
            self.positions.push(Position { atoms: self.occurrences.len() as u32, ordinal: token.place, place });
            for &atom in atoms {
                self.add(atom, place);
                let earlier = std::mem::replace(&mut self.last[atom.index()], self.occurrences.len() as u32);
                self.occurrences.push(Occurrence { atom, position, earlier });
            }
        }
        self.cache = cache;
        self.positions.push(Position { atoms: self.occurrences.len() as u32, ordinal: 0, place: Place(0) });
        if lexicon.needs_word_trigraphs() {
            runs(passage).filter_map(|run| lexicon.get(&Key::InWord(run))).for_each(|atom| self.add(atom, place));
        }
        if lexicon.needs_text_trigraphs() {
            trigraph::of_text(&passage.text)
                .filter_map(|run| lexicon.get(&Key::InText(run)))
                .for_each(|atom| self.add(atom, place));
        }
    }

    pub fn add(&mut self, atom: Atom, place: Place) {
        if self.places[atom.index()] == 0 {
            self.atoms.push(atom);
            self.signature[usize::from(atom.0 as u16)] = 1;
        }
        self.places[atom.index()] |= place.0;
    }

    pub fn atoms(&self) -> &[Atom] {
        &self.atoms
    }

    /// False only if the item has none of the atoms whose low 16 bits these are.
    pub fn may_have_any<const N: usize>(&self, atoms: [u16; N]) -> bool {
        atoms.into_iter().fold(0, |any, atom| any | self.signature[usize::from(atom)]) != 0
    }

    pub fn has(&self, term: Instruction) -> bool {
        self.places[term.atom().index()] & term.place().0 != 0
    }

    fn positions_of(&self, term: Instruction) -> impl Iterator<Item = usize> {
        let first = self.occurrences.get(self.last[term.atom().index()] as usize);
        std::iter::successors(first, |occurrence| self.occurrences.get(occurrence.earlier as usize))
            .map(|occurrence| occurrence.position as usize)
            .filter(move |&position| self.positions[position].place.0 & term.place().0 != 0)
    }

    fn stands_at(&self, term: Instruction, position: usize) -> bool {
        let Some([here, next]) = self.positions.get(position..position + 2) else { return false };
        self.occurrences[here.atoms as usize..next.atoms as usize]
            .iter()
            .any(|occurrence| occurrence.atom == term.atom())
    }

    /// The blank after each passage keeps a phrase within one.
    pub fn has_phrase(&self, terms: &[Instruction]) -> bool {
        terms.iter().all(|term| self.has(*term))
            && self.positions_of(terms[0]).any(|start| (1..terms.len()).all(|at| self.stands_at(terms[at], start + at)))
    }

    pub fn has_near(&self, a: Instruction, b: Instruction, distance: u32) -> bool {
        self.has(b)
            && self.positions_of(a).any(|at| {
                let here = self.positions[at];
                let is_close = |&other: &usize| {
                    let other = self.positions[other];
                    other.place == here.place && other.ordinal.abs_diff(here.ordinal) <= distance + 1
                };
                let mut around =
                    (0..at).rev().take_while(is_close).chain((at + 1..self.positions.len()).take_while(is_close));
                around.any(|other| self.stands_at(b, other))
            })
    }
}
