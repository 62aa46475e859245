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

#[test]
fn a_link_that_is_shared_evenly_is_an_m_d_1_queue_with_processor_sharing() {
    let load = Load::zipf(10, 0.8).of_size(16 << 20);
    let rates = Rates { cache_link: f64::from(160 << 20), ..Rates::UNLIMITED };
    let setup = Setup {
        caches: 1,
        capacity: u64::MAX,
        pace: Pace::Rate(5.0),
        end: Duration::from_secs(6000),
        service_time: Duration::from_micros(1),
        rates,
        ..reference_farm(&load)
    };
    // A file takes 100 ms alone, and the link is half busy.
    let mean = run(&setup, Contender::RoundRobin, 1)[Measure::MeanMs];
    assert!((mean - 100.0 / 0.5).abs() < 8.0, "{mean}");
}

#[test]
fn no_policy_beats_the_ideal_by_refusing_huge_files() {
    // Every hundredth file is too large for one cache, and would nearly empty a cache with all the room.
    let mut random = fastrand::Rng::with_seed(1);
    let line = |_| match random.u32(..2000) {
        number @ ..1980 => format!("/{number}\t1000\n"),
        _ => format!("/huge{}\t3000000\n", random.u32(..)),
    };
    let log = tempfile::NamedTempFile::new().unwrap();
    std::fs::write(&log, "url\tbytes\n".to_owned() + &(0..20_000).map(line).collect::<String>())
        .unwrap();
    let trace = l5_trace::Trace::open(log.path(), u32::MAX).unwrap();
    let load = Load::recorded(&trace, |size| size.unwrap());
    let [warm_up, end] = [15, 30].map(Duration::from_secs);
    let setup = Setup { capacity: 400_000, warm_up, end, ..reference_farm(&load) };
    let [ideal, hashing] =
        [Contender::Ideal, Contender::Hash].map(|it| run(&setup, it, 1)[Measure::MeanMs]);
    let storing_all = run_one(setup.ideals().pop().unwrap(), Contender::Ideal, 1)[Measure::MeanMs];
    assert!(ideal <= hashing && 2.0 * hashing < storing_all, "{ideal} {hashing} {storing_all}");
}
