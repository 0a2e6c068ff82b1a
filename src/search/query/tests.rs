//! Tests that a search through the index agrees with the plain evaluator.

use std::collections::BTreeSet;

use jiff::Timestamp;
use proptest::prelude::*;
use proptest::sample::select;
use serde_json::json;
use tempfile::TempDir;
use tidings_match::item::Item;
use tidings_match::rule::arbitrary;

use super::*;
use crate::search::index::Indexer;
use crate::store::Durability;

struct Fixture {
    store: Store,
    indexer: Indexer,
    folder: TempDir,
}

impl Fixture {
    fn new() -> Self {
        let folder = TempDir::new().unwrap();
        let store = Store::open(folder.path(), Durability::Normal).unwrap();
        Self { indexer: Indexer::open(folder.path(), &store).unwrap(), store, folder }
    }

    /// Adds an item, or edits it if it is already stored.
    fn put(&self, item: &Item) {
        if self.store.add_item(item, &item.to_json(), Timestamp::UNIX_EPOCH).unwrap().is_none() {
            self.store.edit_item(item, &item.to_json()).unwrap();
        }
    }

    fn searcher(&mut self, language: &str) -> Searcher<'_> {
        let config =
            SearchConfig { language: language.parse().unwrap(), lists: arbitrary::lists(), ..SearchConfig::default() };
        while !self.indexer.advance(&self.store, config.language).unwrap() {}
        let mut searcher = Searcher::open(&self.store, self.folder.path(), config).unwrap();
        searcher.start_query(Duration::from_secs(3600));
        searcher
    }

    fn found(&mut self, rule: &str, language: &str) -> BTreeSet<u64> {
        let found = self.searcher(language).find(&Selection { rule: Some(rule.into()), ..Selection::default() });
        found.unwrap().items.into_iter().map(|(number, _)| number).collect()
    }
}

proptest! {
    #![proptest_config(tidings_match::proptest_config(30))]

    /// The generated items share a few ids, so that the second batch edits items of the first.
    #[test]
    fn a_rule_finds_exactly_what_it_would_alert_on(
        batches in [arbitrary::documents(), arbitrary::documents()],
        rules in prop::collection::vec((arbitrary::rules(), select(&["en", "none", "fr", "ru"][..])), 20),
    ) {
        let mut fixture = Fixture::new();
        for batch in batches {
            for document in &batch {
                fixture.put(&document.item);
            }
            for (text, language) in &rules {
                let rule = arbitrary::parse(text, language);
                let stored = fixture.store.items_after(0, 100).unwrap();
                let matching = stored.iter().filter(|one| rule.matches(&Document::new(one.item.clone(), one.arrived)));
                let expected: BTreeSet<_> = matching.map(|one| one.seq).collect();
                prop_assert_eq!(fixture.found(text, language), expected, "{} in {}", text, language);
            }
        }
    }
}

#[test]
fn the_index_returns_only_items_that_have_a_rules_words() {
    let mut fixture = Fixture::new();
    let long = "w".repeat(200);
    for (id, body) in ["mergers and crypto", "Gadafi", "贷款利率", &long, "nothing"].iter().enumerate() {
        fixture.put(&json!({"id": id, "body": body, "source": format!("s{id}")}).try_into().unwrap());
    }
    for (rule, candidates, found) in [
        ("merger", &[1][..], 1),
        ("*rypt*", &[4, 1], 1),
        ("gaddafi~1", &[2], 1),
        ("利率", &[3], 1),
        (long.as_str(), &[4], 1),
        ("source:S4", &[5], 1),
        ("\"crypto mergers\"", &[1], 0),
        ("NOT merger", &[5, 4, 3, 2, 1], 4),
    ] {
        let parsed = arbitrary::parse(rule, "en");
        let requirement = parsed.requirement();
        assert_eq!(fixture.searcher("en").index.candidates(&requirement, None, 0, 10).unwrap(), candidates, "{rule}");
        assert_eq!(fixture.found(rule, "en").len(), found, "{rule}");
    }
}

#[test]
fn the_proximity_filter_rejects_items_whose_words_are_too_far_apart() {
    let mut fixture = Fixture::new();
    let long = "w".repeat(200);
    let bodies = ["Crude OILS rose", "oil, crude", "crude palm oil", "crude ﬁsh oil", "crude and dear oil", "crude"];
    for (id, body) in bodies.iter().map(|body| body.to_string()).chain([format!("crude {long}")]).enumerate() {
        fixture.put(&json!({"id": id, "title": "Oil", "body": body}).try_into().unwrap());
    }
    let stored = fixture.store.items_after(0, 10).unwrap();
    let documents: Vec<_> = stored.into_iter().map(|one| Document::new(one.item, one.arrived)).collect();
    // A non-ASCII or overlong word has no fingerprint, so the filter lets it match any word.
    for (rule, passed, found) in [
        ("\"crude oil\"", &[0, 1, 3, 6][..], 1),
        ("crude NEAR/1 oi*", &[0, 1, 2, 3, 6], 4),
        ("\"crude palm oil\" OR \"oil rose\"", &[0, 2, 3], 2),
        (&format!("\"crude {long}\""), &[3, 6], 1),
    ] {
        let filter = fixture
            .searcher("en")
            .index
            .proximity_filter(&arbitrary::parse(rule, "en").requirement())
            .unwrap()
            .unwrap();
        assert_eq!(Vec::from_iter((0..7).filter(|at| filter.passes(&documents[*at]))), passed, "{rule}");
        assert_eq!(fixture.found(rule, "en").len(), found, "{rule}");
    }
}

#[test]
fn a_query_past_its_deadline_is_marked_incomplete() {
    let mut fixture = Fixture::new();
    fixture.put(&Item::from_text("oil").unwrap());
    let mut searcher = fixture.searcher("en");
    searcher.start_query(Duration::ZERO);
    let coverage =
        searcher.search(&Selection { rule: Some("/oil/".into()), ..Selection::default() }, 10).unwrap().coverage;
    assert!(!coverage.complete && coverage.notes[0].contains("cut short"), "{:?}", coverage.notes);
}
