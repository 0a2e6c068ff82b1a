//! JSON into a type, with errors that a person can act on.

use serde::de::DeserializeOwned;
use serde::{Deserialize, Deserializer};
use serde_json::Value;
use tidings_match::text::{nearest, shorten};

use crate::ReadError;

pub fn typed<T: DeserializeOwned>(value: &Value) -> Result<T, ReadError> {
    if !value.is_object() {
        return Err(ReadError::NotAnObject { found: tidings_match::item::kind(value) });
    }
    // Tracking the path costs time, so it is done only once there is an error to place.
    T::deserialize(value).or_else(|_| serde_path_to_error::deserialize(value)).map_err(|error| {
        let (path, message) = (error.path().to_string(), error.inner().to_string());
        let cause = reworded(&message);
        // The path of an unknown key ends in that key, which the cause names already.
        let names_the_key = path == "." || message.starts_with("unknown field");
        ReadError::WrongStructure { path: (!names_the_key).then_some(path), cause }
    })
}

/// A list, or one string with commas, spaces or pluses between, as a variable or a query string gives it.
pub fn listed<'de, D: Deserializer<'de>, T: DeserializeOwned>(deserializer: D) -> Result<Vec<T>, D::Error> {
    let entries = match Value::deserialize(deserializer)? {
        Value::Array(entries) => entries,
        Value::String(text) => {
            text.split([',', '+', ' ']).map(str::trim).filter(|one| !one.is_empty()).map(Value::from).collect()
        }
        other => vec![other],
    };
    entries.into_iter().map(T::deserialize).collect::<Result<_, _>>().map_err(serde::de::Error::custom)
}

/// Turns serde's "unknown field `x`, expected one of …" into a suggestion of the nearest.
pub fn reworded(message: &str) -> String {
    let Some((what, rest)) =
        ["field", "variant"].iter().find_map(|what| Some((*what, message.strip_prefix(&format!("unknown {what} "))?)))
    else {
        return shorten(message, 300);
    };
    let mut names = rest.split('`').skip(1).step_by(2);
    let (name, known): (_, Vec<_>) = (shorten(names.next().unwrap_or_default(), 60), names.collect());
    let what = if what == "field" { "key" } else { "value" };
    match nearest(&name, known.iter().copied()) {
        Some(meant) => format!("unknown {what} `{name}`; did you mean `{meant}`?"),
        None => format!("unknown {what} `{name}`; the choices are {}", known.join(", ")),
    }
}
