//! A report of runs, as one self-contained HTML page.

use askama::Template;

use super::{Measures, Reliability, Run};

const POINTS: usize = 40;
const COLOURS: [&str; 8] = ["#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00", "#56b4e9", "#8c6d31", "#888888"];

#[derive(Template)]
#[template(path = "report.html")]
struct Report<'a> {
    protocol: &'a str,
    sections: Vec<Section<'a>>,
    /// Each label's reliability table, over all streams.
    reliability: Vec<(&'a str, Vec<Reliability>)>,
}

struct Section<'a> {
    runs: Vec<(&'a Run<'a>, &'static str)>,
    charts: Vec<Chart>,
    /// Each topic's id, its number of relevant items, and its outcome in each run.
    topics: Vec<(&'a str, usize, Vec<Outcome>)>,
}

/// Hits, false alarms and T11SU.
type Outcome = (usize, usize, f64);

/// A line chart in a box 300 wide and 150 high.
struct Chart {
    title: &'static str,
    /// Each line's SVG points and colour.
    lines: Vec<(String, &'static str)>,
}

/// `runs` must be grouped by stream, with the same labels for each stream.
pub fn report(runs: &[Run], protocol: &str) -> askama::Result<String> {
    let groups: Vec<_> = runs.chunk_by(|a, b| std::ptr::eq(a.stream, b.stream)).collect();
    let table = |label: &str| Reliability::table(runs.iter().filter(|run| run.label == label).flat_map(Run::scores));
    let reliability =
        groups.first().into_iter().copied().flatten().map(|run| (run.label.as_str(), table(&run.label))).collect();
    Report { protocol, sections: groups.into_iter().map(section).collect(), reliability }.render()
}

fn section<'a>(runs: &'a [Run<'a>]) -> Section<'a> {
    let stream = runs[0].stream;
    let runs: Vec<_> = runs.iter().zip(COLOURS.into_iter().cycle()).collect();
    let curve = |run: &Run| {
        (1..=POINTS)
            .map(|point| run.measures_until(stream.warmup + (stream.items.len() - stream.warmup) * point / POINTS))
            .collect::<Vec<_>>()
    };
    let curves: Vec<_> = runs.iter().map(|(run, colour)| (curve(run), *colour)).collect();
    let chart = |measure: usize| {
        let point = |(at, measures): (usize, &Measures)| {
            format!("{:.1},{:.1} ", 300.0 * (at + 1) as f64 / POINTS as f64, 150.0 * (1.0 - measures.values()[measure]))
        };
        Chart {
            title: Measures::NAMES[measure],
            lines: curves
                .iter()
                .map(|(curve, colour)| (curve.iter().enumerate().map(point).collect(), *colour))
                .collect(),
        }
    };
    let row = |topic: usize| {
        let cell = |(run, _): &(&Run, _)| {
            let (hits, false_alarms, relevant) = run.counts(topic, 0..usize::MAX);
            (hits, false_alarms, Measures::new(hits, false_alarms, relevant).t11su)
        };
        (stream.topics[topic].profile.id.as_str(), stream.topics[topic].relevant.len(), runs.iter().map(cell).collect())
    };
    Section { charts: [0, 2, 3].map(chart).into(), topics: (0..stream.topics.len()).map(row).collect(), runs }
}
