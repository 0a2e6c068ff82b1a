//! The terms of one item, with their zones and positions.

use std::cell::RefCell;

use super::lexicon::{Atom, Key, Lexicon};
use super::program::{Instruction, Place};
use super::token_cache::{Gloss, Glossary};
use super::trigraph::{self, Trigraph};
use crate::item::{Document, scalar_text};
use crate::text::Passage;
use crate::text::fold::fold_value;

const NONE: u32 = u32::MAX;
/// The signature is small enough for the L1 cache, and large enough to give few false positives.
const SIGNATURE: usize = 1 << 15;

thread_local! {
    static FACTS: RefCell<Facts> = RefCell::default();
}

/// One word of the title or body.
#[derive(Clone, Copy)]
struct Position {
    gloss: Gloss,
    ordinal: u32,
    place: Place,
}

#[derive(Clone, Copy)]
struct Occurrence {
    position: u32,
    /// The index of the previous occurrence of the same term, or [`NONE`].
    earlier: u32,
}

/// Tables indexed by term id. They are reused from item to item, and only the entries that an item set are cleared, so
/// the cost depends on the item and not on the size of the lexicon.
pub struct Facts {
    /// For each term id, the [`Place`] bits of the zones that have the term.
    places: Vec<u8>,
    /// For each term id, the index of its last entry in `occurrences`.
    last: Vec<u32>,
    /// For each value of a term id's low bits, 1 if the item has such a term.
    signature: Box<[u8; SIGNATURE]>,
    /// The first `distinct` elements are the item's term ids. There is always room to write one more.
    atoms: Vec<Atom>,
    distinct: usize,
    /// The words of the title, the body and any other searched values, with a blank entry after each.
    positions: Vec<Position>,
    occurrences: Vec<Occurrence>,
    glossary: Glossary,
}

impl Default for Facts {
    fn default() -> Self {
        Self {
            places: Vec::new(),
            last: Vec::new(),
            signature: Box::new([0; SIGNATURE]),
            atoms: Vec::new(),
            distinct: 0,
            positions: Vec::new(),
            occurrences: Vec::new(),
            glossary: Glossary::default(),
        }
    }
}

/// Returns the trigraphs of each run of characters in a script that is written without spaces.
fn runs(passage: &Passage) -> impl Iterator<Item = Trigraph> {
    let first = |at: usize| passage.folded(at).chars().next();
    let starts = passage.tokens.windows(3).enumerate().filter(|(_, run)| run.iter().all(|token| token.unspaced));
    starts.filter_map(move |(at, _)| Some(Trigraph::new([first(at)?, first(at + 1)?, first(at + 2)?])))
}

impl Facts {
    pub fn with<T>(document: &Document, lexicon: &Lexicon, work: impl FnOnce(&mut Self) -> T) -> T {
        FACTS.with_borrow_mut(|facts| {
            facts.clear(lexicon.len());
            facts.glossary.open(lexicon);
            facts.gather(document, lexicon);
            work(facts)
        })
    }

