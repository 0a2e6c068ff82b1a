//! The inverted index of rules: chooses each rule's keys, and finds the candidate rules for an item's terms.

use smallvec::SmallVec;

use super::item_terms::ItemTerms;
use super::lexicon::TermId;
use super::program::{Node, Op, Program};
use super::{Slot, prefetch};

/// The number of term ids in a guard. Six make a posting exactly 16 bytes.
const GUARD_TERMS: usize = 6;
/// Running a rule costs about as much as rejecting this many postings by their guards.
const RUN_COST: f32 = 8.0;

/// The low 16 bits of a second set of term ids, of which a matching item must also have one.
///
/// The guard is stored in the posting, so it rejects most candidates without the cache miss of loading the program.
#[derive(Clone, Copy)]
struct Guard {
    term_ids: [u16; GUARD_TERMS],
    cost: f32,
}

const NO_GUARD: Guard = Guard { term_ids: [TermId::ALWAYS.0 as u16; GUARD_TERMS], cost: f32::INFINITY };

#[derive(Clone, Copy)]
struct Posting {
    slot: Slot,
    guard: [u16; GUARD_TERMS],
}

/// The expected frequency of each term, indexed by term id. It is the cost of using the term as a key.
pub struct Costs<'a>(pub &'a [f32]);

impl Costs<'_> {
    /// Returns the cost of the cheapest *cover* of `node`: a set of terms of which every matching item has one. The
    /// cost is infinite if there is no cover.
    fn of(&self, node: Node) -> f32 {
        match node.head().op() {
            Op::Term => self.0[node.head().term_id().index()],
            Op::Not | Op::Evaluate => f32::INFINITY,
            Op::All | Op::Phrase | Op::Near => {
                node.operands().map(|operand| self.of(operand)).fold(f32::INFINITY, f32::min)
            }
            Op::Any => node.operands().map(|operand| self.of(operand)).sum(),
            Op::AtLeast => self.cheapest_sufficient(node).iter().map(|(cost, _)| cost).sum(),
        }
    }

    fn ranked<'n>(&self, nodes: impl Iterator<Item = Node<'n>>) -> SmallVec<[(f32, Node<'n>); 8]> {
        let mut ranked: SmallVec<[_; 8]> = nodes.map(|node| (self.of(node), node)).collect();
        ranked.sort_by(|a, b| a.0.total_cmp(&b.0));
        ranked
    }

    /// Returns the cheapest n - k + 1 operands of an ATLEAST. If k of n operands hold, then one of these holds.
    fn cheapest_sufficient<'n>(&self, at_least: Node<'n>) -> SmallVec<[(f32, Node<'n>); 8]> {
        let mut ranked = self.ranked(at_least.operands());
        ranked.truncate(ranked.len() + 1 - at_least.number());
        ranked
    }

    /// Calls `key` with each term of the cheapest cover of `node`, whose cost must be finite. `guard` is the best guard
    /// that the enclosing clauses offer, or `None` if no guard is wanted.
    fn cover(&self, node: Node, guard: Option<Guard>, key: &mut impl FnMut(TermId, Guard)) {
        match node.head().op() {
            Op::Term => key(node.head().term_id(), guard.unwrap_or(NO_GUARD)),
            Op::Not | Op::Evaluate => {}
            Op::Any => {
                for operand in node.operands() {
                    self.cover(operand, guard, key);
                }
            }
            Op::AtLeast => {
                for (_, operand) in self.cheapest_sufficient(node) {
                    self.cover(operand, guard, key);
                }
            }
            Op::All | Op::Phrase | Op::Near => {
                let mut ranked = self.ranked(node.operands());
                // If only the cheapest operand is small enough to be a guard, it is more useful as the guard than as
                // the key.
                if let (Some(outer), [first, second, ..]) = (guard, &mut ranked[..])
                    && outer.cost.is_infinite()
                    && second.0 < RUN_COST * first.0
                    && second.1.0.len() > 2 * GUARD_TERMS
                    && self.guard(first.1, first.0).is_some()
                {
                    std::mem::swap(first, second);
                }
                let guard = guard.map(|outer| {
                    let mut cheaper = ranked[1..].iter().take_while(|(cost, _)| *cost < outer.cost);
                    cheaper.find_map(|&(cost, operand)| self.guard(operand, cost)).unwrap_or(outer)
                });
                self.cover(ranked[0].1, guard, key);
            }
        }
    }

    /// Returns the cover of `node` as a guard, if it has few enough terms.
    fn guard(&self, node: Node, cost: f32) -> Option<Guard> {
        let mut term_ids = SmallVec::<[u16; 64]>::new();
        self.cover(node, None, &mut |term_id, _| term_ids.push(term_id.0 as u16));
        (1..=GUARD_TERMS)
            .contains(&term_ids.len())
            .then(|| Guard { term_ids: std::array::from_fn(|at| term_ids[at % term_ids.len()]), cost })
    }
}

/// Returns the keys of `program`, or `None` if it is a candidate for every item.
pub fn keys(program: &Program, costs: &Costs) -> Option<Vec<TermId>> {
    if !costs.of(program.root()).is_finite() {
        return None;
    }
    let mut keys = Vec::new();
    costs.cover(program.root(), None, &mut |term_id, _| keys.push(term_id));
    keys.sort_unstable();
    keys.dedup();
    Some(keys)
}

