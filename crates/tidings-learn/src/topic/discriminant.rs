//! Discriminant analysis: each class as a Gaussian.

use linfa_linalg::cholesky::{Cholesky, InverseC};
use linfa_linalg::triangular::{SolveTriangular, UPLO};
use ndarray::{Array1, Array2, ArrayView1, Axis};
use serde::{Deserialize, Serialize};

struct Class {
    size: f32,
    mean: Array1<f32>,
    /// The sum of the outer products of the centred rows.
    scatter: Array2<f32>,
}

/// The relevant class, then the other. `None` if either is empty.
fn classes(x: &Array2<f32>, labels: &[bool]) -> Option<[Class; 2]> {
    let class = |label: bool| {
        let members: Vec<_> = (0..labels.len()).filter(|&row| labels[row] == label).collect();
        let rows = x.select(Axis(0), &members);
        let mean = rows.mean_axis(Axis(0))?;
        let centred = rows - &mean;
        Some(Class { size: members.len() as f32, mean, scatter: centred.t().dot(&centred) })
    };
    Some([class(true)?, class(false)?])
}

/// (1 − shrinkage)·Σ + shrinkage·(tr Σ / p)·I, which can be inverted however few the rows.
fn shrunk(covariance: Array2<f32>, shrinkage: f32) -> Array2<f32> {
    let mean_variance = covariance.diag().mean().unwrap_or(0.0).max(1e-9);
    let mut shrunk = covariance * (1.0 - shrinkage);
    shrunk.diag_mut().mapv_inplace(|variance| variance + shrinkage * mean_variance);
    shrunk
}

/// Fisher's direction, Σ⁻¹(μ₊ − μ₋), with one covariance pooled over both classes.
pub fn linear(x: &Array2<f32>, labels: &[bool], shrinkage: f32) -> Option<Array1<f32>> {
    let [relevant, other] = classes(x, labels)?;
    let lower = shrunk((relevant.scatter + other.scatter) / labels.len() as f32, shrinkage).cholesky().ok()?;
    let halfway = lower.solve_triangular(&(relevant.mean - other.mean).insert_axis(Axis(1)), UPLO::Lower).ok()?;
    Some(lower.t().solve_triangular(&halfway, UPLO::Upper).ok()?.remove_axis(Axis(1)))
}

/// Friedman's regularised discriminant: the log ratio of two Gaussians, xᵀAx + bᵀx, up to a constant.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Quadratic {
    a: Vec<Vec<f32>>,
    b: Vec<f32>,
}

impl Quadratic {
    /// `pooling` runs from 0, where each class has its own covariance, to 1, which is LDA.
    pub fn fit(x: &Array2<f32>, labels: &[bool], pooling: f32, shrinkage: f32) -> Option<Self> {
        let [relevant, other] = classes(x, labels)?;
        let pooled = &relevant.scatter + &other.scatter;
        let precision = |class: &Class| {
            let size = (1.0 - pooling) * class.size + pooling * labels.len() as f32;
            shrunk((&class.scatter * (1.0 - pooling) + &pooled * pooling) / size, shrinkage).invc().ok()
        };
        let (of_relevant, of_other) = (precision(&relevant)?, precision(&other)?);
        let b = of_relevant.dot(&relevant.mean) - of_other.dot(&other.mean);
        Some(Self {
            a: ((of_other - of_relevant) / 2.0).rows().into_iter().map(|row| row.to_vec()).collect(),
            b: b.to_vec(),
        })
    }

    pub fn logit(&self, x: ArrayView1<f32>) -> f32 {
        self.a.iter().zip(&self.b).zip(x).map(|((row, b), value)| value * (ArrayView1::from(row).dot(&x) + b)).sum()
    }
}
