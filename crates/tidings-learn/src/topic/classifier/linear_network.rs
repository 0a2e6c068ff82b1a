//! A neural network with no hidden layer, which is logistic regression regularised by early stopping.

use ndarray::Array2;

use super::network::Network;
use super::{Fitted, Learner};

pub struct LinearNetwork;

impl Learner for LinearNetwork {
    fn fit(&self, x: Array2<f32>, labels: &[bool]) -> Option<Fitted> {
        Network::fit(&x, labels, 0).map(|network| Fitted::Linear(network.direct.into()))
    }
}
