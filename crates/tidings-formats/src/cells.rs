//! One row of a table, before it is converted to the fields of an item.

use std::sync::Arc;

use serde_json::{Map, Value};
use tidings_match::item::Role;

use crate::delimited::MAX_CELLS;

/// Each column's name, and the item field that the name stands for, if any.
pub type Columns = Arc<[(String, Option<Role>)]>;

/// A valid row, with the columns of its table.
#[derive(Debug)]
pub struct Cells {
    pub columns: Columns,
    pub cells: Vec<String>,
}

impl Cells {
    pub fn filled(&self) -> impl Iterator<Item = (&(String, Option<Role>), &String)> {
        self.columns.iter().zip(&self.cells).filter(|(_, cell)| !cell.is_empty())
    }

    /// Returns the total size of the non-empty cells and of their columns' names.
    pub fn bytes(&self) -> usize {
        self.filled().map(|((name, _), cell)| name.len() + cell.len()).sum()
    }

    pub fn into_fields(self) -> Map<String, Value> {
        let value = |role: Option<Role>, cell: &str| match role {
            Some(Role::Tags) => cell.splitn(MAX_CELLS, [',', ';', '|']).map(str::trim).collect(),
            _ => Value::from(cell),
        };
        self.filled().map(|((name, role), cell)| (name.clone(), value(*role, cell))).collect()
    }
}
