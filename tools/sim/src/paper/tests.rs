//! The flow charts, against sums of the tables' times.

use super::*;
use crate::outcome::Measure;

fn setup(load: &Load, capacity: u64) -> Setup<'_> {
    Setup {
        load,
        requests: 40_000,
        proxies: 4,
        capacity,
        link_delay: Duration::from_millis(100),
        intensity: 10.0,
        unequal: false,
        assumptions: Assumptions { uncacheable: 0.0, conditional: 0.0, crowding: 0.0 },
    }
}

#[test]
fn a_local_hit_takes_a_search_a_disk_access_and_a_reply() {
    let load = Load::zipf(5, 0.8);
    let client = 25.0;
    let switch = 50.129 + 10.0 + 10.0;
    for (scheme, before) in
        [(Scheme::Icp, client), (Scheme::CacheDigest, client), (Scheme::BasicL5, client + switch)]
    {
        let mean = run(&setup(&load, 5), scheme, 1)[Measure::MeanMs];
        assert!((mean - (before + 250.0 + 100.0 + 150.0)).abs() < 0.5, "{scheme}: {mean}");
    }
}

#[test]
fn a_miss_costs_each_scheme_its_way_of_looking() {
    let load = Load::zipf(5, 0.8);
    for (scheme, looking) in [
        (Scheme::Icp, 100.0 + 250.0 + 100.0),
        (Scheme::CacheDigest, 50.0),
        (Scheme::BasicL5, 70.129),
    ] {
        let outcome = run(&setup(&load, 0), scheme, 1);
        let timeouts = outcome[Measure::FailedRatio];
        let server = timeouts * 15_000.0 + (1.0 - timeouts) * (350.0 + 300.0 + 350.0 + 150.0);
        let expected = 25.0 + 250.0 + looking + server + 50.0;
        assert!((timeouts - 0.05).abs() < 0.006);
        assert!((outcome[Measure::MeanMs] - expected).abs() < 0.5, "{scheme}: {outcome:?}");
    }
}

#[test]
fn siblings_add_hits_and_unequal_clusters_load_their_own_proxies() {
    let load = Load::zipf(20_000, 0.8);
    let setup = Setup { unequal: true, ..setup(&load, 1000) };
    let [icp, digest, basic] =
        [Scheme::Icp, Scheme::CacheDigest, Scheme::BasicL5].map(|it| run(&setup, it, 1));
    assert!(icp[Measure::HitRatio] > digest[Measure::HitRatio]);
    assert!(digest[Measure::HitRatio] > basic[Measure::HitRatio] + 0.03);
    assert!((basic[Measure::Imbalance] - 4.0 / 2.5).abs() < 0.05);
}
