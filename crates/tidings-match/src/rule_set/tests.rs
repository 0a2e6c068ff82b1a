//! Tests that need the plain evaluator or the set's internals. Those of the public API alone are in `tests/`.

use proptest::prelude::*;
use proptest::sample::{select, subsequence};
use serde_json::json;

use super::*;
use crate::matcher::Slot;
use crate::rule::arbitrary::{documents, rules};

#[derive(Clone, Debug)]
enum Change {
    Insert(u8, String),
    Remove(u8),
    SetList(Vec<&'static str>),
}

fn change() -> impl Strategy<Value = Change> {
    let rule = prop_oneof![4 => rules(), 1 => rules().prop_map(|rule| format!("{rule} OR @Names"))];
    prop_oneof![
        6 => (0..8_u8, rule).prop_map(|(id, rule)| Change::Insert(id, rule)),
        2 => (0..8_u8).prop_map(Change::Remove),
        1 => subsequence(&["oil", "the cart", "AT&T", "=US", "wire", "利率"], 0..4).prop_map(Change::SetList),
    ]
}

proptest! {
    #![proptest_config(crate::proptest_config(60))]

    #[test]
    fn a_set_gives_the_plain_evaluators_answers_after_every_change(
        language in select(&["en", "none", "fr"][..]),
        changes in prop::collection::vec(change(), 1..30),
        documents in documents(),
    ) {
        let set = RuleSet::new(language).unwrap();
        let mut texts = BTreeMap::new();
        let mut lists = Lists::default();
        for change in [Change::SetList(vec!["ox"])].into_iter().chain(changes) {
            match change {
                Change::Insert(id, text) => {
                    set.insert(&id.to_string(), &text).unwrap();
                    texts.insert(id.to_string(), text);
                }
                Change::Remove(id) => {
                    prop_assert_eq!(set.remove(&id.to_string()), texts.remove(&id.to_string()).is_some());
                }
                Change::SetList(entries) => {
                    set.set_list("NAMES", entries.clone()).unwrap();
                    lists.set("names", entries.into_iter().map(String::from).collect());
                }
            }
            prop_assert_eq!(set.len(), texts.len());
            let parse = |text: &str| rule::parse(text, language.parse().unwrap(), &lists).unwrap();
            let plain: Vec<_> = texts.iter().map(|(id, text)| (id, parse(text))).collect();
            for document in &documents {
                let item = serde_json::to_value(&document.item).unwrap();
                let current = Document::new(document.item.clone(), Timestamp::now());
                let expected: Vec<_> =
                    plain.iter().filter(|(_, rule)| rule.matches(&current)).map(|(id, _)| id.to_string()).collect();
                prop_assert_eq!(set.matches(&item).unwrap(), expected, "{:?} on {}", texts, item);
            }
        }
    }
}

#[test]
fn keys_adapt_to_the_items_before_and_after_sampling_starts() {
    let set = RuleSet::new("none").unwrap();
    set.insert("both", "oil AND gas").unwrap();
    let key_after = |items: usize, body: &str| {
        for _ in 0..items {
            set.matches(&json!({"id": 1, "body": body})).unwrap();
        }
        set.index.read().matcher().unwrap().keys(Slot(0)).unwrap().concat()
    };
    assert_eq!(key_after(100, "oil"), "word gas");
    assert_eq!(key_after(300, "gas"), "word oil");
    assert_eq!(key_after(17_000, "coal"), "word oil");
    assert!(!set.index.read().matcher().unwrap().is_adapting());
    // Counting every item would put `oil` ahead here. A sample of one in 16 takes longer to do so.
    assert_eq!(key_after(1000, "oil"), "word oil");
    assert_eq!(key_after(5000, "oil"), "word gas");
}

#[test]
fn a_panic_during_a_change_turns_later_calls_into_errors() {
    let set = RuleSet::new("en").unwrap();
    set.insert("oil", "oil").unwrap();
    set.index.write().update(|_| panic!("injected"));
    assert!(matches!(set.matches(&json!({"body": "oil"})), Err(Error::Internal { .. })));
    assert!(matches!(set.insert("gas", "gas"), Err(Error::Internal { .. })));
    assert!(matches!(set.set_list("names", ["a"]), Err(Error::Internal { .. })));
    assert!(set.remove("oil") && set.is_empty());
}

#[test]
fn a_long_string_is_found_at_any_depth() {
    let item = json!({"body": "abc", "event": [{"kind": "abcd"}]});
    assert!(has_string_over(3, &item));
    assert!(!has_string_over(4, &item));
}
