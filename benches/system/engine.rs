//! The engine alone, on one thread.

use std::collections::BTreeMap;
use std::path::Path;
use std::sync::Arc;
use std::time::{Duration, Instant};

use serde_json::{Value, json};
use tidings::internals::*;

use crate::lines;

/// Measures matching speed with and without 100 profile changes a second, in alternating seconds.
pub fn churn(workload: &Path) -> Value {
    let items: Vec<Item> = lines(&workload.join("items.jsonl"));
    let profiles: Vec<Profile> = lines(&workload.join("profiles.jsonl"));
    rayon::ThreadPoolBuilder::new().num_threads(1).use_current_thread().build_global().unwrap();
    let mut engine = Engine::default();
    let install = |engine: &mut Engine, profile: &Profile| {
        engine.install(engine.compile(profile, &[], true).unwrap(), StoredState::default())
    };
    for profile in &profiles {
        install(&mut engine, profile);
    }
    let mut next = items.iter().cycle();
    let mut changes = 0;
    let mut counts = [0; 2];
    let mut longest = [Duration::ZERO; 2];
    for second in 0..22 {
        let started = Instant::now();
        let changing = second % 2;
        let mut made = 0;
        while started.elapsed().as_secs() == 0 {
            let round = Instant::now();
            if changing == 1 && started.elapsed().as_millis() >= 10 * made {
                // Each change adds a word that no rule has yet, which is the most expensive kind of change.
                let rule = profiles[changes * 104_729 % profiles.len()]
                    .rule
                    .as_ref()
                    .map(|rule| format!("{rule} AND NOT fresh{changes}"));
                install(&mut engine, &Profile { rule, ..profiles[changes * 7919 % profiles.len()].clone() });
                changes += 1;
                made += 1;
            }
            let arrivals = next.by_ref().take(16).map(|item| Arrival {
                item: item.clone(),
                time: Default::default(),
                kind: ArrivalKind::New,
            });
            engine.apply(engine.decide(arrivals.collect()).update);
            if second >= 2 {
                counts[changing] += 16;
                longest[changing] = longest[changing].max(round.elapsed());
            }
        }
    }
    json!({
        "steady": counts[0] / 10,
        "changing": counts[1] / 10,
        "changes": changes,
        "longest_ms": longest.map(|time| time.as_secs_f64() * 1e3),
    })
}

/// Scores the items against 10,000 models, and writes the vectors and the decisions for scipy to check.
///
/// A model is the 200 heaviest terms of a few items, and its threshold lets about one item in 200 through.
pub fn scoring(workload: &Path) -> Value {
    let bag = |(number, item)| {
        (number, Arc::new(BagOfWords::of(&Document::new(item, Default::default()), Language::ENGLISH)))
    };
    let bags: Vec<(u64, _)> = (0..).zip(lines::<Item>(&workload.join("items.jsonl"))).map(bag).take(4000).collect();
    let mut vocabulary = Vocabulary::default();
    for (_, bag) in &bags {
        vocabulary.count(bag);
    }
    let background = Background::new(&vocabulary, bags.iter());
    let model = |number: usize| {
        let mut sum = BTreeMap::new();
        for (_, vector) in (1..)
            .map(|part| &background.sample[(number * 7 + part * (1 + number / 3) * 101 + part * part) % bags.len()])
            .take(40)
        {
            for (term, weight) in vector.entries() {
                *sum.entry(term).or_insert(0.0) += weight;
            }
            if sum.len() >= 300 {
                break;
            }
        }
        let mut direction = background.centroid.clone();
        direction.0 = sum.into_iter().map(|(term, weight)| (term as u32, weight)).collect();
        let direction = direction.top(200).normalized();
        let floor = *background.scores(&direction).select_nth_unstable_by(bags.len() / 200, |a, b| b.total_cmp(a)).1;
        (direction.0, floor * 1.001)
    };
    let models: Vec<_> = (0..10_000).map(model).collect();
    let mut index = WeightIndex::default();
    let named = |vector: &[(u32, f32)]| {
        vector
            .iter()
            .map(|(term, weight)| (background.terms()[*term as usize].clone(), *weight))
            .collect::<Vec<(Word, _)>>()
    };
    for (slot, (weights, floor)) in (0..).zip(&models) {
        index.insert(Slot(slot), &named(weights), *floor);
    }
    let items: Vec<_> = background.sample.iter().map(|(_, vector)| named(&vector.0)).collect();
    let decide = |item: &Vec<(Word, f32)>| {
        index
            .above_floor(item.iter().map(|(term, weight)| (term, *weight)), &[])
            .iter()
            .map(|(slot, _)| slot.0)
            .collect()
    };
    let timed = |_| {
        let started = Instant::now();
        let decisions: Vec<Vec<u32>> = items.iter().map(decide).collect();
        (started.elapsed(), decisions)
    };
    let (time, decisions) = (0..3).map(timed).min().unwrap();
    let vectors: Vec<_> = background.sample.iter().map(|(_, vector)| &vector.0).collect();
    std::fs::write(
        workload.join("scoring.json"),
        json!({"items": vectors, "models": models, "decisions": decisions}).to_string(),
    )
    .unwrap();
    json!({"items_per_second": items.len() as f64 / time.as_secs_f64()})
}
