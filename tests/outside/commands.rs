//! The commands' output and exit statuses.

use std::io::{BufRead, BufReader, Write};
use std::process::Stdio;

use serde_json::{Value, json};

use crate::harness::*;
use crate::learning::wire;

fn wire_lines(copies: usize) -> String {
    (0..copies).flat_map(|_| wire()).map(|(item, _)| format!("{item}\n")).collect()
}

#[test]
fn match_prints_alerts_in_order_and_its_exit_status_reflects_errors() {
    let folder = Folder::with(&[
        ("p/oil.toml", "rule = 'oil'"),
        ("p/gas.toml", "rule = 'gas'"),
        ("bad.toml", "rule = 'oil AND'"),
    ]);
    let (code, alerts, log) = folder.run(
        &["match", "--profiles", "p", "--stats"],
        "{\"id\":\"a\\\"\",\"body\":\"oil gas\"}\n{\n{\"id\":2,\"body\":\"oil\"}\n",
    );
    let line = |item: &str, profile: &str| format!("{}\n", json!({"item": item, "profile": profile, "score": 1.0}));
    assert_eq!((code, alerts), (1, line("a\"", "gas") + &line("a\"", "oil") + &line("2", "oil")));
    assert_has(&log, "stdin:2: not JSON");
    let stats: Value = log.lines().last().unwrap().parse().unwrap();
    assert_eq!(["items", "matches", "candidates"].map(|name| stats[name].as_u64().unwrap()), [2, 3, 3]);
    for (arguments, cause) in [
        (&["--profiles", "bad.toml"][..], "bad.toml: rule, column 5"),
        (&["--profiles", "p", "missing.csv"], "missing.csv"),
    ] {
        let (code, alerts, log) = folder.run(&[&["match"], arguments].concat(), "oil");
        assert_eq!((code, alerts.as_str()), (2, ""));
        assert_has(log, cause);
    }
}

#[test]
fn match_output_is_independent_of_threads_and_prefilter() {
    let folder = Folder::with(&[("items.jsonl", &wire_lines(8))]);
    let profiles = concat!(env!("CARGO_MANIFEST_DIR"), "/profiles");
    let run =
        |more: &[&str]| folder.run(&[&["match", "--full", "--profiles", profiles, "items.jsonl"], more].concat(), "").1;
    let expected = run(&["--threads", "1"]);
    for id in ["oil", "rivals", "flaws", "mercury"] {
        assert_has(&expected, &format!("\"profile\":\"{id}\""));
    }
    assert_eq!([run(&["--threads", "4"]), run(&["--prefilter", "trigraphs"])], [expected.clone(), expected]);
    assert_has(folder.run(&["check", "--strict", profiles], "").1, "4 profiles checked: 0 errors, 0 warnings");
}

#[test]
fn match_prints_alerts_for_each_piped_line_as_it_arrives() {
    let folder = Folder::with(&[("oil.toml", "rule = 'oil'")]);
    let mut command = tidings(&folder.path(""));
    let mut filter = Process(
        command.args(["match", "--profiles", "oil.toml"]).stdin(Stdio::piped()).stdout(Stdio::piped()).spawn().unwrap(),
    );
    let mut alerts = BufReader::new(filter.0.stdout.take().unwrap()).lines();
    for id in ["a", "b"] {
        writeln!(filter.0.stdin.as_ref().unwrap(), "{}", json!({"id": id, "body": "oil"})).unwrap();
        assert_has(alerts.next().unwrap().unwrap(), &format!("\"item\":\"{id}\""));
    }
}

#[test]
fn profile_files_in_windows_encodings_are_read() {
    let folder = Folder::with(&[]);
    let profile = "# notes\r\n\r\nrule = 'café'\r\n";
    let utf16: Vec<u8> = format!("\u{feff}{profile}").encode_utf16().flat_map(u16::to_le_bytes).collect();
    for bytes in [utf16, format!("\u{feff}{profile}").into(), b"rule\xa0= 'caf\xe9'\r\n".to_vec()] {
        folder.write("p.TOML", bytes);
        assert_has(folder.run(&["match", "--profiles", "p.TOML"], "Cafés").1, "\"profile\":\"p\"");
    }
}

#[test]
fn check_reports_every_error_and_warns_of_likely_mistakes() {
    let lines = ["NOT sport", "oil NOT oil", "oil"]
        .iter()
        .enumerate()
        .map(|(id, rule)| format!("{}\n", json!({"id": id, "rule": rule})));
    let folder = Folder::with(&[
        ("odd.jsonl", &lines.collect::<String>()),
        ("bad/a.toml", "rule = '(a'"),
        ("bad/b c.toml", "rule = 'b'"),
    ]);
    let (code, _, log) = folder.run(&["check", "odd.jsonl"], "");
    assert_eq!(
        (code, log.matches("warning").count(), folder.run(&["check", "odd.jsonl", "--strict"], "").0),
        (0, 2, 2)
    );
    assert_has(&log, "odd.jsonl:1: profile 0: this rule cannot be prefiltered");
    assert_has(&log, "odd.jsonl:2: profile 1: rule, column 1: this rule can never match");
    let (code, _, log) = folder.run(&["check", "bad"], "");
    assert_eq!(code, 2);
    for part in ["  (a\n  ^", "the id \"b c\" must be", "2 errors"] {
        assert_has(&log, part);
    }
}

#[test]
fn explain_shows_the_result_of_each_clause() {
    let (_, output, _) = Folder::with(&[])
        .run(&["explain", "--rule", "opec NOT \"palm oil\""], "{\"id\": 1, \"body\": \"OPEC and palm oil\"}");
    let expected = r#"rule does not match 1: the item does not satisfy the rule.
  no  opec NOT "palm oil"  1 of 2 hold, 2 needed
    yes opec               "OPEC" in body
    no  NOT "palm oil"     excludes the item
      yes "palm oil"       "palm oil" in body
  keys: stem opec
"#;
    assert_eq!(output, expected);
}

