//! A user's judgement of one item for one profile, as a client sends it.

use serde::{Deserialize, Deserializer};
use serde_json::Value;
use tidings_learn::topic::Verdict;
use utoipa::ToSchema;

use super::item_id;

/// Feedback that has neither `relevant` nor `opened`.
#[derive(Debug, thiserror::Error)]
#[error("give `relevant` as true or false, or as null to withdraw a judgement")]
pub struct NoVerdict;

/// A user's judgement of one item for one profile.
#[derive(Clone, Debug, Deserialize, ToSchema)]
pub struct Feedback {
    pub profile: String,
    #[serde(deserialize_with = "deserialize_item_id")]
    pub item: String,
    pub source: Option<String>,
    /// Whether the item is relevant. An explicit `null` withdraws the judgement; omitting the key does not.
    #[serde(default, deserialize_with = "deserialize_present")]
    relevant: Option<Option<bool>>,
    /// Whether the user opened the item, which counts as weak positive feedback. Ignored if `relevant` is given.
    #[serde(default)]
    opened: bool,
}

fn deserialize_item_id<'de, D: Deserializer<'de>>(deserializer: D) -> Result<String, D::Error> {
    item_id(&Value::deserialize(deserializer)?).map_err(serde::de::Error::custom)
}

/// Wraps the value of a key that is present in `Some`, so that `null` can be told from a missing key.
fn deserialize_present<'de, D: Deserializer<'de>>(deserializer: D) -> Result<Option<Option<bool>>, D::Error> {
    Option::deserialize(deserializer).map(Some)
}

impl Feedback {
    pub fn for_alert(alert: &crate::alert::Alert, relevant: bool) -> Self {
        Self {
            profile: alert.profile.clone(),
            item: alert.item.clone(),
            source: Some(alert.source.clone().unwrap_or_default()),
            relevant: Some(Some(relevant)),
            opened: false,
        }
    }

    /// Returns the verdict, or `None` if the feedback withdraws an earlier judgement.
    pub fn verdict(&self) -> Result<Option<Verdict>, NoVerdict> {
        match (self.relevant, self.opened) {
            (Some(relevant), _) => Ok(relevant.map(Verdict::from)),
            (None, true) => Ok(Some(Verdict::Opened)),
            (None, false) => Err(NoVerdict),
        }
    }
}
