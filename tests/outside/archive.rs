//! Search, suggestions, stories and terms.

use serde_json::{Value, json};

use crate::harness::*;
use crate::site::Site;

/// Returns the demo's items, numbered from 1 and published one a day from 1 March 2026.
pub fn wire() -> Value {
    let item = |(at, line): (usize, &str)| {
        let [_, title, body] = line.split('\t').collect::<Vec<_>>()[..] else { panic!("{line}") };
        let day = jiff::civil::date(2026, 3, 1) + jiff::Span::new().days(at as i64);
        json!({"id": at + 1, "title": title, "body": body, "published": day.to_string()})
    };
    include_str!("../../src/cli/demo-wire.tsv").lines().enumerate().map(item).collect()
}

fn with_wire<'a>(folder: &'a Folder, settings: &[(&str, &str)]) -> Daemon<'a> {
    let daemon = Daemon::start(folder, settings);
    daemon.alerted(wire());
    daemon
}

fn hits(daemon: &Daemon, query: &str) -> Vec<String> {
    column(&daemon.get(&format!("/v1/search?{query}"))["hits"], "item")
}

fn sorted(mut items: Vec<String>) -> Vec<String> {
    items.sort();
    items
}

#[test]
fn a_search_finds_what_a_profile_alerts_on_and_ranks_plain_words() {
    let folder = Folder::with(&[]);
    let rule = "mercury AND (river OR lake)";
    let daemon = Daemon::start(&folder, &[]);
    daemon.ok("PUT", "/v1/profiles/p", json!({ "rule": rule }));
    let alerted = column(&daemon.ok("POST", "/v1/items", wire())["alerts"], "item");
    assert!(alerted.len() > 2);
    assert_eq!(sorted(hits(&daemon, &format!("rule={rule}"))), sorted(alerted.clone()));
    assert_eq!(sorted(hits(&daemon, "profile=p")), sorted(alerted.clone()));
    for measure in ["bm25", "likelihood", "inner-product", "cosine", "croft", "dice", "jaccard"] {
        assert_eq!(hits(&daemon, &format!("text=craters of mercury&measure={measure}"))[0], "25", "{measure}");
    }
    assert_eq!(sorted(hits(&daemon, "rule=mercury&from=2026-03-10&to=2026-03-12")), ["10", "12"]);
    let is_of_pollution = |id: &String| crate::learning::wire()[id.parse::<usize>().unwrap() - 1].1;
    assert!(hits(&daemon, "like=9")[..3].iter().all(is_of_pollution));
    assert!(hits(&daemon, "text=smelter&blind=true").len() > hits(&daemon, "text=smelter").len());
    for model in ["mmm", "paice", "pnorm", "salton"] {
        let found = hits(&daemon, &format!("rule=mercury^2 AND craters&soft={model}"));
        assert!(found.len() > 1 && found.contains(&"25".into()), "{model}");
    }
    assert_has(daemon.client(&["search", "wheat", "harvest", "-n", "1"]).1, "2026-03-04  Wheat harvest comes in early");

    let past = daemon.get("/v1/profiles/p/backtest?to=2026-03-14");
    assert_eq!([&past["items"], &past["matches"], &past["delivered"]], [14, 2, 2]);
    assert_has(daemon.client(&["backtest", "p"]).1, &format!("{} of 40 items", alerted.len()));
}

