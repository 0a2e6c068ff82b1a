//! The [`Channel`] for any service that takes a message as one HTTP POST of JSON.

use std::sync::Arc;
use std::time::Duration;

use futures_util::future::BoxFuture;
use jiff::Timestamp;
use percent_encoding::percent_decode_str;
use reqwest::Response;
use reqwest::header::RETRY_AFTER;
use serde_json::Value;
use url::{Position, Url};

use super::address::AddressText;
use super::sanitize::redacted;
use super::{AddressError, Channel, Message, Presentation, Recipient, Transports};
use crate::delivery::{DeliveryError, DeliveryErrorKind};
use crate::net::{retry, root_cause};

/// How much of an error response's body is read.
const MAX_REPLY_BYTES: usize = 8192;

/// Describes one service. Its addresses are written in up to three ways, each of which leads to a URL for `target`:
/// with a prefix, as `slack+https://…`; as a bare https URL that it recognises; or in a shorthand, as `telegram:…`.
pub struct Service {
    /// See [`Channel::name`]. It is also the prefix of the service's addresses.
    pub name: &'static str,
    /// See [`Channel::address_form`].
    pub form: &'static str,
    /// See [`Channel::presentation`].
    pub presentation: Presentation,
    /// See [`Channel::test_address`].
    #[cfg(test)]
    pub test_address: &'static str,
    /// Whether an https URL without the prefix belongs to this service.
    pub recognizes_url: fn(&Url) -> bool,
    /// Expands what follows `<name>:` into a URL. Returns `None` if it is malformed or the service has no shorthand.
    pub expand_shorthand: fn(&str) -> Option<Url>,
    /// Parses an http or https URL. Returns `None` if it does not have the service's form.
    pub target: fn(Url) -> Option<Target>,
    /// Builds the request's body for a message and a [`Target::recipient`]. It must meet the rules on size and on
    /// untrusted text in [`Recipient::send`].
    pub body: fn(&Message, &str) -> Value,
    /// Returns the seconds to wait, if the JSON of an error response asks for a delay.
    pub retry_after: fn(&Value) -> Option<f64>,
    /// Returns advice for the user, if the JSON of an error response says that the recipient no longer exists.
    /// It is needed only where the status does not say so.
    pub gone_advice: fn(&Value) -> Option<String>,
}

/// Where and how often to post the messages for one address.
pub struct Target {
    /// The URL to post to. A user and password in it are sent as basic authentication.
    pub endpoint: Url,
    /// The chat or topic. It is empty if the endpoint implies it.
    pub recipient: String,
    /// The minimum time between two messages.
    pub min_interval: Duration,
}

impl Channel for Service {
    fn name(&self) -> &'static str {
        self.name
    }

    fn address_form(&self) -> &'static str {
        self.form
    }

    fn presentation(&self) -> &Presentation {
        &self.presentation
    }

    fn claims(&self, address: &AddressText) -> bool {
        address.scheme.split('+').next() == Some(self.name)
            || Url::parse(address.whole).is_ok_and(|url| url.scheme() == "https" && (self.recognizes_url)(&url))
    }

    fn parse(&'static self, address: &AddressText) -> Result<Arc<dyn Recipient>, AddressError> {
        let url = match address.scheme.split_once('+') {
            Some((_, transport)) => Url::parse(&format!("{transport}:{}", address.rest)).ok(),
            None if address.scheme == self.name => (self.expand_shorthand)(address.rest),
            None => Url::parse(address.whole).ok(),
        };
        let target = url.filter(|url| matches!(url.scheme(), "http" | "https")).and_then(self.target);
        let target = target.ok_or(AddressError::Malformed { channel: self.name, form: self.form })?;
        Ok(Arc::new(ServiceRecipient { service: self, target }))
    }

    #[cfg(test)]
    fn test_address(&self) -> &'static str {
        self.test_address
    }
}

struct ServiceRecipient {
    service: &'static Service,
    target: Target,
}

impl Recipient for ServiceRecipient {
    fn redacted(&self) -> String {
        format!("{}+{}", self.service.name, crate::net::redacted_origin(self.target.endpoint.as_str()))
    }

    fn endpoint(&self) -> Option<&str> {
        Some(self.target.endpoint.as_str())
    }

    fn min_interval(&self) -> Duration {
        self.target.min_interval
    }

    fn send<'a>(
        &'a self,
        transports: &'a Transports,
        message: &'a Message,
        trusted: bool,
    ) -> BoxFuture<'a, Result<(), DeliveryError>> {
        Box::pin(async move {
            let Target { endpoint, recipient, .. } = &self.target;
            let client = transports.clients.for_url(endpoint.as_str(), trusted)?;
            let request = client.post(endpoint.clone()).json(&(self.service.body)(message, recipient));
            let response =
                request.send().await.map_err(|error| DeliveryError::new(DeliveryErrorKind::Down, root_cause(error)))?;
            if response.status().is_success() { Ok(()) } else { Err(self.failure(response).await) }
        })
    }
}

impl ServiceRecipient {
    /// Classifies an error response.
    async fn failure(&self, response: Response) -> DeliveryError {
        let status = response.status();
        let now = Timestamp::now();
        let header_delay =
            response.headers().get(RETRY_AFTER).and_then(|header| retry::parse_retry_after(header.to_str().ok()?, now));
        let reply = read_start(response).await;
        let json = serde_json::from_str(&reply).unwrap_or(Value::Null);
        let body_delay =
            (self.service.retry_after)(&json).and_then(|seconds| retry::parse_retry_after(&seconds.to_string(), now));
        let advice = (self.service.gone_advice)(&json);

        // A reply in markup is a proxy's error page, so its status says nothing about the destination.
        let is_markup = reply.trim().starts_with('<');
        let kind = match status.as_u16() {
            401 | 403 | 404 | 410 if !is_markup => DeliveryErrorKind::Gone,
            _ if advice.is_some() => DeliveryErrorKind::Gone,
            408 | 429 | 502.. => DeliveryErrorKind::Down,
            _ => DeliveryErrorKind::Refused,
        };

        let json_detail = ["description", "error", "message"].into_iter().find_map(|key| json[key].as_str());
        let plain_detail = Some(reply.trim()).filter(|reply| !reply.is_empty() && !reply.starts_with(['<', '{']));
        let mut reason = format!("answered {status}");
        if let Some(detail) = json_detail.or(plain_detail) {
            reason += &format!(": {}", redacted(detail, &self.target.secrets()));
        }
        if let Some(advice) = advice {
            reason += &format!("; {advice}");
        }
        DeliveryError { reason, kind, retry_after: header_delay.max(body_delay) }
    }
}

impl Target {
    /// Returns every part of the address that may be a secret, both as written and percent-decoded.
    fn secrets(&self) -> String {
        let password = self.endpoint.password().unwrap_or_default();
        let path = &self.endpoint[Position::BeforePath..];
        // Telegram's token follows `/bot` with nothing in between.
        let written = format!("{} {password} {path} {}", self.endpoint.username(), path.replace("/bot", "/"));
        format!("{written} {} {}", percent_decode_str(&written).decode_utf8_lossy(), self.recipient)
    }
}

async fn read_start(mut response: Response) -> String {
    let mut bytes = Vec::new();
    while bytes.len() < MAX_REPLY_BYTES
        && let Ok(Some(chunk)) = response.chunk().await
    {
        bytes.extend(chunk.iter().take(MAX_REPLY_BYTES - bytes.len()));
    }
    String::from_utf8_lossy(&bytes).into_owned()
}
