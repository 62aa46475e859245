//! What the switch counts. Labels are resolved here, once, so that counting is one addition.
//! docs/metrics.md lists them all.

use enum_map::{Enum, EnumArray, EnumMap};
use lbl5::icp::Rejection;
use lbl5::route::{Choice, Reason};
use prometheus::core::Collector;
use prometheus::{GaugeVec, IntCounter, IntCounterVec, IntGauge, Opts, Registry, TextEncoder};
use strum::IntoStaticStr;

use crate::farm::CacheStatus;
use crate::session::{Refusal, TunnelReason};
use crate::upstream::Fault;

type Counters<Label> = EnumMap<Label, IntCounter>;

/// How body bytes crossed the switch.
#[derive(Clone, Copy, Enum, IntoStaticStr)]
#[strum(serialize_all = "snake_case")]
pub enum Path {
    Spliced,
    Copied,
}

/// The keys of the config that are limits, and that traffic can meet.
#[derive(Clone, Copy, Enum, IntoStaticStr)]
#[strum(serialize_all = "snake_case")]
pub enum Limit {
    HeadSize,
    HeadFields,
    HeadTimeout,
    ClientIdle,
    UpstreamIdle,
    ConnectTimeout,
    CacheTimeout,
    OriginTimeout,
    StallTimeout,
    TunnelIdle,
    SniffTimeout,
    QueryTimeout,
    Connections,
    ConnectionsPerClient,
    PurgeMemory,
    RetryBudget,
    Pipes,
    DigestSize,
}

#[derive(Clone, Copy, Enum, IntoStaticStr)]
#[strum(serialize_all = "snake_case")]
pub enum Side {
    Cache,
    Origin,
}

#[derive(Clone, Copy, PartialEq, Enum, IntoStaticStr)]
#[strum(serialize_all = "snake_case")]
pub enum PurgeOutcome {
    Purged,
    Refused,
    /// It will be sent again.
    Failed,
}

/// A gauge that each cache has: its name, its help, and how to read it.
type CacheGauge = (&'static str, &'static str, fn(&CacheStatus) -> f64);

const CACHE_GAUGES: [CacheGauge; 9] = [
    ("l5_cache_up", "Whether the cache is sent requests.", |it| it.live.into()),
    ("l5_cache_reporting", "Whether its reporter answers polls.", |it| {
        it.workload.is_some().into()
    }),
    ("l5_cache_in_flight_requests", "This switch's requests there.", |it| it.in_flight.into()),
    ("l5_cache_workload_ratio", "All its requests in flight over its capacity.", |it| {
        it.workload.map_or(0.0, |load| f64::from(load.in_flight) / f64::from(load.capacity.max(1)))
    }),
    ("l5_cache_rtt_seconds", "The round trip to it.", |it| it.costs.rtt.as_secs_f64()),
    ("l5_cache_hit_cost_seconds", "The learned time of a hit.", |it| it.costs.hit.as_secs_f64()),
    ("l5_cache_miss_cost_seconds", "The learned time that a miss adds.", |it| {
        it.costs.miss.as_secs_f64()
    }),
    ("l5_cache_digest_objects", "The objects in its digest.", |it| {
        it.digest.as_ref().map_or(0.0, |digest| digest.objects().into())
    }),
    ("l5_cache_digest_bytes", "The size of its digest.", |it| {
        it.digest.as_ref().map_or(0.0, |digest| digest.size_in_bytes() as f64)
    }),
];

/// What one cache's responses said of themselves.
pub struct MarkCounters {
    hits: IntCounter,
    misses: IntCounter,
    unmarked: IntCounter,
    false_hits: IntCounter,
    false_misses: IntCounter,
}

impl MarkCounters {
    pub fn count(&self, choice: Choice, was_hit: Option<bool>) {
        was_hit.map_or(&self.unmarked, |hit| if hit { &self.hits } else { &self.misses }).inc();
        match (choice.listed, was_hit) {
            (Some(true), Some(false)) => self.false_hits.inc(),
            // No digest could yet show what this switch has only just placed.
            (Some(false), Some(true)) if !choice.expects_hit => self.false_misses.inc(),
            _ => {}
        }
    }
}

pub struct Metrics {
    registry: Registry,
    pub requests: Counters<Reason>,
    pub refusals: Counters<Refusal>,
    pub faults: EnumMap<Side, Counters<Fault>>,
    pub retries: IntCounter,
    pub body_bytes: Counters<Path>,
    pub limits: Counters<Limit>,
    pub icp_rejections: Counters<Rejection>,
    pub tunnels: Counters<TunnelReason>,
    pub purges: Counters<PurgeOutcome>,
    pub invalidated: IntGauge,
    pub shed_connections: IntCounter,
    pub ejections: IntCounterVec,
    cache_responses: IntCounterVec,
    digest_errors: IntCounterVec,
    pub connections: IntGauge,
    pub upstream_connections: IntCounter,
    pub cache_requests: IntCounterVec,
    pub digest_updates: IntCounterVec,
    cache_gauges: Vec<GaugeVec>,
}

