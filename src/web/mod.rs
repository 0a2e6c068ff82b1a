//! Everything served over HTTP: the API, the pages, and who may have them.

mod access;
mod api;
mod app;
mod forward;
mod pages;
mod problem;
mod throttle;
mod uploads;

use std::sync::Arc;

use axum::extract::{DefaultBodyLimit, Request, State};
use axum::http::{HeaderValue, StatusCode, header};
use axum::middleware::{self, Next};
use axum::response::{IntoResponse, Response};
use axum::routing::get;
use axum::{Extension, Json, Router};

pub use app::App;

use self::problem::Problem;
use self::throttle::Throttle;

/// The largest request, before and after decompression.
const MAX_BODY: usize = 64 << 20;
/// The largest form, which may come from someone who has not signed in.
const MAX_FORM: usize = 16 << 10;

/// What each node of a cluster answers for itself.
const PROBES: [&str; 3] = ["/healthz", "/readyz", "/metrics"];

type Shared = State<Arc<App>>;
type Answer<T> = Result<T, Problem>;

pub fn router(app: Arc<App>) -> Router {
    let (api, description) = api::router();
    let description = Arc::new(description);
    api.merge(pages::private())
        .route_layer(middleware::from_fn_with_state(app.clone(), uploads::receive))
        .route_layer(middleware::from_fn(access::require))
        .layer(DefaultBodyLimit::max(MAX_BODY))
        .merge(pages::public().layer(DefaultBodyLimit::max(MAX_FORM)))
        .route_layer(middleware::from_fn_with_state(app.clone(), once_loaded))
        .route("/assets/{name}", get(pages::asset))
        .route("/openapi.json", get(async move || Json(description)))
        .route("/healthz", get(async || "ok\n"))
        .route("/readyz", get(ready))
        .route("/metrics", get(metrics))
        .layer(Extension(Arc::new(Throttle::default())))
        .layer(middleware::from_fn_with_state(app.clone(), access::screen))
        .layer(middleware::from_fn_with_state(app.clone(), forward::to_the_desk))
        .layer(middleware::from_fn(problem::for_every_error))
        .layer(middleware::from_fn(pages::for_browsers))
        .layer(middleware::map_response(fence))
        .with_state(app)
}

async fn ready(State(app): Shared) -> Answer<&'static str> {
    app.health.why_not_ready().map_or(Ok("ready\n"), |why| Err(Problem::new(StatusCode::SERVICE_UNAVAILABLE, why)))
}

async fn metrics(State(app): Shared) -> Answer<impl IntoResponse> {
    Ok((
        [(header::CONTENT_TYPE, "application/openmetrics-text; version=1.0.0; charset=utf-8")],
        app.health.scrape().await?,
    ))
}

async fn once_loaded(State(app): Shared, request: Request, next: Next) -> Answer<Response> {
    if !app.health.is_loaded() {
        return Err(Problem::new(StatusCode::SERVICE_UNAVAILABLE, "profiles are still being loaded"));
    }
    Ok(next.run(request).await)
}

/// A second line behind the escaping: a browser runs and loads nothing that did not come from here.
async fn fence(mut response: Response) -> Response {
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
