//! Checks `docs/settings.md` against the settings that the binary accepts and the defaults in the source.

use std::collections::{BTreeMap, BTreeSet};
use std::fs;

use serde_json::{Value, json};
use tidings_match::item::Role;
use tidings_match::text::Language;

use super::markdown::{Page, files, repository, table_rows};
use crate::harness::Folder;

const PAGE: &str = "docs/settings.md";

struct Setting {
    is_duration: bool,
    /// The default as TOML, or `None` if the setting is unset by default.
    default: Option<String>,
}

fn documented_settings() -> BTreeMap<String, Setting> {
    let parse_row = |row: Vec<&str>| {
        let default = (row[2] != "none").then(|| row[2].trim_matches('`').to_owned());
        (row[0].trim_matches('`').to_owned(), Setting { is_duration: row[1].starts_with("duration"), default })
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
    for (name, setting) in documented_settings().iter().filter(|(name, _)| !name.starts_with("fields.")) {
        let key = name.rsplit('.').next().unwrap();
        let line = match &setting.default {
            Some(default) => format!("\n#{key} = {default}\n"),
            None => format!("\n#{key} = "),
        };
        assert!(sample.contains(&line), "deploy/tidings.toml lacks {line:?}");
    }
}

/// The Rust source of the daemon and its crates. No command prints the defaults, so they are read from here.
struct Source(String);

impl Source {
    fn read() -> Self {
        let paths = ["src", "crates"].into_iter().flat_map(|folder| files(&repository().join(folder), "rs"));
        Self(paths.map(|path| fs::read_to_string(path).unwrap()).collect())
    }

    /// Returns the source from the end of the only occurrence of `start` to the next `end`.
    fn between(&self, start: &str, end: &str) -> &str {
        assert_eq!(self.0.matches(start).count(), 1, "occurrences of `{start}` in the source");
        self.0.split_once(start).unwrap().1.split_once(end).unwrap().0
    }

    /// Returns the expression that a struct's `impl Default` gives to a field.
    fn field_default(&self, type_name: &str, field: &str) -> &str {
        let body = self.between(&format!("impl Default for {type_name} {{"), "\n}");
        let rest = body.split_once(&format!(" {field}: ")).unwrap_or_else(|| panic!("{type_name} lacks {field}")).1;
        let mut depth = 0;
        let end = rest.find(|c| {
            depth += i32::from("([".contains(c)) - i32::from(")]".contains(c));
            depth == 0 && ",}".contains(c)
        });
        rest[..end.unwrap()].trim()
    }

    /// Returns the `#[default]` variant of the enum with this name.
    fn default_variant(&self, type_name: &str) -> &str {
        let start = format!("enum {type_name} {{");
        let bodies = self.0.split(&start).skip(1).map(|rest| rest.split_once("\n}").unwrap().0);
        let variants: Vec<_> = bodies.filter_map(|body| body.split_once("#[default]")?.1.split(',').next()).collect();
        assert_eq!(variants.len(), 1, "enums named {type_name} that have a default");
        variants[0].split_whitespace().last().unwrap()
    }

    /// Evaluates the forms of expression that the defaults use. A duration becomes a number of seconds.
    fn evaluate(&self, expression: &str) -> Value {
        let expression = expression.trim().trim_end_matches(".into()");
        if ["None", "Vec::new()"].contains(&expression) {
            return Value::Null;
        }
        if let Ok(literal) = expression.parse() {
            return literal;
        }
        if let Some(product) = expression.strip_prefix("Duration::from_secs(") {
            let factors = product.trim_end_matches(')').split('*');
            return json!(
                factors.map(|factor| factor.trim().replace('_', "").parse::<u64>().unwrap()).product::<u64>()
            );
        }
        if let Some((octets, port)) = expression.strip_prefix("([").and_then(|address| address.split_once("], ")) {
            return json!(format!("{}:{}", octets.replace(", ", "."), port.trim_end_matches(')')));
        }
        match expression.split_once("::") {
            Some((type_name, "default()")) => json!(self.default_variant(type_name).to_lowercase()),
            Some((_, constant)) if constant == constant.to_uppercase() => {
                let array = self.between(&format!("const {constant}: [Self"), "];").split_once('[').unwrap().1;
                array.split(',').filter(|entry| !entry.trim().is_empty()).map(|entry| self.evaluate(entry)).collect()
            }
            Some((_, variant)) => json!(variant.to_lowercase()),
            None => panic!("this test cannot evaluate the default `{expression}`; add that form to `evaluate`"),
        }
    }
}

fn documented_default(setting: &Setting) -> Value {
    let Some(text) = &setting.default else { return Value::Null };
    let value: Value = text.parse().unwrap();
    if !setting.is_duration {
        return value;
    }
    let span: jiff::Span = value.as_str().unwrap().parse().unwrap();
    json!(span.to_duration(jiff::SpanRelativeTo::days_are_24_hours()).unwrap().as_secs())
}

#[test]
fn the_documented_defaults_are_those_in_the_source() {
    let source = Source::read();
    let mut all_defaults = String::new();
    for (name, setting) in documented_settings() {
        let documented = documented_default(&setting);
        if let Some(default) = &setting.default {
            all_defaults.push_str(&format!("{name} = {default}\n"));
        }
        let expression = match name.split_once('.') {
            None => source.field_default("Settings", &name),
            // The table of field paths is empty by default.
            Some(("fields", _)) => "None",
            Some((table, key)) => {
                let type_name = source.field_default("Settings", table).trim_end_matches("::default()");
                source.field_default(type_name, key)
            }
        };
        if expression == "Language::default()" {
            assert_eq!(documented.as_str().unwrap().parse().ok(), Some(Language::default()));
        } else {
            assert_eq!(documented, source.evaluate(expression), "`{name}` in {PAGE} (left) and the source (right)");
        }
    }
    assert_eq!(settings_error(&all_defaults), None);
}
