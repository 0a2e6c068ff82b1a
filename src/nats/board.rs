//! The bucket in which a cluster's nodes post their leases and how far they have come.

use anyhow::Result;
use async_nats::jetstream::ErrorCode;
use async_nats::jetstream::message::PublishMessage;
use base64::prelude::*;
use serde::Serialize;
use serde::de::DeserializeOwned;
use serde_json::{Value, json};

use super::Nats;

pub(super) const BUCKET: &str = "TIDINGS_SHARDS";

fn subject(key: &str) -> String {
    format!("$KV.{BUCKET}.{key}")
}

impl Nats {
    /// Unlike the rest, this does not make the bucket.
    pub async fn has_board(&self) -> bool {
        self.stream_named(&format!("KV_{BUCKET}")).await.is_ok_and(|stream| stream.is_some())
    }

    /// A key's value and revision. The stream's leader is asked, since a copy may be behind.
    pub async fn posted<T: DeserializeOwned>(&self, key: &str) -> Result<Option<(T, u64)>> {
        let operation = format!("STREAM.MSG.GET.{}", self.bucket(BUCKET).await?.config.name);
        let found = self.find(&operation, &json!({"last_by_subj": subject(key)}), ErrorCode::NO_MESSAGE_FOUND).await?;
        let message: &Value = &found.unwrap_or(Value::Null)["message"];
        let Some((data, revision)) = message["data"].as_str().zip(message["seq"].as_u64()) else { return Ok(None) };
        Ok(Some((serde_json::from_slice(&BASE64_STANDARD.decode(data)?)?, revision)))
    }

    /// Each key under `prefix`, with its value and revision.
    pub async fn all_posted<T: DeserializeOwned>(&self, prefix: &str) -> Result<Vec<(String, T, u64)>> {
        let operation = format!("STREAM.INFO.{}", self.bucket(BUCKET).await?.config.name);
        let stream: Value = self.api(&operation, &json!({"subjects_filter": subject(&format!("{prefix}.*"))})).await?;
        let mut found = Vec::new();
        for (full, _) in stream["state"]["subjects"].as_object().into_iter().flatten() {
            let key = full.trim_start_matches(&subject(""));
            found.extend(self.posted(key).await?.map(|(value, revision)| (key.to_owned(), value, revision)));
        }
        Ok(found)
    }

    /// Gives the new revision. With `over`, it fails unless that is the key's revision, or 0 for a new key.
    pub async fn post(&self, key: &str, value: &impl Serialize, over: Option<u64>) -> Result<u64> {
        let message = PublishMessage::build().payload(serde_json::to_vec(value)?.into());
        let message = over.into_iter().fold(message, PublishMessage::expected_last_subject_sequence);
        let (subject, context) = (self.routed(subject(key)), &self.link()?.control);
        let confirmation = async { context.send_publish(subject.clone(), message).await?.await };
        Ok(self.call(&subject, confirmation).await?.sequence)
    }

    /// The value of whichever node posted one first. A node that loses the race fails, and finds the value next time.
    pub(super) async fn agree_on<T: Serialize + DeserializeOwned>(&self, key: &str, value: T) -> Result<T> {
        match self.posted(key).await? {
            Some((first, _)) => Ok(first),
            None => self.post(key, &value, Some(0)).await.map(|_| value),
        }
    }
}
