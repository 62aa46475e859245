//! The reference farm many times over, and what its reports cost.

use std::ops::Range;
use std::time::Duration;

use itertools::Itertools;
use lbl5::route::MAX_CACHES;

use super::cases::reference_farm;
use super::{ratio_plot, summary_table};
use crate::contest::{Point, contest};
use crate::farm::{self, Condition, Contender, Disturbance, Setup};
use crate::load::{Load, Pace};
use crate::outcome::{Interval, Measure};
use crate::output::{Experiment, Findings, Table};

const CONTENDERS: [Contender; 5] = [
    Contender::ConsistentHash,
    Contender::Bounded125,
    Contender::Bounded150,
    Contender::LbL5,
    Contender::Ideal,
];

/// The default of `l5 cache` and `l5 agent`.
const DIGEST_INTERVAL: Duration = Duration::from_secs(2);

#[derive(Clone, Debug, clap::Args)]
pub struct Options {
    /// Each brings 100 requests a second, and 12,500 objects
    #[arg(long, value_name = "COUNT", default_value_t = 256, value_parser = clap::value_parser!(u16).range(2..=MAX_CACHES as i64))]
    pub caches: u16,

    /// Each hears from every cache
    #[arg(long, value_name = "COUNT", default_value_t = 32, value_parser = clap::value_parser!(u16).range(1..=64))]
    pub switches: u16,
}

pub fn run(&Options { caches, switches }: &Options, seeds: Range<u64>) -> Findings {
    let load = Load::zipf(12_500 * u32::from(caches), 0.8);
    let mut steady = Setup {
        pace: Pace::Rate(100.0 * f64::from(caches)),
        warm_up: Duration::from_secs(70),
        end: Duration::from_secs(90),
        caches: caches.into(),
        switches: switches.into(),
        ..reference_farm(&load)
    };
    steady.intervals.digest = DIGEST_INTERVAL;
    let setups = [
        ("steady", Disturbance::None),
        ("flash-crowd", Disturbance::Crowd(75.0 * f64::from(caches))),
        ("slow-cache", Disturbance::CacheFault(Condition::Slow)),
    ];
    let setups =
        setups.map(|(name, disturbance)| (name.to_owned(), Setup { disturbance, ..steady }));

    let points = contest(&setups, &CONTENDERS, seeds, farm::run);
    Findings {
        tables: vec![summary_table(&points), traffic_table(&points, caches, switches)],
        plots: vec![ratio_plot("scale", &points)],
        experiments: vec![Experiment { name: "scale", points }],
    }
}

fn traffic_table(points: &[Point], caches: u16, switches: u16) -> Table {
    let title = format!(
        "Reports between {caches} caches and {switches} switches, steady, both ways, with IP headers"
    );
    let mut table = Table::new(title, ["at", "kB a second", "datagrams a second"]);
    let Some(ours) = points.first().and_then(|steady| steady.of(Contender::LbL5)) else {
        return table;
    };
    for (place, count) in [("one cache", caches), ("one switch", switches), ("all", 1)] {
        let share = |measure, unit: f64| {
            Interval { margin: None, ..ours.summary[measure] }.scaled(1.0 / unit / f64::from(count))
        };
        let figures = [
            share(Measure::ReportBytesPerSecond, 1e3),
            share(Measure::ReportDatagramsPerSecond, 1.0),
        ];
        table.add(
            [place.to_owned()].into_iter().chain(figures.map(|it| it.to_string())).collect_vec(),
        );
    }
    table
}
