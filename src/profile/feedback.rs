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

/// Feedback, as it is sent.
#[derive(Clone, Debug, Deserialize, ToSchema)]
pub struct Feedback {
    pub profile: String,
    #[serde(deserialize_with = "id")]
    pub item: String,
    pub source: Option<String>,
    /// `null` withdraws a judgement, which leaving the key out must not do.
    #[serde(default, deserialize_with = "given")]
    relevant: Option<Option<bool>>,
    #[serde(default)]
    opened: bool,
}

fn id<'de, D: Deserializer<'de>>(deserializer: D) -> Result<String, D::Error> {
    item_id(&Value::deserialize(deserializer)?).map_err(serde::de::Error::custom)
}

fn given<'de, D: Deserializer<'de>>(deserializer: D) -> Result<Option<Option<bool>>, D::Error> {
    Option::deserialize(deserializer).map(Some)
}

impl Feedback {
    pub fn on(alert: &crate::alert::Alert, relevant: bool) -> Self {
        let (profile, item, source) = (alert.profile.clone(), alert.item.clone(), alert.source.clone());
        Self { profile, item, source: Some(source.unwrap_or_default()), relevant: Some(Some(relevant)), opened: false }
    }

    /// `None` withdraws what was said before.
    pub fn verdict(&self) -> Result<Option<Verdict>, NoVerdict> {
        match (self.relevant, self.opened) {
            (Some(relevant), _) => Ok(relevant.map(Verdict::from)),
            (None, true) => Ok(Some(Verdict::Opened)),
            (None, false) => Err(NoVerdict),
        }
    }
}
