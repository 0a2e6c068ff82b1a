//! Errors and users' text, as the log, an answer and an export show them.

use serde_json::json;

use crate::harness::*;
use crate::nats::oil;

#[test]
fn users_text_cannot_forge_a_line_of_the_log_or_put_controls_in_an_export() {
    let folder = oil();
    folder.write("profiles/a\nERROR forged\u{1b}[2J\r.toml", "rule = '('");
    let daemon = Daemon::start(&folder, &[]);
    let text = "\0=1+1\nERROR forged\u{1b}[2J\u{9b}";
    daemon.alerted(json!({"id": text, "source": text, "title": format!("{text} oil"), "published": "soon"}));
    let log = daemon.log();
    assert!(log.matches("ERROR forged").count() >= 2, "{log}");
    assert!(log.lines().all(|line| line.starts_with("20") || line.starts_with("  | ")), "{log}");
    assert!(!log.contains(|c: char| c.is_control() && c != '\n'), "{log:?}");
    let export = daemon.text("/v1/inbox.csv");
    assert!(!export.contains(['\0', '\u{1b}', '\u{9b}']), "{export:?}");
    assert_has(export, "\"' =1+1");
}
