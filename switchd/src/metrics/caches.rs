//! The series that each cache has. They end when it leaves the farm.

use lbl5::route::Choice;
use prometheus::core::Collector;
use prometheus::proto::MetricFamily;
use prometheus::{GaugeVec, Histogram, HistogramVec, IntCounter, IntCounterVec, Opts, Registry};
use strum::VariantArray;

use super::{first_byte_times, register};
use crate::api::Condition;
use crate::farm::CacheStatus;

const MARKS: [&str; 3] = ["hit", "miss", "unmarked"];
const DIGEST_ERRORS: [&str; 2] = ["false_hit", "false_miss"];

/// A name, its help, and how to read it. `None` leaves the series out.
type Gauge = (&'static str, &'static str, fn(&CacheStatus) -> Option<f64>);

const GAUGES: [Gauge; 10] = [
    ("l5_cache_up", "Whether the cache is sent requests.", |it| {
        Some((it.condition == Condition::Up).into())
    }),
    ("l5_cache_reporting", "Whether its reporter answers polls.", |it| {
        Some(it.workload.is_some().into())
    }),
    ("l5_cache_in_flight_requests", "This switch's requests there.", |it| {
        Some(it.in_flight.into())
    }),
    ("l5_cache_workload_ratio", "All its requests in flight over its capacity.", |it| {
        Some(it.load().unwrap_or(0.0))
    }),
    ("l5_cache_rtt_seconds", "The round trip to it.", |it| Some(it.costs.rtt.as_secs_f64())),
    ("l5_cache_hit_cost_seconds", "The learned time of a hit.", |it| {
        Some(it.costs.hit.as_secs_f64())
    }),
    ("l5_cache_miss_cost_seconds", "The learned time that a miss adds.", |it| {
        Some(it.costs.miss.as_secs_f64())
    }),
    ("l5_cache_digest_objects", "The objects in its digest.", |it| {
        Some(it.digest.as_ref().map_or(0.0, |(digest, _)| digest.objects().into()))
    }),
    ("l5_cache_digest_bytes", "The size of its digest.", |it| {
        Some(it.digest.as_ref().map_or(0.0, |(digest, _)| digest.size_in_bytes() as f64))
    }),
    ("l5_cache_digest_age_seconds", "The time since its digest came.", |it| {
        Some(it.digest.as_ref()?.1.as_secs_f64())
    }),
];

pub struct CacheFamilies {
    requests: IntCounterVec,
    ejections: IntCounterVec,
    digest_updates: IntCounterVec,
    digest_checks: IntCounterVec,
    responses: IntCounterVec,
    digest_errors: IntCounterVec,
    first_byte: HistogramVec,
}

pub struct CacheCounters {
    pub requests: IntCounter,
    pub ejections: IntCounter,
    pub digest_updates: IntCounter,
    pub first_byte: Histogram,
    pub hits: IntCounter,
    pub misses: IntCounter,
    unmarked: IntCounter,
    pub digest_checks: IntCounter,
    pub false_hits: IntCounter,
    pub false_misses: IntCounter,
}

impl CacheFamilies {
    pub(super) fn new(registry: &Registry) -> prometheus::Result<Self> {
        let family = |name: &str, help: &str, labels: &[&str]| {
            register(registry, IntCounterVec::new(Opts::new(name, help), labels))
        };
        let plain = |name, help| family(name, help, &["cache"]);
        Ok(Self {
            requests: plain("l5_cache_requests_total", "Requests sent to the cache.")?,
            ejections: plain("l5_cache_ejections_total", "Times that the cache was ejected.")?,
            digest_updates: plain(
                "l5_cache_digest_updates_total",
                "Digests taken from the cache.",
            )?,
            digest_checks: plain(
                "l5_cache_digest_checks_total",
                "Responses whose mark could be held against its digest.",
            )?,
            responses: family(
                "l5_cache_responses_total",
                "Its responses, by its own mark.",
                &["cache", "result"],
            )?,
            digest_errors: family(
                "l5_cache_digest_errors_total",
                "Responses that belied its digest.",
                &["cache", "kind"],
            )?,
            first_byte: first_byte_times(
                registry,
                "l5_cache_first_byte_seconds",
                "The time from choosing the cache to its response's head.",
                "cache",
            )?,
        })
    }

    pub fn counters_of(&self, cache: &str) -> CacheCounters {
        let [requests, ejections, digest_updates, digest_checks] =
            self.plain().map(|it| it.with_label_values(&[cache]));
        let [hits, misses, unmarked] =
            MARKS.map(|it| self.responses.with_label_values(&[cache, it]));
        let [false_hits, false_misses] =
            DIGEST_ERRORS.map(|it| self.digest_errors.with_label_values(&[cache, it]));
        let first_byte = self.first_byte.with_label_values(&[cache]);
        CacheCounters {
            requests,
            ejections,
            digest_updates,
            first_byte,
            hits,
            misses,
            unmarked,
            digest_checks,
            false_hits,
            false_misses,
        }
    }

    pub fn forget(&self, cache: &str) {
        // Each fails only if the series is already gone.
        self.plain().iter().for_each(|it| drop(it.remove_label_values(&[cache])));
        MARKS.iter().for_each(|it| drop(self.responses.remove_label_values(&[cache, it])));
        DIGEST_ERRORS
            .iter()
            .for_each(|it| drop(self.digest_errors.remove_label_values(&[cache, it])));
        drop(self.first_byte.remove_label_values(&[cache]));
    }

    fn plain(&self) -> [&IntCounterVec; 4] {
        [&self.requests, &self.ejections, &self.digest_updates, &self.digest_checks]
    }
}

impl CacheCounters {
    pub fn count_mark(&self, choice: Choice, was_hit: Option<bool>) {
        was_hit.map_or(&self.unmarked, |hit| if hit { &self.hits } else { &self.misses }).inc();
        let Some(claims) = choice.listed.zip(was_hit) else { return };
        self.digest_checks.inc();
        match claims {
            (true, false) => self.false_hits.inc(),
            // No digest could yet show what this switch has only just placed.
            (false, true) if !choice.expects_hit => self.false_misses.inc(),
            _ => {}
        }
    }
}

pub(super) fn gauges(caches: &[CacheStatus]) -> prometheus::Result<Vec<MetricFamily>> {
    let states = GaugeVec::new(
        Opts::new("l5_cache_state", "1 for the state that the cache is in."),
        &["cache", "state"],
    )?;
    for cache in caches {
        for &state in Condition::VARIANTS {
            states
                .with_label_values::<&str>(&[&cache.name, state.into()])
                .set((state == cache.condition).into());
        }
    }
    let mut families = states.collect();
    for (name, help, read) in GAUGES {
        let gauge = GaugeVec::new(Opts::new(name, help), &["cache"])?;
        for (cache, value) in caches.iter().filter_map(|cache| Some((cache, read(cache)?))) {
            gauge.with_label_values(&[&cache.name]).set(value);
        }
        families.extend(gauge.collect());
    }
    families.retain(|family| !family.get_metric().is_empty());
    Ok(families)
}