impl Metrics {
    pub fn new() -> prometheus::Result<Self> {
        let registry = Registry::new();
        let family = |name: &str, help: &str, labels: &[&str]| {
            register(&registry, IntCounterVec::new(Opts::new(name, help), labels))
        };
        let counter = |name: &str, help: &str| register(&registry, IntCounter::new(name, help));
        let cache_gauge = |&(name, help, _): &CacheGauge| {
            register(&registry, GaugeVec::new(Opts::new(name, help), &["cache"]))
        };
        let requests = family(
            "l5_requests_total",
            "Requests, by where they were first sent and why.",
            &["route", "reason"],
        )?;
        let faults = family(
            "l5_upstream_failures_total",
            "Failures of caches and origins.",
            &["side", "reason"],
        )?;
        Ok(Self {
            requests: EnumMap::from_fn(|reason: Reason| {
                let side = if reason.is_cache() { Side::Cache } else { Side::Origin };
                requests.with_label_values::<&str>(&[side.into(), reason.into()])
            }),
            faults: EnumMap::from_fn(|side: Side| {
                EnumMap::from_fn(|fault: Fault| {
                    faults.with_label_values::<&str>(&[side.into(), fault.into()])
                })
            }),
            refusals: each(family(
                "l5_refusals_total",
                "Errors that the switch itself answered with.",
                &["reason"],
            )?),
            retries: counter("l5_retries_total", "Requests sent again after a failure.")?,
            body_bytes: each(family(
                "l5_body_bytes_total",
                "Bytes of bodies and tunnels relayed.",
                &["path"],
            )?),
            limits: each(family(
                "l5_limits_met_total",
                "Times that a limit took effect.",
                &["limit"],
            )?),
            icp_rejections: each(family(
                "l5_icp_rejected_total",
                "ICP datagrams dropped.",
                &["reason"],
            )?),
            connections: register(
                &registry,
                IntGauge::new("l5_client_connections", "Open client connections."),
            )?,
            upstream_connections: counter(
                "l5_upstream_connections_total",
                "Connections opened for requests.",
            )?,
            cache_requests: family(
                "l5_cache_requests_total",
                "Requests sent to the cache.",
                &["cache"],
            )?,
            digest_updates: family(
                "l5_cache_digest_updates_total",
                "Digests taken from the cache.",
                &["cache"],
            )?,
            tunnels: each(family(
                "l5_tunnels_total",
                "Connections relayed as plain bytes.",
                &["reason"],
            )?),
            purges: each(family(
                "l5_purges_total",
                "PURGE requests sent to caches.",
                &["outcome"],
            )?),
            invalidated: register(
                &registry,
                IntGauge::new(
                    "l5_invalidated_urls",
                    "Written URLs that are not yet settled with every cache.",
                ),
            )?,
            shed_connections: counter(
                "l5_shed_connections_total",
                "Idle or stalled clients closed to make room.",
            )?,
            ejections: family(
                "l5_cache_ejections_total",
                "Times that the cache was ejected.",
                &["cache"],
            )?,
            cache_responses: family(
                "l5_cache_responses_total",
                "Its responses, by its own mark.",
                &["cache", "result"],
            )?,
            digest_errors: family(
                "l5_cache_digest_errors_total",
                "Responses that belied its digest.",
                &["cache", "kind"],
            )?,
            cache_gauges: CACHE_GAUGES.iter().map(cache_gauge).collect::<Result<_, _>>()?,
            registry,
        })
    }

    pub fn marks_of(&self, cache: &str) -> MarkCounters {
        let [hits, misses, unmarked] = ["hit", "miss", "unmarked"]
            .map(|it| self.cache_responses.with_label_values(&[cache, it]));
        let [false_hits, false_misses] = ["false_hit", "false_miss"]
            .map(|it| self.digest_errors.with_label_values(&[cache, it]));
        MarkCounters { hits, misses, unmarked, false_hits, false_misses }
    }

    /// Everything, in Prometheus's text format.
    pub fn render(&self, caches: &[CacheStatus]) -> prometheus::Result<String> {
        for (gauge, (_, _, read)) in self.cache_gauges.iter().zip(CACHE_GAUGES) {
            caches
                .iter()
                .for_each(|cache| gauge.with_label_values(&[&cache.name]).set(read(cache)));
        }
        TextEncoder::new().encode_to_string(&self.registry.gather())
    }
}

fn register<C: Collector + Clone + 'static>(
    registry: &Registry,
    made: prometheus::Result<C>,
) -> prometheus::Result<C> {
    let collector = made?;
    registry.register(Box::new(collector.clone()))?;
    Ok(collector)
}

fn each<Label: EnumArray<IntCounter> + Into<&'static str>>(
    family: IntCounterVec,
) -> Counters<Label> {
    EnumMap::from_fn(|label: Label| family.with_label_values(&[label.into()]))
}
