//! One term's weights in every model, rounded up to a byte each, so that many can be added at once.

/// A row turns dense when one model in this many has its term, and sparse again at half that.
const DENSE_SHARE: usize = 16;
const FEWEST_DENSE: usize = 16;

enum Cells {
    /// In order of column, which is in the top 24 bits, above the byte.
    Sparse(Vec<u32>),
    /// By column.
    Dense(Vec<i8>),
}

pub struct Row {
    /// A model's weight is at most its byte times this.
    step: f32,
    cells: Cells,
    /// How many models have the term.
    users: usize,
}

fn pack(column: u32, byte: i8) -> u32 {
    column << 8 | u32::from(byte as u8)
}

impl Default for Row {
    fn default() -> Self {
        Self { step: 0.0, cells: Cells::Sparse(Vec::new()), users: 0 }
    }
}

impl Row {
    /// The column must have no weight yet.
    pub fn set(&mut self, column: u32, weight: f32, columns: usize) {
        if weight.abs() > 127.0 * self.step {
            // With room to spare, so that this is seldom needed again.
            self.coarsen((weight.abs() / 64.0).max(f32::MIN_POSITIVE));
        }
        let byte = (weight / self.step).ceil() as i8;
        self.users += 1;
        match &mut self.cells {
            Cells::Sparse(cells) => cells.insert(cells.partition_point(|cell| cell >> 8 < column), pack(column, byte)),
            Cells::Dense(bytes) => {
                bytes.resize(bytes.len().max(columns), 0);
                bytes[column as usize] = byte;
            }
        }
        self.reshape(columns);
    }

    /// Says whether the row is left empty.
    pub fn clear(&mut self, column: u32, columns: usize) -> bool {
        self.users -= 1;
        match &mut self.cells {
            Cells::Sparse(cells) => {
                _ = cells.binary_search_by_key(&column, |cell| cell >> 8).map(|at| cells.remove(at))
            }
            Cells::Dense(bytes) => _ = bytes.get_mut(column as usize).map(|byte| *byte = 0),
        }
        self.reshape(columns);
        self.users == 0
    }

    fn coarsen(&mut self, step: f32) {
        let ratio = std::mem::replace(&mut self.step, step) / step;
        let coarser = |byte: i8| ((f32::from(byte) * ratio).ceil() as i8).max(byte.min(1));
        match &mut self.cells {
            Cells::Sparse(cells) => cells.iter_mut().for_each(|cell| *cell = pack(*cell >> 8, coarser(*cell as i8))),
            Cells::Dense(bytes) => bytes.iter_mut().for_each(|byte| *byte = coarser(*byte)),
        }
    }

    fn reshape(&mut self, columns: usize) {
        let dense_from = FEWEST_DENSE.max(columns / DENSE_SHARE);
        match &self.cells {
            Cells::Sparse(cells) if self.users >= dense_from => {
                let mut bytes = vec![0; columns];
                cells.iter().for_each(|cell| bytes[*cell as usize >> 8] = *cell as i8);
                self.cells = Cells::Dense(bytes);
            }
            Cells::Dense(bytes) if 2 * self.users < dense_from => {
                let filled = (0..).zip(bytes).filter(|(_, byte)| **byte != 0);
                self.cells = Cells::Sparse(filled.map(|(column, byte)| pack(column, *byte)).collect());
            }
            _ => {}
        }
    }
}

/// The columns at which `starts` plus the rows, each times its value, may be above the floor. Omits none that is.
/// No value may be negative.
pub fn may_pass(starts: Vec<f32>, rows: &[(&Row, f32)], floors: &[f32]) -> Vec<usize> {
    pulp::Arch::new().dispatch(Bounding { scores: starts, rows, floors })
}

struct Bounding<'a> {
    scores: Vec<f32>,
    rows: &'a [(&'a Row, f32)],
    floors: &'a [f32],
}

/// Compiled, with all that is inlined in it, once for each generation of vector instructions.
/// The processor at hand chooses among them.
impl pulp::WithSimd for Bounding<'_> {
    type Output = Vec<usize>;

    #[inline(always)]
    fn with_simd<S: pulp::Simd>(self, _: S) -> Vec<usize> {
        let Self { mut scores, rows, floors } = self;
        add(&mut scores, rows);
        // Far more than rounding can lose in sums of this size.
        let slack = 2e-4 * (1.0 + rows.iter().map(|(row, value)| 127.0 * row.step * value).sum::<f32>());
        let mut passing = Vec::new();
        for (block, (scores, floors)) in scores.chunks(32).zip(floors.chunks(32)).enumerate() {
            let passes = scores.iter().zip(floors).map(|(score, floor)| score + slack > *floor);
            if passes.clone().fold(false, |any, passes| any | passes) {
                passing.extend((32 * block..).zip(passes).filter(|(_, passes)| *passes).map(|(column, _)| column));
            }
        }
        passing
    }
}

#[inline(always)]
fn add(scores: &mut [f32], rows: &[(&Row, f32)]) {
    let mut dense = Vec::with_capacity(rows.len());
    for (row, value) in rows {
        let unit = value * row.step;
        match &row.cells {
            Cells::Dense(bytes) => dense.push((&bytes[..], unit)),
            Cells::Sparse(cells) => {
                for cell in cells {
                    scores[*cell as usize >> 8] += unit * f32::from(*cell as i8);
                }
            }
        }
    }
    // Four at a time, so that each score is loaded and stored less often.
    let (groups, rest) = dense.as_chunks();
    for group @ [(a, u), (b, v), (c, w), (d, x)] in groups {
        for ((((score, a), b), c), d) in scores.iter_mut().zip(*a).zip(*b).zip(*c).zip(*d) {
            *score += (u * f32::from(*a) + v * f32::from(*b)) + (w * f32::from(*c) + x * f32::from(*d));
        }
        // A row ends at the last column that there was when it was last set.
        let done = a.len().min(b.len()).min(c.len()).min(d.len());
        for (bytes, unit) in group {
            add_one(&mut scores[done..], &bytes[done..], *unit);
        }
    }
    for (bytes, unit) in rest {
        add_one(scores, bytes, *unit);
    }
}

#[inline(always)]
fn add_one(scores: &mut [f32], bytes: &[i8], unit: f32) {
    for (score, byte) in scores.iter_mut().zip(bytes) {
        *score += unit * f32::from(*byte);
    }
}
