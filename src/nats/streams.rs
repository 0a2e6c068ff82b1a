//! Finding the stream behind each subject, or creating it within the account's limits.

use std::time::Duration;

use anyhow::{Context, Result, ensure};
use async_nats::jetstream::ErrorCode;
use async_nats::jetstream::stream::{Config, DiscardPolicy, Info};
use jiff::Timestamp;
use serde_json::{Value, json};
use tidings_match::text::error_chain;
use tracing::info;

use super::api::{Forbidden, error_code};
use super::connection::locked;
use super::{Nats, StreamKind};
use crate::store::{Position, ReplicatedLog};

const ALERT_MAX_AGE: Duration = Duration::from_secs(7 * 86_400);
pub(super) const MATCHES_SUBJECT: &str = "tidings.matches";
/// The metadata key that holds a stream's epoch. The creation time alone is not enough: on server 2.10 it changes after
/// the stream is updated and the server restarts.
const EPOCH_KEY: &str = "tidings.epoch";

/// Returns whether the stream has a name that Tidings assigns. Tidings changes only such streams.
pub(super) fn is_own(stream: &Info) -> bool {
    stream.config.name.trim_start_matches("KV_").starts_with("TIDINGS_")
}

pub(super) fn epoch_by_creation(stream: &Info) -> String {
    format!("{}@{}", stream.config.name, stream.created.unix_timestamp_nanos())
}

/// See [`Position::epoch`].
pub(super) fn epoch(stream: &Info) -> String {
    match stream.config.metadata.get(EPOCH_KEY) {
        _ if !is_own(stream) => stream.config.name.clone(),
        Some(epoch) => epoch.clone(),
        None => epoch_by_creation(stream),
    }
}

/// Returns whether some subject matches both patterns.
fn overlap(one: &str, other: &str) -> bool {
    let mut one = one.split('.');
    let mut other = other.split('.');
    loop {
        match (one.next(), other.next()) {
            (None, None) | (Some(">"), Some(_)) | (Some(_), Some(">")) => return true,
            (Some(a), Some(b)) if a == b || a == "*" || b == "*" => {}
            _ => return false,
        }
    }
}

/// The size limit to give a stream.
#[derive(Clone, Copy)]
enum SizeLimit {
    /// `stream_megabytes`, divided by this.
    Share(i64),
    /// No limit, unless the account requires one.
    Unlimited,
}

impl Nats {
    /// Returns whether items arrive on Tidings's own subjects, rather than in a stream that other applications read.
    pub fn has_own_items(&self) -> bool {
        self.settings.items_stream.as_ref().is_none_or(|name| *name == StreamKind::Items.stream_name())
            && self.settings.items_subject.is_none()
    }

    /// Returns the settings that select the item streams as one string, so that a change to them can be detected.
    pub fn item_source_key(&self) -> String {
        json!([self.settings.items_stream, self.settings.items_subject]).to_string()
    }

    /// Returns the subject filter for a kind of stream, if it has one.
    pub(super) fn filter(&self, kind: StreamKind) -> Option<&str> {
        let default_subject = self.settings.items_stream.is_none().then_some("tidings.items.>");
        match kind {
            StreamKind::Items => self.settings.items_subject.as_deref().or(default_subject),
            StreamKind::Feedback => Some("tidings.feedback"),
            StreamKind::Matches => Some(MATCHES_SUBJECT),
            StreamKind::Alerts => Some("tidings.alerts.>"),
            StreamKind::Log(ReplicatedLog::Judgements) => Some("tidings.judgements.>"),
            StreamKind::Log(_) => None,
        }
    }

    pub(super) async fn stream_named(&self, name: &str) -> Result<Option<Info>> {
        self.api_optional(&format!("STREAM.INFO.{name}"), &json!({}), ErrorCode::STREAM_NOT_FOUND).await
    }

