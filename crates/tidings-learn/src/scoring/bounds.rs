//! Upper bounds on scores. Each weight is rounded up to one byte, so that SIMD instructions can add many at once.

/// A row becomes dense when one model in this many has its term, and sparse again below half of that count.
const DENSE_RATIO: usize = 16;
/// A row with fewer models than this never becomes dense.
const MIN_DENSE_MODELS: usize = 16;

enum Cells {
    /// Sorted by column. Each cell has its column in the top 24 bits and its quantized weight in the low 8.
    Sparse(Vec<u32>),
    /// Indexed by column.
    Dense(Vec<i8>),
}

/// One term's quantized weight in every model.
pub struct Row {
    /// The quantization step. A model's weight is at most its byte times this.
    step: f32,
    cells: Cells,
    /// How many models have the term.
    model_count: usize,
}

fn pack(column: u32, byte: i8) -> u32 {
    column << 8 | u32::from(byte as u8)
}

impl Default for Row {
    fn default() -> Self {
        Self { step: 0.0, cells: Cells::Sparse(Vec::new()), model_count: 0 }
    }
}

impl Row {
    /// Sets the weight of `column`, which must have none yet. `columns` is the width of the matrix.
    pub fn set(&mut self, column: u32, weight: f32, columns: usize) {
        if weight.abs() > 127.0 * self.step {
            // The new step leaves a factor of two to spare, so that the row is seldom quantized again.
            self.requantize((weight.abs() / 64.0).max(f32::MIN_POSITIVE));
        }
        let byte = (weight / self.step).ceil() as i8;
        self.model_count += 1;
        match &mut self.cells {
            Cells::Sparse(cells) => cells.insert(cells.partition_point(|cell| cell >> 8 < column), pack(column, byte)),
            Cells::Dense(bytes) => {
                bytes.resize(bytes.len().max(columns), 0);
                bytes[column as usize] = byte;
            }
        }
        self.reshape(columns);
    }

    /// Removes the weight of `column`, which must have one.
    pub fn clear(&mut self, column: u32, columns: usize) {
        self.model_count -= 1;
        match &mut self.cells {
            Cells::Sparse(cells) => {
                if let Ok(at) = cells.binary_search_by_key(&column, |cell| cell >> 8) {
                    cells.remove(at);
                }
            }
            Cells::Dense(bytes) => {
                if let Some(byte) = bytes.get_mut(column as usize) {
                    *byte = 0;
                }
            }
        }
        self.reshape(columns);
    }

    pub fn is_empty(&self) -> bool {
        self.model_count == 0
    }

    fn requantize(&mut self, step: f32) {
        let ratio = std::mem::replace(&mut self.step, step) / step;
        let coarser = |byte: i8| ((f32::from(byte) * ratio).ceil() as i8).max(byte.min(1));
        match &mut self.cells {
            Cells::Sparse(cells) => {
                for cell in cells {
                    *cell = pack(*cell >> 8, coarser(*cell as i8));
                }
            }
            Cells::Dense(bytes) => {
                for byte in bytes {
                    *byte = coarser(*byte);
                }
            }
        }
    }

    fn reshape(&mut self, columns: usize) {
        let dense_from = MIN_DENSE_MODELS.max(columns / DENSE_RATIO);
        match &self.cells {
            Cells::Sparse(cells) if self.model_count >= dense_from => {
                let mut bytes = vec![0; columns];
                for cell in cells {
                    bytes[*cell as usize >> 8] = *cell as i8;
                }
                self.cells = Cells::Dense(bytes);
            }
            Cells::Dense(bytes) if 2 * self.model_count < dense_from => {
                let filled = (0..).zip(bytes).filter(|(_, byte)| **byte != 0);
                self.cells = Cells::Sparse(filled.map(|(column, byte)| pack(column, *byte)).collect());
            }
            _ => {}
        }
    }
}

/// Returns the columns whose score may be above their floor. No column whose score is above it is omitted.
///
/// The scores are `base_scores` plus each row times its value. No value may be negative.
pub fn candidate_columns(base_scores: Vec<f32>, rows: &[(&Row, f32)], floors: &[f32]) -> Vec<usize> {
    pulp::Arch::new().dispatch(UpperBounds { scores: base_scores, rows, floors })
}

struct UpperBounds<'a> {
    scores: Vec<f32>,
    rows: &'a [(&'a Row, f32)],
    floors: &'a [f32],
}

/// `with_simd` and all that is inlined into it are compiled once for each SIMD instruction set. `pulp` picks one at run
/// time.
impl pulp::WithSimd for UpperBounds<'_> {
    type Output = Vec<usize>;

    #[inline(always)]
    fn with_simd<S: pulp::Simd>(self, _: S) -> Vec<usize> {
        let Self { mut scores, rows, floors } = self;
        add(&mut scores, rows);
        // The slack is far larger than the rounding error of sums of this size.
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
    // Dense rows are added four at a time, so that each score is loaded and stored less often.
    let (groups, rest) = dense.as_chunks();
    for group @ [(a, u), (b, v), (c, w), (d, x)] in groups {
        for ((((score, a), b), c), d) in scores.iter_mut().zip(*a).zip(*b).zip(*c).zip(*d) {
            *score += (u * f32::from(*a) + v * f32::from(*b)) + (w * f32::from(*c) + x * f32::from(*d));
        }
        // Rows differ in length, since each is only as wide as the matrix was when the row was last set.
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
