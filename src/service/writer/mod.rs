//! The parts of the writer thread.

mod active;
mod ingest;
mod inspect;
mod items;
mod judgements;
mod lists;
mod load;
mod outbox;
mod profiles;
mod regex_budget;
mod replica;
mod router;
mod trainer;
