//! Serves HTTP: the JSON API (`api`), the HTML pages (`pages`) and the health probes.
//!
//! # Middleware
//!
//! A request passes through these layers in order. [`router`] adds them in reverse, innermost first.
//!
//! 1. `add_security_headers` adds the content security policy and related headers to the response.
//! 2. `pages::errors_as_pages` turns an error into an HTML page, or a redirect to `/login`, for a browser.
//! 3. `problem::errors_as_problems` turns panics and axum's own errors into a [`Problem`].
//! 4. `forward::route_to_coordinator` proxies the request to the coordinator, if this node is not it.
//! 5. `access::authenticate` identifies the caller and rejects cross-origin requests. The probes, the assets and
//!    `/openapi.json` are served after this layer.
//! 6. `require_loaded` answers 503 until the profiles are loaded. The public pages are served after this layer.
//! 7. `access::authorize` requires a caller with the scope that the route needs.
//! 8. `request_body::buffer` reads the whole body within the memory budget. The API and the private pages follow.
//!
//! # Adding an API route
//!
//! Write a handler in `api/` with a `#[utoipa::path]` attribute, and list it in `api::router`. Its doc comment becomes
//! the OpenAPI text, with the first line as the summary. Extract only the services that it uses, as `State<Database>`;
//! `app.rs` lists them. A GET needs the `read` scope and any other method `write`, unless `access::scope_for` says
//! otherwise. A scope does not check ownership: for that, use `Caller` or `AuthorizedProfile`.
//!
//! # Adding a page
//!
//! Write a handler and a `Template` struct in `pages/`, and a template in `pages/templates/` that extends
//! `layout.html`. List the handler in `pages::private`, and link to it from `layout.html` if it is a main section. A
//! new script or stylesheet must be listed in `pages::asset`.

mod access;
mod api;
mod app;
mod forward;
mod pages;
mod problem;
mod request_body;
mod throttle;

use std::sync::Arc;

use axum::extract::{DefaultBodyLimit, Request, State};
use axum::http::{HeaderValue, StatusCode, header};
use axum::middleware::{self, Next};
use axum::response::{IntoResponse, Response};
use axum::routing::get;
use axum::{Extension, Json, Router};

pub use app::App;

use self::app::AppState;
use self::problem::Problem;
use self::throttle::Throttle;
use crate::service::health::Health;

/// The maximum size of a request body in bytes, both before and after decompression.
const MAX_BODY_BYTES: usize = 64 << 20;
/// The maximum size of a body for the public pages, whose callers need not have signed in.
const MAX_FORM_BYTES: usize = 16 << 10;

/// The paths that each node of a cluster answers itself, without forwarding.
const PROBE_PATHS: [&str; 3] = ["/healthz", "/readyz", "/metrics"];

type HttpResult<T> = Result<T, Problem>;

pub fn router(app: Arc<App>) -> Router {
    let buffering = request_body::Buffering { folder: app.data_folder.as_path().into(), metrics: app.metrics.clone() };
    let state = AppState(app);
    let (api, description) = api::router();
    let description = Arc::new(description);
    api.merge(pages::private())
        .route_layer(middleware::from_fn_with_state(buffering, request_body::buffer))
        .route_layer(middleware::from_fn(access::authorize))
        .layer(DefaultBodyLimit::max(MAX_BODY_BYTES))
        .merge(pages::public().layer(DefaultBodyLimit::max(MAX_FORM_BYTES)))
        .route_layer(middleware::from_fn_with_state(state.clone(), require_loaded))
        .route("/assets/{name}", get(pages::asset))
        .route("/openapi.json", get(async move || Json(description)))
        .route("/healthz", get(async || "ok\n"))
        .route("/readyz", get(ready))
        .route("/metrics", get(metrics))
        .layer(Extension(Arc::new(Throttle::default())))
        .layer(middleware::from_fn_with_state(state.clone(), access::authenticate))
        .layer(middleware::from_fn_with_state(state.clone(), forward::route_to_coordinator))
        .layer(middleware::from_fn(problem::errors_as_problems))
        .layer(middleware::from_fn(pages::errors_as_pages))
        .layer(middleware::map_response(add_security_headers))
        .with_state(state)
}

async fn ready(State(health): State<Arc<Health>>) -> HttpResult<&'static str> {
    match health.why_not_ready() {
        Some(reason) => Err(Problem::new(StatusCode::SERVICE_UNAVAILABLE, reason)),
        None => Ok("ready\n"),
    }
}

async fn metrics(State(health): State<Arc<Health>>) -> HttpResult<impl IntoResponse> {
    Ok(([(header::CONTENT_TYPE, "application/openmetrics-text; version=1.0.0; charset=utf-8")], health.scrape().await?))
}

async fn require_loaded(State(health): State<Arc<Health>>, request: Request, next: Next) -> HttpResult<Response> {
    if !health.is_loaded() {
        return Err(Problem::new(StatusCode::SERVICE_UNAVAILABLE, "profiles are still being loaded"));
    }
    Ok(next.run(request).await)
}

/// Backs up HTML escaping: the policy lets a browser run and load only what comes from this origin.
async fn add_security_headers(mut response: Response) -> Response {
    let policy = "default-src 'self'; base-uri 'none'; form-action 'self'; frame-ancestors 'none'";
    for (name, value) in [
        (header::CONTENT_SECURITY_POLICY, policy),
        (header::X_CONTENT_TYPE_OPTIONS, "nosniff"),
        (header::REFERRER_POLICY, "same-origin"),
        (header::CACHE_CONTROL, "no-store"),
    ] {
        response.headers_mut().entry(name).or_insert(HeaderValue::from_static(value));
    }
    response
}