#[test]
fn serve_refuses_bad_settings_before_it_does_anything() {
    let folder = Folder::with(&[("typo.toml", "lisen = '127.0.0.1:0'")]);
    for (arguments, cause) in [
        (["--config", "typo.toml"], "did you mean `listen`"),
        (["--listen", "nowhere"], "`listen`"),
        (["--listen", "0.0.0.0:0"], "loopback only"),
        (["--profiles", "missing"], "missing"),
    ] {
        let (code, _, log) = folder.run(&[&["serve"][..], &arguments].concat(), "");
        assert_eq!((code, folder.path("data").exists()), (2, false), "{log}");
        assert_has(log, cause);
    }
}

#[test]
fn client_commands_manage_profiles_send_items_and_follow_alerts() {
    let folder = Folder::with(&[
        ("news.csv", "id,title\n1,Wheat harvest is in\n2,\n3,Rain \x1b[2Jdue\n"),
        ("rain.toml", "rule = 'rain'"),
    ]);
    let daemon = Daemon::start(&folder, &[]);
    assert_has(daemon.client(&["profiles", "set", "wheat", "--about", "wheat harvest"]).1, "about wheat harvest");
    assert_eq!(daemon.client(&["profiles", "put", "rain.toml"]).0, 0);
    let (code, alerts, log) = daemon.client(&["send", "news.csv"]);
    assert_eq!((code, alerts.lines().count(), alerts.contains('\x1b')), (1, 2, false));
    assert_has(log, "news.csv:3: this row has no title or body\n2 items accepted, 1 refused");
    assert_eq!(daemon.client(&["alerts"]).1, alerts);
    assert_eq!(
        [daemon.client(&["feedback", "wheat", "1", "yes"]).0, daemon.client(&["feedback", "wheat", "9", "no"]).0],
        [0, 1]
    );
    daemon.client(&["profiles", "pin", "wheat", "barley"]);
    assert_has(daemon.client(&["profiles", "terms", "wheat"]).1, "barley");
    assert_has(daemon.client(&["profiles", "pause", "wheat"]).1, "paused  1       1 yes, 0 no");
    assert_has(
        daemon.client(&["explain", "--profile", "wheat", "--item", "1"]).1,
        "the profile is paused. It was delivered.",
    );

    let mut command = tidings(&folder.path(""));
    let mut follower = Process(
        command.args(["alerts", "-f", "-n", "1", "--url", &daemon.url]).stdout(Stdio::piped()).spawn().unwrap(),
    );
    let mut lines = BufReader::new(follower.0.stdout.take().unwrap()).lines();
    assert_has(lines.next().unwrap().unwrap(), "due");
    daemon.client(&["send", "--text", "More rain"]);
    assert_has(lines.next().unwrap().unwrap(), "More rain  [rain]");
}

#[test]
fn the_demo_shows_feedback_changing_what_is_delivered() {
    let (code, output, log) = Folder::with(&[]).run(&["demo", "--quick", "--listen", "127.0.0.1:0"], "");
    assert_eq!((code, log.as_str()), (0, ""));
    for part in ["fictional", "found only because of feedback", "held back because of feedback"] {
        assert_has(&output, part);
    }
}

#[test]
fn eval_delivers_what_the_daemon_does_and_scores_it() {
    let qrels: String = wire()
        .iter()
        .filter(|(_, wanted)| *wanted)
        .map(|(item, _)| format!("p 0 {} 1\n", item["id"].as_str().unwrap()))
        .collect();
    let topic = json!({"id": "p", "about": "mercury <b>", "examples": ["8"]});
    let folder = Folder::with(&[
        ("s/items.jsonl", &wire_lines(1)),
        ("s/qrels.txt", &qrels),
        ("s/topics.jsonl", &topic.to_string()),
        ("s/stream.json", "{\"warmup\": 10}"),
    ]);
    let (_, runs, _) = folder.run(
        &["eval", "s", "--batch", "3", "--compare", "dial=0", "--json", "--run", "run", "--report", "report.html"],
        "",
    );
    let daemon = Daemon::start(&folder, &[]);
    let wire = wire();
    let mut sent = Vec::new();
    let items = |stories: &[(Value, bool)]| stories.iter().map(|(item, _)| item.clone()).collect();
    daemon.alerted(items(&wire[..10]));
    daemon.ok("PUT", "/v1/profiles/p", topic);
    for stories in wire[10..].chunks(3) {
        let delivered = column(&daemon.ok("POST", "/v1/items", items(stories))["alerts"], "item");
        let judged: Vec<_> = delivered.into_iter().map(|id| (wire[id.parse::<usize>().unwrap()].1, id)).collect();
        daemon.ok(
            "POST",
            "/v1/feedback?wait=true",
            judged.iter().map(|(relevant, id)| json!({"profile": "p", "item": id, "relevant": relevant})).collect(),
        );
        sent.extend(judged);
    }
    assert_eq!(folder.read("run"), sent.iter().map(|(_, id)| format!("p\t{id}\n")).collect::<String>());
    let utility: f64 = sent.iter().map(|(relevant, _)| if *relevant { 2.0 } else { -1.0 }).sum();
    let first: Value = runs.lines().next().unwrap().parse().unwrap();
    assert!((first["mean"]["t11su"].as_f64().unwrap() - (utility / 14.0 + 0.5) / 1.5).abs() < 1e-9 && utility > 7.0);
    assert_eq!((runs.lines().count(), folder.read("report.html").matches("<polyline").count()), (2, 6));
}
