//! The checks of `tidings doctor`: whether the server permits everything that a daemon will ask of it. The checks read
//! and store no message, but they do create any stream that is missing.

use anyhow::{Context, Result, bail};
use async_nats::HeaderMap;
use async_nats::jetstream::consumer::DeliverPolicy;
use async_nats::jetstream::stream::{Info, RetentionPolicy};

use super::api::{Forbidden, api_prefix};
use super::streams::MATCHES_SUBJECT;
use super::{Nats, StreamKind};
use crate::store::ReplicatedLog;

impl Nats {
    /// Returns a client that does not update existing streams.
    pub fn into_dry_run(self) -> Self {
        Self { is_dry_run: true, ..self }
    }

    /// Fails if the server does not let this user publish on `subject`.
    ///
    /// The probe has a reserved reply subject. The server checks the publish permission first and then drops the probe
    /// because of that reply subject, and it reports the two violations differently. If a server does let the probe
    /// through, its `Nats-Expected-Stream` header and its body get it rejected.
    async fn check_permission(&self, subject: String) -> Result<()> {
        let client = &self.link()?.client;
        let mut violations = self.status.violations.subscribe();
        let mut headers = HeaderMap::new();
        headers.insert("Nats-Expected-Stream", "no such stream");
        let probe = async {
            client.publish_with_reply_and_headers(subject.clone(), "_R_.doctor", headers, "a probe".into()).await?;
            while !violations.recv().await?.contains("with Reply of") {}
            anyhow::Ok(())
        };
        self.call(&subject, probe).await
    }

    /// Checks the permissions for the daemon's consumer. Then creates a similar one under another name, and deletes it.
    async fn check_consumer(&self, kind: StreamKind, stream: &Info) -> Result<()> {
        let api = api_prefix(&self.settings);
        let stream_name = &stream.config.name;
        let name = self.default_consumer_name(kind);
        let filter = self.consumer_filter(kind, stream).map(|filter| format!(".{}", filter.replace(['*', '>'], "any")));
        self.check_permission(format!("{api}.CONSUMER.CREATE.{stream_name}.{name}{}", filter.unwrap_or_default()))
            .await?;
        for operation in ["CONSUMER.DELETE", "CONSUMER.MSG.NEXT"] {
            self.check_permission(format!("{api}.{operation}.{stream_name}.{name}")).await?;
        }
        self.check_permission(format!("$JS.ACK.{stream_name}.{name}.1.1.1.1.1")).await?;
        let scratch = format!("{}-doctor", self.settings.consumer);
        let config = self.consumer_config(kind, stream, &scratch, DeliverPolicy::New)?;
        match self.create_consumer(stream_name, config).await {
            Ok(_) => self.delete_consumer(stream_name, &scratch).await,
            // A work queue, or a limit on consumers, may allow only the daemon's own consumer.
            Err(error) if error.is::<Forbidden>() || self.consumer(stream_name, &name).await?.is_some() => Ok(()),
            Err(error) => Err(error),
        }
    }

    /// Checks that the streams of one kind can be read and trimmed. Returns a line for the report that names them.
    pub async fn check_input(&self, kind: StreamKind) -> Result<String> {
        let mut names = Vec::new();
        for stream in self.streams_of(kind).await? {
            self.check_consumer(kind, &stream).await?;
            if stream.config.name == kind.stream_name()
                && kind.is_queue()
                && stream.config.retention == RetentionPolicy::Limits
            {
                for operation in ["STREAM.PURGE", "CONSUMER.LIST"] {
                    let subject = format!("{}.{operation}.{}", api_prefix(&self.settings), stream.config.name);
                    self.check_permission(subject).await.context("the stream cannot be trimmed")?;
                }
                if let Some(crowded) = self.stream_to_trim(kind).await? {
                    self.list_consumers(kind, &crowded).await?;
                }
            }
            names.push(stream.config.name);
        }
        Ok(format!("can be read from {}", names.join(" and ")))
    }

    /// Checks the output streams, and the permission for each subject on which the daemon publishes. Returns a line for
    /// the report.
    pub async fn check_outputs(&self) -> Result<String> {
        self.ensure_output_streams().await?;
        let mut subjects =
            Vec::from(["tidings.alerts.any", "tidings.dead.items", "tidings.dead.feedback"].map(String::from));
        if self.has_own_items() || self.settings.shard.is_some() {
            subjects.push(self.http_subject().await?);
        }
        if self.settings.shard.is_some() {
            let buckets = [ReplicatedLog::Profiles, ReplicatedLog::Accounts, ReplicatedLog::Coordinator]
                .map(|log| StreamKind::Log(log).stream_name());
            for bucket in buckets.iter().map(String::as_str).chain([super::cluster_bucket::BUCKET]) {
                subjects.push(self.with_domain_prefix(format!("$KV.{bucket}.any.any")));
            }
            subjects.extend([MATCHES_SUBJECT, "tidings.judgements.any", "tidings.questions.1"].map(String::from));
        }
        let mut refused = Vec::new();
        for subject in subjects {
            match self.check_permission(subject.clone()).await {
                Err(error) if error.is::<Forbidden>() => refused.push(subject),
                outcome => outcome?,
            }
        }
        if !refused.is_empty() {
            bail!("this user has no permission to publish on {}", refused.join(", "));
        }
        Ok("alerts and dead letters can be published".into())
    }
}
