//! What the switch counts. Labels are resolved here, once, so that counting is one addition.
//! docs/reference/metrics.md lists them all.

mod caches;
mod labels;

use std::time::SystemTime;

pub use caches::CacheCounters;
use enum_map::{EnumArray, EnumMap};
use l5_host::log;
pub use labels::{
    HandshakeOutcome, Limit, OrderOutcome, PurgeOutcome, ReloadOutcome, Side, Source, StatusClass,
};
use lbl5::http::HeadError;
use lbl5::icp::Rejection;
use lbl5::route::Reason;
use prometheus::core::Collector;
use prometheus::proto::MetricFamily;
use prometheus::{
    Histogram, HistogramOpts, HistogramVec, IntCounter, IntCounterVec, IntGauge, Opts, Registry,
    TextEncoder,
};

use self::caches::CacheFamilies;
use crate::io::RelayCounters;
use crate::outcome::{Fault, Refusal, TunnelReason};

/// In seconds.
pub const FIRST_BYTE_BOUNDS: [f64; 16] = [
    0.00025, 0.0005, 0.001, 0.0025, 0.005, 0.01, 0.025, 0.05, 0.1, 0.25, 0.5, 1.0, 2.5, 5.0, 10.0,
    30.0,
];

type Counters<Label> = EnumMap<Label, IntCounter>;

pub struct Metrics {
    registry: Registry,
    pub requests: Counters<Reason>,
    pub refusals: Counters<Refusal>,
    pub faults: EnumMap<Side, Counters<Fault>>,
    pub retries: IntCounter,
    pub relay: RelayCounters,
    pub limits: Counters<Limit>,
    pub icp_rejections: Counters<Rejection>,
    pub tunnels: Counters<TunnelReason>,
    pub purges: Counters<PurgeOutcome>,
    pub invalidated: IntGauge,
    pub classes: IntGauge,
    pub class_bytes: IntGauge,
    pub shed_connections: IntCounter,
    pub batching_pauses: IntCounter,
    pub connections: IntGauge,
    pub parent_connections: IntGauge,
    pub handshakes: Counters<HandshakeOutcome>,
    pub http2_requests: IntCounter,
    pub redirects: IntCounter,
    pub followed_redirects: IntCounter,
    pub slices: IntCounter,
    pub shared_slices: IntCounter,
    pub read_ahead: IntGauge,
    pub resumptions: IntCounter,
    pub version_conflicts: IntCounter,
    pub acme_orders: Counters<OrderOutcome>,
    pub upstream_connections: IntCounter,
    pub responses: Counters<StatusClass>,
    pub first_byte: EnumMap<Source, Histogram>,
    pub dropped_log_lines: IntCounter,
    pub caches: CacheFamilies,
    dropped_messages: IntCounter,
    reloads: Counters<ReloadOutcome>,
    config_is_current: IntGauge,
}

