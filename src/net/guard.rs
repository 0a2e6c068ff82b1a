//! The address guard, which keeps URLs given through the API from reaching private networks (server-side request
//! forgery), and functions that hide the secrets in a URL.

use std::net::{IpAddr, Ipv4Addr};
use std::str::FromStr;
use std::sync::Arc;

use ipnet::IpNet;
use reqwest::dns::{Addrs, Name, Resolve, Resolving};
use tidings_match::text::shorten;
use url::{Host, Url};

/// An IP network, or a single address.
#[derive(Clone, Copy, Debug)]
pub struct Network(IpNet);

/// The text is neither an IP address nor a network in CIDR notation.
#[derive(Debug, thiserror::Error)]
#[error("`{0}` is not an address or a network such as 10.0.0.0/8")]
pub struct InvalidNetwork(String);

impl FromStr for Network {
    type Err = InvalidNetwork;

    fn from_str(text: &str) -> Result<Self, InvalidNetwork> {
        let network = text.parse().or_else(|_| text.parse::<IpAddr>().map(IpNet::from));
        network.map(Self).map_err(|_| InvalidNetwork(text.to_owned()))
    }
}

impl Network {
    pub fn contains(&self, address: IpAddr) -> bool {
        self.0.contains(&address.to_canonical())
    }
}

