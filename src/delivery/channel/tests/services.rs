//! Tests against mock services, which refuse what each real service would and parse the rest as its clients would.

use std::sync::{Arc, Mutex};
use std::time::Duration;

use anyhow::{Context, Result, anyhow, bail, ensure};
use axum::Router;
use axum::http::{HeaderMap, StatusCode, Uri};
use axum::routing::post;
use proptest::prelude::*;
use proptest::sample::select;
use serde_json::Value;
use tokio::runtime::Runtime;

use super::{HOSTILE, INBOX, address, failure, filled, message, serve, story, transports};
use crate::delivery::DeliveryErrorKind::{Down, Gone, Refused};
use crate::delivery::channel::{self, Message, Story, Transports};

const ADDRESSES: [&str; 4] = [
    channel::slack::CHANNEL.test_address,
    channel::discord::CHANNEL.test_address,
    channel::telegram::CHANNEL.test_address,
    channel::ntfy::CHANNEL.test_address,
];

/// The text and links that a client would display.
#[derive(Debug, Default)]
struct Received {
    text: String,
    links: Vec<String>,
}

fn string(value: &Value) -> &str {
    value.as_str().unwrap_or_default()
}

fn length(text: &str) -> usize {
    text.chars().map(char::len_utf16).sum()
}

fn unescaped(text: &str) -> Result<String> {
    let is_entity = |after: &str| ["amp;", "lt;", "gt;"].iter().any(|name| after.starts_with(name));
    ensure!(!text.contains(['<', '>']) && text.split('&').skip(1).all(is_entity));
    Ok(text.replace("&lt;", "<").replace("&gt;", ">").replace("&amp;", "&"))
}

/// Parses text in which a link is written as `open`, URL, `middle`, label, `close`.
fn tagged(mut text: &str, [open, middle, close]: [&str; 3]) -> Result<Received> {
    let mut received = Received::default();
    while let Some((before, rest)) = text.split_once(open) {
        let (url, rest) = rest.split_once(middle).context("a link has no label")?;
        let (label, rest) = rest.split_once(close).context("a link is not closed")?;
        ensure!(!label.is_empty() && !url.contains(['"', ' ', '(', ')']));
        received.text += &(unescaped(before)? + &unescaped(label)?);
        received.links.push(unescaped(url)?);
        text = rest;
    }
    received.text += &unescaped(text)?;
    Ok(received)
}

fn slack(body: &Value) -> Result<Received> {
    ensure!(length(string(&body["text"])) <= 4000);
    ensure!(body["unfurl_links"] == false && body["unfurl_media"] == false && body["parseUrls"] == false);
    let received = tagged(string(&body["text"]), ["<", "|", ">"])?;
    ensure!(!received.text.contains(['*', '_', '~', '`', '[', ']', '|', '\\']));
    ensure!(!received.text.lines().any(|line| line.starts_with(['#', '>', '-'])));
    // Mattermost previews the first link regardless.
    ensure!(received.links[0] == INBOX);
    Ok(received)
}

fn telegram(body: &Value) -> Result<Received> {
    ensure!(body["chat_id"] == "-34" && body["parse_mode"] == "HTML");
    ensure!(body["link_preview_options"]["is_disabled"] == true);
    let received = tagged(string(&body["text"]), ["<a href=\"", "\">", "</a>"])?;
    ensure!((1..=4096).contains(&length(&received.text)));
    ensure!(received.links.len() <= 100 && string(&body["text"]).len() <= 9500);
    Ok(received)
}

/// Parses Markdown that may hold escapes and labelled links, and fails on any other markup.
fn markdown(text: &str, received: &mut Received) -> Result<()> {
    let mut rest = text.chars();
    while let Some(c) = rest.next() {
        match c {
            '\\' => received.text.push(rest.next().filter(char::is_ascii_punctuation).context("an escape is cut")?),
            '[' => {
                let (label, after) = rest.as_str().split_once("](").context("a link has no URL")?;
                let (url, after) = after.split_once(')').context("a link is not closed")?;
                received.text += label;
                received.links.push(url.trim_matches(['<', '>']).into());
                rest = after.chars();
            }
            '*' | '_' | '~' | '`' | '|' | '<' | '>' | ']' => bail!("{c} is not escaped"),
            c => received.text.push(c),
        }
    }
    received.text.push('\n');
    Ok(())
}