    /// Returns a stream's `max_bytes` within the account's limits, or -1 for no limit.
    async fn max_bytes_for(&self, size: SizeLimit) -> Result<i64> {
        let account: Value = match self.api("INFO", &json!({})).await {
            Err(error) if error.is::<Forbidden>() => Value::Null,
            account => account?,
        };
        let replicas = self.settings.replicas as i64;
        let wanted = i64::from(self.settings.stream_megabytes) << 20;
        // A tier's storage limit counts one replica, whereas an account's counts all replicas together.
        let tier = &account["tiers"][format!("R{replicas}")]["limits"];
        let (limits, copies) = if tier.is_object() { (tier, 1) } else { (&account["limits"], replicas) };
        let limit = |name: &str| limits[name].as_i64().filter(|limit| *limit > 0).unwrap_or(i64::MAX);
        // All the streams together use less than three times `stream_megabytes`, or four times in a cluster.
        let shares = if self.settings.shard.is_some() { 4 } else { 3 };
        let whole = wanted.min(limit("max_storage") / copies / shares).min(limit("storage_max_stream_bytes"));
        let warning = format!("the NATS account's limits on storage leave {} MB of `stream_megabytes`", whole >> 20);
        self.set_warning("storage".into(), (whole < wanted).then_some(warning));
        Ok(match size {
            SizeLimit::Share(divisor) => whole / divisor,
            SizeLimit::Unlimited if limits["max_bytes_required"] == true => whole / 4,
            SizeLimit::Unlimited => -1,
        })
    }

    async fn create(&self, config: Config, size: SizeLimit) -> Result<Info> {
        let config =
            Config { num_replicas: self.settings.replicas, max_bytes: self.max_bytes_for(size).await?, ..config };
        match self.api::<Info>(&format!("STREAM.CREATE.{}", config.name), &config).await {
            Ok(_) => info!(stream = config.name, subject = config.subjects[0], "created a stream"),
            // Another task or node has just created the stream.
            Err(error) if error_code(&error) == Some(ErrorCode::STREAM_NAME_EXIST) => {}
            Err(error) if error_code(&error) == Some(ErrorCode::STORAGE_RESOURCES_EXCEEDED) => {
                return Err(error.context("lower `stream_megabytes`, or raise the server's max_file_store"));
            }
            Err(error) => return Err(error),
        }
        let stream = self.stream_named(&config.name).await?.context("a new stream is gone already")?;
        let has_subject = stream.config.subjects.iter().any(|subject| overlap(subject, &config.subjects[0]));
        ensure!(has_subject, "no stream has {}, and {} is there for other subjects", config.subjects[0], config.name);
        Ok(stream)
    }

