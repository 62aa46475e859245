//! The gateway's Prometheus metrics.

use enum_map::{Enum, EnumMap};
use l5_http::metrics::{Registry, Savings, catch_up};
use prometheus::{IntCounter, IntGauge};

use crate::GatewayState;

#[derive(Clone, Copy, Enum, strum::IntoStaticStr)]
#[strum(serialize_all = "snake_case")]
pub enum Encoding {
    Plain,
    Blocks,
    Delta,
    Unchanged,
}

pub struct Metrics {
    pub savings: Savings,
    pub responses: EnumMap<Encoding, IntCounter>,
    pub refused: IntCounter,
    pub resent: IntCounter,
    pub pushes: IntCounter,
    pub checks: IntCounter,
    pub purges: IntCounter,
    rebases: IntCounter,
    caches: IntGauge,
    classes: IntGauge,
    watched: IntGauge,
    bytes: IntGauge,
    in_flight: IntGauge,
    registry: Registry,
}

impl Metrics {
    pub fn new() -> prometheus::Result<Self> {
        let registry = Registry::new()?;
        let counter = |name, help| registry.counter(&format!("l5_gateway_{name}_total"), help);
        let gauge = |name, help| registry.gauge(&format!("l5_gateway_{name}"), help);
        Ok(Self {
            savings: Savings::new(&registry, "l5_gateway")?,
            responses: registry.counters(
                "l5_gateway_responses_total",
                "The origin's responses, by how they were sent.",
                "as",
            )?,
            refused: counter("refused", "Requests with another key or version.")?,
            resent: counter("resent_blocks", "Blocks that a cache lacked, and asked for.")?,
            pushes: counter("pushes", "Pages pushed.")?,
            checks: counter("checks", "The gateway's own fetches of subscribed pages.")?,
            purges: counter("notices", "PURGE requests taken.")?,
            rebases: counter("rebases", "Changes of a class's base.")?,
            caches: gauge("caches", "Caches whose blocks are remembered.")?,
            classes: gauge("classes", "Classes of similar pages.")?,
            watched: gauge("watched_pages", "Pages that have subscribers.")?,
            bytes: gauge("memory_bytes", "The part of --memory in use.")?,
            in_flight: gauge("in_flight_requests", "Requests being served.")?,
            registry,
        })
    }
}

pub fn render(state: &GatewayState) -> String {
    let GatewayState { metrics, caches, pages, classes, .. } = state;
    let (watched, for_watches) = {
        let subscriptions = state.subscriptions.lock();
        (subscriptions.pages(), subscriptions.bytes())
    };
    metrics.savings.update();
    catch_up(&metrics.rebases, classes.rebases());
    metrics.caches.set(caches.count() as i64);
    metrics.classes.set(classes.count() as i64);
    metrics.watched.set(watched as i64);
    metrics.bytes.set((caches.bytes() + pages.bytes() + classes.bytes() + for_watches) as i64);
    metrics.in_flight.set(state.in_flight() as i64);
    metrics.registry.text()
}