fn discord(body: &Value) -> Result<Received> {
    let content = string(&body["content"]);
    let embeds = body["embeds"].as_array().context("no embeds")?;
    ensure!(length(content) <= 2000 && embeds.len() <= 10 && content.ends_with(">)"));
    ensure!(body["allowed_mentions"]["parse"].as_array().is_some_and(Vec::is_empty));
    let mut received = Received::default();
    let mut total = 0;
    markdown(&content.replacen("**", "", 1).replacen("**\n", "\n", 1), &mut received)?;
    for embed in embeds {
        let [title, description, footer] =
            [&embed["title"], &embed["description"], &embed["footer"]["text"]].map(string);
        ensure!((1..=256).contains(&length(title)) && length(description) <= 4096 && length(footer) <= 2048);
        total += length(title) + length(description) + length(footer);
        if let Some(url) = embed["url"].as_str() {
            ensure!(
                url.len() <= 2048 && !url.contains("//intranet/") && !received.links.iter().any(|other| other == url)
            );
            received.links.push(url.into());
        }
        markdown(title, &mut received)?;
        markdown(description, &mut received)?;
    }
    ensure!(total <= 6000);
    Ok(received)
}

fn ntfy(body: &Value, headers: &HeaderMap) -> Result<Received> {
    // `printf :tk_SECRET | base64`
    ensure!(headers.get("authorization").is_some_and(|header| header == "Basic OnRrX1NFQ1JFVA=="));
    ensure!(body["topic"] == "oil" && body.to_string().len() < 8192 && string(&body["message"]).len() < 4096);
    ensure!(string(&body["title"]).len() <= 1024 && !string(&body["title"]).contains("=?"));
    let actions = body["actions"].as_array().context("no actions")?;
    ensure!(actions.len() <= 3);
    let is_vote = |action: &&Value| string(&action["url"]).contains("/vote/");
    ensure!(actions.iter().filter(is_vote).all(|action| action["action"] == "http" && action["method"] == "POST"));
    let links = actions.iter().map(|action| &action["url"]).chain([&body["click"]]);
    Ok(Received {
        text: string(&body["message"]).replace(INBOX, ""),
        links: links.map(|url| string(url).into()).collect(),
    })
}

struct MockServices {
    runtime: Runtime,
    transports: Transports,
    host: String,
    received: Arc<Mutex<Vec<Received>>>,
}

impl MockServices {
    fn start() -> Self {
        let received = Arc::new(Mutex::new(Vec::new()));
        let record = received.clone();
        let receive = move |uri: Uri, headers: HeaderMap, axum::Json(body): axum::Json<Value>| async move {
            let verdict = match uri.to_string().as_str() {
                "/hooks/SECRET" => slack(&body),
                "/api/webhooks/1/SECRET?wait=true" => discord(&body),
                "/bot12:SECRET/sendMessage" => telegram(&body),
                "/" => ntfy(&body, &headers),
                _ => Err(anyhow!("no such path")),
            };
            match verdict {
                Ok(received) => {
                    record.lock().unwrap().push(received);
                    Ok(())
                }
                Err(error) => Err((StatusCode::BAD_REQUEST, error.to_string())),
            }
        };
        let runtime = Runtime::new().unwrap();
        let host = runtime.block_on(serve(Router::new().fallback(post(receive))));
        Self { runtime, transports: transports(None), host, received }
    }

    /// Sends to each service, and checks what holds for any message.
    fn send(&self, message: &Message) -> [Received; 4] {
        ADDRESSES.map(|to| {
            let address = address(&to.replace("HOST", &self.host));
            let outcome = self.runtime.block_on(self.transports.send(&address, message, false));
            assert_eq!(outcome.map_err(|failure| failure.reason), Ok(()), "{to}");
            let [received] = std::mem::take(&mut *self.received.lock().unwrap()).try_into().unwrap();

            let votes: Vec<_> = received.links.iter().filter(|link| link.contains("/vote/")).collect();
            let shown = &message.stories[..votes.len().div_ceil(2).max(1)];
            assert_eq!(votes, shown.iter().flat_map(|story| [&story.more, &story.less]).collect::<Vec<_>>(), "{to}");
            let left = message.omitted + message.stories.len() - shown.len();
            assert_eq!(received.text.contains(&format!("and {left} more in the inbox")), left > 0, "{to}");
            assert!(received.links.iter().any(|link| link == INBOX), "{to}");
            for link in &received.links {
                assert!(link.starts_with("http") && !link.starts_with("https://evil"), "{to}: {link}");
            }
            for live in
                ["@everyone", "@channel", "@here", "@U", "://", "evil.example", "0.113.7", " /start", "\0", "\u{202e}"]
            {
                assert!(!received.text.contains(live), "{to}: {live} in {}", received.text);
            }
            received
        })
    }
}

#[test]
fn an_ordinary_story_arrives_whole() {
    let story = story(0);
    for received in MockServices::start().send(&message([story.clone()])) {
        assert!(received.text.contains(&story.title) && received.text.contains(&story.snippet), "{received:?}");
        assert!(received.links.contains(story.url.as_ref().unwrap()), "{received:?}");
    }
}

#[test]
fn every_channel_but_mail_has_a_mock_service() {
    let mocked = ADDRESSES.map(|text| text.parse::<channel::Address>().unwrap().channel());
    let registered = channel::CHANNELS.iter().filter(|channel| !channel.needs_mail_server());
    assert_eq!(registered.map(|channel| channel.name()).collect::<Vec<_>>(), mocked);
}

