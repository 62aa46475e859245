//! The series that each cache has. They end when the cache leaves the farm.

use lbl5::route::Choice;
use prometheus::{Histogram, HistogramVec, IntCounter, IntCounterVec, Opts, Registry};

use super::{first_byte_times, register};

const MARKS: [&str; 3] = ["hit", "miss", "unmarked"];
const DIGEST_ERRORS: [&str; 2] = ["false_hit", "false_miss"];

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
