//! The last minutes of the counters, so that the status needs no Prometheus.

use std::collections::{HashMap, VecDeque};
use std::time::{Duration, Instant};

use enum_map::EnumMap;
use lbl5::route::Reason;
use parking_lot::Mutex;
use prometheus::core::Metric;

use crate::api::Traffic;
use crate::generation::Generation;
use crate::telemetry::{FIRST_BYTE_BOUNDS, Source, StatusClass};

/// A reading is taken each second.
const READINGS_KEPT: usize = 600;
const RECENT_READINGS: usize = 10;
const READINGS_A_POINT: usize = 5;

pub struct RecentStats {
    started: Instant,
    /// Newest first.
    readings: Mutex<VecDeque<Reading>>,
    reload_error: Mutex<Option<String>>,
}

#[derive(Clone)]
struct Reading {
    number: usize,
    at: Instant,
    requests: EnumMap<Reason, u64>,
    answers: EnumMap<Source, u64>,
    /// How many responses began within each of the histogram's bounds.
    within: [u64; FIRST_BYTE_BOUNDS.len()],
    errors: u64,
    bytes: u64,
    /// Only the recent readings keep counts by cache.
    caches: HashMap<String, CacheCounts>,
}

#[derive(Clone, Copy, Default)]
pub(super) struct CacheCounts {
    pub requests: u64,
    pub hits: u64,
    pub misses: u64,
    pub digest_checks: u64,
    pub digest_errors: u64,
}

/// What happened between two readings.
pub(super) struct Interval {
    from: Reading,
    to: Reading,
}

impl Default for RecentStats {
    fn default() -> Self {
        Self { started: Instant::now(), readings: Mutex::default(), reload_error: Mutex::default() }
    }
}

impl RecentStats {
    pub fn take_reading(&self, generation: &Generation) {
        let mut readings = self.readings.lock();
        let number = readings.front().map_or(0, |last| last.number + 1);
        readings.push_front(Reading { number, ..Reading::of(generation) });
        readings.truncate(READINGS_KEPT + 1);
        readings.get_mut(RECENT_READINGS).into_iter().for_each(|old| old.caches = HashMap::new());
    }

    pub fn note_reload(&self, error: Option<String>) {
        *self.reload_error.lock() = error;
    }

    pub(super) fn reload_error(&self) -> Option<String> {
        self.reload_error.lock().clone()
    }

    pub(super) fn uptime(&self) -> Duration {
        self.started.elapsed()
    }

    pub(super) fn recent(&self, generation: &Generation) -> Interval {
        let from = self.readings.lock().iter().take(RECENT_READINGS).next_back().cloned();
        let to = Reading::of(generation);
        Interval { from: from.unwrap_or_else(|| to.clone()), to }
    }

    /// Oldest first. Each point covers the same seconds from one call to the next.
    pub(super) fn history(&self) -> Vec<Traffic> {
        let readings = self.readings.lock();
        let borders =
            || readings.iter().rev().filter(|it| it.number % READINGS_A_POINT == 0).cloned();
        borders().zip(borders().skip(1)).map(|(from, to)| Interval { from, to }.traffic()).collect()
    }
}

impl Reading {
    fn of(Generation { metrics, farm, .. }: &Generation) -> Self {
        let mut answers = EnumMap::default();
        let mut within = [0; FIRST_BYTE_BOUNDS.len()];
        for (source, times) in &metrics.first_byte {
            let metric = times.metric();
            answers[source] = metric.get_histogram().get_sample_count();
            let buckets = metric.get_histogram().get_bucket();
            within
                .iter_mut()
                .zip(buckets)
                .for_each(|(sum, bucket)| *sum += bucket.cumulative_count());
        }
        let caches = farm.caches().map(|cache| {
            let counters = &cache.counters;
            let counts = CacheCounts {
                requests: counters.requests.get(),
                hits: counters.hits.get(),
                misses: counters.misses.get(),
                digest_checks: counters.digest_checks.get(),
                digest_errors: counters.false_hits.get() + counters.false_misses.get(),
            };
            (cache.member.name().to_owned(), counts)
        });
        Self {
            number: 0,
            at: Instant::now(),
            requests: EnumMap::from_fn(|reason| metrics.requests[reason].get()),
            answers,
            within,
            errors: metrics.responses[StatusClass::ServerError].get(),
            bytes: metrics.relay.spliced_bytes.get() + metrics.relay.copied_bytes.get(),
            caches: caches.collect(),
        }
    }
}

