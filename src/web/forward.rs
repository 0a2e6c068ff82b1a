//! Proxies requests to the coordinator (the node of shard 1), so that any node of a cluster can take any request.

use std::net::SocketAddr;
use std::pin::Pin;
use std::sync::{LazyLock, Mutex, PoisonError};
use std::task::{self, Poll};
use std::time::Duration;

use anyhow::Context;
use axum::body::{Body, Bytes, HttpBody};
use axum::extract::{ConnectInfo, Request, State};
use axum::http::{HeaderMap, HeaderName, HeaderValue, StatusCode, header};
use axum::middleware::Next;
use axum::response::Response;
use futures_util::{StreamExt, stream};
use http_body::{Frame, SizeHint};
use tokio::sync::watch;
use tokio_util::sync::CancellationToken;

use super::{HttpResult, PROBE_PATHS, Problem};
use crate::service::cluster::Node;
use crate::service::publisher::Replication;

/// Marks a forwarded request. It is `local` if the client was on the forwarding node's machine, and otherwise `remote`.
/// A client gains no access by forging it.
const FORWARDED: HeaderName = HeaderName::from_static("tidings-forwarded");

static CLIENT: LazyLock<reqwest::Result<reqwest::Client>> = LazyLock::new(|| {
    let client = reqwest::Client::builder().no_proxy().redirect(reqwest::redirect::Policy::none());
    client.connect_timeout(Duration::from_secs(3)).read_timeout(Duration::from_secs(300)).build()
});

/// Streams a request body through without buffering, so that an unauthenticated client cannot fill this node's memory.
/// The mutex only makes the body `Sync`.
struct StreamingBody(Mutex<Body>);

impl HttpBody for StreamingBody {
    type Data = Bytes;
    type Error = axum::Error;

    fn poll_frame(self: Pin<&mut Self>, task: &mut task::Context) -> Poll<Option<Result<Frame<Bytes>, axum::Error>>> {
        Pin::new(self.get_mut().0.get_mut().unwrap_or_else(PoisonError::into_inner)).poll_frame(task)
    }

    fn size_hint(&self) -> SizeHint {
        self.0.lock().unwrap_or_else(PoisonError::into_inner).size_hint()
    }
}

pub fn is_forwarded_from_remote(headers: &HeaderMap) -> bool {
    headers.get_all(FORWARDED).iter().any(|from| from != "local")
}

fn drop_hop_headers(headers: &mut HeaderMap) {
    for name in [header::CONNECTION, header::TRANSFER_ENCODING, header::UPGRADE, header::TE, header::EXPECT] {
        headers.remove(name);
    }
}

/// Forwards the request, unless this node is the active coordinator. The coordinator delays its response to a change
/// until NATS has stored the change.
pub async fn route_to_coordinator(
    State(node): State<Node>,
    State(replication): State<Replication>,
    State(stopping): State<CancellationToken>,
    ConnectInfo(peer): ConnectInfo<SocketAddr>,
    request: Request,
    next: Next,
) -> HttpResult<Response> {
    let Some(cluster) = node.cluster().filter(|_| !PROBE_PATHS.contains(&request.uri().path())) else {
        return Ok(next.run(request).await);
    };
    if !node.is_coordinator() || node.is_standby() {
        return forward(&stopping, cluster.lease.coordinator_url(), peer, request).await;
    }
    let is_change = !request.method().is_safe() && request.uri().path() != "/v1/items";
    let response = next.run(request).await;
    if is_change && response.status().as_u16() < 400 {
        replication.wait().await?;
    }
    Ok(response)
}

fn unavailable(why: impl Into<String>) -> Problem {
    Problem::new(StatusCode::SERVICE_UNAVAILABLE, why.into())
}

async fn forward(
    stopping: &CancellationToken,
    mut coordinator_url: watch::Receiver<Option<String>>,
    peer: SocketAddr,
    request: Request,
) -> HttpResult<Response> {
    // A request is forwarded at most once, so that it cannot loop between nodes.
    let coordinator = coordinator_url.borrow().clone().filter(|_| !request.headers().contains_key(FORWARDED));
    let coordinator = coordinator.ok_or_else(|| unavailable("no node has shard 1 just now"))?;
    let (mut parts, body) = request.into_parts();
    let body = reqwest::Body::wrap(StreamingBody(Mutex::new(body)));
    let headers = &mut parts.headers;
    let peer = peer.ip().to_canonical();
    drop_hop_headers(headers);
    headers.insert(FORWARDED, HeaderValue::from_static(if peer.is_loopback() { "local" } else { "remote" }));
    headers.append("x-forwarded-for", peer.to_string().parse().context("the caller's address")?);
    let path = parts.uri.path_and_query().map(|path| path.as_str()).filter(|path| path.starts_with('/')).unwrap_or("/");
    let client = CLIENT.as_ref().map_err(|error| anyhow::anyhow!("cannot make an HTTP client: {error}"))?;
    let url = coordinator.clone() + path;
    let sending = client.request(parts.method, url).headers(parts.headers).body(body).send();
    // A frozen or partitioned coordinator does not close the connection, so watch for the loss of its lease too.
    let mut lease_lost =
        Box::pin(async move { _ = coordinator_url.wait_for(|now| now.as_ref() != Some(&coordinator)).await });
    let sent = tokio::select! {
        sent = sending => sent,
        () = &mut lease_lost => return Err(unavailable("the node of shard 1 lost its lease before it answered")),
    };
    let upstream = sent.map_err(|error| {
        let cause = anyhow::Error::from(error.without_url()).root_cause().to_string();
        unavailable(format!("the node of shard 1 does not answer: {cause}"))
    })?;
    let status = upstream.status();
    let mut headers = upstream.headers().clone();
    drop_hop_headers(&mut headers);
    // An event stream never ends by itself, and would block this node's shutdown.
    let is_event_stream = headers.get(header::CONTENT_TYPE).is_some_and(|kind| kind == "text/event-stream");
    let end = if is_event_stream { stopping.clone() } else { Default::default() };
    let chunks =
        stream::unfold(upstream, |mut upstream| async { Some((upstream.chunk().await.transpose()?, upstream)) });
    let mut response =
        Response::new(Body::from_stream(chunks.take_until(end.cancelled_owned()).take_until(lease_lost)));
    *response.status_mut() = status;
    *response.headers_mut() = headers;
    Ok(response)
}
