//! The model, against what theory says of it.

use super::*;
use crate::load::{Load, Pace};
use crate::studies::cases::reference_farm;

#[test]
fn one_cache_that_holds_everything_is_an_m_m_2_queue() {
    let load = Load::zipf(10, 0.8);
    let end = Duration::from_secs(2000);
    let setup = Setup { caches: 1, pace: Pace::Rate(125.0), end, ..reference_farm(&load) };
    // Half busy, so Erlang's formula gives 8 ms / (1 - 0.5²), and the round trip comes on top.
    let mean = run(&setup, Contender::RoundRobin, 1)[Measure::MeanMs];
    assert!((mean - (8.0 / 0.75 + 0.2)).abs() < 0.15, "{mean}");
}

#[test]
fn the_ideal_cache_hits_as_ches_approximation_says() {
    let load = Load::zipf(100_000, 0.8);
    let weights: Vec<f64> = (1..=100_000).map(|rank| f64::from(rank).powf(-0.8)).collect();
    let presence = |weight: f64, age: f64| 1.0 - (-weight * age).exp();
    let held = |age: f64| weights.iter().map(|&weight| presence(weight, age)).sum::<f64>();
    let age = (0..30).fold(1000.0, |age, _| age * 20_000.0 / held(age));
    let hits: f64 = weights.iter().map(|&weight| weight * presence(weight, age)).sum();

    let measured = run(&reference_farm(&load), Contender::Ideal, 1)[Measure::HitRatio];
    assert!((measured - hits / weights.iter().sum::<f64>()).abs() < 0.006, "{measured}");
}

#[test]
fn a_seed_decides_everything() {
    let load = Load::zipf(1000, 0.8);
    let warm_up = Duration::from_secs(2);
    let end = Duration::from_secs(15);
    let setup = Setup { switches: 2, warm_up, end, ..reference_farm(&load) };
    let [first, again, other] = [1, 1, 2].map(|seed| run(&setup, Contender::LbL5, seed));
    assert_eq!(first, again);
    assert_ne!(first, other);
    assert!(first[Measure::ReportDatagramsPerSecond] > 2.0 * 8.0 * 2.0 * 4.0, "polls and digests");
}
