//! The answer to `/api/status`.

use super::recent::{RecentStats, ratio};
use crate::api::{CacheStatus, DigestStatus, ListenerStatus, ReasonStatus, Status};
use crate::generation::Generation;
use crate::telemetry::Side;

pub(super) fn status(generation: &Generation, stats: &RecentStats) -> Status {
    let Generation { config, farm, metrics, .. } = generation;
    let recent = stats.recent(generation);
    let listeners =
        config.listeners.iter().zip(&generation.listening).map(|(listener, address)| {
            ListenerStatus {
                address: address.to_string(),
                mode: listener.mode_name().into(),
                tls: listener.tls.is_some(),
            }
        });
    let reasons =
        metrics.requests.iter().filter(|(_, count)| count.get() > 0).map(|(reason, count)| {
            ReasonStatus {
                route: <&str>::from(Side::of(reason)).into(),
                reason: <&str>::from(reason).into(),
                requests: count.get(),
                requests_per_second: recent.rate_of(reason),
            }
        });
    let caches = farm.status().into_iter().zip(&config.caches).zip(farm.caches()).map(
        |((status, settings), cache)| {
            let lately = recent.at_cache(&status.name);
            CacheStatus {
                address: settings.http.to_string(),
                state: status.condition,
                problem: status.fault.map(|fault| fault.to_string()),
                weight: settings.weight,
                reports: <&str>::from(&settings.reports).into(),
                requests: cache.counters.requests.get(),
                requests_per_second: recent.per_second(lately.requests),
                hit_ratio: ratio(lately.hits, lately.hits + lately.misses),
                in_flight: status.in_flight,
                workload: status.load(),
                rtt_seconds: status.costs.rtt.as_secs_f64(),
                hit_cost_seconds: status.costs.hit.as_secs_f64(),
                miss_cost_seconds: status.costs.miss.as_secs_f64(),
                digest: status.digest.map(|(digest, age)| DigestStatus {
                    objects: digest.objects(),
                    bytes: digest.size_in_bytes(),
                    age_seconds: age.as_secs_f64(),
                    accuracy: ratio(
                        lately.digest_checks.saturating_sub(lately.digest_errors),
                        lately.digest_checks,
                    ),
                }),
                name: status.name,
            }
        },
    );
    Status {
        version: env!("CARGO_PKG_VERSION").into(),
        draining: generation.is_draining(),
        has_predecessor: generation.upgrade_feed.has_predecessor(),
        uptime_seconds: stats.uptime().as_secs(),
        policy: <&str>::from(config.router.policy).into(),
        reload_error: stats.reload_error(),
        listeners: listeners.collect(),
        connections: metrics.connections.get(),
        recent: recent.traffic(),
        reasons: reasons.collect(),
        caches: caches.collect(),
        pools: generation.pools.iter().map(|pool| pool.status()).collect(),
        certificates: generation.certificates.status(config),
    }
}
