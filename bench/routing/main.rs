//! `switchd` against HAProxy, over real sockets. docs/measurements/results.md gives the method.
//! A run takes about seven minutes, and needs `haproxy` on the PATH.
//!
//!     cargo bench -p l5-bench --bench routing -- --runs 3

mod caches;
mod clients;
mod proxies;
mod summary;

use std::time::{Duration, Instant};

use anyhow::ensure;
use clap::Parser;
use l5_sim::contest::{Entry, Point};
use l5_sim::farm::{Setup, SwitchOptions};
use l5_sim::outcome::{Measure, Outcome};
use l5_sim::output::OutputOptions;
use l5_sim::store::Store;
use l5_sim::studies::cases::Case;
use tokio::task::JoinSet;

use crate::caches::Caches;
use crate::proxies::CONTENDERS;

/// Each case, with the most that `switchd` may take as a share of HAProxy's best time. The first
/// case also warms the caches for the next two.
const CASES: [(Case, f64); 4] = [
    (Case::Steady, 1.03),
    (Case::FlashCrowd, 0.85),
    (Case::SlowCache, 0.90),
    (Case::Takeover, 0.85),
];

/// How long a new proxy runs in front of warm caches before the case's event.
const SETTLING_TIME: Duration = Duration::from_secs(10);

/// A case that the machine could not keep up with is thrown away, for all contenders.
const TRIES: u32 = 5;

#[derive(Parser)]
struct Options {
    /// Run only these: steady, flash-crowd, slow-cache, takeover
    #[arg(value_name = "CASE", hide_possible_values = true)]
    cases: Vec<Case>,

    /// The runs behind each figure, each with its own seed
    #[arg(long, default_value_t = 3, value_parser = clap::value_parser!(u64).range(1..=100))]
    runs: u64,

    /// Cargo passes this.
    #[arg(long, hide = true)]
    bench: bool,

    #[command(flatten)]
    output: OutputOptions,
}

#[tokio::main]
async fn main() -> anyhow::Result<()> {
    let options = Options::parse();
    options.output.prepare()?;
    harness::raise_descriptor_limit();

    let is_wanted = |case: &Case| options.cases.is_empty() || options.cases.contains(case);
    let needs_steady = is_wanted(&Case::FlashCrowd) || is_wanted(&Case::SlowCache);
    let is_run =
        |(case, _): &(Case, f64)| is_wanted(case) || (*case == Case::Steady && needs_steady);
    let cases: Vec<(Case, f64)> = CASES.into_iter().filter(is_run).collect();
    ensure!(
        options.cases.iter().all(|wanted| cases.iter().any(|(case, _)| case == wanted)),
        "only steady, flash-crowd, slow-cache and takeover run live"
    );

    let mut outcomes = vec![CONTENDERS.map(|_| Vec::new()); cases.len()];
    for seed in 1..=options.runs {
        let mut warm = CONTENDERS.map(|_| Vec::new());
        for (&(case, _), outcomes) in cases.iter().zip(&mut outcomes) {
            eprintln!("run {seed} of {}: {case}", options.runs);
            let mut tries = 1..TRIES;
            let results = loop {
                match side_by_side(case, seed, &warm).await {
                    Err(error) if tries.next().is_some() => eprintln!("{error:#}; trying again"),
                    results => break results?,
                }
            };
            for (index, outcome, stores) in results {
                eprintln!("  {}: {:.2} ms", CONTENDERS[index], outcome[Measure::MeanMs]);
                outcomes[index].push(outcome);
                if case == Case::Steady {
                    warm[index] = stores;
                }
            }
        }
    }
    let points = cases.iter().zip(outcomes).map(|((case, _), outcomes)| Point {
        name: case.to_string(),
        policies: CONTENDERS.iter().zip(outcomes).map(|(it, runs)| Entry::new(it, runs)).collect(),
    });
    options.output.write(&summary::findings(points.collect(), cases.iter().map(|case| case.1)))
}

/// Every contender gets its own copy of the farm and the same requests at the same moments, so
/// whatever else the machine does falls on all alike.
async fn side_by_side(
    case: Case,
    seed: u64,
    warm: &[Vec<Store>],
) -> anyhow::Result<Vec<(usize, Outcome, Vec<Store>)>> {
    let whole = case.setup(1, SwitchOptions::default());
    let from = |warm_up| Setup { warm_up, end: warm_up + whole.end - whole.warm_up, ..whole };
    let names = whole.cache_names(seed);
    let mut farms = Vec::new();
    for (contender, warm) in CONTENDERS.iter().zip(warm) {
        let (setup, stores) = match case {
            Case::Steady => (whole, vec![Store::new(whole.capacity); whole.caches]),
            Case::Takeover => (from(Duration::ZERO), warmed_by_another_hash(&whole, seed)),
            _ => (from(SETTLING_TIME), warm.clone()),
        };
        let mut caches = Caches::start(&setup, &names, stores, seed).await?;
        let proxies = contender.start(&mut caches, seed).await?;
        farms.push((setup, caches, proxies));
    }
    let start = Instant::now();
    let mut runs = JoinSet::new();
    for (index, (setup, caches, proxies)) in farms.into_iter().enumerate() {
        runs.spawn(async move {
            // The seed differs from that of the requests which warmed the caches.
            let requests = setup.requests(seed << 8 | case as u64);
            let clients = clients::send(requests, &setup, start, &proxies.addresses);
            let (tally, ()) = tokio::join!(clients, caches.disturbance(&setup, start));
            drop(proxies);
            let mut tally = tally?;
            let stores = caches.stores();
            tally.count_copies(stores.iter());
            anyhow::Ok((index, tally.outcome(), stores))
        });
    }
    let mut results = Vec::new();
    while let Some(result) = runs.join_next().await {
        results.push(result??);
    }
    results.sort_by_key(|result| result.0);
    Ok(results)
}

fn warmed_by_another_hash(setup: &Setup<'_>, seed: u64) -> Vec<Store> {
    let mut stores = vec![Store::new(setup.capacity); setup.caches];
    let now = Instant::now();
    for request in setup.requests(seed).take_while(|request| request.at < setup.warm_up) {
        let store = &mut stores[request.object.number as usize % setup.caches];
        if store.request(request.object.key).is_none() {
            store.insert(request.object, now);
        }
    }
    stores
}
