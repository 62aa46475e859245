//! Large downloads through `switchd` and HAProxy, before real nginx caches on shaped links.
//! docs/measurements/downloads.md gives the method. A run takes about five minutes, and needs root.
//!
//!     cargo bench -p l5-bench --bench downloads

mod client;
mod farm;
mod memory;
mod origin;

use std::time::Duration;

use clap::{Parser, ValueEnum};
use harness::Host;
use l5_sim::output::Table;
use rustix::process::Signal;

use crate::client::{download, download_apart, download_together};
use crate::farm::{Contender, Farm};

const MIB: u64 = 1 << 20;
const CONTENDERS: [Contender; 4] = [
    Contender::Haproxy { balance_factor: 0 },
    Contender::Haproxy { balance_factor: 125 },
    Contender::Haproxy { balance_factor: 150 },
    Contender::Switchd,
];

#[derive(Clone, Copy, PartialEq, ValueEnum)]
enum Case {
    /// Six clients, one warm file
    Warm,
    /// Six clients, each at another place of one warm file
    Apart,
    /// One client, a cold file
    Cold,
    /// The cache that has most of a warm file is killed midway
    Killed,
    /// The same cache is frozen
    Frozen,
    /// A fifth cache joins a warm farm
    Joined,
    /// A 20 GB file, and 1,000 slow clients
    Memory,
}

#[derive(Parser)]
struct Options {
    /// Run only these
    #[arg(value_name = "CASE")]
    cases: Vec<Case>,

    /// The runs behind each figure, each with a file of its own name
    #[arg(long, default_value_t = 3, value_parser = clap::value_parser!(u64).range(1..=100))]
    runs: u64,

    /// Cargo passes this.
    #[arg(long, hide = true)]
    bench: bool,
}

#[derive(Clone, Copy)]
struct Outcome {
    /// `None` if a download was cut.
    time: Option<Duration>,
    /// What the origin has sent in all, warming included, over the files' size.
    copies: f64,
}

fn main() {
    let Options { cases, runs, .. } = Options::parse();
    harness::raise_descriptor_limit();
    let is_wanted = |case: &Case| cases.is_empty() || cases.contains(case);
    let names = CONTENDERS.map(|it| it.to_string());
    let header =
        ["case".into()].into_iter().chain(names).chain(["time over HAProxy's best".into()]);
    let mut table = Table::new("Seconds, and copies from the origin", header);
    for &case in Case::value_variants().iter().filter(|it| is_wanted(it) && **it != Case::Memory) {
        let name = case.to_possible_value().unwrap().get_name().to_owned();
        eprintln!("{name}");
        let outcomes = Vec::from_iter((0..runs).map(|run| side_by_side(case, run)));
        let columns =
            (0..CONTENDERS.len()).map(|index| summary(outcomes.iter().map(|it| it[index])));
        table.add([name].into_iter().chain(columns).chain([ratios(&outcomes)]));
    }
    println!("{table}");
    if is_wanted(&Case::Memory) {
        println!("{}", Host::default().run(memory::measure));
    }
}

/// The links are the limit and not the processor, so the contenders run at once, each in a network of its own.
fn side_by_side(case: Case, run: u64) -> [Outcome; 4] {
    std::thread::scope(|scope| {
        let start =
            |contender| scope.spawn(move || measure(&Host::default(), case, contender, run));
        CONTENDERS.map(start).map(|thread| thread.join().unwrap())
    })
}

fn measure(host: &Host, case: Case, contender: Contender, run: u64) -> Outcome {
    let _visit = host.enter();
    let mut farm = Farm::start(host, contender);
    let (files, len) = match case {
        Case::Warm | Case::Apart => (1, 24 * MIB),
        Case::Cold => (1, 32 * MIB),
        // Hashing moves whole files, so it takes several to show what it moves.
        Case::Joined => (12, 4 * MIB),
        _ => (1, 96 * MIB),
    };
    let paths = Vec::from_iter((0..files).map(|file| format!("/{len}/{run}-{file}")));
    if case != Case::Cold {
        download_together(farm.address, &paths).expect("warming failed");
        farm.await_digests(files * len / MIB);
    }
    let time = match case {
        Case::Warm => download_together(farm.address, &vec![paths[0].clone(); 6]),
        Case::Apart => download_apart(farm.address, &paths[0], 6),
        Case::Joined => {
            farm.add_cache();
            farm.await_digests(files * len / MIB);
            download_together(farm.address, &paths)
        }
        Case::Killed | Case::Frozen => {
            let signal = if case == Case::Killed { Signal::KILL } else { Signal::STOP };
            download(farm.address, &paths[0], || farm.fullest_cache().signal_all(signal))
        }
        _ => download(farm.address, &paths[0], || {}),
    };
    Outcome { time, copies: farm.origin.sent() as f64 / (files * len) as f64 }
}

fn summary(runs: impl Iterator<Item = Outcome>) -> String {
    let runs = Vec::from_iter(runs);
    let mean = |sum: f64| sum / runs.len() as f64;
    match runs.iter().map(|it| it.time).sum::<Option<Duration>>() {
        Some(time) => format!(
            "{:.2} s, {:.2}",
            mean(time.as_secs_f64()),
            mean(runs.iter().map(|it| it.copies).sum())
        ),
        None => format!(
            "cut in {} of {}",
            runs.iter().filter(|it| it.time.is_none()).count(),
            runs.len()
        ),
    }
}

fn ratios(runs: &[[Outcome; 4]]) -> String {
    let ratio = |[haproxies @ .., ours]: &[Outcome; 4]| {
        Some(ours.time?.div_duration_f64(haproxies.iter().filter_map(|it| it.time).min()?))
    };
    let Some(mut ratios) = runs.iter().map(ratio).collect::<Option<Vec<_>>>() else {
        return "-".into();
    };
    ratios.sort_by(f64::total_cmp);
    format!("{:.2} ({:.2} to {:.2})", ratios[ratios.len() / 2], ratios[0], ratios[ratios.len() - 1])
}
