//! Lays out bar and line charts over time for `chart.html`.

use super::Layout;
use crate::search::query::TimelineBucket;
use crate::web::api::inspection::{Day, HISTORY_DAYS};

/// The plot area in SVG units. It must agree with the grid in `chart.html`.
const PLOT_LEFT: f32 = 36.0;
const PLOT_BOTTOM: f32 = 100.0;
const PLOT_HEIGHT: f32 = 90.0;
const DAY_WIDTH: f32 = 9.4;

pub struct Mark {
    pub x: f32,
    pub width: f32,
    pub y: f32,
    pub height: f32,
    pub tip: String,
}

pub struct Chart {
    pub summary: String,
    /// The label at the top of the y axis.
    pub top: String,
    /// The labels at the two ends of the x axis.
    pub first: String,
    pub last: String,
    /// Whether the marks are points on a line rather than bars.
    pub is_line: bool,
    pub marks: Vec<Mark>,
}

impl Chart {
    /// `measure` returns a day's value as a fraction of the y axis, and its tooltip, or `None` if the day has no value.
    fn new(days: &[Day], summary: String, top: String, measure: impl Fn(&Day) -> Option<(f32, String)>) -> Self {
        let name = |day: &Day| day.date.strftime("%-d %b").to_string();
        let mark = |(at, day): (usize, &Day)| {
            let (share, words) = measure(day)?;
            let x = PLOT_LEFT + DAY_WIDTH * (at as f32 + 0.5);
            let height = PLOT_HEIGHT * share;
            Some(Mark {
                x,
                width: 0.75 * DAY_WIDTH,
                y: PLOT_BOTTOM - height,
                height,
                tip: format!("{}: {words}", name(day)),
            })
        };
        let first = days.first().filter(|_| days.len() == HISTORY_DAYS).map(name).unwrap_or_default();
        let marks = (HISTORY_DAYS - days.len()..).zip(days).filter_map(mark).collect();
        Self { summary, top, first, last: days.last().map(name).unwrap_or_default(), is_line: false, marks }
    }

    /// Charts the matches in each bucket. Buckets of a day or more are whole days in UTC, so their labels use UTC.
    pub fn timeline(spans: &[TimelineBucket], layout: &Layout) -> Self {
        let name = |span: &TimelineBucket| match span.to.duration_since(span.from).as_hours() {
            ..24 => layout.zone.to_datetime(span.from).strftime("%-d %b %Y, %H:%M").to_string(),
            _ => span.from.strftime("%-d %b %Y").to_string(),
        };
        let top = spans.iter().map(|span| span.matches).max().unwrap_or(0).max(4);
        let step = DAY_WIDTH * HISTORY_DAYS as f32 / spans.len().max(1) as f32;
        let mark = |(at, span): (usize, &TimelineBucket)| {
            let x = PLOT_LEFT + step * (at as f32 + 0.5);
            let height = PLOT_HEIGHT * span.matches as f32 / top as f32;
            let tip = format!("From {}: {} of {}", name(span), span.matches, span.items);
            Mark { x, width: (0.75 * step).min(30.0), y: PLOT_BOTTOM - height, height, tip }
        };
        Self {
            summary: format!("{} in all", spans.iter().map(|span| span.matches).sum::<usize>()),
            top: top.to_string(),
            first: spans.first().map(name).unwrap_or_default(),
            last: spans.last().filter(|_| spans.len() > 1).map(name).unwrap_or_default(),
            is_line: false,
            marks: spans.iter().enumerate().map(mark).collect(),
        }
    }

    pub fn volume(days: &[Day]) -> Self {
        let top = days.iter().map(|day| day.alerts).max().unwrap_or(0).max(4);
        let total: u32 = days.iter().map(|day| day.alerts).sum();
        let summary = format!("{total} in {} days", days.len());
        let measure = |day: &Day| (day.alerts > 0).then(|| (day.alerts as f32 / top as f32, day.alerts.to_string()));
        Self::new(days, summary, top.to_string(), measure)
    }

    /// Charts the fraction of each day's judged alerts that were relevant.
    pub fn precision(days: &[Day]) -> Self {
        let judged = |day: &Day| day.relevant + day.not_relevant;
        let wanted: u32 = days.iter().map(|day| day.relevant).sum();
        let all: u32 = days.iter().map(judged).sum();
        let summary =
            if all == 0 { "none judged yet".into() } else { format!("{wanted} of {all} judged alerts were wanted") };
        let measure = |day: &Day| {
            let words = format!("{} of {}", day.relevant, judged(day));
            (judged(day) > 0).then(|| (day.relevant as f32 / judged(day) as f32, words))
        };
        Self { is_line: true, ..Self::new(days, summary, "100%".into(), measure) }
    }
}
