//! Linear discriminant analysis.

use linfa_linalg::cholesky::Cholesky;
use linfa_linalg::triangular::{SolveTriangular, UPLO};
use ndarray::{Array1, Array2, Axis};

use super::{Fitted, Learner};
use crate::topic::gaussian::{classes, shrunk};

const SHRINKAGE: f32 = 0.8;

pub struct Lda;

impl Learner for Lda {
    fn max_terms(&self) -> usize {
        200
    }

    fn fit(&self, x: Array2<f32>, labels: &[bool]) -> Option<Fitted> {
        fit(&x, labels, SHRINKAGE).map(Fitted::Linear)
    }
}

/// Returns Fisher's direction, Σ⁻¹(μ₊ − μ₋), with one covariance pooled over both classes.
pub fn fit(x: &Array2<f32>, labels: &[bool], shrinkage: f32) -> Option<Array1<f32>> {
    let [relevant, other] = classes(x, labels)?;
    let lower = shrunk((relevant.scatter + other.scatter) / labels.len() as f32, shrinkage).cholesky().ok()?;
    let halfway = lower.solve_triangular(&(relevant.mean - other.mean).insert_axis(Axis(1)), UPLO::Lower).ok()?;
    Some(lower.t().solve_triangular(&halfway, UPLO::Upper).ok()?.remove_axis(Axis(1)))
}
