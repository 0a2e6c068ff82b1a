//! A date histogram whose bucket width fits the data.

use jiff::Timestamp;

pub const MAX_BUCKETS: usize = 30;
const WIDTHS_IN_HOURS: [i64; 12] = [1, 3, 6, 24, 48, 168, 336, 720, 2184, 8760, 43_800, 876_000];

/// Returns buckets of equal width, oldest first. Each is its start and end, and how many of `times` it contains.
///
/// The earliest and the latest 1% of the times do not extend the range, since some feeds date an item in 1970.
pub fn timeline(mut times: Vec<Timestamp>) -> Vec<([Timestamp; 2], usize)> {
    times.sort_unstable();
    let usual = &times[times.len() / 100..times.len() - times.len() / 100];
    let (Some(first), Some(last)) = (usual.first(), usual.last()) else { return Vec::new() };
    let spans = |hours: i64| {
        let [first, last] = [first, last].map(|time| time.as_second().div_euclid(3600 * hours));
        let start = move |span: i64| Timestamp::from_second(span * 3600 * hours).ok();
        (last - first < MAX_BUCKETS as i64)
            .then(|| (first..=last).filter_map(move |at| Some([start(at)?, start(at + 1)?])))
    };
    let before = |end: Timestamp| times.partition_point(|time| *time < end);
    let spans = WIDTHS_IN_HOURS.into_iter().find_map(spans).into_iter().flatten();
    spans.map(|[start, end]| ([start, end], before(end) - before(start))).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn nine_days_are_counted_by_the_day() {
        let times = ["2026-03-10T23:59Z", "2026-03-02T09:00Z", "2026-03-02T11:00Z"].map(|time| time.parse().unwrap());
        let days = timeline(times.into());
        assert_eq!(days.iter().map(|(_, count)| *count).collect::<Vec<_>>(), [2, 0, 0, 0, 0, 0, 0, 0, 1]);
        assert_eq!(days[0].0.map(|time| time.to_string()), ["2026-03-02T00:00:00Z", "2026-03-03T00:00:00Z"]);
    }
}
