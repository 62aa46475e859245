use enum_map::{Enum, EnumMap};
use http::StatusCode;
use l5_http::metrics::{Registry, catch_up};
use l5_reporter::Source;
use lbl5::icp::Rejection;
use prometheus::{IntCounter, IntGauge};

use crate::Shared;
use crate::status::{CacheStatus, Detail, Forwarded};

#[derive(Clone, Copy, Enum, strum::IntoStaticStr)]
#[strum(serialize_all = "snake_case")]
enum Outcome {
    Hit,
    Collapsed,
    Validated,
    Miss,
    Pass,
    /// Answered by the cache itself: errors and purges.
    Local,
}

/// Why a rule has no effect.
#[derive(Clone, Copy, Enum, strum::IntoStaticStr)]
#[strum(serialize_all = "snake_case")]
pub enum Ignored {
    Malformed,
    TooLarge,
    Crowded,
}

pub struct Metrics {
    requests: EnumMap<Outcome, IntCounter>,
    pub icp_rejections: EnumMap<Rejection, IntCounter>,
    evictions: IntCounter,
    objects: IntGauge,
    bytes: IntGauge,
    in_flight: IntGauge,
    by_rules: EnumMap<Detail, IntCounter>,
    pub ignored_rules: EnumMap<Ignored, IntCounter>,
    searches_cut: IntCounter,
    pages_with_rules: IntGauge,
    pub registry: Registry,
}

impl Metrics {
    pub fn new() -> prometheus::Result<Self> {
        let registry = Registry::new()?;
        Ok(Self {
            requests: registry.counters(
                "l5_store_requests_total",
                "Requests, by how they were answered.",
                "outcome",
            )?,
            icp_rejections: registry.counters(
                "l5_icp_rejected_total",
                "ICP datagrams dropped.",
                "reason",
            )?,
            evictions: registry
                .counter("l5_store_evictions_total", "Objects removed to make room.")?,
            objects: registry.gauge("l5_store_objects", "URLs in the store.")?,
            bytes: registry.gauge("l5_store_bytes", "The part of --memory in use.")?,
            in_flight: registry.gauge("l5_store_in_flight_requests", "Requests being served.")?,
            by_rules: registry.counters(
                "l5_store_rule_matches_total",
                "Requests sent another's page by its rules.",
                "as",
            )?,
            ignored_rules: registry.counters(
                "l5_store_ignored_rules_total",
                "Rules that have no effect.",
                "reason",
            )?,
            searches_cut: registry.counter(
                "l5_store_rule_searches_cut_total",
                "Searches of the rules that took too long.",
            )?,
            pages_with_rules: registry
                .gauge("l5_store_pages_with_rules", "Stored pages whose rules are in force.")?,
            registry,
        })
    }

    pub fn count(&self, status: Option<CacheStatus>) {
        let outcome = match status {
            None => Outcome::Local,
            Some(CacheStatus { forwarded: None, .. }) => Outcome::Hit,
            Some(CacheStatus { collapsed: true, .. }) => Outcome::Collapsed,
            Some(CacheStatus {
                forwarded: Some(Forwarded::Bypass | Forwarded::Method), ..
            }) => Outcome::Pass,
            Some(CacheStatus {
                origin_status: Some(StatusCode::NOT_MODIFIED),
                stored: true,
                ..
            }) => Outcome::Validated,
            Some(_) => Outcome::Miss,
        };
        self.requests[outcome].inc();
        if let Some(detail) = status.and_then(|status| status.detail) {
            self.by_rules[detail].inc();
        }
    }
}

pub fn render(shared: &Shared) -> String {
    let Shared { metrics, store, .. } = shared;
    catch_up(&metrics.evictions, store.evictions());
    catch_up(&metrics.ignored_rules[Ignored::Crowded], store.claims.crowded_out());
    catch_up(&metrics.searches_cut, store.claims.searches_cut());
    metrics.objects.set(store.objects() as i64);
    metrics.bytes.set(store.bytes() as i64);
    metrics.in_flight.set(shared.workload().in_flight.into());
    metrics.pages_with_rules.set(store.claims.pages() as i64);
    shared.upstream.link.iter().for_each(|link| link.update_gauges());
    shared.upstream.assembly.iter().for_each(|assembly| assembly.update_gauges());
    metrics.registry.text()
}
