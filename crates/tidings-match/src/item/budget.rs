//! How much work one rule may do on one item. The work is counted in steps, so the outcome is the same on any machine.

use std::cell::{Cell, OnceCell};

use super::Document;
use crate::panics::{Panic, contain};

/// A step is roughly ten nanoseconds. The budget grows with the item, so that length alone does not exhaust it.
const STEPS_PER_ITEM: i64 = 500_000;
const STEPS_PER_BYTE: i64 = 20;
/// Outside [`Document::evaluate`], the count starts so low that it never runs out.
const UNLIMITED: i64 = i64::MIN / 2;

/// Why a profile could not say whether an item matches.
#[derive(Clone, Debug, PartialEq, thiserror::Error)]
pub enum Undecided {
    #[error(
        "the rule needs more work than is allowed for one item; use fewer or narrower wildcards, NEARs or regular expressions"
    )]
    OverBudget,
    #[error(transparent)]
    Panicked(#[from] Panic),
}

#[derive(Debug)]
pub(super) struct Budget {
    spent: Cell<i64>,
    /// Worked out only once a rule has used up [`STEPS_PER_ITEM`].
    allowed: OnceCell<i64>,
}

impl Default for Budget {
    fn default() -> Self {
        Self { spent: Cell::new(UNLIMITED), allowed: OnceCell::new() }
    }
}

impl Document {
    /// Runs one rule's `work` on this item, within the budget and with any panic contained. Calls must not nest.
    pub fn evaluate<T>(&self, work: impl FnOnce() -> T) -> Result<T, Undecided> {
        self.budget.spent.set(0);
        let (outcome, is_within) = (contain(work), self.spend(0));
        self.budget.spent.set(UNLIMITED);
        if is_within { Ok(outcome?) } else { Err(Undecided::OverBudget) }
    }

    /// Counts steps, and says whether to go on. After a no, any answer will do, since it is thrown away.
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
