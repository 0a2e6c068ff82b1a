//! A service that takes a message as one POST of JSON.

use std::time::Duration;

use jiff::Timestamp;
use percent_encoding::percent_decode_str;
use reqwest::header::RETRY_AFTER;
use reqwest::{Client, Response};
use serde_json::Value;
use url::{Position, Url};

use super::sanitize::redacted;
use super::{Message, outage};
use crate::delivery::{Failure, FailureKind};
use crate::net::retry;

/// How much of an error's body is read, in bytes.
const MAX_REPLY_BYTES: usize = 8192;

pub struct Service {
    /// Also the prefix of its addresses, as in `slack+https://`.
    pub name: &'static str,
    /// How to write an address.
    pub form: &'static str,
    /// Whether an https URL without the prefix is this service's.
    pub recognizes_url: fn(&Url) -> bool,
    /// Reads an http(s) address; `None` if it does not have the form.
    pub target: fn(Url) -> Option<Target>,
    /// The request for a message and a recipient. It is within the service's limits whatever the stories hold.
    pub body: fn(&Message, &str) -> Value,
    /// The seconds that the JSON of an error asks us to wait.
    pub retry_after: fn(&Value) -> Option<f64>,
    /// What to do instead, if the JSON of an error says that the recipient is gone though its status does not.
    pub gone_advice: fn(&Value) -> Option<String>,
}

#[derive(Clone)]
pub struct Target {
    /// A user and password in it are sent as basic authentication.
    pub endpoint: Url,
    /// The chat or topic; empty where the endpoint implies it.
    pub recipient: String,
    pub min_interval: Duration,
}

impl Service {
    pub async fn post(&self, client: &Client, target: &Target, message: &Message) -> Result<(), Failure> {
        let request = client.post(target.endpoint.clone()).json(&(self.body)(message, &target.recipient));
        let answer = request
            .send()
            .await
            .map_err(|error| outage(anyhow::Error::from(error.without_url()).root_cause().to_string()))?;
        let status = answer.status();
        if status.is_success() {
            return Ok(());
        }
        let now = Timestamp::now();
        let header = answer.headers().get(RETRY_AFTER).and_then(|header| retry::asked(header.to_str().ok()?, now));
        let reply = read_start(answer).await;
        let json = serde_json::from_str(&reply).unwrap_or(Value::Null);
        let said = ["description", "error", "message"].into_iter().find_map(|key| json[key].as_str());
        // Markup is some proxy's page, which says no more than the status, and nothing of the destination.
        let (is_markup, advice) =
            (reply.trim().starts_with('<'), (self.gone_advice)(&json).map(|advice| format!("; {advice}")));
        let said = said.or(Some(reply.trim()).filter(|reply| !reply.is_empty() && !reply.starts_with(['<', '{'])));
        let said = said.map(|said| format!(": {}", redacted(said, &target.secrets()))).unwrap_or_default();
        Err(Failure {
            reason: format!("answered {status}{said}{}", advice.as_deref().unwrap_or_default()),
            kind: match status.as_u16() {
                401 | 403 | 404 | 410 if !is_markup => FailureKind::Gone,
                _ if advice.is_some() => FailureKind::Gone,
                408 | 429 | 502.. => FailureKind::Down,
                _ => FailureKind::Refused,
            },
            retry_after: header
                .max((self.retry_after)(&json).and_then(|seconds| retry::asked(&seconds.to_string(), now))),
        })
    }
}

impl Target {
    fn secrets(&self) -> String {
        let (password, path) = (self.endpoint.password().unwrap_or_default(), &self.endpoint[Position::BeforePath..]);
        // Telegram's token follows `/bot` with nothing in between.
        let written = format!("{} {password} {path} {}", self.endpoint.username(), path.replace("/bot", "/"));
        format!("{written} {} {}", percent_decode_str(&written).decode_utf8_lossy(), self.recipient)
    }
}

async fn read_start(mut answer: Response) -> String {
    let mut bytes = Vec::new();
    while bytes.len() < MAX_REPLY_BYTES
        && let Ok(Some(chunk)) = answer.chunk().await
    {
        bytes.extend(chunk.iter().take(MAX_REPLY_BYTES - bytes.len()));
    }
    String::from_utf8_lossy(&bytes).into_owned()
}
