//! Decides when messages are sent: immediately or in digests, outside quiet hours, and within a rate limit.

use jiff::civil::{self, Time};
use jiff::tz::TimeZone;
use jiff::{SignedDuration, Timestamp};
use serde::{Deserialize, Serialize};
use tidings_match::text::shorten;
use utoipa::ToSchema;

/// How long even an immediate message waits, so that near-duplicates of its item can join it.
const BATCHING_DELAY: SignedDuration = SignedDuration::from_secs(2);
/// How many messages a destination may be sent in a burst.
const MAX_BURST: i32 = 5;
/// The time between messages to a destination once its burst is used up. Alerts that wait go in one summary.
const MESSAGE_INTERVAL: SignedDuration = SignedDuration::from_secs(120);

/// A time of day, written as `08:00`.
#[derive(Clone, Copy, Debug, PartialEq, PartialOrd, Serialize, Deserialize, ToSchema)]
#[serde(try_from = "String", into = "String")]
#[schema(as = Clock, value_type = String, example = "08:00")]
pub struct TimeOfDay(Time);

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

impl TryFrom<String> for TimeOfDay {
    type Error = ScheduleError;

    fn try_from(text: String) -> Result<Self, ScheduleError> {
        let time = Time::strptime("%H:%M", text.trim());
        time.map(Self).map_err(|_| ScheduleError::TimeOfDay(text))
    }
}

impl From<TimeOfDay> for String {
    fn from(time_of_day: TimeOfDay) -> Self {
        time_of_day.to_string()
    }
}

impl std::fmt::Display for TimeOfDay {
    fn fmt(&self, f: &mut std::fmt::Formatter) -> std::fmt::Result {
        self.0.strftime("%H:%M").fmt(f)
    }
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, ToSchema)]
#[serde(default, deny_unknown_fields)]
pub struct Preferences {
    /// An IANA time zone such as `Europe/Lisbon`. The default is UTC.
    pub time_zone: Option<String>,
    /// The start of quiet hours. Messages are held from this time of day until `quiet_until`.
    pub quiet_from: Option<TimeOfDay>,
    pub quiet_until: Option<TimeOfDay>,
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

    /// Returns the end of the quiet hours that `time` falls in, or `time` itself if it is outside them.
    fn after_quiet_hours(&self, time: Timestamp) -> Timestamp {
        let (Some(from), Some(until)) = (self.quiet_from, self.quiet_until) else { return time };
        let time_of_day = TimeOfDay(self.zone().to_datetime(time).time());
        let is_quiet = if from < until {
            from <= time_of_day && time_of_day < until
        } else {
            from <= time_of_day || time_of_day < until
        };
        if is_quiet { self.next_occurrence(time, until, None) } else { time }
    }