#[test]
fn a_digest_fills_the_room_that_there_is() {
    let received = MockServices::start().send(&Message { omitted: 7, ..message((0..50).map(story)) });
    let [slack, discord, telegram, ntfy] = received.map(|received| received.text.matches("OPEC trims output").count());
    // A story is about 480 units of Slack's 4,000, and 510 bytes of Telegram's 9,000.
    assert_eq!([slack, discord, telegram, ntfy], [8, 10, 17, 1]);
}

#[test]
fn the_longest_run_of_any_one_thing_is_delivered() {
    let services = MockServices::start();
    for text in HOSTILE.into_iter().chain([""]) {
        services.send(&filled(&text.repeat(600), &format!("https://news.example.org/?{}", "&".repeat(1900)), 2));
    }
}

#[test]
fn a_story_without_a_title_is_named_by_its_text() {
    for received in MockServices::start().send(&message([Story { title: " \n".into(), ..story(0) }])) {
        assert_eq!(received.text.matches("Ministers agreed").count(), 1, "{received:?}");
    }
}

#[test]
fn any_text_stays_text_and_within_the_limits() {
    let text = || {
        let run = (select(&HOSTILE[..]), select(&[1, 1, 1, 7, 150][..])).prop_map(|(text, times)| text.repeat(times));
        prop::collection::vec(prop_oneof![4 => run, 1 => any::<String>()], 0..5).prop_map(|parts| parts.concat())
    };
    let start =
        select(&["https://news.example.org/", "http://intranet/", "http://[2001:db8::1]/#", "javascript:", ""][..]);
    let url = (start, text()).prop_map(|(start, rest)| format!("{start}?{rest}"));
    let stories = prop::collection::vec((text(), text(), text(), url), 1..=50);
    let services = MockServices::start();
    proptest!(tidings_match::proptest_config(32), |(heading in text(), stories in stories, omitted in 0..3_usize)| {
        let stories = stories.into_iter().enumerate().map(|(number, (title, snippet, source, url))| {
            Story { title, snippet, source: Some(source), url: Some(url), ..story(number) }
        });
        services.send(&Message { heading, omitted, ..message(stories) });
    });
}

#[tokio::test]
async fn a_refusal_says_why_and_how_long_to_wait_but_no_secret() {
    let [slack, discord, telegram, ntfy] = ADDRESSES;
    for (to, status, header, reply, said, kind, wait) in [
        (slack, 429, "30", "rate_limited", ": rate_limited", Down, Some(30.0)),
        (discord, 429, "", r#"{"message":"Slow down.","retry_after":64.5}"#, ": Slow down.", Down, Some(64.5)),
        (discord, 429, "65", r#"{"retry_after":-1e300}"#, "Requests", Down, Some(65.0)),
        (telegram, 429, "", r#"{"description":"Wait","parameters":{"retry_after":9}}"#, ": Wait", Down, Some(9.0)),
        (ntfy, 429, "", r#"{"code":42901,"error":"limit reached"}"#, ": limit reached", Down, Some(5.0)),
        (ntfy, 429, "", r#"{"code":42908,"error":"daily quota"}"#, ": daily quota", Down, Some(3600.0)),
        (slack, 410, "", "channel_is_archived", "410 Gone: channel_is_archived", Gone, None),
        (slack, 502, "", "<html>SECRET</html>", "502 Bad Gateway", Down, None),
        (slack, 404, "", "Cannot POST /hooks/SECRET", ": Cannot POST …", Gone, None),
        (slack, 400, "", r#"{"message":"No webhook id=SECRET\nhere"}"#, ": No webhook … here", Refused, None),
        (telegram, 401, "", r#"{"description":"bad token 12:SECRET"}"#, ": bad token …", Gone, None),
        (ntfy, 403, "", r#"{"error":"tk_SECRET may not write to oil"}"#, ": … may not write to …", Gone, None),
        (discord, 404, "", r#"{"message":"Unknown Webhook","code":10015}"#, ": Unknown Webhook", Gone, None),
        (discord, 403, "", "<html>A proxy</html>", "403 Forbidden", Refused, None),
        (telegram, 403, "", r#"{"description":"Forbidden: bot was blocked"}"#, "bot was blocked", Gone, None),
        (telegram, 400, "", r#"{"description":"Bad Request: chat not found"}"#, "check the chat's id", Gone, None),
        (telegram, 400, "", r#"{"parameters":{"migrate_to_chat_id":-1007}}"#, "new id, -1007", Gone, None),
    ] {
        let answer = move || async move { (StatusCode::from_u16(status).unwrap(), [("retry-after", header)], reply) };
        let failure = failure(to, Router::new().fallback(answer)).await;
        assert!(failure.reason.ends_with(said), "{}", failure.reason);
        assert_eq!((failure.kind, failure.retry_after), (kind, wait.map(Duration::from_secs_f64)), "{reply}");
    }
}
