//! Errors as `application/problem+json`.

use std::fmt::Display;
use std::hash::{BuildHasher, RandomState};
use std::panic::AssertUnwindSafe;
use std::time::Duration;

use axum::extract::Request;
use axum::http::{HeaderValue, StatusCode, header};
use axum::middleware::Next;
use axum::response::{IntoResponse, Response};
use futures_util::FutureExt;
use serde_json::{Value, json};
use tidings_match::panics::Panic;
use tidings_match::text::error_chain;
use tracing::error;

use crate::service::RequestError;
use crate::store::{is_corruption, outage};
use crate::unavailable::Unavailable;

const MEDIA_TYPE: &str = "application/problem+json";

/// An error response. It is also stored in the response's extensions, so that outer middleware can restyle it.
#[derive(Clone)]
pub struct Problem {
    pub status: StatusCode,
    pub detail: String,
    /// A JSON object of extra fields for the body.
    pub extra_fields: Value,
    pub retry_after: Option<Duration>,
}

impl Problem {
    pub fn new(status: StatusCode, detail: impl Display) -> Self {
        let retry_after = (status == StatusCode::SERVICE_UNAVAILABLE).then_some(Duration::from_secs(2));
        Self { status, detail: detail.to_string(), extra_fields: json!({}), retry_after }
    }

    pub fn invalid(detail: impl Display) -> Self {
        Self::new(StatusCode::BAD_REQUEST, detail)
    }
}

pub fn too_large() -> Problem {
    let limit = super::MAX_BODY_BYTES >> 20;
    let detail = format!("the request is over the limit, which for the API is {limit} MiB; send it in parts");
    Problem::new(StatusCode::PAYLOAD_TOO_LARGE, detail)
}

impl From<RequestError> for Problem {
    fn from(error: RequestError) -> Self {
        let status = match error {
            RequestError::Invalid(_) => StatusCode::BAD_REQUEST,
            RequestError::NotFound(_) | RequestError::UnknownItem(_) => StatusCode::NOT_FOUND,
            RequestError::Conflict(_) => StatusCode::CONFLICT,
            RequestError::Busy(_) => StatusCode::SERVICE_UNAVAILABLE,
            RequestError::Internal(error) => return error.into(),
        };
        Self::new(status, error.to_string())
    }
}

/// Logs the error under a random id, and gives the caller only that id and a general cause. An outage is a 503, which
/// tells the caller to retry.
impl From<anyhow::Error> for Problem {
    fn from(error: anyhow::Error) -> Self {
        let id = format!("{:012x}", RandomState::new().hash_one(()) >> 16);
        error!(error_id = %id, "a request failed: {}", error_chain(&error));
        let (status, cause) = match outage(&error).or(error.downcast_ref().map(|Unavailable(why)| why.as_str())) {
            Some(cause) => (StatusCode::SERVICE_UNAVAILABLE, cause),
            None if is_corruption(&error) => (StatusCode::INTERNAL_SERVER_ERROR, "the database is damaged"),
            None => (StatusCode::INTERNAL_SERVER_ERROR, "something went wrong inside Tidings"),
        };
        Self {
            extra_fields: json!({"error_id": id}),
            ..Self::new(status, format!("{cause}; the log has more under {id}"))
        }
    }
}

impl IntoResponse for Problem {
    fn into_response(self) -> Response {
        let mut body = self.extra_fields.clone();
        body["title"] = self.status.canonical_reason().into();
        body["status"] = self.status.as_u16().into();
        body["detail"] = self.detail.as_str().into();
        let mut response = (self.status, [(header::CONTENT_TYPE, MEDIA_TYPE)], body.to_string()).into_response();
        let headers = response.headers_mut();
        if let Some(wait) = self.retry_after {
            headers.insert(header::RETRY_AFTER, wait.as_secs().max(1).into());
        }
        if self.status == StatusCode::UNAUTHORIZED {
            headers.insert(header::WWW_AUTHENTICATE, HeaderValue::from_static("Bearer"));
        }
        response.extensions_mut().insert(self);
        response
    }
}

/// Converts panics, and the error responses that axum makes itself, into a [`Problem`].
pub async fn errors_as_problems(request: Request, next: Next) -> Response {
    let method = request.method().clone();
    let path = tidings_match::text::shorten(request.uri().path(), 200);
    let response = match AssertUnwindSafe(next.run(request)).catch_unwind().await {
        Ok(response) => response,
        Err(payload) => return Problem::from(anyhow::Error::from(Panic::from(payload))).into_response(),
    };
    let status = response.status();
    let is_formatted = |kind: &HeaderValue| kind == MEDIA_TYPE || kind.as_bytes().starts_with(b"text/html");
    if status.as_u16() < 400 || response.headers().get(header::CONTENT_TYPE).is_some_and(is_formatted) {
        return response;
    }
    let allowed = response.headers().get(header::ALLOW).cloned();
    let detail = match status {
        StatusCode::NOT_FOUND => format!("there is nothing at {path}"),
        StatusCode::METHOD_NOT_ALLOWED => format!("{path} does not take {method}"),
        StatusCode::PAYLOAD_TOO_LARGE => too_large().detail,
        _ => String::from_utf8_lossy(&axum::body::to_bytes(response.into_body(), 4096).await.unwrap_or_default())
            .into_owned(),
    };
    let mut response = Problem::new(status, detail).into_response();
    if let Some(allowed) = allowed {
        response.headers_mut().insert(header::ALLOW, allowed);
    }
    response
}
