//! The paper's sweeps, and its headline figures beside ours.

use std::ops::Range;
use std::path::PathBuf;
use std::time::Duration;

use itertools::{Itertools, chain};
use strum::VariantArray;

use crate::contest::{Point, contest};
use crate::load::Load;
use crate::outcome::{Interval, Measure};
use crate::output::{Experiment, Findings, Plot, Series, Shape, Table};
use crate::paper::{self, Assumptions, Scheme, Setup};

/// Two hours at the paper's mean rate, of which the last 30 minutes are measured.
const REQUESTS_PER_CLUSTER: usize = 465 * 120 / 4;

/// The ratio of objects to one cache's capacity, as in the reference farm.
const OBJECTS_PER_SLOT: u64 = 40;

const MAX_TRACE_REQUESTS: u32 = 1_000_000;
const DELAYS: &[f64] = &[5.0, 25.0, 50.0, 75.0, 100.0, 200.0];

/// Section 4.2.1.1: by how many percent LB-L5 was ahead, at a link delay.
const CLAIMS: [(&str, [(Scheme, u8); 3]); 2] = [
    ("5", [(Scheme::Icp, 31), (Scheme::CacheDigest, 23), (Scheme::BasicL5, 13)]),
    ("200", [(Scheme::Icp, 41), (Scheme::CacheDigest, 17), (Scheme::BasicL5, 2)]),
];

#[derive(Clone, Debug, clap::Args)]
pub struct Options {
    /// Take the order of objects from this log [default: Zipf's law over 100,000]
    #[arg(value_name = "FILE")]
    pub trace: Option<PathBuf>,

    /// Run only this sweep; may be repeated
    #[arg(long = "sweep", value_name = "NAME")]
    pub sweeps: Vec<Sweep>,

    #[command(flatten)]
    pub assumptions: Assumptions,
}

#[derive(Clone, Copy, Debug, PartialEq, clap::ValueEnum, strum::VariantArray)]
pub enum Sweep {
    /// Link delay, from 5 to 200 ms
    Delay,
    /// The rate of requests, from 50% to 250%
    Intensity,
    /// From 2 to 12 caches, each with a cluster of clients
    Caches,
    /// Link delay, with clusters in the ratio 1 : 2 : 3 : 4
    Unequal,
}

struct Axis {
    name: &'static str,
    title: &'static str,
    label: &'static str,
    values: &'static [f64],
}

impl Sweep {
    fn axis(self) -> Axis {
        let (name, title, label, values): (_, _, _, &[f64]) = match self {
            Self::Delay => {
                ("paper-delay", "4 caches at 100% intensity", "link delay in ms", DELAYS)
            }
            Self::Intensity => (
                "paper-intensity",
                "4 caches 5 ms apart",
                "intensity in %",
                &[50.0, 100.0, 150.0, 200.0, 250.0],
            ),
            Self::Caches => {
                ("paper-caches", "Caches 5 ms apart", "caches", &[2.0, 4.0, 6.0, 8.0, 10.0, 12.0])
            }
            Self::Unequal => ("paper-unequal", "4 unequal clusters", "link delay in ms", DELAYS),
        };
        Axis { name, title, label, values }
    }

