//! Tests of the channels. Each test starts the servers that it contacts, on loopback.

mod contract;
mod mail;
mod services;

use std::io::Write;
use std::process::{Command, Stdio};
use std::time::Duration;

use axum::Router;
use jiff::Timestamp;
use serde_json::{Value, json};
use tokio::net::TcpListener;

use super::{Address, MailSettings, Message, Story, Transports, atom};
use crate::delivery::DeliveryError;
use crate::net::AddressGuard;

const INBOX: &str = "https://tidings.example.org/inbox";

/// Markup of every channel, and characters of every width.
const HOSTILE: [&str; 24] = [
    "@everyone @channel @here ",
    "<!channel> <@U024BE7LH> <@&1234>",
    "<https://evil.example|click>",
    "[click](https://evil.example)",
    "</a><a href=\"https://evil.example\">",
    "<script>alert(1)</script>]]>",
    " www.evil.example 203.0.113.7 ",
    "*bold* _slanted_ ~struck~ ||hidden|| ```",
    "\r\nBcc: eve@evil.example\r\n\r\n.\r\n",
    "=?utf-8?b?QGV2ZXJ5b25l?=",
    "\n# heading\n> quote",
    " /start ",
    "\0\u{8}\u{1b}\u{ffff}\u{202e}",
    "&amp;&#64;",
    "&",
    "\\",
    "*",
    "\"",
    "@",
    "😀",
    "石油输出国组织",
    "Нефть ",
    "أوبك ",
    "e\u{301}",
];

fn story(number: usize) -> Story {
    let vote = |way| format!("https://tidings.example.org/vote/{number}/{way}?a=1&signature={}", "x_Y-".repeat(24));
    Story {
        id: format!("story {number}"),
        time: "2026-03-02T09:30:00Z".parse().unwrap(),
        title: "OPEC trims output".into(),
        url: Some(format!("https://news.example.org/{number}")),
        source: Some("Wire".into()),
        snippet: "Ministers agreed to cut 1.5 million barrels a day.".into(),
        profiles: vec!["Oil supply".into()],
        copies: 6,
        follows: false,
        more: vote("more"),
        less: vote("less"),
    }
}

fn message(stories: impl IntoIterator<Item = Story>) -> Message {
    Message {
        id: "00c0ffee".into(),
        heading: "Oil supply".into(),
        stories: stories.into_iter().collect(),
        omitted: 0,
        inbox: INBOX.into(),
        unsubscribe: Some("https://tidings.example.org/unsubscribe/abc".into()),
    }
}

/// Returns a message of `count` stories, with `text` in every untrusted field.
fn filled(text: &str, url: &str, count: usize) -> Message {
    let story = |number| Story {
        title: text.chars().take(500).collect(),
        url: Some(url.into()),
        source: Some(text.into()),
        snippet: format!("Today {text}"),
        profiles: vec![text.into(); 2],
        ..story(number)
    };
    Message { heading: text.into(), ..message((0..count).map(story)) }
}

fn transports(mail: Option<MailSettings>) -> Transports {
    crate::net::install_tls();
    Transports::new(AddressGuard(["127.0.0.1".parse().unwrap()].into()), Duration::from_secs(30), mail).unwrap()
}

fn address(text: &str) -> Address {
    text.parse().unwrap()
}

async fn serve(router: Router) -> String {
    let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
    let host = listener.local_addr().unwrap().to_string();
    tokio::spawn(axum::serve(listener, router).into_future());
    host
}

/// Sends one story to the address `to`, whose `HOST` is served by `router`, and returns the failure.
async fn failure(to: &str, router: Router) -> DeliveryError {
    let address = address(&to.replace("HOST", &serve(router).await));
    transports(None).send(&address, &message([story(0)]), false).await.unwrap_err()
}