    /// Stores the epoch of a stream that Tidings owns in its metadata, and raises its size and replicas to match the
    /// settings. This runs once for each epoch.
    ///
    /// Lowering either limit could drop messages or undo an operator's change, so a higher value only causes a warning.
    async fn reconcile(&self, stream: Info, size: SizeLimit) -> Result<Info> {
        if !is_own(&stream) || locked(&self.reconciled).contains(&epoch(&stream)) {
            return Ok(stream);
        }
        let name = stream.config.name.clone();
        let mut warnings = Vec::new();
        // The configuration is edited as JSON, so that fields which only a newer server knows are sent back intact.
        let current = self.api::<Value>(&format!("STREAM.INFO.{name}"), &json!({})).await?["config"].take();
        let mut config = current.clone();
        if config["metadata"][EPOCH_KEY].is_null() {
            config["metadata"][EPOCH_KEY] = epoch(&stream).into();
        }
        let bytes = if let SizeLimit::Share(_) = size { Some(self.max_bytes_for(size).await?) } else { None };
        let settings = [
            ("max_bytes", "stream_megabytes", bytes),
            ("num_replicas", "replicas", Some(self.settings.replicas as i64)),
        ];
        let mut raised = Vec::new();
        for (key, setting, wanted) in settings {
            let Some((has, wanted)) = config[key].as_i64().zip(wanted).filter(|(has, wanted)| has != wanted) else {
                continue;
            };
            let difference = format!("the stream {name} has {key} {has}, where `{setting}` makes it {wanted}");
            // A standalone 2.10 server accepts more replicas in an update, but still keeps only one copy.
            if key == "num_replicas" && stream.cluster.as_ref().is_none_or(|cluster| cluster.name.is_none()) {
                warnings.push(format!("{difference}, but the server is not part of a NATS cluster"));
            } else if (1..wanted).contains(&has) {
                config[key] = wanted.into();
                raised.push(difference);
            } else {
                warnings.push(format!("{difference}; Tidings lowers neither, so edit the stream or the setting"));
            }
        }
        let mut stream = stream;
        if self.is_dry_run {
            warnings.extend(raised.iter().map(|difference| format!("{difference}; the next start raises it")));
        } else if config != current {
            match self.api(&format!("STREAM.UPDATE.{name}"), &config).await {
                Ok(updated) => {
                    stream = updated;
                    for difference in &raised {
                        info!("raised a limit: {difference}");
                    }
                }
                Err(error) if error_code(&error).is_none() && !error.is::<Forbidden>() => return Err(error),
                Err(error) => warnings.extend(
                    raised
                        .iter()
                        .map(|difference| format!("{difference}, and cannot be raised: {}", error_chain(&error))),
                ),
            }
        }
        self.set_warning(format!("size of {name}"), (!warnings.is_empty()).then(|| warnings.join("; ")));
        locked(&self.reconciled).insert(epoch(&stream));
        Ok(stream)
    }

    /// Returns every stream whose subjects overlap `subject`, in order of name. Creates one if there is none.
    async fn streams_for(&self, subject: &str, config: Config, size: SizeLimit) -> Result<Vec<Info>> {
        let mut listed: Value = self.api("STREAM.NAMES", &json!({ "subject": subject })).await?;
        let mut names: Vec<String> = serde_json::from_value::<Option<_>>(listed["streams"].take())?.unwrap_or_default();
        names.sort();
        let mut streams = Vec::new();
        for name in names {
            streams.extend(self.stream_named(&name).await?);
        }
        if streams.is_empty() {
            streams.push(self.create(Config { subjects: vec![subject.to_owned()], ..config }, size).await?);
        }
        let mut reconciled = Vec::new();
        for stream in streams {
            reconciled.push(self.reconcile(stream, size).await?);
        }
        Ok(reconciled)
    }

    /// Returns the stream behind a key-value bucket, creating it if necessary. It keeps only each key's latest value.
    pub(super) async fn bucket(&self, bucket: &str) -> Result<Info> {
        let config = Config {
            name: format!("KV_{bucket}"),
            subjects: vec![format!("$KV.{bucket}.>")],
            max_messages_per_subject: 1,
            discard: DiscardPolicy::New,
            allow_rollup: true,
            allow_direct: true,
            deny_delete: true,
            ..Config::default()
        };
        let stream = match self.stream_named(&config.name).await? {
            Some(stream) => stream,
            None => self.create(config, SizeLimit::Unlimited).await?,
        };
        self.reconcile(stream, SizeLimit::Unlimited).await
    }

    /// Returns the streams of one kind, of which there is at least one. In a cluster, it is an error for any kind but
    /// alerts to span several streams.
    pub async fn streams_of(&self, kind: StreamKind) -> Result<Vec<Info>> {
        let own = Config { name: kind.stream_name(), ..Config::default() };
        let queue = Config { discard: DiscardPolicy::New, ..own.clone() };
        let (config, size) = match (kind, &self.settings.items_stream) {
            (StreamKind::Items, Some(name)) => return Ok(vec![self.named_item_stream(name).await?]),
            (StreamKind::Items, None) => (queue, SizeLimit::Share(1)),
            (StreamKind::Feedback, _) => (queue, SizeLimit::Share(16)),
            (StreamKind::Matches, _) => (queue, SizeLimit::Share(4)),
            // The server gives this stream a duplicate window of two minutes, or less if its limits require.
            (StreamKind::Alerts, _) => (Config { max_age: ALERT_MAX_AGE, ..own }, SizeLimit::Share(1)),
            (StreamKind::Log(ReplicatedLog::Judgements), _) => {
                (Config { max_messages_per_subject: 1, ..queue }, SizeLimit::Unlimited)
            }
            (StreamKind::Log(_), _) => return Ok(vec![self.bucket(&own.name).await?]),
        };
        let subject = self.filter(kind).unwrap_or_default();
        let streams = self.streams_for(subject, config, size).await?;
        let names: Vec<_> = streams.iter().map(|stream| stream.config.name.as_str()).collect();
        ensure!(
            streams.len() == 1 || self.settings.shard.is_none() || kind == StreamKind::Alerts,
            "{subject} spans the streams {}, and a cluster reads only one; name it in `items_stream`",
            names.join(" and ")
        );
        Ok(streams)
    }

