//! The arithmetic of appendix A.

use std::f64::consts::LN_2;

/// One class's part of a cache. Over all classes, each field adds up to 1.
#[derive(Clone, Copy, Debug)]
pub struct ClassShare {
    /// The class's share of the objects.
    pub objects: f64,
    /// The class's share of the requests.
    pub requests: f64,
}

/// The bits to set for an object of each class: equation 11.
pub fn optimal_weights(bits_per_object: f64, classes: &[ClassShare]) -> Vec<f64> {
    let popularity = |class: &ClassShare| (class.requests / class.objects).log2();
    let mean: f64 = classes.iter().map(|class| class.objects * popularity(class)).sum();
    classes.iter().map(|class| bits_per_object * LN_2 + popularity(class) - mean).collect()
}

/// The paper's false-prediction rate for the given weights: equations 1 and 2.
///
/// A switch sees a higher rate. It cannot know the class of an absent object, so its look-up says
/// "present" as soon as the lightest class's bits are set.
pub fn predicted_false_positives(
    bits_per_object: f64,
    classes: &[ClassShare],
    weights: &[f64],
) -> f64 {
    let weighted = || classes.iter().zip(weights);
    let mean_weight: f64 = weighted().map(|(class, weight)| class.objects * weight).sum();
    let fill = 1.0 - (-mean_weight / bits_per_object).exp();
    weighted().map(|(class, &weight)| class.requests * fill.powf(weight)).sum()
}