/// The posting list of each term, indexed by term id.
#[derive(Default)]
struct Postings(Vec<Vec<Posting>>);

impl Postings {
    fn add(&mut self, slot: Slot, program: &Program, costs: &Costs) {
        self.0.resize_with(costs.0.len(), Vec::new);
        let mut post =
            |term_id: TermId, guard: Guard| self.0[term_id.index()].push(Posting { slot, guard: guard.term_ids });
        if costs.of(program.root()).is_finite() {
            costs.cover(program.root(), Some(NO_GUARD), &mut post);
        } else {
            post(TermId::ALWAYS, NO_GUARD);
        }
    }
}

/// A set of programs and their postings.
///
/// Removing a rule leaves its postings behind, even once its slot or term ids have been reused. A stale posting can
/// only add a candidate, never hide one, and the next reindexing drops it.
#[derive(Default)]
pub struct RuleIndex {
    /// The programs, indexed by slot. An empty slot holds a program that matches nothing.
    programs: Vec<Program>,
    filled: Vec<bool>,
    len: usize,
    postings: Postings,
    removed_since_reindexing: usize,
    /// A reindexing in progress: the next slot to index, and new postings that are complete for the slots below it.
    reindexing: Option<(usize, Postings)>,
}

impl RuleIndex {
    pub fn len(&self) -> usize {
        self.len
    }

    pub fn get(&self, slot: Slot) -> Option<&Program> {
        self.filled.get(slot.index())?.then(|| &self.programs[slot.index()])
    }

    /// Adds a program. `slot` must be empty.
    pub fn insert(&mut self, slot: Slot, program: Program, costs: &Costs) {
        self.postings.add(slot, &program, costs);
        if let Some((_, postings)) = self.reindexing.as_mut().filter(|(next, _)| slot.index() < *next) {
            postings.add(slot, &program, costs);
        }
        self.programs.resize_with(self.programs.len().max(slot.index() + 1), Program::default);
        self.filled.resize(self.programs.len(), false);
        self.programs[slot.index()] = program;
        self.filled[slot.index()] = true;
        self.len += 1;
    }

    pub fn remove(&mut self, slot: Slot) -> Option<Program> {
        let was_filled = std::mem::take(self.filled.get_mut(slot.index())?);
        if !was_filled {
            return None;
        }
        let program = std::mem::take(&mut self.programs[slot.index()]);
        self.len -= 1;
        self.removed_since_reindexing += 1;
        if self.removed_since_reindexing > self.len / 4 {
            self.start_reindexing();
        }
        Some(program)
    }

    pub fn is_reindexing(&self) -> bool {
        self.reindexing.is_some()
    }

    pub fn start_reindexing(&mut self) {
        if self.reindexing.is_none() {
            self.reindexing = Some((0, Postings::default()));
            self.removed_since_reindexing = 0;
        }
    }

    /// Advances any reindexing by `slots` slots, and switches to the new postings once they are complete.
    pub fn reindex(&mut self, slots: usize, costs: &Costs) {
        let Some((next, mut postings)) = self.reindexing.take() else { return };
        let end = self.programs.len().min(next + slots);
        for (at, program) in self.programs[next..end].iter().enumerate() {
            postings.add(Slot((next + at) as u32), program, costs);
        }
        if end == self.programs.len() {
            self.postings = postings;
        } else {
            self.reindexing = Some((end, postings));
        }
    }

    /// Returns the candidates that `holds` accepts, in order of slot, and the total number of candidates.
    pub fn matches(&self, item_terms: &ItemTerms, mut holds: impl FnMut(Slot, &Program) -> bool) -> (Vec<Slot>, usize) {
        // Nearly every step here is a cache miss. Each step is therefore done for all postings, or all rules, before
        // the next step starts, so that the CPU has many loads in flight at once.
        let mut lists = Vec::with_capacity(item_terms.term_ids().len());
        lists.extend(
            item_terms
                .term_ids()
                .iter()
                .map(|term_id| self.postings.0.get(term_id.index()).map_or(&[][..], Vec::as_slice)),
        );
        prefetch(lists.iter().flat_map(|postings| postings.iter().step_by(4)).map(|posting| posting.slot.index()));
        let mut slots = vec![Slot(0); lists.iter().map(|postings| postings.len()).sum()];
        let mut passed = 0;
        for postings in lists {
            for posting in postings {
                slots[passed] = posting.slot;
                passed += usize::from(item_terms.may_have_any(posting.guard));
            }
        }
        slots.truncate(passed);
        prefetch(slots.iter().map(|slot| self.programs[slot.index()].root().head().argument()));
        slots.sort_unstable();
        slots.dedup();
        let long = slots.iter().map(|slot| self.programs[slot.index()].root().0).filter(|code| code.len() > 16);
        prefetch(long.flat_map(|code| code.iter().step_by(16).take(8)).map(|word| word.argument()));
        let candidates = slots.len();
        slots.retain(|slot| holds(*slot, &self.programs[slot.index()]));
        (slots.to_vec(), candidates)
    }
}
