//! Parsers for the values of settings, for use with `#[serde(deserialize_with)]`.

use std::net::SocketAddr;
use std::num::NonZeroU32;
use std::time::Duration;

use jiff::{Span, SpanRelativeTo};
use serde::de::Error;
use serde::{Deserialize, Deserializer};
use tidings_formats::deserialize_list;
use tidings_match::text::Language;

use crate::net::Network;

pub fn language<'de, D: Deserializer<'de>>(deserializer: D) -> Result<Language, D::Error> {
    String::deserialize(deserializer)?.parse().map_err(Error::custom)
}

/// Parses an IP address and a port. The only host name that is accepted is `localhost`.
pub fn socket_address<'de, D: Deserializer<'de>>(deserializer: D) -> Result<SocketAddr, D::Error> {
    let text = String::deserialize(deserializer)?;
    let address = text.replace("localhost", "127.0.0.1").parse();
    address.map_err(|_| Error::custom(format!("`{text}` is not an address and a port, such as 127.0.0.1:7400")))
}

/// Parses an optional limit. Zero is an error, because a user may have meant it as "no limit".
pub fn optional_limit<'de, D: Deserializer<'de>>(deserializer: D) -> Result<Option<NonZeroU32>, D::Error> {
    let limit = NonZeroU32::new(u32::deserialize(deserializer)?);
    limit.map(Some).ok_or_else(|| Error::custom("it must be 1 or more; for no limit, leave it out"))
}

/// Parses a positive duration such as `15s` or `3 days`. A day is 24 hours.
pub fn duration<'de, D: Deserializer<'de>>(deserializer: D) -> Result<Duration, D::Error> {
    let text = String::deserialize(deserializer)?;
    positive_duration(&text)
        .ok_or_else(|| Error::custom(format!("`{text}` is not a length of time such as \"15s\" or \"3 days\"")))
}

fn positive_duration(text: &str) -> Option<Duration> {
    let span: Span = text.parse().ok()?;
    let signed = span.to_duration(SpanRelativeTo::days_are_24_hours()).ok()?;
    Duration::try_from(signed).ok().filter(|duration| !duration.is_zero())
}

pub fn optional_duration<'de, D: Deserializer<'de>>(deserializer: D) -> Result<Option<Duration>, D::Error> {
    duration(deserializer).map(Some)
}

/// Parses IP addresses and CIDR ranges, given as a list or as one string with separators.
pub fn networks<'de, D: Deserializer<'de>>(deserializer: D) -> Result<Vec<Network>, D::Error> {
    let networks: Vec<String> = deserialize_list(deserializer)?;
    networks.iter().map(|network| network.trim().parse()).collect::<Result<_, _>>().map_err(Error::custom)
}
