//! When a person wants to hear: at once or in digests, and not in their quiet hours.

use jiff::civil::{self, Time};
use jiff::tz::TimeZone;
use jiff::{SignedDuration, Timestamp};
use serde::{Deserialize, Serialize};
use tidings_match::text::shorten;
use utoipa::ToSchema;

/// Even an immediate message waits this long, for other copies of its story.
const GATHERING: SignedDuration = SignedDuration::from_secs(2);
/// After a burst of so many messages, a destination gets one summary in each such span.
const BURST: i32 = 5;
const SPACING: SignedDuration = SignedDuration::from_secs(120);

/// A time of day, written as `08:00`.
#[derive(Clone, Copy, Debug, PartialEq, PartialOrd, Serialize, Deserialize, ToSchema)]
#[serde(try_from = "String", into = "String")]
#[schema(value_type = String, example = "08:00")]
pub struct Clock(Time);

/// Why a time of day or a user's preferences were refused.
#[derive(Debug, thiserror::Error)]
pub enum ScheduleError {
    #[error("`{}` is not a time of day such as 08:00", shorten(.0, 40))]
    TimeOfDay(String),
    #[error("`{}` is not a time zone such as Europe/Lisbon", shorten(.0, 60))]
    TimeZone(String),
    #[error("quiet hours need a start and a different end")]
    QuietHours,
}

impl TryFrom<String> for Clock {
    type Error = ScheduleError;

    fn try_from(text: String) -> Result<Self, ScheduleError> {
        let time = Time::strptime("%H:%M", text.trim());
        time.map(Self).map_err(|_| ScheduleError::TimeOfDay(text))
    }
}

impl From<Clock> for String {
    fn from(clock: Clock) -> Self {
        clock.to_string()
    }
}

impl std::fmt::Display for Clock {
    fn fmt(&self, f: &mut std::fmt::Formatter) -> std::fmt::Result {
        self.0.strftime("%H:%M").fmt(f)
    }
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, ToSchema)]
#[serde(default, deny_unknown_fields)]
pub struct Preferences {
    /// Such as `Europe/Lisbon`. With none, UTC.
    pub time_zone: Option<String>,
    /// No message is made from this time of day until `quiet_until`.
    pub quiet_from: Option<Clock>,
    pub quiet_until: Option<Clock>,
}

impl Preferences {
    pub fn check(&self) -> Result<(), ScheduleError> {
        if let Some(name) = self.time_zone.as_deref().filter(|name| TimeZone::get(name).is_err()) {
            return Err(ScheduleError::TimeZone(name.into()));
        }
        match (self.quiet_from, self.quiet_until) {
            (None, None) => Ok(()),
            (Some(from), Some(until)) if from != until => Ok(()),
            _ => Err(ScheduleError::QuietHours),
        }
    }

    pub fn zone(&self) -> TimeZone {
        self.time_zone.as_deref().and_then(|name| TimeZone::get(name).ok()).unwrap_or(TimeZone::UTC)
    }

    /// `time`, or the end of the quiet hours that it falls in.
    fn awake(&self, time: Timestamp) -> Timestamp {
        let (Some(from), Some(until)) = (self.quiet_from, self.quiet_until) else { return time };
        let clock = Clock(self.zone().to_datetime(time).time());
        let is_quiet = if from < until { from <= clock && clock < until } else { from <= clock || clock < until };
        if is_quiet { self.next(time, until, None) } else { time }
    }

    /// The first moment after `time` that the clock shows `at`, on this weekday if one is given.
    fn next(&self, time: Timestamp, at: Clock, weekday: Option<Weekday>) -> Timestamp {
        let zone = self.zone();
        let days = zone.to_datetime(time).date().series(jiff::Span::new().days(1)).take(9);
        days.filter(|day| weekday.is_none_or(|wanted| day.weekday().to_monday_zero_offset() == wanted as i8))
            .filter_map(|day| zone.to_timestamp(day.to_datetime(at.0)).ok())
            .find(|moment| *moment > time)
            .unwrap_or(time)
    }
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize, ToSchema)]
#[serde(rename_all = "lowercase")]
pub enum Cadence {
    #[default]
    Immediate,
    Hourly,
    Daily,
    Weekly,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize, ToSchema)]
#[serde(rename_all = "lowercase")]
pub enum Weekday {
    #[default]
    Monday,
    Tuesday,
    Wednesday,
    Thursday,
    Friday,
    Saturday,
    Sunday,
}

/// What a destination is sent, and when.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, ToSchema)]
#[serde(default, deny_unknown_fields)]
#[schema(as = DestinationPlan)]
pub struct Plan {
    pub name: Option<String>,
    /// Profiles' ids. With none, all of its owner's, present and future.
    pub profiles: Option<Vec<String>>,
    pub schedule: Cadence,
    /// For a daily or weekly digest, in the owner's time zone.
    pub at: Clock,
    pub weekday: Weekday,
    pub paused: bool,
}

