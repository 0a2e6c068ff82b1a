//! Limits the work that one rule may do on one item. Work is counted in steps rather than time, so the outcome is the
//! same on every machine.

use std::cell::{Cell, OnceCell};

use super::Document;
use crate::panics::{Panic, catch_panic};

/// A step is roughly ten nanoseconds. The budget grows with the item, so that length alone does not exhaust it.
const STEPS_PER_ITEM: i64 = 500_000;
const STEPS_PER_BYTE: i64 = 20;
/// The step count outside [`Document::with_budget`]. It is so far below zero that the budget never runs out.
const UNLIMITED: i64 = i64::MIN / 2;

/// The reason why a rule gave no result for an item.
#[derive(Clone, Debug, PartialEq, thiserror::Error)]
pub enum Undecided {
    #[error(
        "the rule needs more work than is allowed for one item; use fewer or narrower wildcards, \
         NEARs or regular expressions"
    )]
    OverBudget,
    #[error(transparent)]
    Panicked(#[from] Panic),
}

#[derive(Debug)]
pub(super) struct Budget {
    spent: Cell<i64>,
    /// The full budget. It needs the item's size, so it is computed only once a rule has used [`STEPS_PER_ITEM`].
    allowed: OnceCell<i64>,
}

impl Default for Budget {
    fn default() -> Self {
        Self { spent: Cell::new(UNLIMITED), allowed: OnceCell::new() }
    }
}

impl Document {
    /// Runs one rule's `work` on this item with a fresh budget, and catches any panic. Calls must not nest.
    pub fn with_budget<T>(&self, work: impl FnOnce() -> T) -> Result<T, Undecided> {
        self.budget.spent.set(0);
        let outcome = catch_panic(work);
        let is_within = self.spend(0);
        self.budget.spent.set(UNLIMITED);
        if is_within { Ok(outcome?) } else { Err(Undecided::OverBudget) }
    }

    /// Charges steps to the budget, and returns false if it is exhausted. The caller may then return any result,
    /// because [`Self::with_budget`] discards it.
    #[inline]
    pub fn spend(&self, steps: usize) -> bool {
        let spent = self.budget.spent.get().saturating_add_unsigned(steps as u64);
        self.budget.spent.set(spent);
        spent <= STEPS_PER_ITEM || spent <= self.allowed()
    }

    #[cold]
    fn allowed(&self) -> i64 {
        *self.budget.allowed.get_or_init(|| STEPS_PER_ITEM + STEPS_PER_BYTE * self.item.to_json().len() as i64)
    }
}
