//! The Prometheus metrics of requests and of the store.

use enum_map::{Enum, EnumMap};
use http::StatusCode;
use l5_http::metrics::{Registry, catch_up};
use l5_reporter::Source;
use lbl5::icp::Rejection;
use prometheus::{IntCounter, IntGauge};

use super::ServerState;
use crate::serve::{CacheService, IgnoredRule};
use crate::status::{CacheStatus, ForwardReason, RuleUse};

#[derive(Clone, Copy, Enum, strum::IntoStaticStr)]
#[strum(serialize_all = "snake_case")]
enum Outcome {
    Hit,
    Collapsed,
    Validated,
    Miss,
    Pass,
    /// The cache answered by itself, as it does for errors and purges.
    Local,
}

pub struct Metrics {
    requests: EnumMap<Outcome, IntCounter>,
    pub icp_rejections: EnumMap<Rejection, IntCounter>,
    evictions: IntCounter,
    objects: IntGauge,
    bytes: IntGauge,
    in_flight: IntGauge,
    by_rules: EnumMap<RuleUse, IntCounter>,
    pub ignored_rules: EnumMap<IgnoredRule, IntCounter>,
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
                forwarded: Some(ForwardReason::Bypass | ForwardReason::Method),
                ..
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

pub(super) fn render(state: &ServerState) -> String {
    let metrics = &state.metrics;
    let CacheService { store, upstream, .. } = &*state.service;
    catch_up(&metrics.evictions, store.evictions());
    catch_up(&metrics.ignored_rules[IgnoredRule::Crowded], store.rule_index.crowded_out());
    catch_up(&metrics.searches_cut, store.rule_index.searches_cut());
    metrics.objects.set(store.objects() as i64);
    metrics.bytes.set(store.bytes() as i64);
    metrics.in_flight.set(state.workload().in_flight.into());
    metrics.pages_with_rules.set(store.rule_index.pages() as i64);
    upstream.gateway.iter().for_each(|gateway| gateway.update_gauges());
    upstream.assembly.iter().for_each(|assembly| assembly.update_gauges());
    metrics.registry.text()
}
