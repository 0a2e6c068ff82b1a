//! Calls to NATS. Each has a time limit, and fails at once, in the server's words, if it is not permitted.

use std::time::Duration;

use anyhow::{Context, Result};
use async_nats::jetstream::response::Response;
use async_nats::jetstream::{self, ErrorCode};
use serde::Serialize;
use serde::de::DeserializeOwned;
use tidings_match::text::plainly;
use tokio::sync::broadcast::Receiver;
use tokio::sync::broadcast::error::RecvError;

use super::Nats;
use super::connection::locked;
use crate::settings::Settings;
use crate::unavailable::unavailable;

pub(super) const TIMEOUT: Duration = Duration::from_secs(10);

/// The server does not let this user publish on a subject.
#[derive(Debug, thiserror::Error)]
#[error("{0}")]
pub(super) struct Forbidden(String);

/// What the subjects of JetStream's API start with.
pub(super) fn prefix(settings: &Settings) -> String {
    settings.nats_domain.as_ref().map_or("$JS.API".into(), |domain| format!("$JS.{domain}.API"))
}

/// The code with which JetStream refused a request, if it did.
pub(super) fn code(error: &anyhow::Error) -> Option<ErrorCode> {
    error.downcast_ref().map(jetstream::Error::error_code)
}

/// Ends with the server's next refusal of a subject that starts with one of these. It sends no other answer to those.
pub(super) async fn refusal(violations: &mut Receiver<String>, subjects: &[&str]) -> anyhow::Error {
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
    /// Awaits `work`, which publishes on subjects that start with `subject`.
    pub(super) async fn call<T, E: Into<anyhow::Error>>(
        &self,
        subject: &str,
        work: impl Future<Output = Result<T, E>>,
    ) -> Result<T> {
        self.call_within(TIMEOUT + Duration::from_secs(1), subject, work).await
    }

    pub(super) async fn call_within<T, E: Into<anyhow::Error>>(
        &self,
        limit: Duration,
        subject: &str,
        work: impl Future<Output = Result<T, E>>,
    ) -> Result<T> {
        let (mut violations, subjects) = (self.status.violations.subscribe(), [subject]);
        let outcome = tokio::select! {
            outcome = tokio::time::timeout(limit, work) => outcome,
            refusal = refusal(&mut violations, &subjects) => return Err(refusal),
        };
        let error = match outcome {
            Ok(Ok(value)) => return Ok(value),
            Ok(Err(error)) => error.into(),
            Err(elapsed) => elapsed.into(),
        };
        let cause = locked(&self.status.refused_subscription).clone().unwrap_or_else(|| plainly(&error));
        let what = if subject.is_empty() { "the cluster's changes" } else { subject.trim_end_matches('.') };
        Err(error.context(unavailable(format!("NATS, for {what}: {cause}"))))
    }

    /// A request of JetStream's API, such as `STREAM.INFO.NEWS`.
    pub(super) async fn api<T: DeserializeOwned>(&self, operation: &str, body: &impl Serialize) -> Result<T> {
        let subject = format!("{}.{operation}", prefix(&self.settings));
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

    /// As [`Self::api`], with `None` where JetStream answers that the thing is `missing`.
    pub(super) async fn find<T: DeserializeOwned>(
        &self,
        operation: &str,
        body: &impl Serialize,
        missing: ErrorCode,
    ) -> Result<Option<T>> {
        match self.api(operation, body).await {
            Err(error) if code(&error) == Some(missing) => Ok(None),
            outcome => outcome.map(Some),
        }
    }
}
