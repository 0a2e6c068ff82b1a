//! Profiles, which state what a user wants alerts about, and feedback on their alerts.

mod error;
mod feedback;

use serde::{Deserialize, Serialize};
use serde_json::Value;
use tidings_learn::topic::{Classifier, Features, Update};
use tidings_match::item::{Item, ItemError, kind, scalar_text};
use tidings_match::rule::Soft;
use utoipa::ToSchema;

pub use error::{InvalidId, ProfileError};
pub use feedback::Feedback;

use self::error::NotifyError;
use crate::delivery::channel::Address;
use crate::net::HIDDEN;
use crate::schedule::{Cadence, Clock, Plan, Weekday};

const MAX_EXAMPLES: usize = 1000;
const MAX_ADDRESS: usize = 8192;
const MAX_DESTINATIONS: usize = 100;

fn is_default<T: Default + PartialEq>(value: &T) -> bool {
    *value == T::default()
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, ToSchema)]
#[serde(default, deny_unknown_fields)]
pub struct Profile {
    #[serde(skip_serializing_if = "is_default")]
    pub id: String,
    #[serde(skip_serializing_if = "is_default")]
    pub name: Option<String>,
    #[serde(skip_serializing_if = "is_default")]
    pub rule: Option<String>,
    #[serde(skip_serializing_if = "is_default")]
    pub about: Option<String>,
    #[serde(skip_serializing_if = "is_default")]
    /// Items, or the ids of stored ones.
    #[schema(value_type = Vec<Value>)]
    pub examples: Vec<Example>,
    #[serde(skip_serializing_if = "is_default")]
    pub language: Option<String>,
    #[serde(skip_serializing_if = "is_default")]
    pub notify: Vec<String>,
    #[serde(skip_serializing_if = "is_default")]
    pub paused: bool,
    /// From 0, only the surest, to 1, miss nothing.
    #[serde(skip_serializing_if = "is_default")]
    pub dial: Option<f64>,
    #[serde(skip_serializing_if = "is_default")]
    pub daily_cap: Option<u32>,
    #[serde(skip_serializing_if = "is_default")]
    pub pin: Vec<String>,
    #[serde(skip_serializing_if = "is_default")]
    pub ban: Vec<String>,
    #[serde(skip_serializing_if = "is_default")]
    #[schema(value_type = String)]
    pub classifier: Classifier,
    #[serde(skip_serializing_if = "is_default")]
    #[schema(value_type = String)]
    pub update: Update,
    #[serde(skip_serializing_if = "is_default")]
    #[schema(value_type = String)]
    pub features: Features,
    /// Whether to use embeddings; with none given, it does if the daemon has a model.
    #[serde(skip_serializing_if = "is_default")]
    pub meaning: Option<bool>,
    /// `fuzzy`, `mmm`, `paice` or `pnorm`: near misses of the rule count too, from `threshold` up.
    #[serde(skip_serializing_if = "is_default")]
    #[schema(value_type = Option<String>)]
    pub soft: Option<Soft>,
    #[serde(skip_serializing_if = "is_default")]
    pub threshold: Option<f64>,
    /// Deliver only the best so many, at each run of `schedule`.
    #[serde(skip_serializing_if = "is_default")]
    pub best: Option<u32>,
    /// Daily, if `best` is given alone.
    #[serde(skip_serializing_if = "is_default")]
    pub schedule: Option<Cadence>,
    #[serde(skip_serializing_if = "is_default")]
    pub at: Option<Clock>,
    #[serde(skip_serializing_if = "is_default")]
    pub weekday: Option<Weekday>,
}

/// Profiles and lists are named alike: each name is a NATS subject token and a URL segment as it stands.
pub fn check_id(id: &str) -> Result<(), InvalidId> {
    let fits = (1..=128).contains(&id.len()) && id.bytes().all(|b| b.is_ascii_alphanumeric() || b == b'_' || b == b'-');
    if fits { Ok(()) } else { Err(InvalidId(id.into())) }
}

/// Any other entry of `notify` is the address of a person.
pub fn is_webhook(address: &str) -> bool {
    let scheme = address.trim_start().split_once(':').map_or("", |(scheme, _)| scheme);
    scheme.eq_ignore_ascii_case("http") || scheme.eq_ignore_ascii_case("https")
}

impl Profile {
    /// What people call it.
    pub fn label(&self) -> &str {
        self.name.as_deref().map(str::trim).filter(|name| !name.is_empty()).unwrap_or(&self.id)
    }

    pub fn learns(&self) -> bool {
        self.about.as_ref().is_some_and(|about| !about.trim().is_empty()) || !self.examples.is_empty()
    }

    /// A scheduled profile has `best` to limit it, and so looks further down.
    pub fn dial(&self) -> f64 {
        self.dial.unwrap_or(if self.best.is_some() { 0.9 } else { 0.5 })
    }

