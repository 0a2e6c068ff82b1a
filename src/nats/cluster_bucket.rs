//! The key-value bucket in which a cluster's nodes keep their leases and their progress.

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
    /// Returns whether the bucket is known to exist. Unlike the methods that read keys, this one does not create it.
    pub async fn has_cluster_bucket(&self) -> bool {
        self.stream_named(&format!("KV_{BUCKET}")).await.is_ok_and(|stream| stream.is_some())
    }

    /// Returns a key's value and revision. The request goes to the stream's leader, because a replica may be behind.
    pub async fn kv_get<T: DeserializeOwned>(&self, key: &str) -> Result<Option<(T, u64)>> {
        let operation = format!("STREAM.MSG.GET.{}", self.bucket(BUCKET).await?.config.name);
        let found =
            self.api_optional(&operation, &json!({"last_by_subj": subject(key)}), ErrorCode::NO_MESSAGE_FOUND).await?;
        let message: &Value = &found.unwrap_or(Value::Null)["message"];
        let Some((data, revision)) = message["data"].as_str().zip(message["seq"].as_u64()) else { return Ok(None) };
        Ok(Some((serde_json::from_slice(&BASE64_STANDARD.decode(data)?)?, revision)))
    }

    /// Returns each key directly under `prefix`, with its value and revision.
    pub async fn kv_list<T: DeserializeOwned>(&self, prefix: &str) -> Result<Vec<(String, T, u64)>> {
        let operation = format!("STREAM.INFO.{}", self.bucket(BUCKET).await?.config.name);
        let stream: Value = self.api(&operation, &json!({"subjects_filter": subject(&format!("{prefix}.*"))})).await?;
        let mut found = Vec::new();
        for (full, _) in stream["state"]["subjects"].as_object().into_iter().flatten() {
            let key = full.trim_start_matches(&subject(""));
            if let Some((value, revision)) = self.kv_get(key).await? {
                found.push((key.to_owned(), value, revision));
            }
        }
        Ok(found)
    }

    /// Writes a key and returns its new revision. If `expected_revision` is given, the write fails unless that is the
    /// key's current revision. A key that does not exist has revision 0.
    pub async fn kv_put(&self, key: &str, value: &impl Serialize, expected_revision: Option<u64>) -> Result<u64> {
        let mut message = PublishMessage::build().payload(serde_json::to_vec(value)?.into());
        if let Some(revision) = expected_revision {
            message = message.expected_last_subject_sequence(revision);
        }
        let subject = self.with_domain_prefix(subject(key));
        let context = &self.link()?.control;
        let confirmation = async { context.send_publish(subject.clone(), message).await?.await };
        Ok(self.call(&subject, confirmation).await?.sequence)
    }

    /// Returns the key's value, first writing `value` if the key does not exist. A node that loses a race to write it
    /// gets an error, and reads the winner's value when it retries.
    pub(super) async fn get_or_put<T: Serialize + DeserializeOwned>(&self, key: &str, value: T) -> Result<T> {
        match self.kv_get(key).await? {
            Some((first, _)) => Ok(first),
            None => self.kv_put(key, &value, Some(0)).await.map(|_| value),
        }
    }
}