    /// Returns the first moment after `time` at which the local time is `at`, on `weekday` if one is given.
    fn next_occurrence(&self, time: Timestamp, at: TimeOfDay, weekday: Option<Weekday>) -> Timestamp {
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

/// Which alerts a destination receives, and when.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, ToSchema)]
#[serde(default, deny_unknown_fields)]
#[schema(as = DestinationPlan)]
pub struct DestinationPlan {
    pub name: Option<String>,
    /// The ids of the profiles whose alerts are sent. Null means all of the owner's profiles, including future ones.
    pub profiles: Option<Vec<String>>,
    pub schedule: Cadence,
    /// The time of a daily or weekly digest, in the owner's time zone.
    pub at: TimeOfDay,
    pub weekday: Weekday,
    pub paused: bool,
}

impl Default for DestinationPlan {
    fn default() -> Self {
        Self {
            name: None,
            profiles: None,
            schedule: Cadence::default(),
            at: TimeOfDay(civil::time(8, 0, 0, 0)),
            weekday: Weekday::default(),
            paused: false,
        }
    }
}

impl DestinationPlan {
    /// Returns when the next message is due, which is never before `now`. `oldest` is when the oldest pending alert was
    /// queued.
    pub fn next_due(
        &self,
        oldest: Timestamp,
        pace: RateLimiter,
        now: Timestamp,
        preferences: &Preferences,
    ) -> Timestamp {
        let planned = match self.schedule {
            Cadence::Immediate => (oldest + BATCHING_DELAY).max(pace.0 - MESSAGE_INTERVAL * (MAX_BURST - 1)),
            Cadence::Hourly => {
                let utc_offset = i64::from(preferences.zone().to_offset(oldest).seconds());
                let seconds_into_hour = (oldest.as_second() + utc_offset).rem_euclid(3600);
                Timestamp::from_second(oldest.as_second() - seconds_into_hour + 3600).unwrap_or(oldest)
            }
            Cadence::Daily => preferences.next_occurrence(oldest, self.at, None),
            Cadence::Weekly => preferences.next_occurrence(oldest, self.at, Some(self.weekday)),
        };
        preferences.after_quiet_hours(planned.max(now))
    }
}

/// A destination's rate limiter, using the generic cell rate algorithm. The timestamp is when the whole burst will be
/// available again; each message moves it later by [`MESSAGE_INTERVAL`].
#[derive(Clone, Copy, Debug, Default)]
pub struct RateLimiter(pub Timestamp);

impl RateLimiter {
    /// Returns how many messages may be sent at `now`.
    pub fn available(self, now: Timestamp) -> usize {
        let used = (self.0.duration_since(now).as_secs_f64() / MESSAGE_INTERVAL.as_secs_f64()).ceil().max(0.0);
        (MAX_BURST as usize).saturating_sub(used as usize)
    }

    /// Returns the limiter's state after a message is sent at `now`.
    pub fn after_message(self, now: Timestamp) -> Self {
        Self((self.0.max(now) + MESSAGE_INTERVAL).min(now + MESSAGE_INTERVAL * MAX_BURST))
    }
}

#[cfg(test)]
mod tests {
    use serde_json::{Value, from_value, json};

    use super::*;

    fn due(plan: Value, preferences: Value, oldest: &str) -> String {
        let plan: DestinationPlan = from_value(plan).unwrap();
        let preferences: Preferences = from_value(preferences).unwrap();
        plan.next_due(oldest.parse().unwrap(), RateLimiter::default(), oldest.parse().unwrap(), &preferences)
            .to_string()
    }

    #[test]
    fn digests_follow_the_users_time_zone() {
        let york = json!({"time_zone": "America/New_York"});
        let delhi = json!({"time_zone": "Asia/Kolkata"});
        for (plan, preferences, oldest, expected) in [
            (json!({"schedule": "hourly"}), &delhi, "2026-03-02T09:40:00Z", "2026-03-02T10:30:00Z"),
            (json!({"schedule": "daily"}), &york, "2026-03-02T12:59:00Z", "2026-03-02T13:00:00Z"),
            // The clocks go forward in the night to 8 March, and 02:30 is skipped.
            (json!({"schedule": "daily"}), &york, "2026-03-07T13:00:00Z", "2026-03-08T12:00:00Z"),
            (json!({"schedule": "daily", "at": "02:30"}), &york, "2026-03-07T13:00:00Z", "2026-03-08T07:30:00Z"),
            // The clocks go back on 1 November, so 01:30 occurs twice. Only one digest is sent.
            (json!({"schedule": "daily", "at": "01:30"}), &york, "2026-11-01T05:31:00Z", "2026-11-02T06:30:00Z"),
            (json!({"schedule": "weekly"}), &delhi, "2026-03-02T02:30:00Z", "2026-03-09T02:30:00Z"),
            (
                json!({"schedule": "weekly", "weekday": "sunday"}),
                &delhi,
                "2026-03-02T00:00:00Z",
                "2026-03-08T02:30:00Z",
            ),
        ] {
            assert_eq!(due(plan, preferences.clone(), oldest), expected, "{oldest}");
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
    fn rate_limit_allows_five_messages_and_then_one_every_two_minutes() {
        let now = "2026-03-02T09:00:00Z".parse().unwrap();
        let mut pace = RateLimiter::default();
        for room in [5, 4, 3, 2, 1] {
            assert_eq!(pace.available(now), room);
            pace = pace.after_message(now);
        }
        let next = DestinationPlan::default().next_due(now, pace, now, &Preferences::default());
        assert_eq!(
            (next.to_string().as_str(), pace.available(now), pace.available(next)),
            ("2026-03-02T09:02:00Z", 0, 1)
        );
    }
}