impl Metrics {
    pub fn new() -> prometheus::Result<Self> {
        let registry = Registry::new();
        let family = |name: &str, help: &str, labels: &[&str]| {
            register(&registry, IntCounterVec::new(Opts::new(name, help), labels))
        };
        let counter = |name: &str, help: &str| register(&registry, IntCounter::new(name, help));
        let gauge = |opts: Opts, value| {
            register(&registry, IntGauge::with_opts(opts)).inspect(|it| it.set(value))
        };
        let version = Opts::new("l5_build_info", "Always 1.")
            .const_label("version", env!("CARGO_PKG_VERSION"));
        gauge(version, 1)?;
        let started = SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default().as_secs() as i64;
        gauge(
            Opts::new("l5_start_time_seconds", "When this process started, since 1970."),
            started,
        )?;
        let first_byte = first_byte_times(
            &registry,
            "l5_first_byte_seconds",
            "The time from a request's head to its response's, retries included.",
            "source",
        )?;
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
        let body_bytes =
            family("l5_body_bytes_total", "Bytes of bodies and tunnels relayed.", &["path"])?;
        let limits: Counters<Limit> =
            each(family("l5_limits_met_total", "Times that a limit took effect.", &["limit"])?);
        Ok(Self {
            relay: RelayCounters {
                spliced_bytes: body_bytes.with_label_values(&["spliced"]),
                copied_bytes: body_bytes.with_label_values(&["copied"]),
                pipe_shortages: limits[Limit::Pipes].clone(),
            },
            limits,
            requests: EnumMap::from_fn(|reason: Reason| {
                requests.with_label_values::<&str>(&[Side::of(reason).into(), reason.into()])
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
            classes: gauge(
                Opts::new("l5_rule_classes", "Classes of equivalent requests that are known."),
                0,
            )?,
            class_bytes: gauge(Opts::new("l5_rule_bytes", "The part of rule_memory in use."), 0)?,
            retries: counter("l5_retries_total", "Requests sent again after a failure.")?,
            icp_rejections: each(family(
                "l5_icp_rejected_total",
                "ICP datagrams dropped.",
                &["reason"],
            )?),
            connections: gauge(Opts::new("l5_client_connections", "Open client connections."), 0)?,
            parent_connections: gauge(
                Opts::new("l5_parent_connections", "Caches' open connections to parent listeners."),
                0,
            )?,
            handshakes: each(family(
                "l5_tls_handshakes_total",
                "Clients' TLS handshakes.",
                &["outcome"],
            )?),
            http2_requests: counter("l5_http2_requests_total", "Requests that came by HTTP/2.")?,
            redirects: counter("l5_redirects_total", "Requests that a rule redirected.")?,
            followed_redirects: counter(
                "l5_followed_redirects_total",
                "Redirects followed for caches.",
            )?,
            slices: counter(
                "l5_slices_total",
                "Slices, and parts of slices, that downloads asked for.",
            )?,
            shared_slices: counter(
                "l5_shared_slices_total",
                "Slices that came from another download's fetch.",
            )?,
            read_ahead: gauge(
                Opts::new("l5_read_ahead_bytes", "The part of read_ahead in use."),
                0,
            )?,
            resumptions: counter(
                "l5_resumptions_total",
                "Times that the rest of a cut body was asked for.",
            )?,
            version_conflicts: counter(
                "l5_version_conflicts_total",
                "Parts of a download that were of another version.",
            )?,
            acme_orders: each(family(
                "l5_acme_orders_total",
                "Certificates ordered by ACME.",
                &["outcome"],
            )?),
            upstream_connections: counter(
                "l5_upstream_connections_total",
                "Connections opened for requests.",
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
            invalidated: gauge(
                Opts::new(
                    "l5_invalidated_urls",
                    "Written URLs that are not yet settled with every cache.",
                ),
                0,
            )?,
            shed_connections: counter(
                "l5_shed_connections_total",
                "Idle or stalled clients closed to make room.",
            )?,
            batching_pauses: counter(
                "l5_batching_pauses_total",
                "Times that a busy worker paused to let events gather.",
            )?,
            responses: each(family(
                "l5_responses_total",
                "Responses to clients, by their status.",
                &["class"],
            )?),
            first_byte: EnumMap::from_fn(|source: Source| {
                first_byte.with_label_values::<&str>(&[source.into()])
            }),
            dropped_log_lines: counter(
                "l5_access_log_dropped_total",
                "Lines that the access log could not take.",
            )?,
            dropped_messages: counter(log::DROPPED_METRIC.0, log::DROPPED_METRIC.1)?,
            caches: CacheFamilies::new(&registry)?,
            reloads: each(family(
                "l5_config_reloads_total",
                "Reloads of the config.",
                &["outcome"],
            )?),
            config_is_current: gauge(
                Opts::new("l5_config_last_reload_successful", "0 if the last reload was refused."),
                1,
            )?,
            registry,
        })
    }

    pub fn note_reload(&self, outcome: ReloadOutcome) {
        self.reloads[outcome].inc();
        self.config_is_current.set((outcome == ReloadOutcome::Applied).into());
    }

    pub fn count_head_limit(&self, error: HeadError) {
        match error {
            HeadError::TooLarge => self.limits[Limit::HeadSize].inc(),
            HeadError::TooManyFields => self.limits[Limit::HeadFields].inc(),
            _ => {}
        }
    }

    /// Everything, in Prometheus's text format.
    pub fn render(&self, gauges: Vec<MetricFamily>) -> prometheus::Result<String> {
        self.dropped_messages.inc_by(log::dropped_lines() - self.dropped_messages.get());
        TextEncoder::new().encode_to_string(&[self.registry.gather(), gauges].concat())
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

fn first_byte_times(
    registry: &Registry,
    name: &str,
    help: &str,
    label: &str,
) -> prometheus::Result<HistogramVec> {
    register(
        registry,
        HistogramVec::new(
            HistogramOpts::new(name, help).buckets(FIRST_BYTE_BOUNDS.into()),
            &[label],
        ),
    )
}

fn each<Label: EnumArray<IntCounter> + Into<&'static str>>(
    family: IntCounterVec,
) -> Counters<Label> {
    EnumMap::from_fn(|label: Label| family.with_label_values(&[label.into()]))
}