    fn vary(self, base: Setup<'_>, value: f64) -> Setup<'_> {
        let link_delay = Duration::from_millis(value as u64);
        match self {
            Self::Delay => Setup { link_delay, ..base },
            Self::Intensity => Setup { intensity: value / 100.0, ..base },
            Self::Caches => Setup { proxies: value as usize, ..base },
            Self::Unequal => Setup { link_delay, unequal: true, ..base },
        }
    }
}

pub fn run(options: &Options, seeds: Range<u64>) -> anyhow::Result<Findings> {
    let trace = options
        .trace
        .as_deref()
        .map(|path| super::trace::open(path, MAX_TRACE_REQUESTS))
        .transpose()?;
    let load = trace
        .as_ref()
        .map_or_else(|| Load::zipf(100_000, 0.8), |trace| Load::recorded(trace, |_| 1));
    let base = Setup {
        load: &load,
        requests: 0,
        proxies: 4,
        capacity: load.footprint().div_ceil(OBJECTS_PER_SLOT),
        link_delay: Duration::from_millis(5),
        intensity: 1.0,
        unequal: false,
        assumptions: options.assumptions,
    };
    let mut findings = Findings::default();
    for &sweep in
        Sweep::VARIANTS.iter().filter(|it| options.sweeps.is_empty() || options.sweeps.contains(it))
    {
        let axis = sweep.axis();
        let setups = axis.values.iter().map(|&value| {
            let setup = sweep.vary(base, value);
            let drawn = REQUESTS_PER_CLUSTER * setup.proxies;
            (
                value.to_string(),
                Setup { requests: trace.as_ref().map_or(drawn, |it| it.requests.len()), ..setup },
            )
        });
        let points = contest(&setups.collect_vec(), Scheme::VARIANTS, seeds.clone(), paper::run);

        let series = axis.series(&points, Measure::MeanMs, 1.0);
        findings.tables.push(axis.table("mean response in ms", &series));
        findings.plots.push(axis.plot(axis.name, "mean response in ms", series));
        if sweep == Sweep::Delay {
            findings
                .tables
                .push(axis.table("hits in %", &axis.series(&points, Measure::HitRatio, 100.0)));
            findings.tables.push(claims_table(&points));
        }
        if sweep == Sweep::Unequal {
            let unit = "the busiest cache's requests over the mean";
            let series = axis.series(&points, Measure::Imbalance, 1.0);
            findings.tables.push(axis.table(unit, &series));
            findings.plots.push(axis.plot("paper-balance", unit, series));
        }
        findings.experiments.push(Experiment { name: axis.name, points });
    }
    Ok(findings)
}

impl Axis {
    fn series(&self, points: &[Point], measure: Measure, factor: f64) -> Vec<Series> {
        let series = |scheme: &Scheme| {
            let values = points
                .iter()
                .filter_map(|point| Some(point.of(scheme)?.summary[measure].scaled(factor)));
            Series {
                name: scheme.to_string(),
                points: self.values.iter().copied().zip(values).collect(),
            }
        };
        Scheme::VARIANTS.iter().map(series).collect()
    }

    fn table(&self, unit: &str, series: &[Series]) -> Table {
        let header = chain([self.label], series.iter().map(|series| series.name.as_str()));
        let mut table = Table::new(format!("{}: {unit}", self.title), header);
        for (row, value) in self.values.iter().enumerate() {
            table.add(chain(
                [value.to_string()],
                series.iter().map(|series| series.points[row].1.to_string()),
            ));
        }
        table
    }

    fn plot(&self, name: &'static str, unit: &'static str, series: Vec<Series>) -> Plot {
        Plot {
            name,
            title: self.title.into(),
            unit,
            shape: Shape::Lines { x_axis: self.label, series },
        }
    }
}

fn claims_table(points: &[Point]) -> Table {
    let header = ["link delay in ms", "ahead of", "the paper", "thesis", "lb-l5"];
    let mut table = Table::new("How much sooner LB-L5 answers, in %", header);
    for (delay, claims) in CLAIMS {
        let Some(point) = points.iter().find(|point| point.name == delay) else { continue };
        for (other, claimed) in claims {
            let leads = [Scheme::Thesis, Scheme::LbL5].into_iter().filter_map(|ours| {
                let ratio = point.of(ours)?.ratio_to(point.of(other)?).scaled(100.0);
                Some(format!("{:.1}", Interval { mean: 100.0 - ratio.mean, ..ratio }))
            });
            table.add(chain([delay.to_owned(), other.to_string(), claimed.to_string()], leads));
        }
    }
    table
}
