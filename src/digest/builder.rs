use std::f64::consts::LN_2;
use std::ops::RangeInclusive;

use super::{ClassShare, Digest, Pages, Probing, optimal_weights};
use crate::url::Key;

/// The largest share of the objects that the popular class may hold, as in the paper's example.
const HOT_SHARE: f64 = 0.3;

/// A digest is sized for at least this many objects. That size still fits one datagram.
const MIN_PLANNED_OBJECTS: usize = 512;

/// A digest keeps its size and weights while the ratio of actual to planned objects is in this
/// range, because only a filter of the same shape can be sent as changes.
const KEPT_SHAPE: RangeInclusive<f64> = 0.8..=1.05;

/// For the same reason, a weight is kept until it is this far from its ideal.
const WEIGHT_SLACK: f64 = 1.0;

/// An object in a cache.
#[derive(Clone, Copy, Debug)]
pub struct Holding {
    /// The object's cache key.
    pub key: Key,
    /// How often the object was requested lately.
    pub requests: u32,
}

/// Builds one cache's successive digests, keeping each as similar to the last as possible.
#[derive(Clone, Debug)]
pub struct DigestBuilder {
    bits_per_object: u8,
    planned_objects: usize,
    weights: Option<[u8; 2]>,
}

impl Default for DigestBuilder {
    fn default() -> Self {
        Self::new(16)
    }
}

impl DigestBuilder {
    /// A builder that spends this many bits on an object, from 4 to 32.
    pub fn new(bits_per_object: u8) -> Self {
        Self { bits_per_object: bits_per_object.clamp(4, 32), planned_objects: 0, weights: None }
    }

    /// The digest of these objects, in two classes.
    pub fn build(&mut self, holdings: &[Holding]) -> Digest {
        let objects = holdings.len().max(MIN_PLANNED_OBJECTS);
        if !KEPT_SHAPE.contains(&(objects as f64 / self.planned_objects as f64)) {
            self.planned_objects = objects;
            self.weights = None;
        }
        let most_while_cold = cold_limit(holdings);
        let is_hot = |holding: &Holding| holding.requests > most_while_cold;

        let ideal = self.ideal_weights(hot_share(holdings, is_hot));
        let near = |kept: &[u8; 2]| {
            kept.iter()
                .zip(ideal)
                .all(|(&kept, ideal)| (f64::from(kept) - ideal).abs() < WEIGHT_SLACK)
        };
        let weights = self.weights.filter(near).unwrap_or(ideal.map(|ideal| ideal.round() as u8));
        self.weights = Some(weights);

        let bytes = (self.planned_objects * usize::from(self.bits_per_object)).div_ceil(8);
        let mut pages = Pages::zeroed(bytes);
        let mask = &mut *pages;
        for holding in holdings {
            for probe in 0..weights[usize::from(is_hot(holding))] {
                let bit = Probing::Double.bit(holding.key, bytes, probe);
                mask[bit / 8] |= 1 << (bit % 8);
            }
        }
        Digest {
            probing: Probing::Double,
            weights: weights.into(),
            objects: holdings.len().try_into().unwrap_or(u32::MAX),
            mask: pages.freeze(),
        }
    }

    /// The cold and hot weights by equation 11, clamped to the limits that a switch needs.
    fn ideal_weights(&self, hot: Option<ClassShare>) -> [f64; 2] {
        let bits = f64::from(self.bits_per_object);
        let plain = bits * LN_2;
        let Some(hot) = hot else { return [plain, plain + 3.0] };
        let cold = ClassShare { objects: 1.0 - hot.objects, requests: 1.0 - hot.requests };
        let weights = optimal_weights(bits, &[cold, hot]);

        // Skewed traffic would starve the cold class, whose weight sets the false-positive rate.
        let cold_weight = weights[0].max(plain - 1.0);
        // The hot weight must leave the filter at most half full (equation 8), but be far enough
        // above the cold weight to tell the classes apart.
        let spare = (plain - cold.objects * cold_weight) / hot.objects;
        [cold_weight, weights[1].min(spare).min(2.0 * plain).max(cold_weight + 2.0)]
    }
}

/// The request count that at most [`HOT_SHARE`] of the objects exceed.
fn cold_limit(holdings: &[Holding]) -> u32 {
    let mut counts: Vec<u32> = holdings.iter().map(|holding| holding.requests).collect();
    let hot = (counts.len() as f64 * HOT_SHARE) as usize;
    if counts.is_empty() { 0 } else { *counts.select_nth_unstable_by(hot, |a, b| b.cmp(a)).1 }
}

fn hot_share(holdings: &[Holding], is_hot: impl Fn(&Holding) -> bool) -> Option<ClassShare> {
    // Every object was requested at least once, or the cache would not hold it.
    let requests = |holding: &Holding| f64::from(holding.requests.max(1));
    let hot = || holdings.iter().filter(|holding| is_hot(holding));
    let share = ClassShare {
        objects: hot().count() as f64 / holdings.len() as f64,
        requests: hot().map(requests).sum::<f64>() / holdings.iter().map(requests).sum::<f64>(),
    };
    (share.objects > 0.0).then_some(share)
}