/// Why the guard refused an address, or why a probe did not reach it.
#[derive(Debug, thiserror::Error)]
pub enum GuardError {
    #[error("{0} is a private address; to allow it, add it to `private_networks` in the settings")]
    Private(IpAddr),
    #[error("its name has no address")]
    Unresolved,
    #[error("it does not answer")]
    NoAnswer,
    #[error(transparent)]
    Url(#[from] url::ParseError),
    #[error(transparent)]
    Connect(#[from] std::io::Error),
}

/// Admits every public address, and the private addresses in the listed networks.
#[derive(Clone)]
pub struct AddressGuard(pub Arc<[Network]>);

fn is_public(address: IpAddr) -> bool {
    match address.to_canonical() {
        IpAddr::V4(address) => {
            let reserved =
                matches!(address.octets(), [0 | 224.., ..] | [100, 64..128, ..] | [192, 0, 0, _] | [198, 18 | 19, ..]);
            !(reserved || address.is_private() || address.is_loopback() || address.is_link_local())
        }
        // NAT64 and 6to4 addresses carry an IPv4 one inside.
        IpAddr::V6(address) => match address.segments() {
            [0x64, 0xff9b, 0, 0, 0, 0, high, low] | [0x2002, high, low, ..] => {
                is_public(Ipv4Addr::from_bits(u32::from(high) << 16 | u32::from(low)).into())
            }
            [first, ..] => (0x2000..0x4000).contains(&first),
        },
    }
}

impl AddressGuard {
    fn admit(&self, address: IpAddr) -> Result<(), GuardError> {
        if is_public(address) || self.0.iter().any(|network| network.contains(address)) {
            return Ok(());
        }
        Err(GuardError::Private(address))
    }

    /// Checks a URL whose host is an IP address. A host name passes here, and is checked each time [`Resolve`] resolves
    /// it.
    pub fn check(&self, destination: &str) -> Result<(), GuardError> {
        match Url::parse(destination)?.host() {
            Some(Host::Ipv4(address)) => self.admit(address.into()),
            Some(Host::Ipv6(address)) => self.admit(address.into()),
            _ => Ok(()),
        }
    }

    /// Opens a TCP connection to a destination, and sends nothing. A `trusted` destination skips the guard.
    pub async fn probe(&self, destination: &str, trusted: bool) -> Result<(), GuardError> {
        let url = Url::parse(destination)?;
        let host_and_port =
            format!("{}:{}", url.host_str().unwrap_or_default(), url.port_or_known_default().unwrap_or(443));
        let mut outcome = Err(GuardError::Unresolved);
        for address in tokio::net::lookup_host(host_and_port).await? {
            outcome = match self.admit(address.ip()) {
                Err(error) if !trusted => Err(error),
                _ => tokio::net::TcpStream::connect(address).await.map(drop).map_err(GuardError::Connect),
            };
            if outcome.is_ok() {
                break;
            }
        }
        outcome
    }
}

impl Resolve for AddressGuard {
    fn resolve(&self, name: Name) -> Resolving {
        let guard = self.clone();
        Box::pin(async move {
            let found: Vec<_> = tokio::net::lookup_host((name.as_str(), 0)).await?.collect();
            let admitted: Vec<_> = found.iter().copied().filter(|address| guard.admit(address.ip()).is_ok()).collect();
            if admitted.is_empty()
                && let Some(refused) = found.first()
            {
                guard.admit(refused.ip())?;
            }
            Ok(Box::new(admitted.into_iter()) as Addrs)
        })
    }
}

/// Returns only the scheme, host and port, for logs. The password, path and query may each be a secret.
pub fn redacted_origin(address: &str) -> String {
    let show = |url: Url| {
        Some(format!(
            "{}://{}{}",
            url.scheme(),
            url.host_str()?,
            url.port().map(|port| format!(":{port}")).unwrap_or_default()
        ))
    };
    Url::parse(address).ok().and_then(show).unwrap_or_else(|| address.rsplit('@').next().unwrap_or_default().to_owned())
}

/// Marks each place where [`masked`] or [`masked_query`] has left something out.
pub const MASK: char = '…';

/// Returns an address that its owner can still recognise, with whatever may be a secret masked: the user and password,
/// the query and fragment, and each path segment that is not a short word or number.
pub fn masked(address: &str) -> String {
    let Some(url) = Url::parse(address).ok().filter(Url::has_host) else {
        return match address.split_once(':') {
            Some((scheme, _)) if !scheme.eq_ignore_ascii_case("mailto") => format!("{scheme}:{MASK}"),
            _ => address.to_owned(),
        };
    };
    // A channel's address (`name+https:`) has its whole path masked. On ntfy, for example, the topic's name is the
    // password.
    let is_plain = |part: &str| {
        let is_word = part.bytes().all(|b| b.is_ascii_lowercase() || b"-_.".contains(&b));
        part.is_empty() || !url.scheme().contains('+') && (part.len() <= 4 || is_word && part.len() < 16)
    };
    let has_login = !url.username().is_empty() || url.password().is_some();
    if !has_login && url.query().is_none() && url.fragment().is_none() && url.path().split('/').all(is_plain) {
        return address.to_owned();
    }
    let path: Vec<_> =
        url.path().split('/').map(|part| if is_plain(part) { part.into() } else { MASK.to_string() }).collect();
    let origin = if has_login {
        redacted_origin(address).replacen("//", &format!("//{MASK}@"), 1)
    } else {
        redacted_origin(address)
    };
    let tail = if url.query().or(url.fragment()).is_some() { format!("?{MASK}") } else { String::new() };
    format!("{origin}{}{tail}", path.join("/"))
}

/// Returns an address without its credentials or its query's values. The path stays, because it tells one feed from
/// another.
pub fn masked_query(address: &str) -> String {
    let Ok(url) = Url::parse(address) else { return redacted_origin(address) };
    let query: Vec<_> = url.query_pairs().map(|(name, _)| format!("{}={MASK}", shorten(&name, 12))).collect();
    format!("{}{}{}{}", redacted_origin(address), url.path(), if query.is_empty() { "" } else { "?" }, query.join("&"))
}

#[cfg(test)]
mod tests {
    use super::*;

    /// These addresses are only checked; nothing is contacted.
    #[test]
    fn private_addresses_pass_only_where_allowed() {
        let guard = AddressGuard(["10.1.0.0/16".parse().unwrap()].into());
        for host in [
            "127.0.0.1",
            "2130706433",
            "0.0.0.0",
            "10.2.0.1",
            "169.254.0.1",
            "100.64.0.1",
            "[::1]",
            "[::ffff:127.0.0.1]",
            "[fd00::1]",
        ] {
            assert!(guard.check(&format!("http://{host}/")).is_err(), "{host}");
        }
        for host in ["10.1.2.3", "203.0.113.7", "[2001:db8::1]", "example.org"] {
            assert!(guard.check(&format!("http://{host}/")).is_ok(), "{host}");
        }
    }

    #[test]
    fn displayed_addresses_hide_secrets() {
        assert_eq!(redacted_origin("https://me:pw@example.org:8443/T0/B0/token?key=1"), "https://example.org:8443");
        for (address, expected) in [
            ("https://example.org/hooks/oil", "https://example.org/hooks/oil"),
            ("https://me:pw@example.org/v1/T0AB12/x?key=1", "https://…@example.org/v1/…/x?…"),
            ("ntfy+https://ntfy.sh/oil", "ntfy+https://ntfy.sh/…"),
            ("telegram:123:abc@456", "telegram:…"),
            ("mailto:ann@example.org", "mailto:ann@example.org"),
        ] {
            assert_eq!(masked(address), expected);
        }
    }
}
