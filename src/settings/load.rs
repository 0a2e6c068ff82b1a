//! Loads the settings from a TOML file, environment variables, systemd credentials and flags.

use std::path::Path;

use anyhow::{Context, Result, anyhow};
use config::{Config, ConfigError, File, FileFormat, Source};
use serde::de::{self, Visitor};
use serde::{Deserialize, Deserializer};
use tidings_formats::explain_serde_error;
use tidings_match::text::{did_you_mean, encoding, shorten};

use super::Settings;

/// The `TIDINGS_*` variables that are not settings. The command-line parser reads them.
const NON_SETTING_VARIABLES: [&str; 3] = ["config", "url", "token"];

/// The settings whose value is the path of a key or a certificate. A systemd credential for one of these is that file
/// itself, so the setting gets the credential's path rather than its contents.
const KEY_FILE_SETTINGS: [&str; 5] =
    ["nats_credentials", "nats_root_certificate", "nats_certificate", "nats_key", "smtp_certificate"];

/// A key or a value that does not fit [`Settings`].
#[derive(Debug, thiserror::Error)]
#[error("{}", describe(.0))]
struct InvalidSettings(ConfigError);

fn describe(error: &ConfigError) -> String {
    match error {
        ConfigError::At { error, key: Some(key), .. } => {
            format!("`{key}`: {}", explain_serde_error(&error.to_string()))
        }
        other => explain_serde_error(&other.to_string()),
    }
}

/// Why an environment variable cannot be used as a setting.
#[derive(Debug, thiserror::Error)]
enum VariableError {
    #[error("unknown key")]
    MalformedKey,
    #[error("unknown key `{key}`{}", did_you_mean(.key, setting_names().iter().copied()))]
    UnknownKey { key: String },
    /// The value is wrong, or the variable names an unknown key inside a known table such as `fields`.
    #[error(transparent)]
    Invalid(#[from] InvalidSettings),
}

impl Settings {
    /// Loads the settings. Flags override variables, which override the file, which overrides the defaults.
    ///
    /// Returns the settings and any warnings. The caller reports the warnings, because logging cannot start until the
    /// settings are known.
    pub fn load(
        file: Option<&Path>,
        variables: impl IntoIterator<Item = (String, String)>,
        flags: impl IntoIterator<Item = (&'static str, Option<String>)>,
    ) -> Result<(Self, Vec<String>)> {
        let mut layers = Config::builder();
        let mut warnings = Vec::new();
        if let Some(path) = file {
            let name = path.display();
            let (text, warning) = crate::files::read_toml(path).with_context(|| name.to_string())?;
            if let Some(warning) = warning {
                warnings.push(format!("{name}: {warning}"));
            }
            layers = layers.add_source(File::from_str(&text, FileFormat::Toml));
            // The file is checked alone, so that an error can name it.
            let config = layers.build_cloned().map_err(|error| anyhow!("{name}: {error}"))?;
            deserialize(config).map_err(|error| anyhow!("{name}: {error}"))?;
        }
        for (variable, value) in variables {
            let Some(suffix) = variable.strip_prefix("TIDINGS_") else { continue };
            let key = suffix.to_lowercase().replace("__", ".");
            if value.is_empty() || NON_SETTING_VARIABLES.contains(&key.as_str()) {
                continue;
            }
            match check_variable(&key, &value) {
                Ok(()) => layers = layers.set_override(&key, value)?,
                Err(VariableError::Invalid(error)) => return Err(anyhow!("{variable}: {error}")),
                // Other programs set such variables too. Kubernetes sets `TIDINGS_PORT` for a service named `tidings`.
                Err(unknown) => warnings.push(format!("{variable} is ignored: {unknown}")),
            }
        }
        for (key, value) in flags {
            layers = layers.set_override_option(key, value)?;
        }
        Ok((deserialize(layers.build()?)?, warnings))
    }
}

fn deserialize(config: Config) -> Result<Settings, InvalidSettings> {
    config.try_deserialize().map_err(InvalidSettings)
}

/// Checks one variable alone, so that an error can name it. `key` is a dotted path such as `fields.title`.
fn check_variable(key: &str, value: &str) -> Result<(), VariableError> {
    let builder = Config::builder().set_override(key, value).map_err(|_| VariableError::MalformedKey)?;
    let config = builder.build().map_err(|_| VariableError::MalformedKey)?;
    let top_level = config.collect().map_err(InvalidSettings)?;
    if let Some(unknown) = top_level.keys().find(|name| !setting_names().contains(&name.as_str())) {
        return Err(VariableError::UnknownKey { key: shorten(unknown, 60) });
    }
    deserialize(config)?;
    Ok(())
}

/// Returns the top-level keys of [`Settings`], which its derived `Deserialize` passes to any deserializer.
fn setting_names() -> &'static [&'static str] {
    struct FieldRecorder<'a>(&'a mut &'static [&'static str]);

    impl<'de> Deserializer<'de> for FieldRecorder<'_> {
        type Error = de::value::Error;

        fn deserialize_struct<V: Visitor<'de>>(
            self,
            _name: &'static str,
            fields: &'static [&'static str],
            visitor: V,
        ) -> Result<V::Value, Self::Error> {
            *self.0 = fields;
            self.deserialize_any(visitor)
        }

        fn deserialize_any<V: Visitor<'de>>(self, _: V) -> Result<V::Value, Self::Error> {
            Err(de::Error::custom("this deserializer only records field names"))
        }

        serde::forward_to_deserialize_any! {
            bool i8 i16 i32 i64 u8 u16 u32 u64 f32 f64 char str string bytes byte_buf option unit unit_struct
            newtype_struct seq tuple tuple_struct map enum identifier ignored_any
        }
    }

    let mut names: &[&str] = &[];
    _ = Settings::deserialize(FieldRecorder(&mut names));
    names
}