impl Interval {
    pub fn traffic(&self) -> Traffic {
        let rate = |to_caches| {
            // A miss at a parent listener has been counted once, on its way to the cache.
            let reasons = self
                .to
                .requests
                .iter()
                .map(|(reason, _)| reason)
                .filter(|&it| it != Reason::Parent);
            reasons.filter(|it| it.is_cache() == to_caches).map(|it| self.rate_of(it)).sum()
        };
        let [hits, misses] =
            [Source::Hit, Source::Miss].map(|source| self.growth(|it| it.answers[source]));
        Traffic {
            seconds_ago: self.to.at.elapsed().as_secs_f64(),
            to_caches_per_second: rate(true),
            to_origin_per_second: rate(false),
            errors_per_second: self.per_second(self.growth(|it| it.errors)),
            bytes_per_second: self.per_second(self.growth(|it| it.bytes)),
            hit_ratio: ratio(hits, hits + misses),
            median_seconds: self.quantile(0.5),
            p99_seconds: self.quantile(0.99),
        }
    }

    pub fn rate_of(&self, reason: Reason) -> f64 {
        self.per_second(self.growth(|it| it.requests[reason]))
    }

    pub fn at_cache(&self, name: &str) -> CacheCounts {
        let growth =
            |count: fn(&CacheCounts) -> u64| self.growth(|it| it.caches.get(name).map_or(0, count));
        CacheCounts {
            requests: growth(|it| it.requests),
            hits: growth(|it| it.hits),
            misses: growth(|it| it.misses),
            digest_checks: growth(|it| it.digest_checks),
            digest_errors: growth(|it| it.digest_errors),
        }
    }

    pub fn per_second(&self, count: u64) -> f64 {
        count as f64 / (self.to.at - self.from.at).as_secs_f64().max(1.0)
    }

    /// A cache that comes back under its old name starts from zero.
    fn growth(&self, count: impl Fn(&Reading) -> u64) -> u64 {
        count(&self.to).saturating_sub(count(&self.from))
    }

    fn quantile(&self, share: f64) -> Option<f64> {
        let within = std::array::from_fn(|bucket| self.growth(|it| it.within[bucket]));
        quantile(within, self.growth(|it| it.answers.values().sum()), share)
    }
}

pub(super) fn ratio(part: u64, whole: u64) -> Option<f64> {
    (whole > 0).then(|| part as f64 / whole as f64)
}

/// Interpolates within a bucket as Prometheus does, so that the page and a dashboard agree.
fn quantile(within: [u64; FIRST_BYTE_BOUNDS.len()], all: u64, share: f64) -> Option<f64> {
    let wanted = (all > 0).then_some(all as f64 * share)?;
    let mut lower_bound = 0.0;
    let mut below = 0.0;
    for (bound, count) in FIRST_BYTE_BOUNDS.into_iter().zip(within.map(|count| count as f64)) {
        if count >= wanted {
            return Some(lower_bound + (bound - lower_bound) * (wanted - below) / (count - below));
        }
        lower_bound = bound;
        below = count;
    }
    Some(lower_bound)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_quantile_lies_in_its_bucket_and_past_the_last_is_its_bound() {
        let within = FIRST_BYTE_BOUNDS.map(|bound| if bound < 0.01 { 0 } else { 80 });
        let quantiles = [0.4, 0.8, 0.99].map(|share| quantile(within, 100, share));
        assert_eq!(quantiles, [Some(0.0075), Some(0.01), Some(30.0)]);
        assert_eq!(quantile(FIRST_BYTE_BOUNDS.map(|_| 0), 0, 0.5), None);
    }
}
