//! Checks what the manual says about the layout of the code and about other products' queries.

use std::collections::{BTreeMap, BTreeSet};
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

/// Maps each module in a folder to its sibling modules that it uses, in its code or in its tests.
/// `prefix` is the path of the folder's own module, such as `crate::service`.
fn imports(folder: &str, prefix: &str) -> BTreeMap<String, BTreeSet<String>> {
    let root = Path::new(env!("CARGO_MANIFEST_DIR")).join(folder);
    let mut graph = BTreeMap::<String, BTreeSet<String>>::new();
    for file in sources(&root) {
        let path = file.strip_prefix(&root).unwrap().with_extension("");
        let parts: Vec<_> = path.iter().map(|part| part.to_str().unwrap()).collect();
        if matches!(parts[..], ["lib" | "main" | "mod"]) {
            continue;
        }
        let depth = parts.iter().filter(|part| **part != "mod").count();
        let text = std::fs::read_to_string(&file).unwrap();
        let code: String = text.lines().filter(|line| !line.trim_start().starts_with("//")).collect();
        let used = graph.entry(parts[0].into()).or_default();
        for start in [format!("{prefix}::"), "super::".repeat(depth)] {
            for rest in code.split(&start).skip(1) {
                let names = match rest.strip_prefix('{') {
                    Some(group) => group.split('}').next().unwrap().split(',').collect(),
                    None => vec![rest],
                };
                for name in names {
                    used.insert(
                        name.trim_start().split(|c: char| !c.is_alphanumeric() && c != '_').next().unwrap().into(),
                    );
                }
            }
        }
    }
    let modules: BTreeSet<_> = graph.keys().cloned().collect();
    for (module, used) in &mut graph {
        used.retain(|other| other != module && modules.contains(other));
    }
    graph
}

#[test]
fn the_architecture_page_lists_every_module_after_those_that_it_uses() {
    for (heading, folder, prefix) in
        [("## Modules of the daemon", "src", "crate"), ("## Services", "src/service", "crate::service")]
    {
        let rows = rows(include_str!("../../docs/architecture.md"), heading);
        let order: Vec<_> = rows.iter().flat_map(|row| row[0].split(", ")).map(|name| name.trim_matches('`')).collect();
        let graph = imports(folder, prefix);
        assert_eq!(BTreeSet::from_iter(order.clone()), graph.keys().map(String::as_str).collect());
        for (index, module) in order.iter().enumerate() {
            for used in &graph[*module] {
                assert!(order[..index].contains(&used.as_str()), "{folder}/{module} uses {used}");
            }
        }
    }
}

#[test]
fn the_modules_of_each_crate_have_no_import_cycle() {
    for (folder, prefix) in [
        ("crates/tidings-match/src", "crate"),
        ("crates/tidings-learn/src", "crate"),
        ("crates/tidings-formats/src", "crate"),
        ("src/service/writer", "crate::service::writer"),
    ] {
        let mut graph = imports(folder, prefix);
        assert!(graph.values().any(|used| !used.is_empty()), "no import was found in {folder}");
        while let Some(leaf) = graph.keys().find(|module| !graph[*module].iter().any(|used| graph.contains_key(used))) {
            graph.remove(&leaf.clone());
        }
        assert!(graph.is_empty(), "{folder} has a cycle among {graph:?}");
    }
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