#[test]
fn an_empty_index_an_unknown_word_and_a_bad_query_get_helpful_messages() {
    let folder = Folder::with(&[]);
    let daemon = Daemon::start(&folder, &[]);
    for path in ["search?text=oil", "suggestions?rule=oil", "clusters", "vocabulary", "concordance?word=oil"] {
        assert_has(&daemon.get(&format!("/v1/{path}"))["notes"], "there are no items yet");
    }
    daemon.alerted(wire());
    for path in ["search?text=mercary", "search?rule=mercary", "concordance?word=mercary"] {
        assert_has(&daemon.get(&format!("/v1/{path}"))["notes"], "did you mean `mercury`?");
    }
    for (path, cause) in [
        ("search", "say what to look for"),
        ("search?rule=(oil", "never closed"),
        ("search?text=oil&measure=bm26", "did you mean `bm25`?"),
        ("search?text=oil&from=soon", "`from`: `soon` is not a date"),
        ("search?like=nothing", "there is no item `nothing`"),
        ("suggestions?text=oil&sources=wordnet", "needs the setting `wordnet`"),
        ("clusters?threshold=2", "runs from 0 to 1"),
    ] {
        let (status, problem) = daemon.call("GET", &format!("/v1/{path}"), &Value::Null);
        assert_eq!(status, 400, "{path}");
        assert_has(&problem["detail"], cause);
    }
}

#[test]
fn a_damaged_search_index_is_rebuilt() {
    let folder = Folder::with(&[]);
    let daemon = with_wire(&folder, &[]);
    let found = hits(&daemon, "text=mercury");
    daemon.stop();
    folder.write("data/search.db", "x".repeat(9000));
    assert_eq!(hits(&Daemon::start(&folder, &[]), "text=mercury"), found);
}

#[test]
fn a_suggestion_changes_the_results_by_the_counts_that_it_predicts() {
    let folder = Folder::with(&[("synonyms.txt", "# Weather\nfog, storm\n")]);
    let daemon = with_wire(&folder, &[("SYNONYMS", "synonyms.txt")]);
    let mut kinds = Vec::new();
    for rule in ["mercury", "river AND mercury", "toxic"] {
        let found = hits(&daemon, &format!("limit=99&rule={rule}")).len();
        let offered = daemon.get(&format!("/v1/suggestions?rule={rule}"));
        for (kind, one) in ["add", "exclude"]
            .into_iter()
            .flat_map(|kind| offered[kind].as_array().unwrap().iter().map(move |one| (kind, one)))
        {
            let [more, fewer] = ["more", "fewer"].map(|key| one[key].as_u64().unwrap() as usize);
            let changed = hits(&daemon, &format!("limit=99&rule={}", one["change"]["rule"].as_str().unwrap()));
            assert_eq!(changed.len(), found + more - fewer, "{one}");
            kinds.push(kind);
        }
    }
    assert!(kinds.contains(&"add") && kinds.contains(&"exclude"));
    for source in ["association", "metric", "scalar", "context", "similarity", "dice", "information", "lsi"] {
        let added = daemon.get(&format!("/v1/suggestions?rule=river&sources={source}"))["add"].take();
        assert_eq!(added[0]["sources"], json!([source]));
    }

    daemon.ok("PUT", "/v1/profiles/fog", json!({"rule": "fog"}));
    assert_has(daemon.client(&["suggest", "-p", "fog"]).1, "[Storm]");
    assert_has(daemon.client(&["suggest", "-p", "fog", "--apply", "storm"]).1, "rule = fog OR storm");
    assert_eq!(daemon.get("/v1/profiles/fog")["rule"], "fog OR storm");

    let recalled = || column(&daemon.get("/v1/suggestions?text=tram&sources=history")["add"], "word");
    hits(&daemon, "text=tram ferry");
    until("the search is remembered", || recalled() == ["ferry"]);
    daemon.ok("DELETE", "/v1/me/searches", Value::Null);
    assert!(recalled().is_empty());
}

