//! The parts of the writer thread.

mod active;
mod items;
mod load;
mod regex_budget;
