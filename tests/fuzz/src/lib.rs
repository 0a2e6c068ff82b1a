//! The modules that read what users send, built without the daemon's dependencies.

#[path = "../../../src/input/mod.rs"]
pub mod input;
#[path = "../../../crates/tidings-match/src/item/mod.rs"]
pub mod item;
#[path = "../../../crates/tidings-match/src/matcher/mod.rs"]
pub mod matcher;
#[path = "../../../crates/tidings-match/src/panics.rs"]
pub mod panics;
#[path = "../../../crates/tidings-match/src/rule/mod.rs"]
pub mod rule;
#[path = "../../../crates/tidings-match/src/text/mod.rs"]
pub mod text;
