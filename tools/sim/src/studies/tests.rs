//! The ratios that docs/measurements/results.md reports, with one seed. A change to the rule must keep them.

use super::cases::Case;
use super::ours_and_best_rival;
use crate::contest::{Entry, Point, contest};
use crate::farm::{self, Contender, SwitchOptions};
use crate::outcome::Measure;

const HASHING: [Contender; 3] =
    [Contender::ConsistentHash, Contender::Bounded125, Contender::Bounded150];

fn race(case: Case, switches: usize, no_reports: bool, rivals: &[Contender]) -> Point {
    let setup = case.setup(switches, SwitchOptions { no_reports, ..SwitchOptions::default() });
    let contenders = [rivals, &[Contender::LbL5]].concat();
    contest(&[(case.to_string(), setup)], &contenders, 1..2, farm::run).remove(0)
}

/// Gives the product's entry.
#[track_caller]
fn assert_ratio(point: &Point, at_most: f64) -> &Entry {
    let (ours, rival) = ours_and_best_rival(point).unwrap();
    let ratio = ours.ratio_to(rival).mean;
    assert!(ratio <= at_most, "{}: {ratio:.3} of {}", point.name, rival.policy);
    ours
}

#[test]
fn a_calm_farm_does_as_well_as_hashing_and_keeps_one_copy() {
    for (case, switches, no_reports) in [
        (Case::Steady, 1, false),
        (Case::Steady, 4, false),
        (Case::Steady, 4, true),
        (Case::Unstorable, 4, true),
        (Case::NearOrigin, 4, false),
    ] {
        let point = race(case, switches, no_reports, &[Contender::Hash]);
        let copies = assert_ratio(&point, 1.02).summary[Measure::Copies].mean;
        assert!(copies < 1.05, "{case}: {copies}");
    }
}

#[test]
fn a_farm_under_stress_does_better_than_any_hashing() {
    for (case, switches, at_most) in [
        (Case::FlashCrowd, 1, 0.75),
        (Case::FlashCrowd, 4, 0.75),
        (Case::SlowCache, 1, 0.88),
        (Case::Takeover, 4, 0.85),
        (Case::Busy, 1, 0.95),
        (Case::HungCache, 1, 0.97),
    ] {
        assert_ratio(&race(case, switches, false, &HASHING), at_most);
    }
}

#[test]
fn sites_share_what_they_cannot_all_hold_and_copy_what_they_can() {
    let rivals = [Contender::Hash, Contender::Local];
    assert_ratio(&race(Case::Sites, 4, false, &rivals), 0.88);
    assert_ratio(&race(Case::RoomySites, 4, false, &rivals[1..]), 1.0);
}

#[test]
fn a_cache_that_fails_fast_is_ejected_and_a_failing_origin_ejects_none() {
    let point = race(Case::FailingCache, 1, false, &[Contender::Hash]);
    let summary = assert_ratio(&point, 1.02).summary;
    assert!(summary[Measure::Ejections].mean > 0.0 && summary[Measure::FailedRatio].mean == 0.0);

    let point = race(Case::FailingOrigin, 1, false, &[Contender::Hash]);
    assert_eq!(assert_ratio(&point, 1.02).summary[Measure::Ejections].mean, 0.0);
}

#[test]
fn large_files_are_stored_once_and_slices_bring_them_sooner() {
    for (case, at_most) in [(Case::Downloads, 1.03), (Case::SlicedDownloads, 0.6)] {
        let point = race(case, 1, false, &HASHING);
        let copies = assert_ratio(&point, at_most).summary[Measure::Copies].mean;
        assert!(copies < 1.02, "{case}: {copies}");
    }
}
