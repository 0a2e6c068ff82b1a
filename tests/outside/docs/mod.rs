//! Checks the README and the pages in `docs/` against the binary and the source.

mod commands;
mod examples;
mod links;
mod markdown;
mod settings;
