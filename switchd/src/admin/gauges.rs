//! The metrics that are read from the state at each scrape, and not counted as things happen.

use prometheus::core::Collector;
use prometheus::proto::MetricFamily;
use prometheus::{GaugeVec, IntCounterVec, Opts};
use strum::VariantArray;

use crate::api::{CertificateStatus, Condition, PoolStatus};
use crate::farm::CacheStatus;
use crate::generation::Generation;

/// A name, its help, and how to read it. `None` leaves the series out.
type Gauge = (&'static str, &'static str, fn(&CacheStatus) -> Option<f64>);

const GAUGES: [Gauge; 11] = [
    ("l5_cache_up", "Whether the cache is sent requests.", |it| {
        Some((it.condition == Condition::Up).into())
    }),
    ("l5_cache_reporting", "Whether its reporter answers polls.", |it| {
        Some(it.workload.is_some().into())
    }),
    ("l5_cache_in_flight_requests", "This switch's requests there.", |it| {
        Some(it.in_flight.into())
    }),
    ("l5_cache_sending_bytes", "The large bodies that it is sending to this switch.", |it| {
        Some(it.sending as f64)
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

pub(super) fn read(generation: &Generation) -> prometheus::Result<Vec<MetricFamily>> {
    let Generation { config, farm, pools, certificates, .. } = generation;
    let mut families = cache_gauges(&farm.status())?;
    families.extend(origin_series(pools.iter().map(|pool| pool.status()))?);
    families.extend(certificate_gauges(&certificates.status(config))?);
    families.retain(|family| !family.get_metric().is_empty());
    Ok(families)
}

fn cache_gauges(caches: &[CacheStatus]) -> prometheus::Result<Vec<MetricFamily>> {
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
    Ok(families)
}

fn origin_series(pools: impl Iterator<Item = PoolStatus>) -> prometheus::Result<Vec<MetricFamily>> {
    const LABELS: &[&str] = &["pool", "origin"];
    let gauge = |name, help| GaugeVec::new(Opts::new(name, help), LABELS);
    let counter = |name, help| IntCounterVec::new(Opts::new(name, help), LABELS);
    let up = gauge("l5_origin_up", "Whether the origin is neither down nor ejected.")?;
    let in_flight = gauge("l5_origin_in_flight_requests", "This switch's requests there.")?;
    let requests = counter("l5_origin_requests_total", "Requests that it was chosen for.")?;
    let failures =
        counter("l5_origin_failures_total", "Requests that it gave no whole response to.")?;
    for pool in pools {
        for origin in &pool.origins {
            let labels = &[&pool.name, &origin.address];
            up.with_label_values(labels).set((origin.state == Condition::Up).into());
            in_flight.with_label_values(labels).set(origin.in_flight.into());
            requests.with_label_values(labels).inc_by(origin.requests);
            failures.with_label_values(labels).inc_by(origin.failures);
        }
    }
    Ok([up.collect(), in_flight.collect(), requests.collect(), failures.collect()].concat())
}

fn certificate_gauges(certificates: &[CertificateStatus]) -> prometheus::Result<Vec<MetricFamily>> {
    let gauge = |name, help| GaugeVec::new(Opts::new(name, help), &["certificate"]);
    let expiry = gauge("l5_certificate_expiry_time_seconds", "When it expires, since 1970.")?;
    let expiring =
        gauge("l5_certificate_expiring", "Whether it is near its end, past it, or missing.")?;
    for certificate in certificates {
        let labels = &[&certificate.name];
        expiring.with_label_values(labels).set(certificate.expiring.into());
        certificate.expires.inspect(|&time| expiry.with_label_values(labels).set(time as f64));
    }
    Ok([expiry.collect(), expiring.collect()].concat())
}
