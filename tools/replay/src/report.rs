use std::collections::BTreeMap;
use std::fmt;
use std::time::Duration;

use hdrhistogram::Histogram;
use serde::Serialize;

const MAX_CACHES: usize = 1024;
const UNMARKED: &str = "(no Cache-Status)";
const HOUR_IN_MICROS: u64 = 3_600_000_000;

/// A complete response from the stand-in origin, or from a copy of one.
pub struct Answer {
    pub hit: bool,
    pub right: bool,
    pub bytes: u64,
    pub cache: Option<String>,
}

#[derive(Clone, Copy, Default, Serialize)]
struct Share {
    requests: u64,
    hits: u64,
}

pub struct Tally {
    so_far: Report,
    hit_bytes: u64,
    micros: Histogram<u64>,
}

#[derive(Clone, Default, Serialize)]
pub struct Report {
    requests: u64,
    objects: usize,
    seconds: f64,
    bytes: u64,
    hits: u64,
    hit_ratio: f64,
    byte_hit_ratio: f64,
    origin_fetches: u64,
    fetches_per_object: f64,
    pub wrong_bodies: u64,
    pub failures: u64,
    first_problem: Option<String>,
    latency_ms: Latency,
    caches: BTreeMap<String, Share>,
}

#[derive(Clone, Default, Serialize)]
struct Latency {
    mean: f64,
    p50: f64,
    p90: f64,
    p99: f64,
    max: f64,
}

impl Tally {
    pub fn new() -> anyhow::Result<Self> {
        Ok(Self {
            so_far: Report::default(),
            hit_bytes: 0,
            micros: Histogram::new_with_max(HOUR_IN_MICROS, 3)?,
        })
    }

    pub fn add(&mut self, path: &str, answer: anyhow::Result<Answer>, took: Duration) {
        let report = &mut self.so_far;
        report.requests += 1;
        let Answer { hit, right, bytes, cache } = match answer {
            Ok(answer) => answer,
            Err(error) => {
                report.failures += 1;
                report.first_problem.get_or_insert_with(|| format!("{path}: {error:#}"));
                return;
            }
        };
        if !right {
            report.wrong_bodies += 1;
            report.first_problem.get_or_insert_with(|| format!("{path}: the body was wrong"));
        }
        report.bytes += bytes;
        report.hits += u64::from(hit);
        self.hit_bytes += if hit { bytes } else { 0 };
        self.micros.saturating_record(took.as_micros() as u64);
        let name = cache
            .filter(|name| report.caches.len() < MAX_CACHES || report.caches.contains_key(name));
        let share = report.caches.entry(name.unwrap_or_else(|| UNMARKED.into())).or_default();
        share.requests += 1;
        share.hits += u64::from(hit);
    }

    pub fn report(&self, objects: usize, origin_fetches: u64, took: Duration) -> Report {
        let quantile = |quantile| self.micros.value_at_quantile(quantile) as f64 / 1e3;
        let [p50, p90, p99, max] = [0.5, 0.9, 0.99, 1.0].map(quantile);
        Report {
            objects,
            seconds: took.as_secs_f64(),
            hit_ratio: ratio(self.so_far.hits, self.so_far.requests),
            byte_hit_ratio: ratio(self.hit_bytes, self.so_far.bytes),
            origin_fetches,
            fetches_per_object: ratio(origin_fetches, objects as u64),
            latency_ms: Latency { mean: self.micros.mean() / 1e3, p50, p90, p99, max },
            ..self.so_far.clone()
        }
    }
}

fn ratio(part: u64, whole: u64) -> f64 {
    part as f64 / whole.max(1) as f64
}

impl fmt::Display for Report {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self { requests, objects, seconds, origin_fetches, fetches_per_object, .. } = *self;
        let Latency { mean, p50, p90, p99, max } = self.latency_ms;
        let rate = requests as f64 / seconds;
        let bytes = bytesize::ByteSize(self.bytes);
        writeln!(f, "requests        {requests}, {bytes}, in {seconds:.1} s ({rate:.0} a second)")?;
        writeln!(f, "objects         {objects}")?;
        writeln!(
            f,
            "hit ratio       {:.1}% of requests, {:.1}% of bytes",
            100.0 * self.hit_ratio,
            100.0 * self.byte_hit_ratio
        )?;
        writeln!(f, "origin fetches  {origin_fetches} ({fetches_per_object:.3} an object)")?;
        writeln!(
            f,
            "latency, ms     mean {mean:.2}, p50 {p50:.2}, p90 {p90:.2}, p99 {p99:.2}, max {max:.2}"
        )?;
        writeln!(f, "wrong bodies    {}", self.wrong_bodies)?;
        writeln!(f, "failures        {}", self.failures)?;
        if let Some(problem) = &self.first_problem {
            writeln!(f, "first problem   {problem}")?;
        }
        let width = self.caches.keys().map(String::len).fold("cache".len(), usize::max);
        writeln!(f, "\n{:width$}  requests   share  hit ratio", "cache")?;
        for (name, cache) in &self.caches {
            let [share, hits] =
                [ratio(cache.requests, requests), ratio(cache.hits, cache.requests)]
                    .map(|it| 100.0 * it);
            writeln!(f, "{name:width$}  {:8}  {share:5.1}%  {hits:8.1}%", cache.requests)?;
        }
        Ok(())
    }
}
