//! The modules that read what users send, built without the daemon's dependencies.

#[path = "../../../src/input/mod.rs"]
pub mod input;
#[path = "../../../src/item/mod.rs"]
pub mod item;
#[path = "../../../src/matcher/mod.rs"]
pub mod matcher;
#[path = "../../../src/panics.rs"]
pub mod panics;
#[path = "../../../src/rule/mod.rs"]
pub mod rule;
#[path = "../../../src/text/mod.rs"]
pub mod text;
