//! Settings, in layers: flags over `TIDINGS_*` variables over a TOML file over the defaults.

use std::net::SocketAddr;
use std::num::NonZeroU32;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, Result, anyhow, bail, ensure};
use config::{Config, ConfigError, File, FileFormat};
use jiff::Timestamp;
use serde::{Deserialize, Deserializer};
use tidings_embed::hub;
use tidings_formats::{listed, reworded};
use tidings_match::item::Mapping;
use tidings_match::matcher::Prefilter;
use tidings_match::text::{Language, date};
use url::Url;

use crate::delivery::Secret;
use crate::delivery::channel::MailSettings;
use crate::engine::Engine;
use crate::net::Network;
use crate::search::query::{Methods, Setting, Thesauri, Unclear};
use crate::shard::Shard;
use crate::store::Durability;

/// Variables that are read elsewhere than here.
const OTHER_VARIABLES: [&str; 3] = ["config", "url", "token"];

/// Settings that name a file of keys or certificates, which a credential is itself.
const KEY_FILES: [&str; 5] =
    ["nats_credentials", "nats_root_certificate", "nats_certificate", "nats_key", "smtp_certificate"];

/// Each is described in `deploy/tidings.toml`.
#[derive(Clone, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Settings {
    pub data: PathBuf,
    #[serde(deserialize_with = "address")]
    pub listen: SocketAddr,
    pub public_url: Option<String>,
    #[serde(deserialize_with = "networks")]
    pub proxies: Vec<Network>,
    pub profiles: Option<PathBuf>,
    #[serde(deserialize_with = "parsed")]
    pub language: Language,
    pub embeddings: Option<String>,
    pub prefilter: Prefilter,
    pub threads: usize,
    pub regex_megabytes: u32,
    pub durability: Durability,
    pub log: String,
    pub log_format: LogFormat,
    pub nats: Option<String>,
    pub nats_credentials: Option<PathBuf>,
    pub nats_root_certificate: Option<PathBuf>,
    pub nats_certificate: Option<PathBuf>,
    pub nats_key: Option<PathBuf>,
    pub nats_domain: Option<String>,
    pub items_stream: Option<String>,
    pub items_subject: Option<String>,
    pub items_start: Option<Start>,
    pub consumer: String,
    pub stream_megabytes: u32,
    pub replicas: usize,
    pub shard: Option<Shard>,
    pub advertise: Option<String>,
    #[serde(deserialize_with = "duration")]
    pub lease: Duration,
    #[serde(deserialize_with = "some_duration")]
    pub retention: Option<Duration>,
    #[serde(deserialize_with = "limit")]
    pub retention_megabytes: Option<NonZeroU32>,
    #[serde(deserialize_with = "duration")]
    pub quiet_after: Duration,
    pub webhook_secret: Option<Secret>,
    #[serde(deserialize_with = "duration")]
    pub webhook_timeout: Duration,
    #[serde(deserialize_with = "duration")]
    pub webhook_retry_for: Duration,
    #[serde(deserialize_with = "networks")]
    pub private_networks: Vec<Network>,
    #[serde(deserialize_with = "duration")]
    pub feed_interval: Duration,
    pub smtp_url: Option<String>,
    pub smtp_certificate: Option<PathBuf>,
    pub mail_from: Option<String>,
    pub synonyms: Option<PathBuf>,
    pub wordnet: Option<PathBuf>,
    #[serde(deserialize_with = "duration")]
    pub search_timeout: Duration,
    pub search: Methods,
    pub fields: Mapping,
}

#[derive(Clone, Copy, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum LogFormat {
    Text,
    Json,
}

/// Where in a stream a daemon starts, the first time that it reads it.
#[derive(Clone, Copy, Deserialize)]
#[serde(try_from = "String")]
pub enum Start {
    New,
    All,
    Time(Timestamp),
}

impl TryFrom<String> for Start {
    type Error = String;

    fn try_from(text: String) -> Result<Self, String> {
        let time = date::parse(&text).filter(|time| i64::try_from(time.as_nanosecond()).is_ok());
        match text.to_lowercase().as_str() {
            "new" => Ok(Self::New),
            "all" => Ok(Self::All),
            _ => time
                .map(Self::Time)
                .ok_or_else(|| format!("`{text}` is not \"new\", \"all\" or a time such as \"2026-03-02T09:30:00Z\"")),
        }
    }
}

