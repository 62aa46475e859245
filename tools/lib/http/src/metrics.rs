//! Prometheus metrics for a tool: making them, and serving them.

use std::convert::Infallible;

use bytes::Bytes;
use enum_map::{EnumArray, EnumMap};
use http::header::{CONTENT_TYPE, HeaderValue};
use http_body_util::Full;
use l5_host::log;
use lbl5::endpoint::Endpoint;
use parking_lot::Mutex;
use prometheus::core::Collector;
use prometheus::{IntCounter, IntCounterVec, IntGauge, Opts, TextEncoder};
use tokio::net::TcpListener;

const MAX_CONNECTIONS: usize = 16;

pub struct Registry {
    all: prometheus::Registry,
    dropped_log_lines: IntCounter,
}

impl Registry {
    pub fn new() -> prometheus::Result<Self> {
        let (name, help) = log::DROPPED_METRIC;
        let registry =
            Self { all: Default::default(), dropped_log_lines: IntCounter::new(name, help)? };
        registry.register(registry.dropped_log_lines.clone())?;
        Ok(registry)
    }

    pub fn counter(&self, name: &str, help: &str) -> prometheus::Result<IntCounter> {
        self.register(IntCounter::new(name, help)?)
    }

    pub fn gauge(&self, name: &str, help: &str) -> prometheus::Result<IntGauge> {
        self.register(IntGauge::new(name, help)?)
    }

    /// One counter for each value of the `label`.
    pub fn counters<Value>(
        &self,
        name: &str,
        help: &str,
        label: &str,
    ) -> prometheus::Result<EnumMap<Value, IntCounter>>
    where
        Value: EnumArray<IntCounter> + Into<&'static str>,
    {
        let family = self.register(IntCounterVec::new(Opts::new(name, help), &[label])?)?;
        Ok(EnumMap::from_fn(|value: Value| family.with_label_values::<&str>(&[value.into()])))
    }

    pub fn text(&self) -> String {
        catch_up(&self.dropped_log_lines, log::dropped_lines());
        TextEncoder::new().encode_to_string(&self.all.gather()).unwrap_or_default()
    }

    fn register<C: Collector + Clone + 'static>(&self, collector: C) -> prometheus::Result<C> {
        self.all.register(Box::new(collector.clone())).map(|()| collector)
    }
}

/// The bytes that one end of a slow link has saved.
pub struct Savings {
    pub content: IntCounter,
    pub encoded: IntCounter,
    saved: IntGauge,
}

impl Savings {
    pub fn new(registry: &Registry, prefix: &str) -> prometheus::Result<Self> {
        let counter = |name, help| registry.counter(&format!("{prefix}_{name}_bytes_total"), help);
        Ok(Self {
            content: counter("content", "Bytes of the bodies that crossed the link as frames.")?,
            encoded: counter("encoded", "Bytes of those frames.")?,
            saved: registry.gauge(&format!("{prefix}_saved_bytes"), "Content less frames.")?,
        })
    }

    pub fn update(&self) {
        self.saved.set(self.content.get() as i64 - self.encoded.get() as i64);
    }
}

/// Brings a counter up to a total that is kept elsewhere.
pub fn catch_up(counter: &IntCounter, total: u64) {
    static ONE_AT_A_TIME: Mutex<()> = Mutex::new(());
    let _turn = ONE_AT_A_TIME.lock();
    counter.inc_by(total.saturating_sub(counter.get()));
}

pub async fn listen(address: Option<&Endpoint>) -> anyhow::Result<Option<TcpListener>> {
    let Some(address) = address else { return Ok(None) };
    crate::listen("--metrics", address).await.map(Some)
}

/// Serves the metrics. With no listener, this waits for ever.
pub async fn serve(
    listener: Option<TcpListener>,
    text: impl Fn() -> String + Clone + Send + 'static,
) -> Infallible {
    let Some(listener) = listener else { return std::future::pending().await };
    let answer = move |_, _| {
        let mut response = http::Response::new(Full::<Bytes>::from(text()));
        response
            .headers_mut()
            .insert(CONTENT_TYPE, HeaderValue::from_static(prometheus::TEXT_FORMAT));
        std::future::ready(response)
    };
    crate::serve(listener, MAX_CONNECTIONS, answer).await
}
