//! ntfy's push notifications. A notification has at most three buttons, so it carries one story and its two votes.

use std::time::Duration;

use serde_json::{Value, json};
use url::Url;

use super::layout::{LESS_LABEL, MORE_LABEL, fit, lines};
use super::sanitize::defang;
use super::service::{Service, Target};
use super::{Message, Presentation};

/// The limit on the JSON body. ntfy allows a message of 4,096 bytes, but a push to a phone carries about 4,000 in all.
const MAX_BODY_BYTES: usize = 3800;
/// By default, an ntfy server's rate limit admits one more request at this interval.
const MIN_INTERVAL: Duration = Duration::from_secs(5);

pub const CHANNEL: Service = Service {
    name: "ntfy",
    form: "ntfy+https://[<user>:<password>@ or :<token>@]<host>/<topic>",
    presentation: Presentation {
        label: "ntfy",
        prefix: "ntfy+",
        example: "https://ntfy.sh/a-topic-hard-to-guess",
        help: "The topic’s address. Subscribe to it in the ntfy app.",
    },
    #[cfg(test)]
    test_address: "ntfy+http://:tk_SECRET@HOST/oil",
    recognizes_url: |url| url.host_str() == Some("ntfy.sh"),
    expand_shorthand: |_| None,
    target,
    body,
    // The error code says which limit was hit, but not how long to wait. 42908 is the daily quota.
    retry_after: |reply| match reply["code"].as_u64()? {
        42908 => Some(3600.0),
        42900..43000 => Some(MIN_INTERVAL.as_secs_f64()),
        _ => None,
    },
    gone_advice: |_| None,
};

/// ntfy takes JSON at the server's root, so the topic moves from the URL's path into the body.
fn target(mut endpoint: Url) -> Option<Target> {
    let (root, topic) = endpoint.path().trim_end_matches('/').rsplit_once('/')?;
    let root = format!("{root}/");
    let recipient = topic.to_owned();
    let is_topic =
        (1..=64).contains(&topic.len()) && topic.chars().all(|c| c.is_ascii_alphanumeric() || "_-".contains(c));
    endpoint.set_path(&root);
    is_topic.then_some(Target { endpoint, recipient, min_interval: MIN_INTERVAL })
}

fn body(message: &Message, topic: &str) -> Value {
    fit(message, 1, |page| {
        let mut text = Vec::new();
        let mut actions = Vec::new();
        let mut click = page.inbox;
        if let Some(card) = page.cards.first() {
            text.extend([&card.title, &card.snippet, &card.byline].map(|line| defang(line)));
            let vote =
                |label, url| json!({ "action": "http", "label": label, "url": url, "method": "POST", "clear": true });
            actions.extend([vote(MORE_LABEL, &card.more), vote(LESS_LABEL, &card.less)]);
            click = card.url.as_deref().unwrap_or(click);
        }
        if page.omitted > 0 {
            text.push(format!("{}: {}", page.inbox_label(), page.inbox));
        }
        // ntfy would replace an empty message with a default text.
        if text.is_empty() {
            text.push(page.inbox.into());
        }
        actions.push(json!({ "action": "view", "label": "Inbox", "url": page.inbox }));
        let body = json!({
            "topic": topic,
            "title": page.heading,
            "message": lines(text),
            "click": click,
            "actions": actions,
        });
        let fits = body.to_string().len() <= MAX_BODY_BYTES;
        (body, fits)
    })
}