impl Default for Settings {
    fn default() -> Self {
        Self {
            data: "data".into(),
            listen: ([127, 0, 0, 1], 7400).into(),
            public_url: None,
            proxies: Vec::new(),
            profiles: None,
            language: Language::default(),
            embeddings: None,
            prefilter: Prefilter::default(),
            threads: 0,
            regex_megabytes: 128,
            durability: Durability::default(),
            log: "info".into(),
            log_format: LogFormat::Text,
            nats: None,
            nats_credentials: None,
            nats_root_certificate: None,
            nats_certificate: None,
            nats_key: None,
            nats_domain: None,
            items_start: None,
            items_stream: None,
            items_subject: None,
            consumer: "tidings".into(),
            stream_megabytes: 1024,
            replicas: 1,
            shard: None,
            advertise: None,
            lease: Duration::from_secs(15),
            retention: None,
            retention_megabytes: None,
            quiet_after: Duration::from_secs(6 * 3600),
            webhook_secret: None,
            webhook_timeout: Duration::from_secs(15),
            webhook_retry_for: Duration::from_secs(3 * 86_400),
            private_networks: Vec::new(),
            feed_interval: Duration::from_secs(15 * 60),
            smtp_url: None,
            smtp_certificate: None,
            mail_from: None,
            synonyms: None,
            wordnet: None,
            search_timeout: Duration::from_secs(10),
            search: Methods::default(),
            fields: Mapping::default(),
        }
    }
}

fn parsed<'de, D: Deserializer<'de>>(deserializer: D) -> Result<Language, D::Error> {
    String::deserialize(deserializer)?.parse().map_err(serde::de::Error::custom)
}

fn address<'de, D: Deserializer<'de>>(deserializer: D) -> Result<SocketAddr, D::Error> {
    let text = String::deserialize(deserializer)?;
    let address = text.replace("localhost", "127.0.0.1").parse();
    address
        .map_err(|_| serde::de::Error::custom(format!("`{text}` is not an address and a port, such as 127.0.0.1:7400")))
}

fn limit<'de, D: Deserializer<'de>>(deserializer: D) -> Result<Option<NonZeroU32>, D::Error> {
    let limit = NonZeroU32::new(u32::deserialize(deserializer)?);
    limit.map(Some).ok_or_else(|| serde::de::Error::custom("it must be 1 or more; for no limit, leave it out"))
}

fn duration<'de, D: Deserializer<'de>>(deserializer: D) -> Result<Duration, D::Error> {
    let text = String::deserialize(deserializer)?;
    let length =
        text.parse::<jiff::Span>().and_then(|span| span.to_duration(jiff::SpanRelativeTo::days_are_24_hours()));
    let length = length.ok().and_then(|length| Duration::try_from(length).ok()).filter(|length| !length.is_zero());
    length.ok_or_else(|| {
        serde::de::Error::custom(format!("`{text}` is not a length of time such as \"15s\" or \"3 days\""))
    })
}

fn some_duration<'de, D: Deserializer<'de>>(deserializer: D) -> Result<Option<Duration>, D::Error> {
    duration(deserializer).map(Some)
}

fn networks<'de, D: Deserializer<'de>>(deserializer: D) -> Result<Vec<Network>, D::Error> {
    let networks: Vec<String> = listed(deserializer)?;
    networks.iter().map(|network| network.trim().parse()).collect::<Result<_, _>>().map_err(serde::de::Error::custom)
}

fn site(address: String) -> Option<Url> {
    Url::parse(&address).ok().filter(|url| matches!(url.scheme(), "http" | "https") && url.path() == "/")
}

fn read(config: Config) -> Result<Settings, String> {
    config.try_deserialize().map_err(|error| match error {
        ConfigError::At { error, key: Some(key), .. } => format!("`{key}`: {}", reworded(&error.to_string())),
        other => reworded(&other.to_string()),
    })
}

