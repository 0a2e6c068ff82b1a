//! Latent semantic indexing. The term-by-text matrix is truncated to UΣVᵀ, and a term's vector is its row of UΣ.

use linfa_linalg::eigh::EighInto;
use ndarray::{Array1, Array2, Axis};

use super::{accumulate, presences, suggest, summed};
use crate::rank::indexed_text::{IndexedText, TermId, WeightedTerms, top_terms};
use crate::stats::SparseVector;

const MAX_DIMENSIONS: usize = 100;
/// There must be fewer dimensions than texts. Otherwise nothing is merged, and only co-occurring terms are neighbours.
const TEXTS_PER_DIMENSION: usize = 3;
/// How many extra directions the iteration carries, because the last ones converge slowest.
const OVERSAMPLING: usize = 20;
const ITERATIONS: usize = 4;
const MAX_TERMS: usize = 5000;
/// A term in fewer texts is left out.
const MIN_TEXTS: f32 = 3.0;
/// A smaller cosine is within the error of the iteration.
const MIN_COSINE: f32 = 0.01;
/// A squared length below this is rounding error.
const NEGLIGIBLE: f64 = 1e-12;

pub struct LatentSpace {
    /// Sorted by number.
    terms: Vec<TermId>,
    /// One row for each of `terms`. A row has length 1, or 0 if the term lies outside the latent space.
    vectors: Array2<f32>,
}

impl LatentSpace {
    pub fn new(texts: &[&IndexedText]) -> Self {
        Self::with_dimensions(texts, (texts.len() / TEXTS_PER_DIMENSION).clamp(1, MAX_DIMENSIONS))
    }

    fn with_dimensions(texts: &[&IndexedText], dimensions: usize) -> Self {
        let df = accumulate(presences(texts));
        let idf = |term: TermId| (texts.len() as f32 / df.get(term as usize)).ln();
        let attested = summed(presences(texts)).into_iter().filter(|&(_, df)| df >= MIN_TEXTS);
        let mut terms: Vec<_> = top_terms(attested, MAX_TERMS).into_iter().map(|(term, _)| term).collect();
        terms.sort_unstable();

        let known = |(term, weight)| Some((terms.binary_search(&term).ok()?, weight));
        let columns = texts.iter().map(|text| text.vector(idf).0.into_iter().filter_map(known).collect()).collect();
        let mut vectors = Matrix { rows: terms.len(), columns }.reduced(dimensions);
        for mut row in vectors.rows_mut() {
            let square = row.dot(&row);
            row *= if square > NEGLIGIBLE { square.sqrt().recip() } else { 0.0 };
        }
        Self { terms, vectors: vectors.mapv(|x| x as f32) }
    }

    /// Ranks terms by their cosine with the weighted sum of the query's term vectors.
    pub fn related(&self, query: &[(TermId, f32)]) -> WeightedTerms {
        let mut sum = Array1::zeros(self.vectors.ncols());
        for (term, weight) in query {
            if let Ok(at) = self.terms.binary_search(term) {
                sum.scaled_add(*weight, &self.vectors.row(at));
            }
        }
        let cosines = self.vectors.dot(&sum) / sum.dot(&sum).sqrt().max(f32::MIN_POSITIVE);
        suggest(query, self.terms.iter().copied().zip(cosines).filter(|&(_, cosine)| cosine >= MIN_COSINE))
    }
}

struct Matrix {
    rows: usize,
    columns: Vec<SparseVector>,
}

impl Matrix {
    /// Returns UΣ in at most `dimensions` dimensions, by subspace iteration from a fixed pseudo-random start.
    fn reduced(&self, dimensions: usize) -> Array2<f64> {
        let mut basis = random_matrix(self.columns.len(), dimensions + OVERSAMPLING);
        for _ in 0..ITERATIONS {
            basis = orthonormal(&self.transposed_times(&self.times(&basis)));
        }
        let projected = self.times(&basis);
        projected.dot(&principal_axes(&projected, dimensions).1)
    }

    fn times(&self, other: &Array2<f64>) -> Array2<f64> {
        let mut product = Array2::zeros((self.rows, other.ncols()));
        for (i, j, weight) in self.entries() {
            product.row_mut(i).scaled_add(weight, &other.row(j));
        }
        product
    }

