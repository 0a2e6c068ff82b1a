//! Errors as `application/problem+json`.

use axum::extract::Request;
use axum::http::{HeaderValue, StatusCode, header};
use axum::middleware::Next;
use axum::response::{IntoResponse, Response};
use serde_json::{Value, json};
use tracing::error;

use crate::daemon::Refusal;

const MEDIA_TYPE: &str = "application/problem+json";

pub struct Problem {
    pub status: StatusCode,
    pub detail: String,
    /// An object of further members.
    pub more: Value,
}

impl Problem {
    pub fn new(status: StatusCode, detail: impl Into<String>) -> Self {
        Self { status, detail: detail.into(), more: json!({}) }
    }

    pub fn invalid(detail: impl Into<String>) -> Self {
        Self::new(StatusCode::BAD_REQUEST, detail)
    }
}

impl From<Refusal> for Problem {
    fn from(refusal: Refusal) -> Self {
        let status = match refusal {
            Refusal::Invalid(_) => StatusCode::BAD_REQUEST,
            Refusal::NotFound(_) | Refusal::NoItem(_) => StatusCode::NOT_FOUND,
            Refusal::Conflict(_) => StatusCode::CONFLICT,
            Refusal::Failed(error) => return error.into(),
        };
        Self::new(status, refusal.to_string())
    }
}

/// A full disk or an unreachable NATS may pass, and every call is safe to repeat.
impl From<anyhow::Error> for Problem {
    fn from(error: anyhow::Error) -> Self {
        error!("a request failed: {error:#}");
        Self::new(StatusCode::SERVICE_UNAVAILABLE, format!("{error:#}"))
    }
}

impl IntoResponse for Problem {
    fn into_response(self) -> Response {
        let mut body = self.more;
        body["title"] = self.status.canonical_reason().into();
        body["status"] = self.status.as_u16().into();
        body["detail"] = self.detail.into();
        let mut response = (self.status, [(header::CONTENT_TYPE, MEDIA_TYPE)], body.to_string()).into_response();
        if self.status == StatusCode::SERVICE_UNAVAILABLE {
            response.headers_mut().insert(header::RETRY_AFTER, HeaderValue::from_static("2"));
        }
        response
    }
}

/// Gives the same form to the errors that the framework answers by itself.
pub async fn for_every_error(request: Request, next: Next) -> Response {
    let (method, path) = (request.method().clone(), crate::text::shorten(request.uri().path(), 200));
    let response = next.run(request).await;
    let status = response.status();
    if status.as_u16() < 400 || response.headers().get(header::CONTENT_TYPE).is_some_and(|kind| kind == MEDIA_TYPE) {
        return response;
    }
    let allowed = response.headers().get(header::ALLOW).cloned();
    let detail = match status {
        StatusCode::NOT_FOUND => format!("there is nothing at {path}"),
        StatusCode::METHOD_NOT_ALLOWED => format!("{path} does not take {method}"),
        StatusCode::PAYLOAD_TOO_LARGE => {
            format!("the request is over the limit of {} MiB; send it in parts", super::MAX_BODY >> 20)
        }
        _ => String::from_utf8_lossy(&axum::body::to_bytes(response.into_body(), 4096).await.unwrap_or_default())
            .into_owned(),
    };
    let mut response = Problem::new(status, detail).into_response();
    response.headers_mut().extend(allowed.map(|allowed| (header::ALLOW, allowed)));
    response
}
