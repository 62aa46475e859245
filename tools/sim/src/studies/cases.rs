//! One farm, and the things that happen to farms.

use std::num::NonZeroU32;
use std::ops::Range;
use std::sync::LazyLock;
use std::time::Duration;

use itertools::{Itertools, iproduct};
use lbl5::transfer::Slicing;
use strum::VariantArray;

use super::{detail_table, ratio_plot, summary_table};
use crate::contest::contest;
use crate::farm::{self, Condition, Contender, Disturbance, Origin, Rates, Setup, SwitchOptions};
use crate::load::{Load, Pace};
use crate::output::{Experiment, Findings};
use crate::reports::Intervals;

static MANY_OBJECTS: LazyLock<Load> = LazyLock::new(|| Load::zipf(100_000, 0.8));
static FEW_OBJECTS: LazyLock<Load> = LazyLock::new(|| Load::zipf(5000, 0.8));
static LARGE_FILES: LazyLock<Load> = LazyLock::new(|| Load::zipf(200, 0.8).of_size(64 << 20));

#[derive(Clone, Debug, clap::Parser)]
pub struct Options {
    /// Run only these, and print every policy's figures
    #[arg(value_name = "CASE")]
    pub cases: Vec<Case>,

    /// Run each case behind so many switches, such as 1,4; sites get at least one each
    #[arg(long, value_name = "COUNT", value_delimiter = ',', default_value = "1", value_parser = clap::value_parser!(u16).range(1..=64))]
    pub switches: Vec<u16>,

    #[command(flatten)]
    pub switch: SwitchOptions,
}

#[derive(Clone, Copy, Debug, PartialEq, clap::ValueEnum, strum::Display, strum::VariantArray)]
#[strum(serialize_all = "kebab-case")]
pub enum Case {
    /// 8 caches, 40% busy, that hold a fifth of the objects
    Steady,
    /// The caches are 80% busy
    Busy,
    /// The origin forbids storing half of the objects
    Unstorable,
    /// 600 requests a second more, for one new object
    FlashCrowd,
    /// One cache turns ten times slower
    SlowCache,
    /// One cache answers polls, and no request
    HungCache,
    /// One cache answers every request at once with an error
    FailingCache,
    /// The origin fails half of its requests
    FailingOrigin,
    /// 4 caches become 8
    Growth,
    /// The caches were warmed by another hash
    Takeover,
    /// A hit takes 100 µs, and the origin 1 ms
    NearOrigin,
    /// The same, and one cache turns ten times slower
    NearOriginSlow,
    /// 4 sites, 50 ms apart
    Sites,
    /// The same, but each site can hold everything
    RoomySites,
    /// Files of 64 MiB, on 4 caches whose links are half busy
    Downloads,
    /// The same, and lb-l5 has a rule for slices of 1 MiB
    SlicedDownloads,
}

pub fn reference_farm(load: &Load) -> Setup<'_> {
    Setup {
        load,
        pace: Pace::Rate(800.0),
        // This is long enough for the caches to fill, and for their contents to turn over once
        // more.
        warm_up: Duration::from_secs(120),
        end: Duration::from_secs(180),
        disturbance: Disturbance::None,
        switches: 1,
        caches: 8,
        sites: 1,
        rtt_between_sites: Duration::from_millis(50),
        capacity: 2500,
        largest_stored: u64::MAX,
        slicing: None,
        rates: Rates::UNLIMITED,
        workers: 2,
        // The default of `l5 cache`.
        max_requests: 8192,
        service_time: Duration::from_millis(8),
        options: SwitchOptions::default(),
        intervals: Intervals { poll: Duration::from_millis(250), digest: Duration::from_secs(10) },
        origin: Origin::between(Duration::from_millis(50), Duration::from_millis(300)),
    }
}

impl Case {
    pub fn setup(self, switches: usize, options: SwitchOptions) -> Setup<'static> {
        let farm = Setup { switches, options, ..reference_farm(&MANY_OBJECTS) };
        let with = |disturbance| Setup { disturbance, ..farm };
        let sites = Setup { sites: 4, switches: switches.next_multiple_of(4), ..farm };
        match self {
            Self::Steady => farm,
            Self::Busy => Setup { service_time: 2 * farm.service_time, ..farm },
            Self::Unstorable => {
                Setup { origin: Origin { private_share: 0.5, ..farm.origin }, ..farm }
            }
            Self::FlashCrowd => with(Disturbance::Crowd(600.0)),
            Self::SlowCache => with(Disturbance::CacheFault(Condition::Slow)),
            Self::HungCache => with(Disturbance::CacheFault(Condition::Hung)),
            Self::FailingCache => with(Disturbance::CacheFault(Condition::Failing)),
            Self::FailingOrigin => with(Disturbance::OriginFails(0.5)),
            Self::Growth => with(Disturbance::Growth),
            Self::Takeover => with(Disturbance::Takeover),
            // The workers are just as busy as in the other cases, at 80 times the pace.
            Self::NearOrigin => Setup {
                pace: Pace::Rate(64_000.0),
                warm_up: Duration::from_secs(2),
                end: Duration::from_secs(4),
                service_time: Duration::from_micros(100),
                origin: Origin::between(Duration::from_micros(500), Duration::from_micros(1500)),
                ..farm
            },
            Self::NearOriginSlow => Setup {
                disturbance: Disturbance::CacheFault(Condition::Slow),
                ..Self::NearOrigin.setup(switches, options)
            },
            Self::Sites => sites,
            // By then nearly every object has been asked for at every site.
            Self::RoomySites => Setup {
                load: &FEW_OBJECTS,
                capacity: 5000,
                warm_up: Duration::from_secs(600),
                end: Duration::from_secs(660),
                ..sites
            },
            Self::Downloads => Setup {
                load: &LARGE_FILES,
                pace: Pace::Rate(3.5),
                warm_up: Duration::from_secs(300),
                end: Duration::from_secs(600),
                caches: 4,
                capacity: 5 << 29,
                service_time: Duration::from_millis(1),
                rates: Rates { cache_link: 125e6, fetch: 25e6, uplink: 125e6 },
                ..farm
            },
            Self::SlicedDownloads => Setup {
                slicing: NonZeroU32::new(1 << 20).map(Slicing::new),
                ..Self::Downloads.setup(switches, options)
            },
        }
    }
}

pub fn run(options: &Options, seeds: Range<u64>) -> Findings {
    let cases = if options.cases.is_empty() { Case::VARIANTS } else { &options.cases };
    let setups = iproduct!(&options.switches, cases).map(|(&switches, case)| {
        let setup = case.setup(switches.into(), options.switch);
        match setup.switches {
            1 => (case.to_string(), setup),
            switches => (format!("{case}, {switches} switches"), setup),
        }
    });
    // A case with sites may come twice, so duplicates are dropped and the rest grouped by number of
    // switches.
    let setups =
        setups.unique_by(|(name, _)| name.clone()).sorted_by_key(|(_, setup)| setup.switches);
    let setups = setups.collect_vec();

    let points = contest(&setups, Contender::VARIANTS, seeds, farm::run);
    let details = points.iter().filter(|_| !options.cases.is_empty()).map(detail_table);
    Findings {
        tables: details.chain([summary_table(&points)]).collect(),
        plots: vec![ratio_plot("cases", &points)],
        experiments: vec![Experiment { name: "cases", points }],
    }
}
