//! A program written against the library of format 4. Every later version must compile and pass it unchanged.

use serde_json::{Value, json};
use tidings::{Error, RuleSet};

#[test]
fn the_public_functions_keep_their_signatures() {
    let _: fn() -> std::process::ExitCode = tidings::run;
    let new: fn(&str) -> Result<RuleSet, Error> = RuleSet::new;
    let insert: fn(&mut RuleSet, &str, &str) -> Result<(), Error> = RuleSet::insert;
    let remove: fn(&mut RuleSet, &str) = RuleSet::remove;
    let matches: for<'a> fn(&'a mut RuleSet, &Value) -> Result<Vec<&'a str>, Error> = RuleSet::matches;

    let mut rules = new("en").unwrap();
    insert(&mut rules, "ports", "port NEAR/3 strike").unwrap();
    insert(&mut rules, "oil", "oil AND NOT palm").unwrap();
    let item = json!({"title": "Strikes close ports", "body": "Oil cannot be loaded."});
    assert_eq!(matches(&mut rules, &item).unwrap(), ["oil", "ports"]);
    remove(&mut rules, "oil");
    remove(&mut rules, "unknown");
    assert_eq!(matches(&mut rules, &item).unwrap(), ["ports"]);
}

#[test]
fn a_set_moves_between_threads_and_is_unchanged_by_an_error() {
    let mut rules = RuleSet::new("none").unwrap();
    rules.insert("oil", "oil").unwrap();
    let error: Box<dyn std::error::Error + Send + Sync> = rules.insert("oil", "(gas").unwrap_err().into();
    assert!(error.to_string().contains("never closed"));
    assert!(RuleSet::new("no such language").is_err() && rules.matches(&json!(7)).is_err());
    assert!(format!("{rules:?}").starts_with("RuleSet"));
    let count = move || ["oil", "oils"].map(|body| rules.matches(&json!({ "body": body })).unwrap().len());
    assert_eq!(std::thread::spawn(count).join().unwrap(), [1, 0]);
}
