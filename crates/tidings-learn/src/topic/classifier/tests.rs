//! The contract of [`Learner`] for every registered classifier, and each one's own results.

use ndarray::{Axis, array, concatenate};
use serde_json::json;

use super::network::Network;
use super::rda::Quadratic;
use super::*;
use crate::topic::tests::{assert_close, items};

/// Returns the score of each row, or `None` if no classifier was fitted. Checks what must hold for any input.
fn checked_scores(classifier: Classifier, x: &Array2<f32>, labels: &[bool]) -> Option<Vec<f32>> {
    let fitted = classifier.learner().fit(x.clone(), labels);
    assert_eq!(fitted, classifier.learner().fit(x.clone(), labels), "{classifier:?} is not deterministic");
    let scores = match fitted? {
        Fitted::Linear(weights) => {
            assert_eq!(weights.len(), x.ncols(), "{classifier:?}");
            x.dot(&weights).to_vec()
        }
        Fitted::NonLinear(function) => {
            let stored = serde_json::to_string(&function).unwrap();
            assert_eq!(serde_json::from_str::<NonLinear>(&stored).unwrap(), function, "{classifier:?}");
            x.rows().into_iter().map(|row| function.logit(row)).collect()
        }
    };
    assert!(scores.iter().all(|score| score.is_finite()), "{classifier:?}: {scores:?}");
    Some(scores)
}

/// Returns 40 items. The first 12 are relevant, and only they have a high value in column 0.
fn separable() -> (Array2<f32>, Vec<bool>) {
    let value = |(row, column): (usize, usize)| {
        let noise = ((row * 7 + column * 3) % 10) as f32 / 50.0;
        if column == usize::from(row >= 12) { 0.7 + noise } else { noise }
    };
    (Array2::from_shape_fn((40, 3), value), (0..40).map(|row| row < 12).collect())
}

#[test]
fn every_classifier_ranks_relevant_items_first_whichever_class_is_the_majority() {
    let (x, labels) = separable();
    let flipped: Vec<_> = labels.iter().map(|label| !label).collect();
    for &classifier in Classifier::value_variants() {
        for labels in [&labels, &flipped] {
            let scores = checked_scores(classifier, &x, labels);
            assert_eq!(scores.is_some(), classifier.learner().is_enabled(), "{classifier:?}");
            let Some(scores) = scores else { continue };
            let of_class = |wanted| scores.iter().zip(labels).filter(move |(_, label)| **label == wanted);
            let lowest_relevant = of_class(true).map(|(score, _)| *score).fold(f32::MAX, f32::min);
            assert!(of_class(false).all(|(score, _)| *score < lowest_relevant), "{classifier:?}: {scores:?}");
        }
    }
}

#[test]
fn no_classifier_is_fitted_to_one_class() {
    let (x, _) = items();
    for &classifier in Classifier::value_variants() {
        for label in [true, false] {
            assert_eq!(checked_scores(classifier, &x, &[label; 10]), None, "{classifier:?}");
        }
    }
}

#[test]
fn every_classifier_copes_with_degenerate_input() {
    let (x, labels) = separable();
    let zeros = Array2::zeros(x.dim());
    let wide = Array2::from_shape_fn((8, 30), |(row, column)| ((row * column) % 7) as f32 / 7.0);
    let cases = [
        (array![[1.0, 0.0], [0.0, 1.0]], vec![true, false]),
        (x.clone(), (0..40).map(|row| row == 0).collect()),
        (x.select(Axis(1), &[0]), labels.clone()),
        (concatenate![Axis(1), x, x, zeros], labels.clone()),
        (&x - 0.5, labels.clone()),
        (zeros, labels),
        (wide, (0..8).map(|row| row < 4).collect()),
    ];
    for &classifier in Classifier::value_variants() {
        for (x, labels) in &cases {
            checked_scores(classifier, x, labels);
        }
    }
}

#[test]
fn every_classifier_has_the_same_name_in_profiles_and_on_the_command_line() {
    for classifier in Classifier::value_variants() {
        let name = json!(classifier.to_possible_value().unwrap().get_name());
        assert_eq!(json!(classifier), name);
        assert_eq!(serde_json::from_value::<Classifier>(name).unwrap(), *classifier);
    }
}

#[test]
fn stored_names_and_tags_are_still_read() {
    for name in ["auto", "none", "logistic", "lda", "rda", "linear-network", "network"] {
        assert!(serde_json::from_value::<Classifier>(json!(name)).is_ok(), "{name}");
    }
    assert_eq!(json!(Classifier::default()), "auto");
    let logit = |stored| serde_json::from_value::<NonLinear>(stored).unwrap().logit(array![2.0].view());
    assert_eq!(logit(json!({"Quadratic": {"a": [[3.0]], "b": [1.0]}})), 14.0);
    assert_eq!(logit(json!({"Network": {"direct": [3.0], "units": [[[1.0], -2.0, 5.0]]}})), 6.0);
}

#[test]
fn the_classifiers_agree_with_scikit_learn_whichever_class_is_the_majority() {
    let (x, labels) = items();
    for sign in [1.0, -1.0] {
        let labels: Vec<_> = labels.iter().map(|label| *label == (sign > 0.0)).collect();
        // LogisticRegression(C=10).coef_
        assert_close(logistic::fit(x.clone(), &labels, 10.0).unwrap() * sign, &[2.5297, -2.6737, -1.5926], 0.01);
        // LinearDiscriminantAnalysis(solver="lsqr", shrinkage=0.3).coef_
        assert_close(lda::fit(&x, &labels, 0.3).unwrap() * sign, &[5.8954, -7.8662, -5.1010], 1e-3);
        // Differences of scipy's multivariate_normal.logpdf, under Friedman's covariances.
        let quadratic = Quadratic::fit(&x, &labels, 0.5, 0.3).unwrap();
        assert_close(
            [1, 4, 9].map(|row| sign * (quadratic.logit(x.row(row)) - quadratic.logit(x.row(0)))),
            &[-2.1403, -11.6978, -7.3245],
            1e-2,
        );
    }
}

#[test]
fn a_hidden_layer_learns_xor() {
    let corners = [[1.0, 1.0], [-1.0, -1.0], [1.0, -1.0], [-1.0, 1.0]];
    let x = Array2::from_shape_fn((60, 2), |(row, column)| corners[(row + row / 8) % 4][column]);
    let labels: Vec<_> = x.rows().into_iter().map(|row| row[0] == row[1]).collect();
    let separates = |units| {
        let network = Network::fit(&x, &labels, units).unwrap();
        let [a, b, c, d] = corners.map(|corner| network.logit(ndarray::aview1(&corner)));
        a.min(b) > c.max(d)
    };
    assert!(separates(8) && !separates(0));
}
