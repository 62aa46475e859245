//! What a request costs `switchd`, beside HAProxy and nginx. docs/measurements/speed.md gives the
//! method. It takes twenty minutes or more and two cores, and needs h2load, haproxy, nginx, varnish and wrk
//! on the PATH.
//!
//!     cargo bench -p l5-bench --bench speed -- [NAME]...

mod backend;
mod background;
mod comparisons;
mod flood;
mod loads;
mod paced;
mod proxies;
mod reporters;
mod steal;
mod tunnel;

use std::collections::BTreeMap;
use std::time::Duration;

use anyhow::{Context, ensure};
use clap::Parser;
use l5_sim::output::Table;
use rustix::thread::{CpuSet, sched_getaffinity, sched_setaffinity};

use crate::backend::Backend;
use crate::comparisons::{Comparison, Contestant};
use crate::loads::{Sample, TURN};
use crate::proxies::Bench;
use crate::steal::Steal;

/// A round is disturbed if the host took more than this share of the processors' time.
const MAX_STEAL: f64 = 0.03;

#[derive(Parser)]
struct Options {
    /// Run only these comparisons
    #[arg(value_name = "NAME")]
    names: Vec<String>,

    /// How many times each contestant is started
    #[arg(long, default_value_t = 7, value_parser = clap::value_parser!(u16).range(1..=100))]
    rounds: u16,

    /// How long each is measured in a round
    #[arg(long, default_value_t = 2, value_parser = clap::value_parser!(u64).range(1..=60))]
    seconds: u64,

    /// How many more rounds may be run, to replace those that a virtual machine's host disturbed
    #[arg(long, default_value_t = 7, value_parser = clap::value_parser!(u16).range(0..=100))]
    spare_rounds: u16,

    /// Measure this build of switchd too, to see what a change has gained. Give its whole path
    #[arg(long, value_name = "PROGRAM")]
    beside: Vec<String>,

    /// Cargo passes this.
    #[arg(long, hide = true)]
    bench: bool,
}

fn main() -> anyhow::Result<()> {
    let options = Options::parse();
    let mut comparisons = comparisons::all();
    let names: Vec<&str> = comparisons.iter().map(|it| it.name).collect();
    ensure!(
        options.names.iter().all(|name| names.contains(&&**name)),
        "the names are {}",
        names.join(", ")
    );
    comparisons
        .retain(|it| options.names.is_empty() || options.names.iter().any(|name| name == it.name));
    for build in &options.beside {
        let build = &*build.clone().leak();
        comparisons.iter_mut().for_each(|it| it.add_build(build));
    }

    // The binaries are built now, while this process still has every core.
    harness::binary("switchd");
    harness::raise_descriptor_limit();
    let proxy_core = keep_a_core_free()?;
    let bench = Bench {
        proxy_core,
        backend: Backend::start()?,
        time: Duration::from_secs(options.seconds),
    };

    let mut ratios = Table::new(
        "The first contestant's cost over each other's: the median of the rounds, and their range",
        ["comparison", "cost", "over", "ratio", "range", "target", "stolen"],
    );
    let mut figures = Table::new(
        "Medians of the rounds",
        ["comparison", "contestant", "cost", "requests a second", "median in ms", "p99 in ms"],
    );
    for comparison in &comparisons {
        eprintln!("{}", comparison.name);
        let (samples, stolen) = run_in_turn(&bench, comparison, &options)
            .inspect_err(|_| println!("{figures}\n{ratios}"))?;
        let name = comparison.name;
        let unit = comparison.contestants[0].work.unit();
        for (place, rival) in comparison.contestants.iter().enumerate().skip(1) {
            let pairs = samples[0].iter().zip(&samples[place]);
            let [least, median, most] = spread(pairs.map(|(ours, theirs)| ours.cost / theirs.cost));
            ratios.add([
                name,
                unit,
                rival.name,
                &format!("{median:.2}"),
                &format!("{least:.2} to {most:.2}"),
                if place == 1 { comparison.target } else { "" },
                &format!("{:.1}%", stolen * 100.0),
            ]);
        }
        for (contestant, samples) in comparison.contestants.iter().zip(&samples) {
            let median = |figure: fn(&Sample) -> Option<f64>, decimals: usize| {
                let values: Option<Vec<f64>> = samples.iter().map(figure).collect();
                values.map_or(String::new(), |values| {
                    format!("{:.decimals$}", spread(values.into_iter())[1])
                })
            };
            let cost = median(|it| Some(it.cost), 2);
            figures.add([
                name,
                contestant.name,
                &cost,
                &median(|it| it.rate, 0),
                &median(|it| Some(it.latency?.median_ms), 2),
                &median(|it| Some(it.latency?.p99_ms), 2),
            ]);
        }
    }
    println!("{figures}\n{ratios}");
    Ok(())
}

