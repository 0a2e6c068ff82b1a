//! The parts of the writer thread.

mod active;
mod ingest;
mod items;
mod judgements;
mod load;
mod outbox;
mod regex_budget;
mod router;
mod trainer;
