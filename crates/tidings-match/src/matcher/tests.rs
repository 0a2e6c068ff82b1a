//! Compares the matcher with the plain evaluator.

use proptest::prelude::*;
use proptest::sample::select;
use serde_json::json;

use super::*;
use crate::proptest_config;
use crate::rule::arbitrary::{document, documents, parse, rules};

proptest! {
    #![proptest_config(proptest_config(150))]

    /// There are few slots, so that rules replace each other and leave stale postings and reused term ids behind.
    #[test]
    fn both_prefilters_give_exactly_the_plain_evaluators_answers(
        changes in prop::collection::vec(
            (0..12_u32, prop::option::weighted(0.85, rules()), select(&["en", "none", "fr", "ru"][..])),
            1..30,
        ),
        documents in documents(),
    ) {
        for prefilter in [Prefilter::Words, Prefilter::Trigraphs] {
            let mut matcher = Matcher::new(prefilter);
                let mut plain = std::collections::BTreeMap::new();
            for (slot, text, language) in &changes {
                match text.as_ref().map(|text| parse(text, language)) {
                    Some(rule) => {
                        matcher.insert(Slot(*slot), &rule);
                        plain.insert(Slot(*slot), rule);
                    }
                    None => {
                        matcher.remove(Slot(*slot));
                        plain.remove(&Slot(*slot));
                    }
                }
                for document in &documents {
                    let expected: Vec<_> =
                        plain.iter().filter(|(_, rule)| rule.matches(document)).map(|(slot, _)| *slot).collect();
                    let slots = matcher.matches(document).slots;
                    prop_assert_eq!(slots, expected, "{:?} on {}", prefilter, document.item.to_json());
                    matcher.observe(&matcher.matches(document).observation);
                }
            }
        }
    }

    #[test]
    fn a_rule_has_evidence_exactly_when_it_matches(text in rules(), documents in documents()) {
        let rule = parse(&text, "en");
        for document in &documents {
            prop_assert_eq!(!rule.evidence(document, 3).is_empty(), rule.matches(document));
        }
    }
}

#[test]
fn an_unrelated_item_makes_no_indexed_rule_a_candidate() {
    let unrelated =
        document(json!({"id": "z", "source": "zzz", "title": "Weather", "body": "Thick snow by noon 效率"}));
    for prefilter in [Prefilter::Words, Prefilter::Trigraphs] {
        for text in [
            "merger",
            "acqui*",
            "*crypt*",
            "gaddafi~2",
            "/CVE-20\\d\\d/",
            "贷款利率",
            "source:wire",
            "source:wi*",
            "n:>3",
            "@names",
            "€",
        ] {
            let mut matcher = Matcher::new(prefilter);
            matcher.insert(Slot(0), &parse(text, "en"));
            matcher.insert(Slot(1), &parse("NOT oil", "en"));
            let found = matcher.matches(&unrelated);
            assert_eq!((found.slots, found.candidates), (vec![Slot(1)], 1), "{text} with {prefilter:?}");
        }
    }
}

#[test]
fn keys_adapt_to_term_frequencies() {
    for (prefilter, common, key) in [
        (Prefilter::Words, "gas", "stem oil"),
        (Prefilter::Words, "oil", "stem gas"),
        (Prefilter::Trigraphs, "gas oily coal", "trigraph il␣"),
        (Prefilter::Trigraphs, "gas owl soil", "trigraph ␣oi"),
    ] {
        let mut matcher = Matcher::new(prefilter);
        matcher.insert(Slot(0), &parse("oil AND gas", "en"));
        let item = document(json!({ "body": common }));
        for _ in 0..300 {
            matcher.observe(&matcher.matches(&item).observation);
        }
        assert_eq!(matcher.keys(Slot(0)).unwrap(), [key]);
    }
}

#[test]
fn rules_changed_during_a_reindexing_are_kept() {
    let mut matcher = Matcher::default();
    let count = 3 * REINDEX_STEP as u32;
    for slot in 0..count {
        matcher.insert(Slot(slot), &parse("oil", "en"));
    }
    let gas = document(json!({"body": "gas"}));
    for _ in 0..256 {
        matcher.observe(&matcher.matches(&gas).observation);
    }
    matcher.insert(Slot(0), &parse("gas", "en"));
    matcher.insert(Slot(count), &parse("gas", "en"));
    for _ in 0..4 {
        assert_eq!(matcher.matches(&gas).slots, [Slot(0), Slot(count)]);
        matcher.observe(&matcher.matches(&gas).observation);
    }
}