#[test]
fn clusters_terms_and_a_concordance_show_a_words_senses() {
    let folder = Folder::with(&[]);
    let daemon = with_wire(&folder, &[]);
    let methods = "average complete single ward one-pass centroids cliques star string single-link";
    for method in methods.split(' ') {
        let answer = daemon.get(&format!("/v1/clusters?rule=mercury&method={method}&threshold=0.12"));
        let groups: Vec<_> =
            answer["clusters"].as_array().unwrap().iter().map(|one| column(&one["items"], "item")).collect();
        let together =
            |a: &str, b: &str| groups.iter().any(|group| group.contains(&a.into()) && group.contains(&b.into()));
        assert!(!groups.is_empty() && !together("9", "12"), "{method}: {groups:?}");
    }
    let tree = daemon.get("/v1/clusters?rule=mercury&find=craters");
    assert_eq!(tree["found"]["items"][0]["item"], "25");
    let branch = &tree["tree"][1];
    let opened = daemon.get(&format!("/v1/clusters?rule=mercury&branch={}", branch["key"].as_str().unwrap()));
    assert_eq!(opened["tree"][0]["size"], branch["size"]);
    assert_has(daemon.client(&["stories", "mercury", "--tree"]).1, "└ ");
    assert_has(daemon.client(&["stories", "mercury", "--tree", "--method", "one-pass"]).2, "makes no tree");
    assert_has(daemon.client(&["stories", "--branch", "gone"]).2, "no such branch");
    assert!(daemon.get("/v1/clusters?of=terms")["clusters"][0]["terms"][1].is_string());

    let terms = daemon.get("/v1/vocabulary")["terms"].take();
    assert!(terms.as_array().unwrap().iter().any(|term| term["broader"].is_string()), "{terms}");
    assert_has(daemon.client(&["terms", "--rule", "mercury"]).1, "river");

    let uses = daemon.get("/v1/concordance?word=crude oil");
    let counted: u64 = uses["timeline"].as_array().unwrap().iter().map(|span| span["matches"].as_u64().unwrap()).sum();
    assert_eq!(counted as usize, hits(&daemon, "rule=\"crude oil\"").len());
    assert_has(daemon.client(&["concordance", "tram"]).1, "Council backs a second [tram] line");
    assert_has(daemon.client(&["concordance", "tram", "--style", "kwoc"]).1, "tram");
}

#[test]
fn a_soft_profile_takes_near_misses_and_a_scheduled_one_only_its_best() {
    let folder = Folder::with(&[]);
    let daemon = Daemon::start(&folder, &[]);
    daemon.ok("PUT", "/v1/profiles/soft", json!({"rule": "oil AND opec AND quota", "soft": "pnorm", "threshold": 0.3}));
    daemon.ok("PUT", "/v1/profiles/best", json!({"rule": "oil", "best": 2}));
    let bodies = ["oil opec quota", "oil oil oil opec", "oil oil", "coal"];
    let items = bodies.iter().enumerate().map(|(id, body)| json!({"id": id, "body": body})).collect();
    let alerts = daemon.ok("POST", "/v1/items", items)["alerts"].take();
    assert_eq!(
        (column(&alerts, "profile"), column(&alerts, "item")),
        (vec!["soft".into(); 2], vec!["0".into(), "1".into()])
    );
    assert!(alerts[0]["score"] == 1.0 && alerts[1]["score"].as_f64() < Some(0.5));

    // Held matches survive a kill, and are delivered without a request once their scheduled time has passed.
    drop(daemon);
    let daemon = Daemon::start(&folder, &[]);
    assert_eq!(column(&daemon.ok("POST", "/v1/profiles/best/run", Value::Null)["alerts"], "item"), ["1", "2"]);
    daemon.alerted(json!({"id": "late", "body": "oil"}));
    daemon.stop();
    let database = rusqlite::Connection::open(folder.path("data/tidings.db")).unwrap();
    database.execute("UPDATE held SET time = time - 86400000", []).unwrap();
    let daemon = Daemon::start(&folder, &[]);
    until("the run", || column(&daemon.get("/v1/alerts?profile=best")["alerts"], "item") == ["1", "2", "late"]);
}

