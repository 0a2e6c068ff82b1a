//! The measures of TREC's filtering track.

use serde::Serialize;

/// The measures of one topic, or their means over several.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize)]
pub struct Measures {
    /// Scaled utility. A hit gains 2 and a false alarm costs 1. Delivering nothing scores 1/3, and a perfect run 1.
    pub t11su: f64,
    /// F with β = 0.5.
    pub t11f: f64,
    pub precision: f64,
    pub recall: f64,
    /// 1 if nothing was delivered, and otherwise 0.
    pub silent: f64,
    /// 1 if there were so many false alarms that T11SU is at its floor of 0, and otherwise 0.
    pub flooded: f64,
}

impl Measures {
    pub const NAMES: [&str; 6] = ["T11SU", "F0.5", "precision", "recall", "silent", "flooded"];

    /// `relevant` must be above zero.
    pub fn new(hits: usize, false_alarms: usize, relevant: usize) -> Self {
        let (hits, false_alarms, relevant) = (hits as f64, false_alarms as f64, relevant as f64);
        let sent = hits + false_alarms;
        let utility = 2.0 * hits - false_alarms;
        Self {
            t11su: ((utility / (2.0 * relevant)).max(-0.5) + 0.5) / 1.5,
            t11f: 1.25 * hits / (sent + 0.25 * relevant),
            precision: hits / sent.max(1.0),
            recall: hits / relevant,
            silent: f64::from(u8::from(sent == 0.0)),
            flooded: f64::from(u8::from(utility <= -relevant)),
        }
    }

    pub fn values(&self) -> [f64; 6] {
        [self.t11su, self.t11f, self.precision, self.recall, self.silent, self.flooded]
    }

    pub fn mean(all: impl IntoIterator<Item = Self>) -> Self {
        let all: Vec<_> = all.into_iter().map(|measures| measures.values()).collect();
        let [t11su, t11f, precision, recall, silent, flooded] =
            std::array::from_fn(|at| all.iter().map(|values| values[at]).sum::<f64>() / all.len().max(1) as f64);
        Self { t11su, t11f, precision, recall, silent, flooded }
    }
}

/// One bin of a reliability diagram, covering a tenth of the range of scores.
#[derive(Serialize)]
pub struct Reliability {
    pub from: f64,
    pub alerts: usize,
    pub mean_score: f64,
    pub share_relevant: f64,
}

impl Reliability {
    /// Takes each alert's score and whether it was relevant. Empty bins are left out.
    pub fn table(alerts: impl Iterator<Item = (f32, bool)>) -> Vec<Self> {
        let mut tenths = [(0_usize, 0.0, 0.0); 10];
        for (score, relevant) in alerts {
            let (count, scores, hits) = &mut tenths[((score * 10.0) as usize).min(9)];
            *count += 1;
            *scores += f64::from(score);
            *hits += f64::from(u8::from(relevant));
        }
        let row = |(tenth, (alerts, scores, hits)): (u8, (usize, f64, f64))| {
            (alerts > 0).then(|| Self {
                from: f64::from(tenth) / 10.0,
                alerts,
                mean_score: scores / alerts as f64,
                share_relevant: hits / alerts as f64,
            })
        };
        (0..).zip(tenths).filter_map(row).collect()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_measures_are_those_worked_by_hand() {
        // Utility 9 of 20; F = 7.5 / 11.5.
        let rounded = |measures: Measures| measures.values().map(|value| (value * 1e4).round() / 1e4);
        assert_eq!(rounded(Measures::new(6, 3, 10)), [0.6333, 0.6522, 0.6667, 0.6, 0.0, 0.0]);
        assert_eq!(rounded(Measures::new(0, 0, 10)), [0.3333, 0.0, 0.0, 0.0, 1.0, 0.0]);
        assert_eq!(rounded(Measures::new(1, 12, 10)), [0.0, 0.0806, 0.0769, 0.1, 0.0, 1.0]);
    }
}
