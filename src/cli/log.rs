//! The daemon's log, on standard error.

use std::collections::BTreeSet;
use std::fmt::{self, Write};
use std::io::IsTerminal;
use std::sync::{Mutex, PoisonError};

use anyhow::Result;
use tracing::error;
use tracing_subscriber::EnvFilter;
use tracing_subscriber::field::RecordFields;
use tracing_subscriber::fmt::FormatFields;
use tracing_subscriber::fmt::format::{DefaultFields, Writer};

use super::usage_error;
use crate::settings::{LogFormat, Settings};

pub fn init_logging(settings: &Settings) -> Result<()> {
    let is_level = |directive: &str| {
        directive.contains('=') || directive.trim().parse::<tracing::level_filters::LevelFilter>().is_ok()
    };
    let filter = EnvFilter::try_new(format!("async_nats=off,{}", settings.log))
        .ok()
        .filter(|_| settings.log.split(',').all(is_level));
    let filter = filter.ok_or_else(|| usage_error("`log` must be error, warn, info, debug or trace"))?;
    let log = tracing_subscriber::fmt().with_env_filter(filter).with_writer(std::io::stderr).with_target(false);
    // On a full disk the log cannot be written, and the subscriber would panic while reporting that failure.
    let log = log.log_internal_errors(false);
    match settings.log_format {
        LogFormat::Text => log.with_ansi(std::io::stderr().is_terminal()).fmt_fields(EscapedFields).init(),
        LogFormat::Json => log.json().flatten_event(true).init(),
    }
    log_panics();
    Ok(())
}

/// Installs a panic hook that logs only the first panic at each source location. The code that catches a panic reports
/// what was set aside.
fn log_panics() {
    static LOGGED: Mutex<BTreeSet<String>> = Mutex::new(BTreeSet::new());
    std::panic::set_hook(Box::new(|panic| {
        let location = panic.location().map(ToString::to_string).unwrap_or_default();
        if LOGGED.lock().unwrap_or_else(PoisonError::into_inner).insert(location.clone()) {
            error!(
                place = location,
                "a bug in Tidings, which is worth reporting: {}",
                panic.payload_as_str().unwrap_or_default()
            );
        }
    }));
}

/// Escapes control characters in a log event, so that untrusted text cannot forge another event or send escape
/// sequences to the terminal.
struct EscapedFields;

impl<'w> FormatFields<'w> for EscapedFields {
    fn format_fields<R: RecordFields>(&self, mut writer: Writer<'w>, fields: R) -> fmt::Result {
        let mut text = String::new();
        DefaultFields::new().format_fields(Writer::new(&mut text), fields)?;
        for c in text.chars() {
            match c {
                '\n' => Write::write_str(&mut writer, "\n  | ")?,
                _ if c.is_control() || matches!(c, '\u{2028}' | '\u{2029}') => {
                    write!(writer, "{}", c.escape_default())?
                }
                _ => writer.write_char(c)?,
            }
        }
        Ok(())
    }
}
