//! Accepting feedback from the API, from links in messages and from NATS.

use std::time::Duration;

use anyhow::Result;
use tidings_formats::{ReadError, Record, deserialize_object};

use super::RequestError;
use super::stream_progress::StreamProgress;
use super::writer::{FeedbackOutcome, WriterHandle};
use crate::account::UserId;
use crate::profile::Feedback;

/// The most judgements in one transaction, so that matching is not delayed for long.
const MAX_BATCH: usize = 1000;

#[derive(Clone)]
pub struct FeedbackService {
    writer: WriterHandle,
    progress: StreamProgress,
}

impl FeedbackService {
    pub fn new(writer: WriterHandle, progress: StreamProgress) -> Self {
        Self { writer, progress }
    }

    /// Decodes and stores feedback, and returns an outcome for each record, in order. With an `owner`, the profiles
    /// of other users are reported as not found. Waits up to `item_wait` for items that may still be on a stream.
    pub async fn accept(
        &self,
        records: Vec<Record>,
        owner: Option<UserId>,
        item_wait: Duration,
    ) -> Result<Vec<FeedbackOutcome>> {
        let feedback: Vec<_> = records.into_iter().map(|record| deserialize_object(&record.into_value()?)).collect();
        let outcomes = self.apply(&feedback, owner).await?;
        let has_unknown_item = outcomes.iter().any(|outcome| matches!(outcome, Err(RequestError::UnknownItem(_))));
        if has_unknown_item && self.progress.catch_up(item_wait).await? {
            // Everything is applied again, in order, so that the last judgement of each item still wins.
            return self.apply(&feedback, owner).await;
        }
        Ok(outcomes)
    }

    /// As [`Self::accept`], for feedback that is decoded already. It does not wait for items.
    pub async fn apply(
        &self,
        feedback: &[Result<Feedback, ReadError>],
        owner: Option<UserId>,
    ) -> Result<Vec<FeedbackOutcome>> {
        let mut outcomes = Vec::with_capacity(feedback.len());
        for batch in feedback.chunks(MAX_BATCH) {
            let batch = batch.to_vec();
            outcomes.extend(self.writer.call(move |writer| writer.judgements().apply(batch, owner)).await?);
        }
        Ok(outcomes)
    }
}