impl Default for Plan {
    fn default() -> Self {
        let (name, profiles, schedule, weekday, paused) = Default::default();
        Self { name, profiles, schedule, at: Clock(civil::time(8, 0, 0, 0)), weekday, paused }
    }
}

impl Plan {
    /// When to make the next message, given when its oldest alert came. Never before `now`.
    pub fn due(&self, oldest: Timestamp, pace: Pace, now: Timestamp, person: &Preferences) -> Timestamp {
        let planned = match self.schedule {
            Cadence::Immediate => (oldest + GATHERING).max(pace.0 - SPACING * (BURST - 1)),
            Cadence::Hourly => {
                let past = (oldest.as_second() + i64::from(person.zone().to_offset(oldest).seconds())).rem_euclid(3600);
                Timestamp::from_second(oldest.as_second() - past + 3600).unwrap_or(oldest)
            }
            Cadence::Daily => person.next(oldest, self.at, None),
            Cadence::Weekly => person.next(oldest, self.at, Some(self.weekday)),
        };
        person.awake(planned.max(now))
    }
}

/// How busy a destination has been: a time that each message moves further ahead.
#[derive(Clone, Copy, Debug, Default)]
pub struct Pace(pub Timestamp);

impl Pace {
    /// How many messages may go out at `now`.
    pub fn room(self, now: Timestamp) -> usize {
        let used = (self.0.duration_since(now).as_secs_f64() / SPACING.as_secs_f64()).ceil().max(0.0);
        (BURST as usize).saturating_sub(used as usize)
    }

    pub fn after_message(self, now: Timestamp) -> Self {
        Self((self.0.max(now) + SPACING).min(now + SPACING * BURST))
    }
}

#[cfg(test)]
mod tests {
    use serde_json::{Value, from_value, json};

    use super::*;

    fn due(plan: Value, person: Value, oldest: &str) -> String {
        let (plan, person): (Plan, Preferences) = (from_value(plan).unwrap(), from_value(person).unwrap());
        plan.due(oldest.parse().unwrap(), Pace::default(), oldest.parse().unwrap(), &person).to_string()
    }

    #[test]
    fn digests_keep_to_the_readers_clock() {
        let (york, delhi) = (json!({"time_zone": "America/New_York"}), json!({"time_zone": "Asia/Kolkata"}));
        for (plan, person, oldest, expected) in [
            (json!({"schedule": "hourly"}), &delhi, "2026-03-02T09:40:00Z", "2026-03-02T10:30:00Z"),
            (json!({"schedule": "daily"}), &york, "2026-03-02T12:59:00Z", "2026-03-02T13:00:00Z"),
            // The clocks go forward in the night to 8 March, and 02:30 is skipped.
            (json!({"schedule": "daily"}), &york, "2026-03-07T13:00:00Z", "2026-03-08T12:00:00Z"),
            (json!({"schedule": "daily", "at": "02:30"}), &york, "2026-03-07T13:00:00Z", "2026-03-08T07:30:00Z"),
            // They go back on 1 November, and 01:30 comes twice. There is one digest.
            (json!({"schedule": "daily", "at": "01:30"}), &york, "2026-11-01T05:31:00Z", "2026-11-02T06:30:00Z"),
            (json!({"schedule": "weekly"}), &delhi, "2026-03-02T02:30:00Z", "2026-03-09T02:30:00Z"),
            (
                json!({"schedule": "weekly", "weekday": "sunday"}),
                &delhi,
                "2026-03-02T00:00:00Z",
                "2026-03-08T02:30:00Z",
            ),
        ] {
            assert_eq!(due(plan, person.clone(), oldest), expected, "{oldest}");
        }
    }

    #[test]
    fn quiet_hours_hold_messages_until_their_end() {
        let night = json!({"time_zone": "Europe/Berlin", "quiet_from": "22:00", "quiet_until": "7:00"});
        assert_eq!(due(json!({}), night.clone(), "2026-03-02T20:00:00Z"), "2026-03-02T20:00:02Z");
        assert_eq!(due(json!({}), night.clone(), "2026-03-02T21:00:00Z"), "2026-03-03T06:00:00Z");
        assert_eq!(due(json!({"schedule": "hourly"}), night, "2026-03-03T02:10:00Z"), "2026-03-03T06:00:00Z");
        let lunch = json!({"quiet_from": "12:00", "quiet_until": "13:00"});
        assert_eq!(due(json!({}), lunch, "2026-03-02T12:30:00Z"), "2026-03-02T13:00:00Z");
    }

    #[test]
    fn five_messages_go_at_once_and_then_one_every_two_minutes() {
        let (now, mut pace) = ("2026-03-02T09:00:00Z".parse().unwrap(), Pace::default());
        for room in [5, 4, 3, 2, 1] {
            assert_eq!(pace.room(now), room);
            pace = pace.after_message(now);
        }
        let next = Plan::default().due(now, pace, now, &Preferences::default());
        assert_eq!((next.to_string().as_str(), pace.room(now), pace.room(next)), ("2026-03-02T09:02:00Z", 0, 1));
    }
}