/// As variables: the files named `tidings_KEY` among those that systemd hands to a service.
pub fn credentials(folder: &Path) -> Result<Vec<(String, String)>> {
    let mut variables = Vec::new();
    for entry in folder.read_dir().with_context(|| format!("cannot read the credentials in {}", folder.display()))? {
        let path = entry?.path();
        let Some(key) = path.file_name().and_then(|name| name.to_str()?.strip_prefix("tidings_")) else { continue };
        let value = if KEY_FILES.contains(&key) {
            path.display().to_string()
        } else {
            let text = std::fs::read(&path).with_context(|| path.display().to_string())?;
            tidings_match::text::encoding::decode(&text).0.trim().to_owned()
        };
        variables.push((format!("TIDINGS_{}", key.to_uppercase()), value));
    }
    Ok(variables)
}

impl Settings {
    /// Refuses settings that are each valid, but that no daemon can run with.
    pub fn check(&self) -> Result<()> {
        self.public_url()?;
        self.mail()?;
        ensure!((1..=5).contains(&self.replicas), "`replicas` must be from 1 to 5");
        ensure!(
            self.nats_certificate.is_some() == self.nats_key.is_some(),
            "`nats_certificate` and `nats_key` go together"
        );
        if self.shard.is_some() {
            ensure!(self.nats.is_some(), "`shard` needs `nats`, which is where a cluster keeps its state");
            ensure!(self.lease >= Duration::from_secs(1), "`lease` must be a second or more");
            self.advertise()?;
        }
        if let Some(path) = &self.profiles {
            path.metadata().with_context(|| format!("profiles: {}", path.display()))?;
        }
        Ok(())
    }

    /// Where the other nodes of a cluster reach this one.
    pub fn advertise(&self) -> Result<Url> {
        let own = (!self.listen.ip().is_unspecified()).then(|| format!("http://{}", self.listen));
        site(self.advertise.clone().or(own).unwrap_or_default())
            .context("`advertise` must say where the other nodes reach this one, such as http://10.0.0.5:7400")
    }

    /// Where people reach the pages.
    pub fn public_url(&self) -> Result<Url> {
        site(self.public_url.clone().unwrap_or_else(|| format!("http://{}", self.listen)))
            .context("`public_url` must be an address with no path, such as https://tidings.example.org")
    }

    pub fn mail(&self) -> Result<Option<MailSettings>> {
        let Some(url) = self.smtp_url.clone() else { return Ok(None) };
        let from = self.mail_from.clone().context("`smtp_url` needs `mail_from`, the address that mail comes from")?;
        Ok(Some(MailSettings { url, from, certificate: self.smtp_certificate.clone() }))
    }

    /// An engine as these settings describe it, which may mean downloading a model; `tell` hears of that.
    pub fn engine(&self, tell: impl Fn(String)) -> Result<Engine> {
        let embedder = self.embeddings.as_deref().map(|name| hub::load(name, tell).map(Arc::new)).transpose()?;
        Ok(Engine::new(self.language, self.prefilter, embedder))
    }

    /// What the archive is asked with, which means reading any thesaurus.
    pub fn archive(&self, warn: impl Fn(String)) -> Result<Setting> {
        let (synonyms, wordnet) = (self.synonyms.as_deref(), self.wordnet.as_deref());
        let (thesauri, warning) = Thesauri::load(synonyms, wordnet, self.language).map_err(Unclear::from)?;
        warning.into_iter().for_each(warn);
        Ok(Setting {
            language: self.language,
            methods: self.search.clone(),
            thesauri: Arc::new(thesauri),
            ..Setting::default()
        })
    }