/// Reads the systemd credentials in `folder`. Returns each file `tidings_KEY` as the variable `TIDINGS_KEY` and its
/// value.
pub fn credentials(folder: &Path) -> Result<Vec<(String, String)>> {
    let mut variables = Vec::new();
    for entry in folder.read_dir().with_context(|| format!("cannot read the credentials in {}", folder.display()))? {
        let path = entry?.path();
        let Some(key) = path.file_name().and_then(|name| name.to_str()?.strip_prefix("tidings_")) else { continue };
        let value = if KEY_FILE_SETTINGS.contains(&key) {
            path.display().to_string()
        } else {
            let bytes = std::fs::read(&path).with_context(|| path.display().to_string())?;
            encoding::decode(&bytes).0.trim().to_owned()
        };
        variables.push((format!("TIDINGS_{}", key.to_uppercase()), value));
    }
    Ok(variables)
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
    fn flags_override_variables_which_override_the_file() {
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
    fn only_an_unknown_top_level_variable_is_ignored() {
        let warnings = |variable| load(b"", &[(variable, "x")], None).unwrap().1;
        assert_eq!(
            warnings("TIDINGS_LISEN"),
            ["TIDINGS_LISEN is ignored: unknown key `lisen`; did you mean `listen`?"]
        );
        assert_eq!(warnings("TIDINGS_QQQQQQ__A"), ["TIDINGS_QQQQQQ__A is ignored: unknown key `qqqqqq`"]);
        assert_eq!(warnings("TIDINGS_"), ["TIDINGS_ is ignored: unknown key"]);
        let error = load(b"", &[("TIDINGS_FIELDS__TITEL", "x")], None).err().unwrap();
        assert!(error.to_string().starts_with("TIDINGS_FIELDS__TITEL: `fields`: "), "{error}");
    }

    /// Returns `deploy/tidings.toml` with its settings uncommented and its prose removed.
    fn sample_file() -> String {
        let sample = include_str!("../../deploy/tidings.toml");
        let is_setting = |line: &&str| line.starts_with('#') && !line.starts_with("# ") && line.len() > 1;
        let uncommented: Vec<_> = sample.lines().filter(is_setting).map(|line| &line[1..]).collect();
        uncommented.join("\n")
    }

    #[test]
    fn every_line_of_the_sample_file_is_a_valid_setting() {
        let (settings, _) = load(sample_file().as_bytes(), &[], None).unwrap();
        assert_eq!(settings.webhook_retry_for, Settings::default().webhook_retry_for);
        assert_eq!(settings.items_stream.as_deref(), Some("NEWS"));
    }

    #[test]
    fn the_defaults_in_the_manual_are_the_real_ones() {
        let defaults = format!("{:?}", Settings::default());
        let mut documented = String::new();
        for row in include_str!("../../docs/settings.md").lines().filter(|line| line.starts_with("| `")) {
            let cells: Vec<_> = row.split('|').map(|cell| cell.trim().trim_matches('`')).collect();
            let (name, default) = (cells[1], cells[3]);
            if default != "none" {
                documented.push_str(&format!("{name} = {default}\n"));
            } else if !name.starts_with("fields.") {
                let is_unset = ["None", "[]"].iter().any(|unset| defaults.contains(&format!(" {name}: {unset},")));
                assert!(is_unset, "`{name}` has a default");
            }
        }
        assert!(documented.contains("listen = "));
        assert_eq!(format!("{:?}", load(documented.as_bytes(), &[], None).unwrap().0), defaults);
    }

    #[test]
    fn every_setting_is_in_the_sample_file() {
        let sample: toml::Table = sample_file().parse().unwrap();
        assert_eq!(setting_names().len(), sample.len());
        for name in setting_names() {
            assert!(sample.contains_key(*name), "deploy/tidings.toml lacks `{name}`");
        }
    }
}
