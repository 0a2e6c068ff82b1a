//! Parses dates in the formats that feeds, programs and people use.

use jiff::civil::Date;
use jiff::tz::Offset;
use jiff::{Timestamp, fmt::rfc2822};

const MONTHS: [&str; 12] = [
    "january",
    "february",
    "march",
    "april",
    "may",
    "june",
    "july",
    "august",
    "september",
    "october",
    "november",
    "december",
];
const WEEKDAYS: [&str; 7] = ["monday", "tuesday", "wednesday", "thursday", "friday", "saturday", "sunday"];
/// Time zone abbreviations, with their offsets in minutes east of UTC. Some ambiguous ones, such as IST, are left out.
const ZONES: [(&str, i32); 22] = [
    ("z", 0),
    ("ut", 0),
    ("utc", 0),
    ("gmt", 0),
    ("wet", 0),
    ("bst", 60),
    ("cet", 60),
    ("cest", 120),
    ("eet", 120),
    ("eest", 180),
    ("msk", 180),
    ("jst", 540),
    ("kst", 540),
    ("aest", 600),
    ("est", -300),
    ("edt", -240),
    ("cst", -360),
    ("cdt", -300),
    ("mst", -420),
    ("mdt", -360),
    ("pst", -480),
    ("pdt", -420),
];

/// Reads a number as seconds since 1970, or as milliseconds if seconds would be after about the year 5000.
pub fn from_epoch(number: f64) -> Option<Timestamp> {
    let milliseconds = if number.abs() < 1e11 { number * 1000.0 } else { number };
    Timestamp::from_millisecond(milliseconds.round() as i64).ok().filter(|_| number.is_finite())
}

/// Parses a date or a time. One with no zone is in UTC. Returns `None` for an ambiguous date such as `01/02/2026`.
pub fn parse(text: &str) -> Option<Timestamp> {
    let text = text.trim();
    if text.len() > 100 {
        return None;
    }
    if let Ok(number) = text.parse::<f64>() {
        let compact = || Date::strptime("%Y%m%d", text).ok().and_then(|day| Offset::UTC.to_timestamp(day.into()).ok());
        return if number >= 1e8 { from_epoch(number) } else { compact().filter(|_| text.len() == 8) };
    }
    text.parse()
        .ok()
        .or_else(|| rfc2822::parse(text).ok().map(|zoned| zoned.timestamp()))
        .or_else(|| parse_free_form(text))
}

/// The parts of a free-form date that have been read so far.
#[derive(Default)]
struct Parts {
    /// The day, month and year in the order written, each with its number of digits.
    numbers: Vec<(i16, usize)>,
    month: Option<i16>,
    clock: Option<[i8; 3]>,
    afternoon: Option<bool>,
    minutes_east: i32,
}

fn parse_free_form(text: &str) -> Option<Timestamp> {
    let text = super::fold::lower(text).replace("a.m.", "am").replace("p.m.", "pm");
    let mut rest = text.split(" (").next()?;
    let mut parts = Parts::default();
    while let Some(first) = rest.chars().next() {
        let run = |wanted: fn(char) -> bool| rest.split_at(rest.find(|c| !wanted(c)).unwrap_or(rest.len()));
        let (digits, after) = run(|c| c.is_ascii_digit());
        let is_hour =
            after.starts_with(':') || after.trim_start().starts_with("am") || after.trim_start().starts_with("pm");
        rest = if !digits.is_empty() && is_hour {
            let (clock, after) = run(|c| c.is_ascii_digit() || c == ':' || c == '.');
            let mut numbers = clock.split('.').next()?.split(':').map(str::parse);
            parts.clock = Some([
                numbers.next()?.ok()?,
                numbers.next().unwrap_or(Ok(0)).ok()?,
                numbers.next().unwrap_or(Ok(0)).ok()?,
            ]);
            after
        } else if !digits.is_empty() {
            parts.numbers.push((digits.parse().ok()?, digits.len()));
            after
        } else if matches!(first, '+' | '-') && parts.clock.is_some() {
            let length = rest[1..].find(|c: char| !c.is_ascii_digit() && c != ':').unwrap_or(rest.len() - 1);
            let digits = rest[1..=length].replace(':', "");
            let number: i32 = digits.parse().ok().filter(|_| digits.len() <= 4)?;
            let minutes = if digits.len() > 2 { number / 100 * 60 + number % 100 } else { number * 60 };
            parts.minutes_east = if first == '-' { -minutes } else { minutes };
            &rest[1 + length..]
        } else if first.is_alphabetic() {
            let (word, after) = run(char::is_alphabetic);
            parts.word(word)?;
            after
        } else {
            &rest[first.len_utf8()..]
        };
    }
    let is_dotted = text.split([' ', ',']).next()?.matches('.').count() == 2;
    parts.timestamp(is_dotted)
}

