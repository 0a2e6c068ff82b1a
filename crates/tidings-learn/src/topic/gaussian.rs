//! Estimating a Gaussian for each class, for linear and regularised discriminant analysis.

use ndarray::{Array1, Array2, Axis};

pub struct Class {
    pub size: f32,
    pub mean: Array1<f32>,
    /// The sum of the outer products of the centred rows.
    pub scatter: Array2<f32>,
}

/// Returns the relevant class and then the non-relevant one, or `None` if either is empty.
pub fn classes(x: &Array2<f32>, labels: &[bool]) -> Option<[Class; 2]> {
    let class = |label: bool| {
        let members: Vec<_> = (0..labels.len()).filter(|&row| labels[row] == label).collect();
        let rows = x.select(Axis(0), &members);
        let mean = rows.mean_axis(Axis(0))?;
        let centred = rows - &mean;
        Some(Class { size: members.len() as f32, mean, scatter: centred.t().dot(&centred) })
    };
    Some([class(true)?, class(false)?])
}

/// Returns (1 − shrinkage)·Σ + shrinkage·(tr Σ / p)·I, which is invertible however few rows Σ came from.
pub fn shrunk(covariance: Array2<f32>, shrinkage: f32) -> Array2<f32> {
    let mean_variance = covariance.diag().mean().unwrap_or(0.0).max(1e-9);
    let mut shrunk = covariance * (1.0 - shrinkage);
    shrunk.diag_mut().mapv_inplace(|variance| variance + shrinkage * mean_variance);
    shrunk
}
