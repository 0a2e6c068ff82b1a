//! The parts of the writer thread.

mod active;
mod items;
mod load;
mod outbox;
mod regex_budget;
mod router;
mod trainer;