    /// When it runs, if it does not deliver as items come.
    pub fn plan(&self) -> Option<Plan> {
        let (usual, schedule) = (Plan::default(), self.schedule.unwrap_or(Cadence::Daily));
        let (at, weekday) = (self.at.unwrap_or(usual.at), self.weekday.unwrap_or(usual.weekday));
        self.best.map(|_| Plan { schedule, at, weekday, ..usual })
    }

    fn check_pace_and_softness(&self) -> Result<(), ProfileError> {
        let is_timed = self.schedule.is_some() || self.at.is_some() || self.weekday.is_some();
        Err(match self.best {
            Some(0 | 1001..) => ProfileError::BestOutOfRange,
            Some(_) if self.schedule == Some(Cadence::Immediate) => ProfileError::BestWithoutSchedule,
            Some(_) if self.daily_cap.is_some() => ProfileError::BestWithDailyCap,
            None if is_timed => ProfileError::ScheduleWithoutBest,
            _ if self.soft.is_some() && self.rule.is_none() => ProfileError::SoftWithoutRule,
            _ if self.soft.is_some() != self.threshold.is_some() => ProfileError::SoftWithoutThreshold,
            _ if self.threshold.is_some_and(|it| !(it > 0.0 && it <= 1.0)) => ProfileError::ThresholdOutOfRange,
            _ => return Ok(()),
        })
    }

    /// Limits on what a daemon stores. A key that is as it was in `old` is let through, whatever its size.
    pub fn check_sizes(&self, old: Option<&Self>) -> Result<(), ProfileError> {
        let (blank, length) =
            (Self::default(), |text: &Option<String>| text.as_ref().map_or(0, |text| text.chars().count()));
        let (old, words) = (old.unwrap_or(&blank), |words: &[String]| words.iter().map(|word| word.len() + 1).sum());
        let examples = serde_json::to_string(&self.examples).map_or(0, |json| json.len());
        for (key, is_changed, size, limit, unit) in [
            ("name", self.name != old.name, length(&self.name), 200, "characters"),
            ("about", self.about != old.about, length(&self.about), 100_000, "characters"),
            ("pin", self.pin != old.pin, words(&self.pin), 20_000, "bytes"),
            ("ban", self.ban != old.ban, words(&self.ban), 20_000, "bytes"),
            ("examples", self.examples != old.examples, examples >> 20, 16, "MiB"),
        ] {
            if is_changed && size > limit {
                return Err(ProfileError::TooLarge { key, size, unit, limit });
            }
        }
        Ok(())
    }

    /// Checks everything but the rule.
    pub fn check(&self) -> Result<(), ProfileError> {
        check_id(&self.id)?;
        if self.rule.is_none() && !self.learns() {
            return Err(ProfileError::Empty);
        }
        if self.examples.len() > MAX_EXAMPLES || self.notify.len() > MAX_DESTINATIONS {
            return Err(ProfileError::TooManyEntries);
        }
        if self.dial.is_some_and(|dial| !(0.0..=1.0).contains(&dial)) {
            return Err(ProfileError::DialOutOfRange);
        }
        if self.daily_cap == Some(0) {
            return Err(ProfileError::ZeroDailyCap);
        }
        self.check_pace_and_softness()?;
        let tuned = self.dial.is_some() || self.daily_cap.is_some() || !self.pin.is_empty() || !self.ban.is_empty();
        if !self.learns() && (tuned || !is_default(&(self.classifier, self.update, self.features, self.meaning))) {
            return Err(ProfileError::LearningKeysWithoutTopic);
        }
        if self.notify.iter().any(|address| address.len() > MAX_ADDRESS) {
            return Err(ProfileError::AddressTooLong);
        }
        for (at, address) in self.notify.iter().enumerate() {
            check_notify(address).map_err(|cause| ProfileError::Notify { entry: at + 1, cause })?;
        }
        Ok(())
    }
}

fn check_notify(address: &str) -> Result<(), NotifyError> {
    if address.contains(HIDDEN) {
        return Err(NotifyError::Masked);
    }
    if is_webhook(address) {
        url::Url::parse(address).map_err(NotifyError::Webhook)?;
    } else {
        address.parse::<Address>().map_err(NotifyError::Person)?;
    }
    Ok(())
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(untagged, try_from = "Value")]
pub enum Example {
    /// The id of a stored item.
    Stored(String),
    Inline(Box<Item>),
}

/// Why a JSON value is neither an item nor the id of one.
#[derive(Debug, thiserror::Error)]
pub enum ExampleError {
    #[error("an item's id is a string or a number, not {found}")]
    Id { found: &'static str },
    #[error(transparent)]
    Item(#[from] ItemError),
}

impl TryFrom<Value> for Example {
    type Error = ExampleError;

    fn try_from(value: Value) -> Result<Self, ExampleError> {
        match value {
            Value::Object(fields) => Ok(Self::Inline(Box::new(Item::new(fields)?))),
            other => item_id(&other).map(Self::Stored),
        }
    }
}

fn item_id(value: &Value) -> Result<String, ExampleError> {
    match scalar_text(value) {
        Some(id) if !value.is_boolean() => Ok(id.trim().to_owned()),
        _ => Err(ExampleError::Id { found: kind(value) }),
    }
}
