//! The wrapper around calls to NATS. Each call has a timeout, and fails at once with the server's message if the server
//! reports a permission violation.

use std::time::Duration;

use anyhow::{Context, Result};
use async_nats::jetstream::response::Response;
use async_nats::jetstream::{self, ErrorCode};
use serde::Serialize;
use serde::de::DeserializeOwned;
use tidings_match::text::error_chain;
use tokio::sync::broadcast::Receiver;
use tokio::sync::broadcast::error::RecvError;

use super::Nats;
use super::connection::locked;
use crate::settings::Settings;
use crate::unavailable::unavailable;

pub(super) const REQUEST_TIMEOUT: Duration = Duration::from_secs(10);

/// The server does not let this user publish on a subject.
#[derive(Debug, thiserror::Error)]
#[error("{0}")]
pub(super) struct Forbidden(String);

/// Returns the subject prefix of the JetStream API.
pub(super) fn api_prefix(settings: &Settings) -> String {
    settings.nats_domain.as_ref().map_or("$JS.API".into(), |domain| format!("$JS.{domain}.API"))
}

/// Returns JetStream's error code, if the error is a response from JetStream.
pub(super) fn error_code(error: &anyhow::Error) -> Option<ErrorCode> {
    error.downcast_ref().map(jetstream::Error::error_code)
}

/// Waits for a permission violation on a subject that starts with one of `subjects`, and returns it as an error. The
/// server sends no other reply to a forbidden publish, so the caller would otherwise wait for its timeout.
pub(super) async fn next_violation(violations: &mut Receiver<String>, subjects: &[&str]) -> anyhow::Error {
    loop {
        match violations.recv().await {
            Ok(text) if subjects.iter().any(|subject| text.contains(&format!(" to \"{subject}"))) => {
                let why = unavailable(format!("NATS does not permit this user all that Tidings needs: {text}"));
                return anyhow::Error::from(Forbidden(text)).context(why);
            }
            Ok(_) | Err(RecvError::Lagged(_)) => {}
            Err(RecvError::Closed) => std::future::pending().await,
        }
    }
}

impl Nats {
    /// Awaits `work`, which publishes on subjects that start with `subject`. Any failure is reported as an outage.
    pub(super) async fn call<T, E: Into<anyhow::Error>>(
        &self,
        subject: &str,
        work: impl Future<Output = Result<T, E>>,
    ) -> Result<T> {
        self.call_with_timeout(REQUEST_TIMEOUT + Duration::from_secs(1), subject, work).await
    }

    pub(super) async fn call_with_timeout<T, E: Into<anyhow::Error>>(
        &self,
        limit: Duration,
        subject: &str,
        work: impl Future<Output = Result<T, E>>,
    ) -> Result<T> {
        let mut violations = self.status.violations.subscribe();
        let subjects = [subject];
        let outcome = tokio::select! {
            outcome = tokio::time::timeout(limit, work) => outcome,
            error = next_violation(&mut violations, &subjects) => return Err(error),
        };
        let error = match outcome {
            Ok(Ok(value)) => return Ok(value),
            Ok(Err(error)) => error.into(),
            Err(elapsed) => elapsed.into(),
        };
        let cause = locked(&self.status.refused_subscription).clone().unwrap_or_else(|| error_chain(&error));
        let what = if subject.is_empty() { "the cluster's changes" } else { subject.trim_end_matches('.') };
        Err(error.context(unavailable(format!("NATS, for {what}: {cause}"))))
    }

    /// Sends a JetStream API request, such as `STREAM.INFO.NEWS`.
    pub(super) async fn api<T: DeserializeOwned>(&self, operation: &str, body: &impl Serialize) -> Result<T> {
        let subject = format!("{}.{operation}", api_prefix(&self.settings));
        let link = self.link()?;
        let request = async {
            let answer = link.control.request(operation.to_owned(), body).await.context(
                "JetStream does not answer; is nats-server running with -js? Through a leaf node, set `nats_domain`",
            );
            match answer? {
                Response::Ok(value) => anyhow::Ok(value),
                Response::Err { error } => Err(error.into()),
            }
        };
        self.call(&subject, request).await
    }

    /// Like [`Self::api`], but returns `None` if JetStream responds with the error code `missing`.
    pub(super) async fn api_optional<T: DeserializeOwned>(
        &self,
        operation: &str,
        body: &impl Serialize,
        missing: ErrorCode,
    ) -> Result<Option<T>> {
        match self.api(operation, body).await {
            Err(error) if error_code(&error) == Some(missing) => Ok(None),
            outcome => outcome.map(Some),
        }
    }
}
