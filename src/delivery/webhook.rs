//! Posts an alert to a webhook, with a signature.

use std::time::Duration;

use anyhow::Result;
use jiff::Timestamp;
use reqwest::header::{CONTENT_TYPE, RETRY_AFTER};

use super::{Clients, Failure, FailureKind, Secret};
use crate::net::{Guard, retry, root_cause};

pub struct Post<'a> {
    pub destination: &'a str,
    /// Whether the destination comes from the operator's own files. If so, it skips the address guard, and the post is
    /// signed with the main secret rather than a derived one.
    pub trusted: bool,
    pub profile: &'a str,
    pub alert_id: &'a str,
    pub alert: &'a str,
}

pub struct Webhooks {
    clients: Clients,
    secret: Secret,
}

impl Webhooks {
    pub fn new(secret: Secret, guard: Guard, timeout: Duration) -> Result<Self> {
        Ok(Self { clients: Clients::new(guard, timeout)?, secret })
    }

    pub async fn send(&self, post: Post<'_>) -> Result<(), Failure> {
        let client = self.clients.for_url(post.destination, post.trusted)?;
        let secret = if post.trusted {
            self.secret.clone()
        } else {
            self.secret.for_destination(post.profile, post.destination)
        };
        let now = Timestamp::now();
        let request = client
            .post(post.destination)
            .header(CONTENT_TYPE, "application/json")
            .header("webhook-id", post.alert_id)
            .header("webhook-timestamp", now.as_second())
            .header("webhook-signature", secret.sign(post.alert_id, now.as_second(), post.alert))
            .body(post.alert.to_owned());
        let response = request.send().await.map_err(|error| Failure::new(FailureKind::Down, root_cause(error)))?;
        let status = response.status();
        if status.is_success() {
            return Ok(());
        }
        let retry_after = response
            .headers()
            .get(RETRY_AFTER)
            .and_then(|header| retry::asked(header.to_str().ok()?, Timestamp::now()));
        Err(Failure {
            reason: format!("answered {status}"),
            kind: match status.as_u16() {
                410 => FailureKind::Gone,
                408 | 429 | 502..=504 => FailureKind::Down,
                _ => FailureKind::Refused,
            },
            retry_after,
        })
    }
}
