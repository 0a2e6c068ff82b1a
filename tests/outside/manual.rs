//! What the manual says of the code and of other products' queries.

use std::path::{Path, PathBuf};

use serde_json::json;

use crate::harness::{Daemon, Folder};

fn sources(path: &Path) -> Vec<PathBuf> {
    match path.read_dir() {
        Ok(entries) => entries.flat_map(|entry| sources(&entry.unwrap().path())).collect(),
        Err(_) => Vec::from_iter(path.extension().is_some_and(|kind| kind == "rs").then(|| path.to_owned())),
    }
}

/// The cells of each row of the table under a heading.
fn rows<'a>(page: &'a str, heading: &str) -> Vec<Vec<&'a str>> {
    let lines = page.split_once(heading).unwrap().1.lines().skip_while(|line| !line.starts_with('|'));
    let cells = |line: &'a str| line.split('|').skip(1).map(str::trim).collect();
    lines.take_while(|line| line.starts_with('|')).skip(2).map(cells).collect()
}

#[test]
fn the_folders_are_as_the_architecture_page_has_them_and_imports_point_up_it() {
    let rows = rows(include_str!("../../docs/architecture.md"), "## The folders");
    let order: Vec<_> = rows.iter().flat_map(|row| row[0].split(", ")).map(|name| name.trim_matches('`')).collect();
    let (root, mut present) = (Path::new(env!("CARGO_MANIFEST_DIR")).join("src"), Vec::new());
    for file in sources(&root).into_iter().filter(|file| !file.ends_with("lib.rs") && !file.ends_with("main.rs")) {
        let module = file.strip_prefix(&root).unwrap().iter().next().unwrap().to_str().unwrap().trim_end_matches(".rs");
        let place = order.iter().position(|name| *name == module).expect(module);
        present.push(order[place]);
        let is_test = file.iter().any(|part| part == "tests" || part == "tests.rs");
        let text = if is_test { String::new() } else { std::fs::read_to_string(&file).unwrap() };
        for rest in text.split("#[cfg(test)]\nmod tests {").next().unwrap().split("crate::").skip(1) {
            let used = rest.split(|c: char| !c.is_ascii_lowercase() && c != '_').next().unwrap();
            assert!(!order[place + 1..].contains(&used), "{} uses {used}", file.display());
        }
    }
    assert!(order.iter().all(|name| present.contains(name)));
}

#[test]
fn the_rules_that_stand_for_other_products_queries_match_as_shown() {
    let rows = rows(include_str!("../../docs/comparison.md"), "## Their queries as rules");
    assert!(rows.len() > 10);
    for row in rows {
        let (mut rules, rule) = (tidings::RuleSet::new("en").unwrap(), row[2].trim_matches('`'));
        rules.insert("rule", rule).unwrap();
        for (cell, expected) in [(row[3], 1), (row[4], 0)].into_iter().filter(|(cell, _)| !cell.is_empty()) {
            let text = cell.trim_matches('`');
            let item = text.parse().unwrap_or_else(|_| json!({ "body": text }));
            assert_eq!(rules.matches(&item).unwrap().len(), expected, "{rule} on {text}");
        }
    }
}

/// The first block of code in this language.
fn first_block<'a>(page: &'a str, language: &str) -> &'a str {
    page.split_once(&format!("```{language}\n")).unwrap().1.split_once("```").unwrap().0
}

#[test]
fn the_example_profile_loads_in_a_new_daemon() {
    let folder = Folder::with(&[("profiles/oil.toml", first_block(include_str!("../../docs/profiles.md"), "toml"))]);
    assert_eq!(Daemon::start(&folder, &[]).get("/v1/profiles/oil")["name"], "Oil supply");
}