#[test]
fn follow_ups_are_grouped_in_the_inbox_and_in_a_message() {
    let folder = Folder::with(&[]);
    let site = Site::start("127.0.0.1");
    let daemon = with_wire(&folder, &[("PRIVATE_NETWORKS", "127.0.0.1")]);
    daemon.ok("PUT", "/v1/profiles/all", json!({"rule": "*", "notify": [format!("slack+{}/hook", site.url)]}));
    let news = [
        ("Tanker Halcyon aground off Corvo", "The tanker Halcyon ran aground on a reef off Corvo, spilling diesel."),
        ("Pianist cancels tour", "A sprained wrist has ended her recitals."),
        (
            "Tugs reach tanker Halcyon off Corvo",
            "Salvage tugs tried to pull the Halcyon off the reef as diesel spread.",
        ),
        ("Chess final drawn", "Both grandmasters ran short of time."),
    ];
    daemon.alerted(news.iter().map(|(title, body)| json!({"id": title, "title": title, "body": body})).collect());
    let entries = daemon.get("/v1/inbox")["entries"].take();
    let sizes: Vec<_> = entries.as_array().unwrap().iter().map(|entry| entry["story_alerts"].clone()).collect();
    assert_eq!(sizes, [1, 2, 1, 2]);
    let story = daemon.get(&format!("/v1/inbox?story={}", entries[1]["story"]))["entries"].take();
    assert_eq!([&story[0]["alert"]["item"], &story[1]["alert"]["item"]], [news[2].0, news[0].0]);
    let summary = eventually("the summary", || site.visits("/hook").pop()).body;
    let [tugs, aground, pianist] = ["Tugs reach", "aground off", "Pianist"].map(|words| summary.rfind(words).unwrap());
    assert!(tugs < aground && aground < pianist, "{summary}");
}

/// Creates the profile `mixed`, and judges items on two unrelated subjects as relevant to it.
pub fn teach_two_subjects(daemon: &Daemon) {
    daemon.ok("PUT", "/v1/profiles/mixed", json!({"about": "harvest goals"}));
    let subjects = ["wheat harvest barley farmers drought silo", "striker league coach referee penalty stadium"];
    for id in 0..12 {
        let words: Vec<_> =
            subjects[id % 2].split(' ').enumerate().filter(|(at, _)| *at != id / 2).map(|(_, word)| word).collect();
        daemon.alerted(json!({"id": format!("m{id}"), "body": words.join(" ")}));
        daemon.ok("POST", "/v1/feedback", json!({"profile": "mixed", "item": format!("m{id}"), "relevant": true}));
    }
    daemon.ok("POST", "/v1/feedback?wait=true", json!({"profile": "mixed", "item": 1, "relevant": false}));
}

#[test]
fn a_profile_on_two_subjects_splits_and_each_part_keeps_its_judgements() {
    let folder = Folder::with(&[]);
    let daemon = with_wire(&folder, &[]);
    teach_two_subjects(&daemon);
    let parts = daemon.ok("POST", "/v1/profiles/mixed/split", Value::Null)["profiles"].take();
    for part in parts.as_array().unwrap() {
        assert_eq!([&part["status"]["relevant"], &part["status"]["not_relevant"]], [6, 1]);
        assert_eq!(daemon.get(&format!("/v1/profiles/{}/split", part["id"].as_str().unwrap()))["groups"], json!([]));
    }
    let takers = ["wheat harvest barley farmers drought silo", "striker league coach referee penalty stadium"];
    let takers = takers.map(|body| daemon.alerted(json!({ "body": body })));
    assert_eq!(sorted(takers.concat()), sorted(column(&parts, "id")));
}

#[test]
fn eval_search_computes_mean_average_precision() {
    let folder = Folder::with(&[
        ("s/stream.json", r#"{"warmup": 0}"#),
        ("s/topics.jsonl", r#"{"id": "t", "about": "wheat harvest", "examples": []}"#),
        ("s/qrels.txt", "t 0 b 1\nt 0 c 1\n"),
    ]);
    let bodies = [("a", "wheat harvest"), ("b", "wheat"), ("c", "barley"), ("d", "steel")];
    folder.write("s/items.jsonl", bodies.map(|(id, body)| json!({"id": id, "body": body}).to_string()).join("\n"));
    let (_, scores, complaints) = folder.run(&["eval", "--search", "s", "--json"], "");
    // Of the two relevant items, one is ranked second and the other is not retrieved.
    assert_eq!(scores.parse::<Value>().expect(&complaints)["mean"]["map"], 0.25);
}