    /// Also gives warnings, since logging cannot start until the settings are known.
    pub fn load(
        file: Option<&Path>,
        variables: impl IntoIterator<Item = (String, String)>,
        flags: impl IntoIterator<Item = (&'static str, Option<String>)>,
    ) -> Result<(Self, Vec<String>)> {
        let (mut layers, mut warnings) = (Config::builder(), Vec::new());
        if let Some(path) = file {
            let (text, warning) = crate::files::read_toml(path).with_context(|| path.display().to_string())?;
            warnings.extend(warning.map(|warning| format!("{}: {warning}", path.display())));
            layers = layers.add_source(File::from_str(&text, FileFormat::Toml));
            let checked = layers.build_cloned().map_err(|error| error.to_string()).and_then(read);
            checked.map_err(|cause| anyhow!("{}: {cause}", path.display()))?;
        }
        for (variable, value) in variables {
            let Some(key) = variable.strip_prefix("TIDINGS_").map(|key| key.to_lowercase().replace("__", ".")) else {
                continue;
            };
            if value.is_empty() || OTHER_VARIABLES.contains(&key.as_str()) {
                continue;
            }
            let alone = Config::builder().set_override(&key, value.as_str()).and_then(|alone| alone.build());
            match alone.map_err(|_| "unknown key".to_owned()).and_then(read) {
                Ok(_) => layers = layers.set_override(&key, value)?,
                Err(cause) if cause.starts_with("unknown key") => {
                    warnings.push(format!(
                        "{variable} is ignored: {}",
                        cause.split("; the choices").next().unwrap_or_default()
                    ));
                }
                Err(cause) => bail!("{variable}: {cause}"),
            }
        }
        for (key, value) in flags {
            layers = layers.set_override_option(key, value)?;
        }
        Ok((read(layers.build()?).map_err(anyhow::Error::msg)?, warnings))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn load(file: &[u8], variables: &[(&str, &str)], listen: Option<&str>) -> Result<(Settings, Vec<String>)> {
        let path = tempfile::NamedTempFile::new().unwrap();
        std::fs::write(&path, file).unwrap();
        let variables = variables.iter().map(|(name, value)| (name.to_string(), value.to_string()));
        Settings::load(Some(path.path()), variables, [("listen", listen.map(String::from))])
    }

    #[test]
    fn flags_beat_variables_which_beat_the_file() {
        let file = b"\xef\xbb\xbflisten = '127.0.0.1:1'\r\nthreads = 1\r\nconsumer = 'file'\r\n";
        let variables = [
            ("TIDINGS_LISTEN", "127.0.0.1:2"),
            ("TIDINGS_THREADS", "2"),
            ("TIDINGS_PRIVATE_NETWORKS", "10.0.0.0/8, ::1"),
        ];
        let (settings, warnings) = load(file, &variables, Some("127.0.0.1:3")).unwrap();
        assert_eq!(
            (settings.listen.port(), settings.threads, settings.consumer.as_str(), settings.log.as_str()),
            (3, 2, "file", "info")
        );
        assert_eq!((settings.private_networks.len(), warnings.len()), (2, 0));
    }

    #[test]
    fn an_unknown_key_is_an_error_and_an_unknown_variable_a_warning() {
        let error = |file, variables| load(file, variables, None).err().unwrap().to_string();
        assert!(error(b"lisen = 'x'", &[]).contains("unknown key `lisen`; did you mean `listen`?"));
        assert!(error(b"[fields]\ntitel = 'x'", &[]).contains("did you mean `title`?"));
        assert!(error(b"", &[("TIDINGS_WEBHOOK_TIMEOUT", "soon")]).contains("TIDINGS_WEBHOOK_TIMEOUT"));
        assert!(error(b"listen = 'here'", &[]).contains("such as 127.0.0.1:7400"));
        assert!(error(b"retention_megabytes = 0", &[]).contains("for no limit, leave it out"));
        assert!(load(b"listen = 'localhost:1'", &[], None).unwrap().0.listen.ip().is_loopback());
        let (_, warnings) =
            load(b"", &[("TIDINGS_PORT", "tcp://x:1"), ("TIDINGS_PORT_7400_TCP", "x"), ("PATH", "/")], None).unwrap();
        assert_eq!(warnings.len(), 2);
    }

    #[test]
    fn every_line_of_the_sample_file_is_a_valid_setting() {
        let sample = include_str!("../../deploy/tidings.toml");
        let is_setting = |line: &&str| line.starts_with('#') && !line.starts_with("# ") && line.len() > 1;
        let uncommented: Vec<_> = sample.lines().filter(is_setting).map(|line| &line[1..]).collect();
        let (settings, _) = load(uncommented.join("\n").as_bytes(), &[], None).unwrap();
        assert_eq!(settings.webhook_retry_for, Settings::default().webhook_retry_for);
        assert_eq!(settings.items_stream.as_deref(), Some("NEWS"));
    }
}