    fn transposed_times(&self, other: &Array2<f64>) -> Array2<f64> {
        let mut product = Array2::zeros((self.columns.len(), other.ncols()));
        for (i, j, weight) in self.entries() {
            product.row_mut(j).scaled_add(weight, &other.row(i));
        }
        product
    }

    fn entries(&self) -> impl Iterator<Item = (usize, usize, f64)> {
        let columns = self.columns.iter().enumerate();
        columns.flat_map(|(j, column)| column.entries().map(move |(i, weight)| (i, j, f64::from(weight))))
    }
}

/// Returns an orthonormal basis of the column space. Unlike QR, this narrows the result to the matrix's rank, and most
/// of the work is in fast matrix products.
fn orthonormal(matrix: &Array2<f64>) -> Array2<f64> {
    let (lengths, axes) = principal_axes(matrix, matrix.ncols());
    matrix.dot(&(axes / lengths))
}

/// Returns the `count` largest singular values that are not negligible, and their right singular vectors as columns.
fn principal_axes(matrix: &Array2<f64>, count: usize) -> (Array1<f64>, Array2<f64>) {
    let (squares, axes) = matrix.t().dot(matrix).eigh_into().unwrap_or_default();
    let floor = NEGLIGIBLE * squares.sum();
    let mut kept: Vec<_> = (0..squares.len()).filter(|&at| squares[at] > floor).collect();
    kept.sort_by(|&a, &b| squares[b].total_cmp(&squares[a]));
    kept.truncate(count);
    let lengths = kept.iter().map(|&at| squares[at].sqrt()).collect();
    (lengths, axes.select(Axis(1), &kept))
}

/// Returns a matrix of values uniform in ±½, from the high bits of Knuth's MMIX generator with a fixed seed.
fn random_matrix(rows: usize, columns: usize) -> Array2<f64> {
    let mut state = 1u64;
    Array2::from_shape_simple_fn((rows, columns), || {
        state = state.wrapping_mul(6_364_136_223_846_793_005).wrapping_add(1_442_695_040_888_963_407);
        (state >> 32) as f64 / f64::from(u32::MAX) - 0.5
    })
}

#[cfg(test)]
mod tests {
    use super::super::tests::{assert_close, texts};
    use super::*;

    #[test]
    fn neighbours_are_those_of_the_exact_decomposition() {
        // Term 6 is in too few texts. The cosines are from NumPy's SVD.
        let texts =
            texts(&[&[0, 2], &[0, 2, 6], &[0, 0, 2], &[1, 2], &[1, 2], &[1, 2, 3], &[3, 4], &[3, 4], &[4, 3, 4]]);
        let latent = LatentSpace::new(&texts);
        assert_close(&latent.related(&[(0, 1.0)]), &[(2, 0.6003)]);
        assert_close(&latent.related(&[(1, 1.0), (4, 0.5)]), &[(2, 0.7148), (3, 0.6911)]);
        assert!(latent.related(&[(6, 1.0)]).is_empty());
    }

    #[test]
    fn terms_with_the_same_context_are_merged() {
        // With one dimension for each topic, terms 0 and 1 coincide although they never co-occur.
        let (first, second, other): (&[TermId], &[TermId], &[TermId]) = (&[0, 2, 3, 4], &[1, 2, 3, 4], &[5]);
        let texts = texts(&[[first; 3], [second; 3], [other; 3]].concat());
        let found = LatentSpace::with_dimensions(&texts, 2).related(&[(0, 1.0), (2, 1.0), (3, 1.0), (4, 1.0)]);
        assert_close(&found, &[(1, 1.0)]);
    }

    #[test]
    fn iteration_finds_the_largest_singular_values() {
        // A diagonal matrix is its own decomposition, and this one is far wider than the subspace.
        let columns = (0..200).map(|at| SparseVector(vec![(at, 1.0 / (at + 1) as f32)])).collect();
        let reduced = Matrix { rows: 200, columns }.reduced(5);
        assert_eq!(reduced.ncols(), 5);
        assert!((0..5).all(|at| (reduced[[at, at]].abs() - 1.0 / (at + 1) as f64).abs() < 1e-5));
    }
}