impl Parts {
    /// Records a month, a zone, "am" or "pm", and skips weekdays and filler. Returns `None` for any other word.
    fn word(&mut self, word: &str) -> Option<()> {
        let among = |names: &[&str]| names.iter().position(|name| word.len() >= 3 && name.starts_with(word));
        if let Some(month) = among(&MONTHS) {
            self.month = Some(month as i16 + 1);
        } else if let Some((_, minutes)) = ZONES.iter().find(|(name, _)| *name == word) {
            self.minutes_east = *minutes;
        } else if matches!(word, "am" | "pm") {
            self.afternoon = Some(word == "pm");
        } else if !matches!(
            word,
            "t" | "at" | "of" | "st" | "nd" | "rd" | "th" | "年" | "月" | "日" | "년" | "월" | "일"
        ) {
            among(&WEEKDAYS)?;
        }
        Some(())
    }

    /// Assembles the parts. A `dotted` date, such as `02.03.2026`, is always read with the day first.
    fn timestamp(&self, dotted: bool) -> Option<Timestamp> {
        let (year, month, day) = match (self.month, &self.numbers[..]) {
            (Some(month), &[(year, 4), (day, _)] | &[(day, _), (year, 2 | 4)]) => (year, month, day),
            (None, &[(year, 4), (month, _), (day, _)]) => (year, month, day),
            (None, &[(day, _), (month, _), (year, 2 | 4)]) if dotted || day > 12 || day == month => (year, month, day),
            (None, &[(month, _), (day, _), (year, 2 | 4)]) if day > 12 => (year, month, day),
            _ => return None,
        };
        let year = match year {
            ..69 => year + 2000,
            69..100 => year + 1900,
            _ => year,
        };
        let [hour, minute, second] = self.clock.unwrap_or_default();
        let hour = self.afternoon.map_or(hour, |afternoon| hour % 12 + 12 * i8::from(afternoon));
        let time =
            jiff::civil::DateTime::new(year, month.try_into().ok()?, day.try_into().ok()?, hour, minute, second, 0)
                .ok()?;
        Offset::from_seconds(self.minutes_east * 60).ok()?.to_timestamp(time).ok()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_common_spelling_gives_the_same_moment() {
        for text in [
            "2020-03-02T09:30:00Z",
            "2020-03-02 09:30",
            "2020-03-02T15:00:00+0530",
            "2020-03-02 09:30:00.000 UTC",
            "Mon, 02 Mar 2020 04:30:00 EST",
            "Tue, 2 Mar 2020 09:30:00 +0000",
            "Mon Mar 02 09:30:00 +0000 2020",
            "Mon Mar 02 2020 10:30:00 GMT+0100 (Central European Time)",
            "March 2nd, 2020 at 9:30 a.m.",
            "2 March 2020, 6:30 PM JST",
            "2-MAR-20 09:30:00",
            "02.03.2020 09:30",
            "2020/03/02 09:30",
            "2020年3月2日 09:30",
            "1583141400",
            "1583141400000",
        ] {
            assert_eq!(parse(text).map(|time| time.as_second()), Some(1_583_141_400), "{text}");
        }
        assert_eq!(parse("3/14/2020"), parse("14/03/2020"));
        assert_eq!(parse("20200314"), Some("2020-03-14T00:00:00Z".parse().unwrap()));
    }

    #[test]
    fn a_date_that_could_be_two_days_is_not_guessed() {
        for text in ["01/02/2020", "sometime last week", "2020-02-30", "", "2020", "NaN", "March 2020"] {
            assert_eq!(parse(text), None, "{text}");
        }
    }
}
