//! Where a person reads their messages.

use std::str::FromStr;
use std::time::Duration;

use url::Url;

use super::service::{Service, Target};
use super::{SERVICES, mail, telegram};

/// May hold a token, and so is neither `Debug` nor `Display`.
#[derive(Clone)]
pub struct Address(pub(super) Route);

#[derive(Clone)]
pub(super) enum Route {
    Mail(lettre::Address),
    Web(&'static Service, Target),
}

/// Says how to write an address. It never repeats the given address, which may hold a token.
#[derive(Debug, thiserror::Error)]
pub enum AddressError {
    #[error("write one mail address, as mailto:ann@example.org")]
    Mailbox,
    #[error("write an address on {channel} as {form}")]
    Malformed { channel: &'static str, form: &'static str },
    #[error(
        "this address names no channel; write it as one of mailto:ann@example.org, {}",
        SERVICES.map(|service| service.form).join(", ")
    )]
    UnknownChannel,
}

impl FromStr for Address {
    type Err = AddressError;

    fn from_str(text: &str) -> Result<Self, AddressError> {
        let text = text.trim();
        let (scheme, rest) = text.split_once(':').unwrap_or(("", text));
        let scheme = scheme.to_ascii_lowercase();
        let (name, transport) = scheme.split_once('+').unwrap_or((&scheme, ""));
        let named = SERVICES.into_iter().find(|service| service.name == name);
        let (service, url) = match (scheme.as_str(), named) {
            ("mailto" | "", _) if scheme == "mailto" || text.contains('@') => {
                let mailbox = mail::mailbox(rest).ok_or(AddressError::Mailbox)?;
                return Ok(Self(Route::Mail(mailbox)));
            }
            ("telegram", Some(service)) => (service, telegram::expand(rest)),
            (_, Some(service)) => (service, Url::parse(&format!("{transport}:{rest}")).ok()),
            _ => {
                let url =
                    Url::parse(text).ok().filter(|url| url.scheme() == "https").ok_or(AddressError::UnknownChannel)?;
                (
                    SERVICES
                        .into_iter()
                        .find(|service| (service.recognizes_url)(&url))
                        .ok_or(AddressError::UnknownChannel)?,
                    Some(url),
                )
            }
        };
        let target = url.filter(|url| matches!(url.scheme(), "http" | "https")).and_then(service.target);
        let target = target.ok_or(AddressError::Malformed { channel: service.name, form: service.form })?;
        Ok(Self(Route::Web(service, target)))
    }
}

impl Address {
    pub fn channel(&self) -> &'static str {
        match &self.0 {
            Route::Mail(_) => "mail",
            Route::Web(service, _) => service.name,
        }
    }

    /// Free of secrets: the mailbox, or the service and its host.
    pub fn shown(&self) -> String {
        match &self.0 {
            Route::Mail(mailbox) => mailbox.to_string(),
            Route::Web(service, target) => {
                format!("{}+{}", service.name, crate::net::shown(target.endpoint.as_str()))
            }
        }
    }

    /// The URL that is contacted, secrets and all.
    pub fn endpoint(&self) -> Option<&str> {
        match &self.0 {
            Route::Mail(_) => None,
            Route::Web(_, target) => Some(target.endpoint.as_str()),
        }
    }

    /// The least time that the service wants between messages to this address.
    pub fn pace(&self) -> Duration {
        match &self.0 {
            Route::Mail(_) => Duration::ZERO,
            Route::Web(_, target) => target.min_interval,
        }
    }
}