/// Moves this process and its children to one core, and returns another core for the proxy.
fn keep_a_core_free() -> anyhow::Result<usize> {
    let allowed = sched_getaffinity(None)?;
    let mut cores = (0..CpuSet::MAX_CPU).filter(|&core| allowed.is_set(core));
    let (ours, free) = cores.next().zip(cores.next_back()).context("this takes two cores")?;
    let mut only_ours = CpuSet::new();
    only_ours.set(ours);
    sched_setaffinity(None, &only_ours)?;
    Ok(free)
}

/// Each contestant's samples, and the most that was stolen in a round of theirs.
/// Every other round goes backwards, so that none is always first.
fn run_in_turn(
    bench: &Bench,
    comparison: &Comparison,
    options: &Options,
) -> anyhow::Result<(Vec<Vec<Sample>>, f64)> {
    let wanted = usize::from(options.rounds);
    let contestants = &comparison.contestants;
    let mut order: Vec<usize> = (0..contestants.len()).collect();
    let mut rounds: Vec<(f64, BTreeMap<usize, Sample>)> = Vec::new();
    for _ in 0..options.rounds + options.spare_rounds {
        let steal = Steal::start()?;
        let in_order: Vec<_> = order.iter().map(|&index| &contestants[index]).collect();
        let samples = order.iter().copied().zip(measure(bench, &in_order)?).collect();
        order.reverse();
        rounds.push((steal.share()?, samples));
        rounds.sort_by(|a, b| a.0.total_cmp(&b.0));
        rounds.truncate(wanted);
        if rounds.get(wanted - 1).is_some_and(|(stolen, _)| *stolen <= MAX_STEAL) {
            break;
        }
    }
    let samples_of = |index| rounds.iter().map(|(_, samples)| samples[&index]).collect();
    Ok(((0..contestants.len()).map(samples_of).collect(), rounds[wanted - 1].0))
}

fn measure(bench: &Bench, contestants: &[&Contestant]) -> anyhow::Result<Vec<Sample>> {
    let span = bench.time * contestants.len() as u32;
    let failed = |index: usize| format!("{} failed", contestants[index].name);
    let mut trials = Vec::new();
    for (index, Contestant { proxy, work, .. }) in contestants.iter().enumerate() {
        trials.push(work.start(bench, *proxy, span).with_context(|| failed(index))?);
    }
    for _ in 0..bench.time.as_millis() / TURN.as_millis() {
        for (index, trial) in trials.iter_mut().enumerate() {
            trial.take_turn().with_context(|| failed(index))?;
        }
    }
    trials
        .into_iter()
        .enumerate()
        .map(|(index, trial)| trial.finish().with_context(|| failed(index)))
        .collect()
}

/// The least, the median and the most.
fn spread(values: impl Iterator<Item = f64>) -> [f64; 3] {
    let mut values: Vec<f64> = values.collect();
    values.sort_by(f64::total_cmp);
    let last = values.len() - 1;
    [values[0], values[last / 2].midpoint(values[last.div_ceil(2)]), values[last]]
}
