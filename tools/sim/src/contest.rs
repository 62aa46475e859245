//! Runs every policy at every point with every seed, on all cores.

use std::fmt::Display;
use std::io::Write;
use std::ops::Range;
use std::time::{Duration, Instant};

use enum_map::EnumMap;
use indicatif::{ProgressBar, ProgressStyle};
use itertools::{Itertools, iproduct};
use parking_lot::Mutex;
use rayon::prelude::*;
use serde::Serialize;

use crate::outcome::{Interval, Measure, Outcome};

const TIME_BETWEEN_LINES: Duration = Duration::from_secs(30);

/// One setup's results.
#[derive(Serialize)]
pub struct Point {
    pub name: String,
    pub policies: Vec<Entry>,
}

#[derive(Serialize)]
pub struct Entry {
    pub policy: String,
    #[serde(flatten)]
    pub summary: EnumMap<Measure, Interval>,
    /// One outcome for each seed.
    pub runs: Vec<Outcome>,
}

pub fn contest<S: Sync, P: Copy + Display + Sync>(
    setups: &[(String, S)],
    policies: &[P],
    seeds: Range<u64>,
    run: impl Fn(&S, P, u64) -> Outcome + Sync,
) -> Vec<Point> {
    let jobs = iproduct!(setups, policies, seeds.clone()).collect_vec();
    let style = ProgressStyle::with_template("{bar:40} {pos} of {len} runs, {elapsed} so far");
    let progress = ProgressBar::new(jobs.len() as u64)
        .with_style(style.unwrap_or(ProgressStyle::default_bar()));
    let last_line = Mutex::new(Instant::now());
    let outcomes = jobs
        .into_par_iter()
        .with_max_len(1)
        .map(|((_, setup), &policy, seed)| run(setup, policy, seed));
    let outcomes: Vec<Outcome> = outcomes.inspect(|_| report(&progress, &last_line)).collect();
    progress.finish_and_clear();

    let mut runs = outcomes.chunks(seeds.count());
    let point = |(name, _): &(String, S)| Point {
        name: name.clone(),
        policies: policies
            .iter()
            .zip(&mut runs)
            .map(|(policy, runs)| Entry::new(policy, runs.to_vec()))
            .collect(),
    };
    setups.iter().map(point).collect()
}

/// Counts a run. Where no bar can be drawn, a line is printed now and then.
fn report(progress: &ProgressBar, last_line: &Mutex<Instant>) {
    progress.inc(1);
    let mut last_line = last_line.lock();
    if progress.is_hidden() && last_line.elapsed() >= TIME_BETWEEN_LINES {
        *last_line = Instant::now();
        let _ = writeln!(
            std::io::stderr(),
            "{} of {} runs",
            progress.position(),
            progress.length().unwrap_or_default()
        );
    }
}

impl Point {
    pub fn of(&self, policy: impl Display) -> Option<&Entry> {
        self.policies.iter().find(|entry| entry.policy == policy.to_string())
    }

    /// The one of `policies` that answers soonest.
    pub fn best(&self, policies: impl Iterator<Item = impl Display>) -> Option<&Entry> {
        let entries = policies.filter_map(|policy| self.of(policy));
        entries.min_by(|a, b| a.time().mean.total_cmp(&b.time().mean))
    }
}

impl Entry {
    pub fn new(policy: impl Display, runs: Vec<Outcome>) -> Self {
        let summary = EnumMap::from_fn(|measure| Interval::of(runs.iter().map(|run| run[measure])));
        Self { policy: policy.to_string(), summary, runs }
    }

    /// The mean response time, in milliseconds.
    pub fn time(&self) -> Interval {
        self.summary[Measure::MeanMs]
    }

    /// This entry's time over the other's. Runs with one seed had the same requests, so they are
    /// paired.
    pub fn ratio_to(&self, other: &Self) -> Interval {
        let pairs = self.runs.iter().zip(&other.runs);
        Interval::of(pairs.map(|(ours, theirs)| ours[Measure::MeanMs] / theirs[Measure::MeanMs]))
    }
}
