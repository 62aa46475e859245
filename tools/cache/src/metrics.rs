use std::convert::Infallible;
use std::sync::Arc;

use bytes::Bytes;
use enum_map::{Enum, EnumMap};
use http::{Response, StatusCode};
use http_body_util::Full;
use l5_report::Source;
use lbl5::icp::Rejection;
use parking_lot::Mutex;
use prometheus::{IntCounter, IntCounterVec, IntGauge, Opts, Registry, TextEncoder};
use tokio::net::TcpListener;

use crate::Shared;
use crate::status::{CacheStatus, Forwarded};

const MAX_CONNECTIONS: usize = 16;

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

pub struct Metrics {
    registry: Registry,
    requests: EnumMap<Outcome, IntCounter>,
    pub icp_rejections: EnumMap<Rejection, IntCounter>,
    evictions: Mutex<IntCounter>,
    objects: IntGauge,
    bytes: IntGauge,
    in_flight: IntGauge,
}

impl Metrics {
    pub fn new() -> prometheus::Result<Self> {
        let family =
            |name: &str, help: &str, label| IntCounterVec::new(Opts::new(name, help), &[label]);
        let requests =
            family("l5_store_requests_total", "Requests, by how they were answered.", "outcome")?;
        let icp_rejections = family("l5_icp_rejected_total", "ICP datagrams dropped.", "reason")?;
        let evictions =
            IntCounter::new("l5_store_evictions_total", "Objects removed to make room.")?;
        let objects = IntGauge::new("l5_store_objects", "URLs in the store.")?;
        let bytes = IntGauge::new("l5_store_bytes", "The part of --memory in use.")?;
        let in_flight = IntGauge::new("l5_store_in_flight_requests", "Requests being served.")?;

        let registry = Registry::new();
        registry.register(Box::new(evictions.clone()))?;
        for family in [&requests, &icp_rejections] {
            registry.register(Box::new(family.clone()))?;
        }
        for gauge in [&objects, &bytes, &in_flight] {
            registry.register(Box::new(gauge.clone()))?;
        }
        let requests = EnumMap::from_fn(|outcome: Outcome| {
            requests.with_label_values(&[<&str>::from(outcome)])
        });
        let icp_rejections = EnumMap::from_fn(|reason: Rejection| {
            icp_rejections.with_label_values(&[<&str>::from(reason)])
        });
        Ok(Self {
            registry,
            requests,
            icp_rejections,
            evictions: Mutex::new(evictions),
            objects,
            bytes,
            in_flight,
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
    }
}

pub async fn serve(listener: Option<TcpListener>, shared: Arc<Shared>) -> Infallible {
    let Some(listener) = listener else { return std::future::pending().await };
    l5_serve::serve(listener, MAX_CONNECTIONS, move |_, _| std::future::ready(render(&shared)))
        .await
}

fn render(shared: &Shared) -> Response<Full<Bytes>> {
    let Shared { metrics, store, .. } = shared;
    let evictions = metrics.evictions.lock();
    evictions.inc_by(store.evictions() - evictions.get());
    metrics.objects.set(store.objects() as i64);
    metrics.bytes.set(store.bytes() as i64);
    metrics.in_flight.set(shared.workload().in_flight.into());
    let text = TextEncoder::new().encode_to_string(&metrics.registry.gather()).unwrap_or_default();
    let mut response = Response::new(Full::from(text));
    let content_type = http::HeaderValue::from_static(prometheus::TEXT_FORMAT);
    response.headers_mut().insert(http::header::CONTENT_TYPE, content_type);
    response
}