    fn clear(&mut self, lexicon_len: usize) {
        for atom in &self.atoms[..std::mem::take(&mut self.distinct)] {
            self.places[atom.index()] = 0;
            self.last[atom.index()] = NONE;
            self.signature[atom.index() % SIGNATURE] = 0;
        }
        self.places.resize(lexicon_len.max(self.places.len()), 0);
        self.last.resize(self.places.len(), NONE);
        self.atoms.resize(self.places.len() + 1, Atom::ALWAYS);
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
                for passage in document.passages(Some(&watched.field)) {
                    self.read(passage, Place::OTHER, lexicon);
                }
            } else if watched.field.is_whole_value() {
                for value in values.iter().filter_map(|value| scalar_text(value)).map(|text| fold_value(&text)) {
                    for atom in lexicon.in_word(&value) {
                        self.add(atom, Place::OTHER);
                    }
                    if let Some(atom) = lexicon.get(&Key::Value(Box::new((watched.field.clone(), value)))) {
                        self.add(atom, Place::OTHER);
                    }
                }
            }
        }
    }

    fn read(&mut self, passage: &Passage, place: Place, lexicon: &Lexicon) {
        self.glossary.warm(&passage.tokens, &passage.text);
        let start = self.positions.len();
        self.positions.extend(passage.tokens.iter().map(|token| Position {
            gloss: self.glossary.gloss(token, &passage.text, lexicon),
            ordinal: token.place,
            place,
        }));
        let glossary = std::mem::take(&mut self.glossary);
        for position in start..self.positions.len() {
            let gloss = self.positions[position].gloss;
            self.note(gloss.first, position, place);
            if gloss.has_further() {
                for atom in glossary.further(gloss) {
                    self.note(atom, position, place);
                }
            }
        }
        self.glossary = glossary;
        self.positions.push(Position { gloss: Gloss::default(), ordinal: 0, place: Place(0) });
        if lexicon.needs_word_trigraphs() {
            for atom in runs(passage).filter_map(|run| lexicon.get(&Key::InWord(run))) {
                self.add(atom, place);
            }
        }
        if lexicon.needs_text_trigraphs() {
            for atom in trigraph::of_text(&passage.text).filter_map(|run| lexicon.get(&Key::InText(run))) {
                self.add(atom, place);
            }
        }
    }

    #[inline]
    fn note(&mut self, atom: Atom, position: usize, place: Place) {
        self.add(atom, place);
        let earlier = std::mem::replace(&mut self.last[atom.index()], self.occurrences.len() as u32);
        self.occurrences.push(Occurrence { position: position as u32, earlier });
    }

    /// Records that the item has a term. This avoids branching, because the CPU cannot predict whether a term is new.
    #[inline]
    pub fn add(&mut self, atom: Atom, place: Place) {
        let known = self.places[atom.index()];
        self.places[atom.index()] = known | place.0;
        self.signature[atom.index() % SIGNATURE] = 1;
        self.atoms[self.distinct] = atom;
        self.distinct += usize::from(known == 0);
    }

    pub fn atoms(&self) -> &[Atom] {
        &self.atoms[..self.distinct]
    }

    /// Returns false only if the item has none of the terms whose ids end in these 16 bits.
    #[inline]
    pub fn may_have_any<const N: usize>(&self, atoms: [u16; N]) -> bool {
        atoms.into_iter().fold(0, |any, atom| any | self.signature[usize::from(atom) % SIGNATURE]) != 0
    }

    #[inline]
    pub fn has(&self, term: Instruction) -> bool {
        self.places[term.atom().index()] & term.place().0 != 0
    }

    /// Returns the positions of a term, from the last to the first.
    fn positions_of(&self, term: Instruction) -> impl Iterator<Item = usize> + Clone {
        let first = self.occurrences.get(self.last[term.atom().index()] as usize);
        std::iter::successors(first, |occurrence| self.occurrences.get(occurrence.earlier as usize))
            .map(|occurrence| occurrence.position as usize)
            .filter(move |&position| self.positions[position].place.0 & term.place().0 != 0)
    }

    fn stands_at(&self, term: Instruction, position: usize) -> bool {
        self.positions.get(position).is_some_and(|&Position { gloss, .. }| {
            gloss.first == term.atom()
                || gloss.has_further() && self.glossary.further(gloss).any(|atom| atom == term.atom())
        })
    }

    /// Returns whether the terms are on adjacent words. The blank after each field stops a phrase from spanning two.
    pub fn has_phrase(&self, terms: &[Instruction], document: &Document) -> bool {
        let follows =
            |start: usize| (1..terms.len()).all(|at| self.stands_at(terms[at], start + at) && document.spend(1));
        terms.iter().all(|term| self.has(*term))
            && self.positions_of(terms[0]).take_while(|_| document.spend(1)).any(follows)
    }

    /// Returns whether at most `distance` words separate an `a` from a `b`. The two position lists are merged, because
    /// only the nearest `b` on each side of an `a` can matter.
    pub fn has_near(&self, a: Instruction, b: Instruction, distance: u32, document: &Document) -> bool {
        if !self.has(b) {
            return false;
        }
        let mut earlier = self.positions_of(b).peekable();
        let mut later = None;
        self.positions_of(a).take_while(|_| document.spend(1)).any(|at| {
            while let Some(passed) = earlier.next_if(|other| *other > at && document.spend(1)) {
                later = Some(passed);
            }
            let here = self.positions[at];
            later.into_iter().chain(earlier.clone().find(|other| *other != at)).any(|other| {
                let other = self.positions[other];
                other.place == here.place && other.ordinal.abs_diff(here.ordinal) <= distance + 1
            })
        })
    }
}