    async fn named_item_stream(&self, name: &str) -> Result<Info> {
        let stream =
            self.stream_named(name).await?.with_context(|| format!("`items_stream`: there is no stream {name}"))?;
        let Config { subjects, mirror, sources, subject_transform, .. } = &stream.config;
        // A stream that copies or rewrites messages can hold subjects that are not in its own list.
        let lists_all_subjects = mirror.is_none() && sources.is_none() && subject_transform.is_none();
        if lists_all_subjects && let Some(filter) = self.filter(StreamKind::Items) {
            let is_held = subjects.iter().any(|subject| overlap(subject, filter));
            ensure!(
                is_held,
                "`items_subject`: the stream {name} has {}, and nothing of {filter}",
                subjects.join(" and ")
            );
        }
        self.reconcile(stream, SizeLimit::Share(1)).await
    }

    pub async fn stream_of(&self, kind: StreamKind) -> Result<Info> {
        Ok(self.streams_of(kind).await?.swap_remove(0))
    }

    /// Ensures that the streams for alerts and, in a cluster, for matches exist. If the server refuses a stream for
    /// dead letters, that only causes a warning.
    pub async fn ensure_output_streams(&self) -> Result<()> {
        self.streams_of(StreamKind::Alerts).await?;
        if self.settings.shard.is_some() {
            self.streams_of(StreamKind::Matches).await?;
        }
        let dead = Config { name: "TIDINGS_DEAD".into(), ..Config::default() };
        let warning = match self.streams_for("tidings.dead.>", dead, SizeLimit::Share(4)).await {
            Ok(_) => None,
            Err(error) if error_code(&error).is_none() && !error.is::<Forbidden>() => return Err(error),
            Err(error) => {
                Some(format!("refused messages go in the database, for want of a stream: {}", error_chain(&error)))
            }
        };
        self.set_warning("dead letters".into(), warning);
        Ok(())
    }

    /// Returns the position of a stream's last message.
    pub async fn end_position(&self, kind: StreamKind) -> Result<Position> {
        let stream = self.stream_of(kind).await?;
        Ok(Position::new(epoch(&stream), stream.state.last_sequence))
    }

    /// Returns when the item stream stored its oldest remaining message.
    pub async fn oldest_item_time(&self) -> Result<Timestamp> {
        Ok(Timestamp::from_second(self.stream_of(StreamKind::Items).await?.state.first_timestamp.unix_timestamp())?)
    }

    /// Returns the bytes that JetStream has stored for this account.
    pub async fn bytes_stored(&self) -> Result<u64> {
        Ok(self.api::<Value>("INFO", &json!({})).await?["storage"].as_u64().unwrap_or(0))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn patterns_overlap_if_some_subject_fits_both() {
        for (one, other, expected) in [
            ("a.>", "a.b.c", true),
            ("a.*.c", "*.b.>", true),
            ("a.>", "a", false),
            ("a.*", "a.b.c", false),
            ("a.b", "a.c", false),
        ] {
            assert_eq!([overlap(one, other), overlap(other, one)], [expected; 2], "{one} {other}");
        }
    }
}