/// These addresses are only parsed; nothing is contacted.
#[test]
fn an_address_gives_its_channel_endpoint_and_pace() {
    let telegram = "https://api.telegram.org/bot12:SECRET/sendMessage";
    for (text, channel, shown, endpoint, pace) in [
        ("mailto:ann@example.org", "mail", "ann@example.org", "", 0),
        (" ann+oil@bücher.example ", "mail", "ann+oil@xn--bcher-kva.example", "", 0),
        ("https://hooks.slack.com/SECRET", "slack", "hooks.slack.com", "https://hooks.slack.com/SECRET", 1),
        ("slack+http://chat:8065/hooks/SECRET", "slack", "chat:8065", "http://chat:8065/hooks/SECRET", 1),
        (
            "https://discord.com/api/webhooks/1/SECRET?wait=false&thread_id=2",
            "discord",
            "discord.com",
            "https://discord.com/api/webhooks/1/SECRET?thread_id=2&wait=true",
            2,
        ),
        ("telegram:12:SECRET@34", "telegram", "api.telegram.org", telegram, 1),
        ("telegram:12:SECRET@@news", "telegram", "api.telegram.org", telegram, 3),
        ("telegram+https://api.telegram.org/bot12:SECRET/-34", "telegram", "api.telegram.org", telegram, 3),
        ("https://ntfy.sh/SECRET", "ntfy", "ntfy.sh", "https://ntfy.sh/", 5),
        ("ntfy+https://:SECRET@example.org/push/SECRET", "ntfy", "example.org", "https://:SECRET@example.org/push/", 5),
    ] {
        let address = address(text);
        let found = (address.channel(), address.endpoint().unwrap_or_default(), address.min_interval().as_secs());
        assert_eq!(found, (channel, endpoint, pace), "{text}");
        assert!(
            address.redacted().ends_with(shown) && !address.redacted().contains("SECRET"),
            "{}",
            address.redacted()
        );
    }
}

#[test]
fn a_bad_address_is_explained_without_being_repeated() {
    for (text, advice) in [
        ("", "names no channel"),
        ("https://example.org/SECRET", "names no channel"),
        ("http://ntfy.sh/SECRET", "names no channel"),
        ("12:SECRET@34", "names no channel"),
        ("mailto:SECRET", "mailto:ann@"),
        ("SECRET@example.org, eve@example.org", "mailto:ann@"),
        ("mailto:SECRET@example.org?bcc=eve", "mailto:ann@"),
        ("\"SECRET\r\n\"@example.org", "mailto:ann@"),
        ("slack+ftp://example.org/SECRET", "slack+https://"),
        ("slack://SECRET", "slack+https://"),
        ("discord+https://discord.com", "/api/webhooks/"),
        ("telegram:12:SECRET", "@<chat id>"),
        ("https://api.telegram.org/bot12:SECRET/sendMessage", "@<chat id>"),
        ("ntfy+https://:SECRET@example.org/", "/<topic>"),
        ("ntfy+https://example.org/SECRET!", "/<topic>"),
    ] {
        let error = text.parse::<Address>().err().expect(text).to_string();
        assert!(error.contains(advice) && !error.contains("SECRET"), "{text}: {error}");
    }
}

/// Returns each element that has text or a link, as Python's XML parser finds them.
fn elements(feed: &str) -> Vec<Value> {
    let script = "import json, sys, xml.etree.ElementTree as xml
found = [[e.tag.split('}')[1], e.get('href') or (e.text or '').strip()] for e in xml.parse(sys.stdin.buffer).iter()]
print(json.dumps([element for element in found if element[1]]))";
    let mut python =
        Command::new("python3").args(["-c", script]).stdin(Stdio::piped()).stdout(Stdio::piped()).spawn().unwrap();
    python.stdin.take().unwrap().write_all(feed.as_bytes()).unwrap();
    serde_json::from_slice(&python.wait_with_output().unwrap().stdout).expect("the feed is not well-formed")
}

#[test]
fn a_feed_has_what_atom_requires() {
    let story = Story { title: "S&P <b>up</b>\0\u{ffff}".into(), ..story(1) };
    let feed = atom("Oil", "oil supply", INBOX, Timestamp::MIN, std::slice::from_ref(&story));
    let expected = json!([
        ["title", "Oil"],
        ["id", "urn:tidings:feed:oil%20supply"],
        ["link", INBOX],
        ["updated", "1970-01-01T00:00:00Z"],
        ["name", "Tidings"],
        ["title", "S&P <b>up</b>"],
        ["id", "urn:tidings:story:story%201"],
        ["link", story.url],
        ["updated", "2026-03-02T09:30:00Z"],
        ["p", story.snippet],
        ["p", "Wire and 6 more · Oil supply"],
        ["a", story.more],
        ["a", story.less],
    ]);
    assert_eq!(Value::from(elements(&feed)), expected);
}

#[test]
fn hostile_text_adds_no_element_to_a_feed() {
    let text = HOSTILE.concat();
    let feed = atom(&text, &text, INBOX, Timestamp::MAX, &filled(&text, "javascript:alert(1)", 1).stories);
    let names: Vec<_> = elements(&feed).iter().map(|element| element[0].as_str().unwrap().to_owned()).collect();
    assert_eq!(names.join(" "), "title id link updated name title id updated p p a a");
}
