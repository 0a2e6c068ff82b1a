//! No classifier: the model comes from relevance feedback alone.

use ndarray::Array2;

use super::{Fitted, Learner};

pub struct Disabled;

impl Learner for Disabled {
    fn is_enabled(&self) -> bool {
        false
    }

    fn fit(&self, _: Array2<f32>, _: &[bool]) -> Option<Fitted> {
        None
    }
}
