//! Deserializes JSON with error messages that a person can act on.

use serde::de::DeserializeOwned;
use serde::{Deserialize, Deserializer};
use serde_json::Value;
use tidings_match::text::{closest_name, shorten};

use crate::ReadError;

/// Deserializes a JSON object. An error names the key at fault.
pub fn deserialize_object<T: DeserializeOwned>(value: &Value) -> Result<T, ReadError> {
    if !value.is_object() {
        return Err(ReadError::NotAnObject { found: tidings_match::item::json_type_name(value) });
    }
    // Tracking the path is slow, so it is done only in a second pass after an error.
    T::deserialize(value).or_else(|_| serde_path_to_error::deserialize(value)).map_err(|error| {
        let path = error.path().to_string();
        let message = error.inner().to_string();
        let cause = explain_serde_error(&message);
        // The path of an unknown key ends in that key, which the cause names already.
        let names_the_key = path == "." || message.starts_with("unknown field");
        ReadError::WrongStructure { path: (!names_the_key).then_some(path), cause }
    })
}

/// Deserializes a list from an array, from a single value, or from a string whose entries are separated by commas,
/// spaces or plus signs, as in an environment variable or a query string.
pub fn deserialize_list<'de, D: Deserializer<'de>, T: DeserializeOwned>(deserializer: D) -> Result<Vec<T>, D::Error> {
    let entries = match Value::deserialize(deserializer)? {
        Value::Array(entries) => entries,
        Value::String(text) => {
            text.split([',', '+', ' ']).map(str::trim).filter(|one| !one.is_empty()).map(Value::from).collect()
        }
        other => vec![other],
    };
    entries.into_iter().map(T::deserialize).collect::<Result<_, _>>().map_err(serde::de::Error::custom)
}

/// Rewrites serde's "unknown field `x`, expected one of …" to suggest the nearest name, and shortens any other message.
/// It has to parse the text, because the deserializers' errors do not expose the names.
pub fn explain_serde_error(message: &str) -> String {
    let Some((what, rest)) =
        ["field", "variant"].iter().find_map(|what| Some((*what, message.strip_prefix(&format!("unknown {what} "))?)))
    else {
        return shorten(message, 300);
    };
    let mut names = rest.split('`').skip(1).step_by(2);
    let name = shorten(names.next().unwrap_or_default(), 60);
    let known: Vec<_> = names.collect();
    let what = if what == "field" { "key" } else { "value" };
    match closest_name(&name, known.iter().copied()) {
        Some(meant) => format!("unknown {what} `{name}`; did you mean `{meant}`?"),
        None => format!("unknown {what} `{name}`; the choices are {}", known.join(", ")),
    }
}
