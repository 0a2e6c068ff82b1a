//! The HTTP API. `docs/api.md` describes each route.

mod alerts;
mod intake;
mod problem;
mod profiles;

use std::net::IpAddr;
use std::sync::Arc;

use axum::Router;
use axum::extract::{DefaultBodyLimit, Request, State};
use axum::http::{StatusCode, header};
use axum::middleware::{self, Next};
use axum::response::Response;
use axum::routing::{delete, get, post};
use serde::Deserialize;

use self::problem::Problem;
use crate::daemon::Daemon;

/// The largest request, before and after decompression.
const MAX_BODY: usize = 64 << 20;

type Shared = State<Arc<Daemon>>;
type Answer<T> = Result<T, Problem>;

pub fn router(daemon: Arc<Daemon>) -> Router {
    Router::new()
        .route("/v1/items", post(intake::items))
        .route("/v1/feedback", post(intake::feedback))
        .route("/v1/alerts", get(alerts::list))
        .route("/v1/deliveries", get(alerts::deliveries))
        .route("/v1/deliveries/retry", post(alerts::retry_all))
        .route("/v1/deliveries/{id}", delete(alerts::discard))
        .route("/v1/deliveries/{id}/retry", post(alerts::retry))
        .route("/v1/profiles", get(profiles::list))
        .route(
            "/v1/profiles/{id}",
            get(profiles::show).put(profiles::put).patch(profiles::patch).delete(profiles::delete),
        )
        .route("/v1/profiles/{id}/explain", get(profiles::explain_stored).post(profiles::explain_given))
        .route("/v1/profiles/{id}/terms", get(profiles::terms))
        .route("/v1/profiles/{id}/teach", get(profiles::teach))
        .route("/v1/profiles/{id}/reset", post(profiles::reset))
        .route("/v1/profiles/{id}/export", get(profiles::export))
        .route("/v1/profiles/{id}/import", post(profiles::import))
        .route("/v1/lists", get(profiles::lists))
        .route("/v1/lists/{name}", get(profiles::show_list).put(profiles::put_list).delete(profiles::delete_list))
        .route_layer(middleware::from_fn_with_state(daemon.clone(), once_loaded))
        .route("/healthz", get(async || "ok\n"))
        .route("/readyz", get(ready))
        .layer(DefaultBodyLimit::max(MAX_BODY))
        .layer(middleware::map_request(local_only))
        .layer(middleware::from_fn(problem::for_every_error))
        .with_state(daemon)
}

async fn ready(State(daemon): Shared) -> Answer<&'static str> {
    daemon.unready().map_or(Ok("ready\n"), |why| Err(Problem::new(StatusCode::SERVICE_UNAVAILABLE, why)))
}

async fn once_loaded(State(daemon): Shared, request: Request, next: Next) -> Answer<Response> {
    if !daemon.is_loaded() {
        return Err(Problem::new(StatusCode::SERVICE_UNAVAILABLE, "profiles are still being loaded"));
    }
    Ok(next.run(request).await)
}

/// Calls need no token, so a web page from elsewhere must not be able to make them, whether
/// directly or by pointing a name of its own at this machine.
async fn local_only(request: Request) -> Answer<Request> {
    let text = |name| request.headers().get(name).map(|value| value.to_str().unwrap_or("?"));
    let is_loopback = |authority: &str| {
        let parsed = authority.parse::<axum::http::uri::Authority>().ok().filter(|_| !authority.contains('@'));
        parsed.is_some_and(|parsed| {
            let host = parsed.host().trim_matches(['[', ']']);
            host.eq_ignore_ascii_case("localhost") || host.parse::<IpAddr>().is_ok_and(|address| address.is_loopback())
        })
    };
    let host = text(header::HOST);
    if !host.is_none_or(is_loopback) {
        return Err(Problem::new(
            StatusCode::FORBIDDEN,
            "the Host header must name this machine: localhost or a loopback address",
        ));
    }
    if text(header::ORIGIN).is_some_and(|origin| host.is_none() || origin.strip_prefix("http://") != host) {
        return Err(Problem::new(StatusCode::FORBIDDEN, "calls from pages of another origin are refused"));
    }
    Ok(request)
}

/// A page's size, of which `usual` applies if none is given.
#[derive(Clone, Copy, Default, Deserialize)]
struct Limit(Option<usize>);

impl Limit {
    const MOST: usize = 1000;

    fn or(self, usual: usize) -> Answer<usize> {
        match self.0.unwrap_or(usual) {
            0 => Err(Problem::invalid("`limit` must be 1 or more")),
            limit => Ok(limit.min(Self::MOST)),
        }
    }
}
