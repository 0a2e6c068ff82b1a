//! The rules of `Channel` and `Recipient`, tested on every registered channel.

use std::convert::Infallible;
use std::time::Duration;

use axum::Router;
use axum::body::Body;
use axum::http::{StatusCode, Uri};
use axum::response::{IntoResponse, Redirect};
use axum::routing::post;
use tokio::net::TcpListener;

use super::{HOSTILE, INBOX, address, failure, filled, message, serve, story, transports};
use crate::delivery::DeliveryErrorKind::Down;
use crate::delivery::channel::address::AddressText;
use crate::delivery::channel::{AddressError, CHANNELS, Message, Transports};
use crate::net::{AddressGuard, masked, redacted_origin};

/// Returns the test address of every channel that sends over HTTP. Mail has its own tests, against an SMTP server.
fn http_addresses() -> Vec<&'static str> {
    let mut addresses = Vec::new();
    for channel in CHANNELS {
        if let Some(endpoint) = address(&channel.test_address().replace("HOST", "127.0.0.1:1")).endpoint() {
            assert_eq!(
                redacted_origin(endpoint),
                "http://127.0.0.1:1",
                "a test address must lead to the test's own server"
            );
            addresses.push(channel.test_address());
        }
    }
    addresses
}

#[test]
fn each_channel_has_its_own_name_and_addresses() {
    for channel in CHANNELS {
        let text = channel.test_address().replace("HOST", "example.org");
        assert_eq!(address(&text).channel(), channel.name());
        assert_eq!(CHANNELS.iter().filter(|other| other.name() == channel.name()).count(), 1, "{text}");
        assert_eq!(CHANNELS.iter().filter(|other| other.claims(&AddressText::new(&text))).count(), 1, "{text}");
        assert!(AddressError::UnknownChannel.to_string().contains(channel.address_form()), "{text}");
    }
}

#[test]
fn a_displayed_address_holds_no_secret() {
    for channel in CHANNELS {
        let text = channel.test_address().replace("HOST", "example.org");
        assert!(!address(&text).redacted().contains("SECRET") && !masked(&text).contains("SECRET"), "{text}");
    }
}

#[tokio::test]
async fn a_request_links_to_the_inbox_and_holds_no_hostile_link() {
    let (sender, requests) = std::sync::mpsc::channel();
    let record = move |body: String| async move { sender.send(body).unwrap() };
    let host = serve(Router::new().fallback(record)).await;
    let transports = transports(None);
    for to in http_addresses() {
        for text in HOSTILE {
            let message = Message { heading: "Oil".into(), ..filled(text, "javascript:alert(1)", 2) };
            let outcome = transports.send(&address(&to.replace("HOST", &host)), &message, false).await;
            assert_eq!(outcome.map_err(|failure| failure.reason), Ok(()), "{to}");
            let body = requests.try_recv().unwrap();
            assert!(body.contains(INBOX) && !body.contains("javascript:"), "{to}: {body}");
        }
    }
}

#[tokio::test]
async fn a_reply_that_repeats_the_secret_is_redacted() {
    for to in http_addresses() {
        let echo = |uri: Uri| async move { (StatusCode::BAD_REQUEST, format!("Cannot POST {uri} with SECRET")) };
        let reason = failure(to, Router::new().fallback(echo)).await.reason;
        assert!(!reason.contains("SECRET"), "{to}: {reason}");
    }
}

#[tokio::test]
async fn an_endless_reply_is_cut_short() {
    let endless = || async {
        let words = futures_util::stream::repeat(Ok::<_, Infallible>("no ".repeat(100)));
        (StatusCode::BAD_REQUEST, Body::from_stream(words)).into_response()
    };
    for to in http_addresses() {
        let failure = tokio::time::timeout(Duration::from_secs(20), failure(to, Router::new().fallback(endless)));
        assert!((200..250).contains(&failure.await.unwrap().reason.len()), "{to}");
    }
}

#[tokio::test]
async fn a_redirect_is_not_followed() {
    for to in http_addresses() {
        let router = Router::new().route("/moved", post("ok")).fallback(Redirect::temporary("/moved"));
        assert_eq!(failure(to, router).await.reason, "answered 307 Temporary Redirect", "{to}");
    }
}

#[tokio::test]
async fn only_a_trusted_address_reaches_a_private_network() {
    crate::net::install_tls();
    let transports = Transports::new(AddressGuard([].into()), Duration::from_secs(30), None).unwrap();
    let host = serve(Router::new().fallback("ok")).await;
    let message = message([story(0)]);
    for to in http_addresses() {
        for host in [host.replace("127.0.0.1", "localhost"), host.clone()] {
            let address = address(&to.replace("HOST", &host));
            let failure = transports.send(&address, &message, false).await.unwrap_err();
            assert!(failure.reason.contains("is a private address"), "{to}: {}", failure.reason);
            assert!(transports.send(&address, &message, true).await.is_ok(), "{to}");
        }
    }
}

#[tokio::test]
async fn a_silent_server_is_down() {
    crate::net::install_tls();
    let transports = Transports::new(AddressGuard([].into()), Duration::from_millis(200), None).unwrap();
    let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
    for to in http_addresses() {
        let address = address(&to.replace("HOST", &listener.local_addr().unwrap().to_string()));
        let failure = transports.send(&address, &message([story(0)]), true).await.unwrap_err();
        assert!(failure.kind == Down && !failure.reason.contains("SECRET"), "{to}: {}", failure.reason);
    }
}
