//! An operator's own traffic, on a farm that the flags describe.

use std::io::Write;
use std::ops::Range;
use std::path::{Path, PathBuf};
use std::time::Duration;

use anyhow::{Context, bail, ensure};
use bytesize::ByteSize;
use l5_trace::Trace;
use lbl5::route::MAX_CACHES;
use lbl5::transfer::Slicing;
use strum::VariantArray;

use super::cases::reference_farm;
use super::{detail_table, ours_and_best_rival, ratio_plot, summary_table};
use crate::contest::{Point, contest};
use crate::farm::{self, Condition, Contender, Disturbance, Origin, Rates, Setup, SwitchOptions};
use crate::load::{Load, Pace};
use crate::options::{parse_factor, parse_short_time, parse_size, parse_slice, parse_time_range};
use crate::output::{Experiment, Findings, Plot, Shape};

/// Polls go on through every simulated second, so a run's cost grows with its length.
const LONGEST_RUN: Duration = Duration::from_secs(2 * 24 * 3600);

/// With fewer requests, the measured half means nothing.
const MIN_REQUESTS: usize = 20;

const SIGNIFICANT_REQUESTS: usize = 5000;

/// The share of the workers' capacity that is used, for a file with no times.
const DEFAULT_UTILIZATION: f64 = 0.4;

/// A flash crowd's rate, as a share of the usual rate or, if that is less, of the rate to spare.
const CROWD_SHARE: f64 = 0.75;

#[derive(Clone, Debug, clap::Args)]
pub struct Options {
    /// A Squid, common, combined or tabular log, a pcap or pcapng capture, or 32-bit ids; xz and gzip too; - for standard input
    #[arg(value_name = "FILE")]
    pub trace: PathBuf,

    /// Play the file's times so many times as fast [default: 1]
    #[arg(long, value_name = "FACTOR", value_parser = parse_factor, conflicts_with = "rate")]
    pub speed: Option<f64>,

    /// Ignore the file's times, and send so many requests a second
    #[arg(long, value_name = "COUNT", value_parser = parse_factor)]
    pub rate: Option<f64>,

    /// Stop reading after this many requests
    #[arg(long, value_name = "COUNT", default_value_t = 1_000_000, value_parser = clap::value_parser!(u32).range(1..))]
    pub limit: u32,

    /// The size of an object that the file gives none for
    #[arg(long, value_name = "SIZE", default_value = "4KiB", value_parser = parse_size)]
    pub default_size: u64,

    #[command(flatten)]
    pub farm: FarmOptions,
}

#[derive(Clone, Debug, clap::Args)]
#[command(next_help_heading = "The farm")]
pub struct FarmOptions {
    /// The caches, which are all alike
    #[arg(long, value_name = "COUNT", default_value_t = 8, value_parser = clap::value_parser!(u16).range(1..=MAX_CACHES as i64))]
    pub caches: u16,

    /// The room in each cache [default: together, a fifth of the file's objects]
    #[arg(long, value_name = "SIZE", value_parser = parse_size)]
    pub memory: Option<u64>,

    /// The requests that a cache works on at once
    #[arg(long, value_name = "COUNT", default_value_t = 2, value_parser = clap::value_parser!(u16).range(1..=4096))]
    pub workers: u16,

    /// The mean time that a request takes a worker
    #[arg(long, value_name = "TIME", default_value = "8ms", value_parser = parse_short_time)]
    pub service_time: Duration,

    /// How long the origin takes: one time, or a range
    #[arg(long, value_name = "TIME[..TIME]", default_value = "50ms..300ms", value_parser = parse_time_range)]
    pub origin_time: (Duration, Duration),

    /// What each cache's link carries in a second
    #[arg(long, value_name = "SIZE", default_value = "125MB", value_parser = parse_size)]
    pub link_rate: u64,

    /// What one fetch from the origin carries in a second
    #[arg(long, value_name = "SIZE", default_value = "25MB", value_parser = parse_size)]
    pub fetch_rate: u64,

    /// Give lb-l5 a rule that cuts larger objects into slices of this size
    #[arg(long, value_name = "SIZE", value_parser = parse_slice)]
    pub slice: Option<Slicing>,

    /// Requests are dealt among them at random; sites get at least one each
    #[arg(long, value_name = "COUNT", default_value_t = 1, value_parser = clap::value_parser!(u16).range(1..=64))]
    pub switches: u16,

    /// Caches and switches are dealt among them in turn
    #[arg(long, value_name = "COUNT", default_value_t = 1, value_parser = clap::value_parser!(u16).range(1..=64))]
    pub sites: u16,

    /// The round trip between two sites
    #[arg(long, value_name = "TIME", default_value = "50ms", value_parser = parse_short_time)]
    pub site_rtt: Duration,

    #[command(flatten)]
    pub switch: SwitchOptions,
}

pub fn open(path: &Path, limit: u32) -> anyhow::Result<Trace> {
    let read = || {
        let trace = Trace::open(path, limit)?;
        let count = trace.requests.len();
        ensure!(count >= MIN_REQUESTS, "it takes {MIN_REQUESTS} requests at least, not {count}");
        anyhow::Ok(trace)
    };
    let trace = read().with_context(|| format!("cannot simulate {}", path.display()))?;
    trace.notes.iter().for_each(|it| note(it));
    note(&format!(
        "read {} requests for {} objects, as {}",
        trace.requests.len(),
        trace.objects.len(),
        trace.format
    ));
    if trace.requests.len() < SIGNIFICANT_REQUESTS {
        note("so few requests say little of a farm");
    }
    Ok(trace)
}

