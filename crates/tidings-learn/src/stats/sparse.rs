//! Sparse vectors, and a dense accumulator for summing them.

/// Pairs of term number and weight. Each term occurs once, in no particular order.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct SparseVector(pub Vec<(u32, f32)>);

impl SparseVector {
    pub fn entries(&self) -> impl Iterator<Item = (usize, f32)> {
        self.0.iter().map(|&(term, weight)| (term as usize, weight))
    }

    pub fn scaled(mut self, factor: f32) -> Self {
        for (_, weight) in &mut self.0 {
            *weight *= factor;
        }
        self
    }

    /// Scales the vector to length 1. A vector of length 0 becomes empty.
    pub fn normalized(self) -> Self {
        let length = self.0.iter().map(|(_, weight)| weight * weight).sum::<f32>().sqrt();
        if length > 0.0 { self.scaled(1.0 / length) } else { Self::default() }
    }

    /// Keeps the entries above zero.
    pub fn positive(mut self) -> Self {
        self.0.retain(|(_, weight)| *weight > 0.0);
        self
    }

    /// Keeps the `count` entries of largest magnitude, largest first. Ties go to the lower term number.
    pub fn top(mut self, count: usize) -> Self {
        let order = |a: &(u32, f32), b: &(u32, f32)| b.1.abs().total_cmp(&a.1.abs()).then(a.0.cmp(&b.0));
        if self.0.len() > count {
            self.0.select_nth_unstable_by(count, order);
            self.0.truncate(count);
        }
        self.0.sort_unstable_by(order);
        self
    }

    /// Returns `a·self + b·other`, in order of term number.
    pub fn blend(&self, a: f32, other: &Self, b: f32) -> Self {
        Accumulator::default().plus(a, self).plus(b, other).into_sparse()
    }
}

impl FromIterator<(usize, f32)> for SparseVector {
    fn from_iter<I: IntoIterator<Item = (usize, f32)>>(entries: I) -> Self {
        Self(
            entries
                .into_iter()
                .filter(|(_, weight)| *weight != 0.0)
                .map(|(term, weight)| (term as u32, weight))
                .collect(),
        )
    }
}

/// A dense vector that grows as entries are added. Its memory is proportional to the highest term number.
#[derive(Clone, Debug, Default)]
pub struct Accumulator(Vec<f32>);

impl Accumulator {
    pub fn add(&mut self, term: usize, weight: f32) {
        if term >= self.0.len() {
            self.0.resize((term + 1).next_power_of_two(), 0.0);
        }
        self.0[term] += weight;
    }

    pub fn plus(mut self, factor: f32, vector: &SparseVector) -> Self {
        for (term, weight) in vector.entries() {
            self.add(term, factor * weight);
        }
        self
    }

    pub fn get(&self, term: usize) -> f32 {
        self.0.get(term).copied().unwrap_or(0.0)
    }

    pub fn dot(&self, vector: &SparseVector) -> f32 {
        vector.entries().map(|(term, weight)| weight * self.get(term)).sum()
    }

    pub fn into_sparse(self) -> SparseVector {
        self.0.into_iter().enumerate().collect()
    }
}

impl From<&SparseVector> for Accumulator {
    fn from(vector: &SparseVector) -> Self {
        Self::default().plus(1.0, vector)
    }
}
