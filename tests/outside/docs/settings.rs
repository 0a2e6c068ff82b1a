//! Checks `docs/settings.md` against the settings that the binary accepts. A unit test checks the defaults.

use std::collections::{BTreeMap, BTreeSet};
use std::fs;

use tidings_match::item::Role;

use super::markdown::{Page, repository, table_rows};
use crate::harness::Folder;

const PAGE: &str = "docs/settings.md";

/// Maps each setting to its default as TOML, or to `None` if the setting is unset by default.
fn documented_settings() -> BTreeMap<String, Option<String>> {
    let parse_row = |row: Vec<&str>| {
        let default = (row[2] != "none").then(|| row[2].trim_matches('`').to_owned());
        (row[0].trim_matches('`').to_owned(), default)
    };
    table_rows(&Page::read(PAGE).prose, "Setting").into_iter().map(parse_row).collect()
}

/// Loads a settings file with a command that does nothing else with it. Returns the error message if that fails.
pub fn settings_error(toml: &str) -> Option<String> {
    let folder = Folder::with(&[("tidings.toml", toml)]);
    let (code, _, errors) = folder.run(&["secret", "--config", "tidings.toml", "--data", "."], "");
    (code != 0).then_some(errors)
}

/// Returns the keys that the binary lists when it rejects an unknown key with this prefix.
fn accepted_keys(prefix: &str) -> Vec<String> {
    let error = settings_error(&format!("{prefix}zzzzzzzz = 1")).unwrap();
    let choices = error.split_once("the choices are ").unwrap_or_else(|| panic!("no keys are listed in: {error}")).1;
    choices.trim().split(", ").map(|key| format!("{prefix}{key}")).collect()
}

#[test]
fn every_setting_is_documented() {
    let mut accepted = BTreeSet::from_iter(accepted_keys(""));
    assert!(accepted.remove("search") && accepted.remove("fields"));
    accepted.extend(accepted_keys("search."));
    accepted.extend(Role::ALL.map(|role| format!("fields.{}", role.name())));
    let documented: BTreeSet<_> = documented_settings().into_keys().collect();
    let differing: Vec<_> = accepted.symmetric_difference(&documented).collect();
    assert!(differing.is_empty(), "these are in only one of {PAGE} and the binary: {differing:?}");
}

#[test]
fn the_sample_file_has_every_setting_with_the_documented_default() {
    let sample = fs::read_to_string(repository().join("deploy/tidings.toml")).unwrap();
    for (name, default) in documented_settings().iter().filter(|(name, _)| !name.starts_with("fields.")) {
        let key = name.rsplit('.').next().unwrap();
        let line = match default {
            Some(default) => format!("\n#{key} = {default}\n"),
            None => format!("\n#{key} = "),
        };
        assert!(sample.contains(&line), "deploy/tidings.toml lacks {line:?}");
    }
}