pub fn run(options: &Options, seeds: Range<u64>) -> anyhow::Result<Findings> {
    let mut trace = open(&options.trace, options.limit)?;
    if options.rate.is_none() {
        drop_the_few_untimed(&mut trace);
    }
    let load = Load::recorded(&trace, |size| size.unwrap_or(options.default_size));
    let usual = options.setup(&load, trace.requests.len())?;
    let rate = trace.requests.len() as f64 / usual.end.as_secs_f64();
    let spare_rate = options.farm.greatest_rate() - rate;
    let busy = 100.0 * rate / options.farm.greatest_rate();
    ensure!(
        spare_rate > 0.0,
        "the workers would be {busy:.0}% busy, and no policy could keep up; see --caches, --workers, --service-time and --rate"
    );
    note(&format!("{rate:.3} requests a second keep the workers {busy:.1}% busy"));
    options.describe_room(&trace, &load, usual.capacity);
    let setups = [
        ("as-recorded", Disturbance::None),
        ("flash-crowd", Disturbance::Crowd(CROWD_SHARE * rate.min(spare_rate))),
        ("slow-cache", Disturbance::CacheFault(Condition::Slow)),
        ("takeover", Disturbance::Takeover),
    ];
    let setups =
        setups.map(|(name, disturbance)| (name.to_owned(), Setup { disturbance, ..usual }));

    let points = contest(&setups, Contender::VARIANTS, seeds, farm::run);
    Ok(Findings {
        tables: vec![detail_table(&points[0]), summary_table(&points)],
        plots: policy_plot(&points[0])
            .into_iter()
            .chain([ratio_plot("trace-cases", &points)])
            .collect(),
        experiments: vec![Experiment { name: "trace", points }],
    })
}

impl Options {
    fn describe_room(&self, trace: &Trace, load: &Load, capacity: u64) {
        let [footprint, room, default_size] =
            [load.footprint(), capacity, self.default_size].map(ByteSize);
        note(&format!("the objects take {footprint}, and each cache has {room}"));
        let sizes = || trace.objects.iter().map(|object| object.size);
        if let count @ 1.. = sizes().filter(Option::is_none).count() {
            note(&format!("objects with no size, taken as {default_size}: {count}"));
        }
        if let count @ 1.. =
            sizes().filter(|size| size.unwrap_or(self.default_size) > capacity).count()
        {
            note(&format!("objects too large for a cache: {count}; see --memory"));
        }
    }

    fn setup<'a>(&self, load: &'a Load, requests: usize) -> anyhow::Result<Setup<'a>> {
        let farm = &self.farm;
        ensure!(
            farm.sites <= farm.caches,
            "{} sites need as many caches; see --caches",
            farm.sites
        );
        let at_rate =
            |rate: f64| (Pace::Rate(rate), [0.5, 1.0].map(|share| share * requests as f64 / rate));
        let (pace, [warm_up, end]) = match (self.rate, load.times(), self.speed) {
            (Some(rate), ..) => at_rate(rate),
            (None, Some(times), speed) => {
                let speed = speed.unwrap_or(1.0);
                (
                    Pace::Speed(speed),
                    [requests / 2, requests - 1].map(|index| times[index].as_secs_f64() / speed),
                )
            }
            (None, None, Some(_)) => {
                bail!("--speed needs times, and the file has none in a known format; give --rate")
            }
            (None, None, None) => {
                note("the file has no times in a known format, so the rate is made up; see --rate");
                at_rate(DEFAULT_UTILIZATION * farm.greatest_rate())
            }
        };
        ensure!(
            end <= LONGEST_RUN.as_secs_f64(),
            "that is {:.1} days of traffic, and the limit is 2 days; see --limit, --speed and --rate",
            end / 86_400.0
        );
        ensure!(end >= 0.001, "that is under a millisecond of traffic; see --speed and --rate");
        let caches = usize::from(farm.caches);
        let sites = usize::from(farm.sites);
        Ok(Setup {
            pace,
            warm_up: Duration::from_secs_f64(warm_up),
            end: Duration::from_secs_f64(end),
            switches: usize::from(farm.switches).next_multiple_of(sites),
            caches,
            sites,
            rtt_between_sites: farm.site_rtt,
            capacity: farm.memory.unwrap_or(load.footprint().div_ceil(5 * caches as u64)),
            workers: farm.workers.into(),
            service_time: farm.service_time,
            options: farm.switch,
            slicing: farm.slice,
            rates: Rates {
                cache_link: farm.link_rate as f64,
                fetch: farm.fetch_rate as f64,
                ..Rates::UNLIMITED
            },
            origin: Origin::between(farm.origin_time.0, farm.origin_time.1),
            ..reference_farm(load)
        })
    }
}

impl FarmOptions {
    fn greatest_rate(&self) -> f64 {
        f64::from(self.caches) * f64::from(self.workers) / self.service_time.as_secs_f64()
    }
}

/// Drops the requests that have no time, if they are few, so that the others' times can still be
/// used.
fn drop_the_few_untimed(trace: &mut Trace) {
    let untimed = trace.requests.iter().filter(|request| request.time.is_none()).count();
    if (1..trace.requests.len() / 10).contains(&untimed) {
        trace.requests.retain(|request| request.time.is_some());
        note(&format!("requests left out as having no time: {untimed}"));
    }
}

fn policy_plot(point: &Point) -> Option<Plot> {
    let bars = point.policies.iter().map(|entry| (entry.policy.clone(), entry.time())).collect();
    Some(Plot {
        name: "trace",
        title: "The traffic as recorded; orange is slower than the best rival".into(),
        unit: "mean response in ms",
        shape: Shape::Bars { bars, mark: ours_and_best_rival(point)?.1.time().mean },
    })
}

fn note(text: &str) {
    let _ = writeln!(std::io::stderr(), "note: {text}");
}
