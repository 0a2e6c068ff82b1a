//! What someone cares about, and what they said of an item.

use serde::{Deserialize, Deserializer, Serialize};
use serde_json::Value;
use tidings_learn::topic::{Classifier, Features, Update, Verdict};
use tidings_match::item::{Item, kind, scalar_text};
use tidings_match::rule::Soft;
use tidings_match::text::shorten;
use utoipa::ToSchema;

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
pub fn check_id(id: &str) -> Result<(), String> {
    let fits = (1..=128).contains(&id.len()) && id.bytes().all(|b| b.is_ascii_alphanumeric() || b == b'_' || b == b'-');
    if fits { Ok(()) } else { Err(format!("the id {:?} must be 1 to 128 of A-Z, a-z, 0-9, _ and -", shorten(id, 140))) }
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

    fn check_pace_and_softness(&self) -> Result<(), &'static str> {
        let is_timed = self.schedule.is_some() || self.at.is_some() || self.weekday.is_some();
        Err(match self.best {
            Some(0 | 1001..) => "`best` runs from 1 to 1000",
            Some(_) if self.schedule == Some(Cadence::Immediate) => {
                "`best` needs an hourly, daily or weekly `schedule`"
            }
            Some(_) if self.daily_cap.is_some() => "`best` takes the place of `daily_cap`; give one of them",
            None if is_timed => "a schedule needs `best`: how many to deliver at each run",
            _ if self.soft.is_some() && self.rule.is_none() => "`soft` needs a `rule`",
            _ if self.soft.is_some() != self.threshold.is_some() => "`soft` and `threshold` go together; try 0.5",
            _ if self.threshold.is_some_and(|it| !(it > 0.0 && it <= 1.0)) => "`threshold` is above 0, and at most 1",
            _ => return Ok(()),
        })
    }

    /// Limits on what a daemon stores. A key that is as it was in `old` is let through, whatever its size.
    pub fn check_sizes(&self, old: Option<&Self>) -> Result<(), String> {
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
                return Err(format!("`{key}` has {size} {unit}, and the limit is {limit}"));
            }
        }
        Ok(())
    }

    /// Checks everything but the rule.
    pub fn check(&self) -> Result<(), String> {
        check_id(&self.id)?;
        if self.rule.is_none() && !self.learns() {
            return Err("a profile needs a `rule`, an `about` or `examples`".into());
        }
        if self.examples.len() > MAX_EXAMPLES || self.notify.len() > MAX_DESTINATIONS {
            return Err(format!(
                "a profile may have {MAX_EXAMPLES} examples and {MAX_DESTINATIONS} destinations at most"
            ));
        }
        if self.dial.is_some_and(|dial| !(0.0..=1.0).contains(&dial)) {
            return Err("`dial` runs from 0 (only the surest) to 1 (miss nothing)".into());
        }
        if self.daily_cap == Some(0) {
            return Err("`daily_cap` must be 1 or more; `paused = true` stops a profile".into());
        }
        self.check_pace_and_softness()?;
        let tuned = self.dial.is_some() || self.daily_cap.is_some() || !self.pin.is_empty() || !self.ban.is_empty();
        if !self.learns() && (tuned || !is_default(&(self.classifier, self.update, self.features, self.meaning))) {
            return Err(
                "a rule alone delivers exactly what it matches; the learning keys need `about` or `examples`".into()
            );
        }
        if self.notify.iter().any(|address| address.len() > MAX_ADDRESS) {
            return Err(format!("an address in `notify` may be {MAX_ADDRESS} bytes long"));
        }
        for (at, address) in self.notify.iter().enumerate() {
            // The address is left out of the message, since it may hold a token.
            let fault = match is_webhook(address) {
                _ if address.contains(HIDDEN) => Some("part of it is hidden; write it in full".into()),
                true => url::Url::parse(address).err().map(|error| error.to_string()),
                false => {
                    address.parse::<Address>().err().map(|cause| format!("{cause}; a webhook is http:// or https://"))
                }
            };
            fault.map_or(Ok(()), |fault| Err(format!("`notify` entry {}: {fault}", at + 1)))?;
        }
        Ok(())
    }
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(untagged, try_from = "Value")]
pub enum Example {
    /// The id of a stored item.
    Stored(String),
    Inline(Box<Item>),
}

impl TryFrom<Value> for Example {
    type Error = String;

    fn try_from(value: Value) -> Result<Self, String> {
        match value {
            Value::Object(fields) => Item::new(fields).map(|item| Self::Inline(Box::new(item))),
            other => item_id(&other).map(Self::Stored),
        }
    }
}

fn item_id(value: &Value) -> Result<String, String> {
    let id = scalar_text(value).filter(|_| !value.is_boolean());
    id.map(|id| id.trim().to_owned())
        .ok_or_else(|| format!("an item's id is a string or a number, not {}", kind(value)))
}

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
    pub fn verdict(&self) -> Result<Option<Verdict>, String> {
        match (self.relevant, self.opened) {
            (Some(relevant), _) => Ok(relevant.map(Verdict::from)),
            (None, true) => Ok(Some(Verdict::Opened)),
            (None, false) => Err("give `relevant` as true or false, or as null to withdraw a judgement".into()),
        }
    }
}
