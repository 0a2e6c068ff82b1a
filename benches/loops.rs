//! Microbenchmarks of the hot loops, on generated text whose words follow Zipf's law.

use std::hint::black_box;
use std::sync::Arc;

use criterion::{Criterion, criterion_group, criterion_main};
use tidings::internals::*;

/// A generator of random words, documents and rules, holding the state of a linear congruential generator.
struct Words(u64);

impl Words {
    /// Returns a uniform random number from 0 up to `bound`.
    fn below(&mut self, bound: f64) -> f64 {
        self.0 = self.0.wrapping_mul(6_364_136_223_846_793_005).wrapping_add(1);
        (self.0 >> 11) as f64 / (1_u64 << 53) as f64 * bound
    }

    /// Returns a word whose frequency rank is between `min_rank` and 40,000.
    fn word(&mut self, min_rank: f64) -> String {
        format!("w{}", (min_rank.ln() + self.below((40_000.0 / min_rank).ln())).exp() as u32)
    }

    fn document(&mut self, lead: &str) -> Document {
        let text: String = (0..150).map(|_| self.word(1.0) + " ").collect();
        Document::new(Item::from_text(&format!("{lead} {text}")).unwrap(), Default::default())
    }

    fn rule(&mut self) -> String {
        let [a, b, c, d] = [(); 4].map(|()| self.word(500.0));
        match self.below(3.0) as usize {
            0 => format!("({a} OR {b}) AND ({c} OR {d})"),
            1 => format!("\"{a} {b}\""),
            _ => format!("{a} NEAR/5 {b} NOT {c}"),
        }
    }
}

fn rules(c: &mut Criterion) {
    let mut words = Words(1);
    let mut matcher = Matcher::default();
    let lists = Lists::default();
    let documents: Vec<_> = (0..2000).map(|_| words.document("")).collect();
    for slot in 0..100_000 {
        matcher.insert(Slot(slot), &parse(&words.rule(), Language::ENGLISH, &lists).unwrap());
    }
    for document in &documents {
        matcher.observe(&matcher.matches(document).observation);
    }
    let mut next = documents.iter().cycle();
    c.bench_function("tokenize 150 words", |b| b.iter(|| tokenize(&next.next().unwrap().text[1].text)));
    c.bench_function("match an item against 100,000 rules", |b| b.iter(|| matcher.matches(next.next().unwrap())));
    c.bench_function("replace one rule among 100,000", |b| {
        b.iter(|| {
            matcher.insert(Slot(words.below(1e5) as u32), &parse(&words.rule(), Language::ENGLISH, &lists).unwrap())
        });
    });
}

fn learning(c: &mut Criterion) {
    let mut words = Words(2);
    let mut vocabulary = Vocabulary::default();
    let mut bag = |lead: &str| Arc::new(BagOfWords::of(&words.document(lead), Language::NONE));
    let recent: Vec<_> = (1..=4000).map(|arrival| (arrival, bag(""))).collect();
    for (_, bag) in &recent {
        vocabulary.count(bag);
    }
    c.bench_function("take the background of 4,000 items", |b| b.iter(|| Background::new(&vocabulary, recent.iter())));

    // Judgements go through the engine, so that the training set is limited as it is in the daemon.
    let methods = [
        ("classifier", "none logistic lda rda linear-network network"),
        ("update", "ide ide-dec-hi rsj croft"),
        ("features", "lsi both"),
    ];
    for (key, method) in methods.into_iter().flat_map(|(key, all)| all.split(' ').map(move |method| (key, method))) {
        let mut engine = Engine::default();
        let profile = serde_json::json!({"id": "p", "about": "w900 w901", key: method});
        let profile: Profile = serde_json::from_value(profile).unwrap();
        engine.install(engine.compile(&profile, &[], true).unwrap(), StoredState::default());
        for _ in 0..40 {
            let arrivals = (0..100).map(|_| Arrival {
                item: words.document("").item,
                time: Default::default(),
                kind: ArrivalKind::New,
            });
            engine.apply(engine.decide(arrivals.collect()).update);
        }
        let mut judge = |engine: &mut Engine, number: u64| {
            let lead = if number.is_multiple_of(2) {
                format!("w{} w{}", 900 + number % 20, 920 + number % 14)
            } else {
                String::new()
            };
            engine.judge(
                "p",
                words.document(&lead).item,
                0,
                Some(number.is_multiple_of(2).into()),
                Some(NormalizedScore { evidence: 0.1 }),
            );
        };
        for number in 0..1000 {
            judge(&mut engine, number);
        }
        let mut number = 0;
        c.bench_function(&format!("retrain at 1,000 judgements: {key} = {method}"), |b| {
            b.iter(|| {
                number += 1;
                judge(&mut engine, number);
                let trained = engine.next_job().unwrap().run();
                black_box(engine.activate_model(trained))
            });
        });
    }
}

criterion_group! {
    name = benches;
    config = Criterion::default()
        .sample_size(10)
        .warm_up_time(std::time::Duration::from_millis(200))
        .measurement_time(std::time::Duration::from_secs(1));
    targets = rules, learning
}
criterion_main!(benches);
