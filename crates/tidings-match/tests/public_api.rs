//! The public API, as another crate sees it.

use std::panic::{RefUnwindSafe, UnwindSafe};
use std::sync::Barrier;
use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};
use std::thread;

use serde_json::json;
use tidings_match::{Error, RuleSet};

#[test]
fn the_public_types_keep_their_auto_traits() {
    fn check<T: Send + Sync + Unpin + UnwindSafe + RefUnwindSafe + 'static>() {}
    check::<RuleSet>();
    check::<Error>();
}

#[test]
fn each_kind_of_bad_input_has_its_variant_and_changes_nothing() {
    assert!(matches!(RuleSet::new("klingon"), Err(Error::Language { .. })));
    let set = RuleSet::new("en").unwrap();
    set.insert("oil", "oil").unwrap();
    assert!(matches!(set.insert("oil", "é AND (gas"), Err(Error::Syntax { line: 1, column: 7, .. })));
    assert!(matches!(set.insert("new", "gas OR\n  @missing"), Err(Error::Syntax { line: 2, column: 3, .. })));
    for item in [json!(7), json!({}), json!({"title": 5})] {
        assert!(matches!(set.matches(&item), Err(Error::Item { .. })), "{item}");
    }
    assert_eq!(set.matches(&json!({"body": "oil"})).unwrap(), ["oil"]);
    assert_eq!(set.len(), 1);
}

#[test]
fn a_rule_over_its_budget_is_named_and_the_other_matches_are_kept() {
    let set = RuleSet::new("en").unwrap();
    let costly = "*e* NEAR/1000 ".repeat(7) + "*e* NEAR/1 oil";
    for (id, rule) in [("z", "oil"), ("costly-b", &costly), ("costly-a", &costly), ("a", "the"), ("no", "gas")] {
        set.insert(id, rule).unwrap();
    }
    let item = json!({"body": "the ".repeat(3000) + "a a a oil"});
    let Err(Error::Undecided { undecided, matched, message, .. }) = set.matches(&item) else { panic!("decided") };
    assert_eq!(undecided, ["costly-a", "costly-b"]);
    assert_eq!(matched, ["a", "z"]);
    assert!(message.contains("`costly-b`"), "{message}");
    assert_eq!(set.matches(&json!({"body": "oil"})).unwrap(), ["z"]);
}

#[test]
fn sets_on_one_thread_do_not_share_terms() {
    let sets = ["oil", "gas"].map(|word| {
        let set = RuleSet::new("en").unwrap();
        set.insert(word, word).unwrap();
        (word, set)
    });
    for body in ["oil", "gas", "oil"] {
        for (word, set) in &sets {
            assert_eq!(set.matches(&json!({ "body": body })).unwrap().len(), usize::from(*word == body));
        }
    }
}

#[test]
fn the_deepest_rules_work_on_half_of_a_default_stack() {
    let test = || {
        let set = RuleSet::new("en").unwrap();
        set.set_list("fuels", ["oil"]).unwrap();
        let nest = |open: &str, inner: &str, depth| format!("{}{inner}{}", open.repeat(depth), ")".repeat(depth));
        let regex = format!("/{}/", nest("(x|", "oil", 45));
        for rule in [
            nest("(x OR gas AND ", "@fuels", 200),
            nest("ATLEAST/1(x ", "oil", 200),
            nest("(x OR ", "oil", 200) + " NEAR/3 gas",
            "NOT ".repeat(200) + "oil",
            nest("(x OR gas AND ", &regex, 16),
            nest("(x OR gas AND ", &regex, 200),
        ] {
            set.insert("deep", &rule).unwrap();
            set.set_list("fuels", ["oil", "coal"]).unwrap();
            assert_eq!(set.matches(&json!({"body": "gas oil"})).unwrap(), ["deep"], "{rule:.40}");
        }
        assert!(matches!(set.insert("deep", &nest("(", "oil", 201)), Err(Error::Syntax { .. })));
    };
    thread::Builder::new().stack_size(1 << 20).spawn(test).unwrap().join().unwrap();
}

/// The writer moves a window over the rules `0`, `1`, `2`, ..., which reuses slots and term ids. Each reader brackets
/// its call with the writer's counters, and so knows which rules it must see and which it must not.
#[test]
fn readers_see_each_change_whole_and_in_order_while_a_writer_runs() {
    const READERS: usize = 4;
    const ROUNDS: usize = 400;
    const WINDOW: usize = 3;
    let set = RuleSet::new("en").unwrap();
    set.set_list("side", ["left"]).unwrap();
    for (id, rule) in [("in-a", "title:@side"), ("in-b", "body:@side"), ("replaced", "left")] {
        set.insert(id, rule).unwrap();
    }
    let words: Vec<_> = (0..ROUNDS).map(|n| format!("w{n}")).collect();
    let item = json!({"id": 1, "title": "left", "body": format!("left {}", words.join(" "))});
    let rounds_done = AtomicUsize::new(0);
    let calls = AtomicUsize::new(0);
    let start = Barrier::new(READERS + 1);

    let read = || {
        let before = rounds_done.load(SeqCst);
        let ids = set.matches(&item).unwrap();
        let after = rounds_done.load(SeqCst);
        calls.fetch_add(1, SeqCst);
        let has = |id: &str| ids.iter().any(|found| found == id);
        assert!(has("replaced") && !has("never"), "{ids:?}");
        assert_eq!(has("in-a"), has("in-b"), "{ids:?}");
        // Round n inserts rule n and then removes rule n - WINDOW. Round `after` may have been in progress.
        for n in (after + 1).saturating_sub(WINDOW)..before {
            assert!(has(&n.to_string()), "rule {n} was missed: {ids:?}");
        }
        for n in ids.iter().filter_map(|id| id.parse::<usize>().ok()) {
            assert!(n + WINDOW >= before && n <= after, "rule {n} matched in rounds {before} to {after}");
        }
    };
    thread::scope(|scope| {
        // If the writer fails, dropping the senders stops the readers.
        let mut readers = Vec::new();
        for _ in 0..READERS {
            let (running, stop) = std::sync::mpsc::channel::<()>();
            let (read, start) = (&read, &start);
            let reader = scope.spawn(move || {
                start.wait();
                while stop.try_recv() == Err(std::sync::mpsc::TryRecvError::Empty) {
                    read();
                }
            });
            readers.push((running, reader));
        }
        start.wait();
        for (n, word) in words.iter().enumerate() {
            set.insert(&n.to_string(), word).unwrap();
            set.insert("never", &format!("absent{n}")).unwrap();
            set.insert("replaced", &format!("left OR other{n}")).unwrap();
            set.set_list("side", [["right", "left"][n % 2]]).unwrap();
            assert!(set.remove("never"));
            if let Some(old) = n.checked_sub(WINDOW) {
                assert!(set.remove(&old.to_string()));
            }
            rounds_done.store(n + 1, SeqCst);
            // Waiting for a call in every round makes the threads overlap, however they are scheduled.
            let seen = calls.load(SeqCst);
            while calls.load(SeqCst) == seen && !readers.iter().any(|(_, reader)| reader.is_finished()) {
                thread::yield_now();
            }
        }
    });
    assert_eq!(set.matches(&item).unwrap(), ["397", "398", "399", "in-a", "in-b", "replaced"]);
}
