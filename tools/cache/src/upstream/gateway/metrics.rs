//! The Prometheus metrics of the link to the gateway.

use enum_map::{Enum, EnumMap};
use l5_http::metrics::{Registry, Savings};
use prometheus::{IntCounter, IntGauge};

use super::PageStore;

#[derive(Clone, Copy, Enum, strum::IntoStaticStr)]
#[strum(serialize_all = "snake_case")]
pub enum Encoding {
    Plain,
    Blocks,
    Page,
}

pub struct Metrics {
    pub savings: Savings,
    pub responses: EnumMap<Encoding, IntCounter>,
    pub broken: IntCounter,
    pub refetched: IntCounter,
    pub pushes: IntCounter,
    pub sessions_lost: IntCounter,
    eager_pages: IntGauge,
    lazy_pages: IntGauge,
    page_bytes: IntGauge,
    block_bytes: IntGauge,
}

impl Metrics {
    pub fn new(registry: &Registry) -> prometheus::Result<Self> {
        let counter = |name, help| registry.counter(&format!("l5_link_{name}_total"), help);
        let gauge = |name, help| registry.gauge(&format!("l5_link_{name}"), help);
        Ok(Self {
            savings: Savings::new(registry, "l5_link")?,
            responses: registry.counters(
                "l5_link_responses_total",
                "Responses over the link, by how they came.",
                "as",
            )?,
            broken: counter("broken_responses", "Responses that could not be put together.")?,
            refetched: counter("refetched_blocks", "Blocks that were named, and not held.")?,
            pushes: counter("pushes", "Pages pushed by the gateway.")?,
            sessions_lost: counter("lost_sessions", "Failed polls, which end all subscriptions.")?,
            eager_pages: gauge("eager_pages", "Pages that are subscribed to.")?,
            lazy_pages: gauge("lazy_pages", "Pages that are validated at each request.")?,
            page_bytes: gauge("page_bytes", "The part of --page-memory in use.")?,
            block_bytes: gauge("block_bytes", "The part of --block-memory in use.")?,
        })
    }

    pub fn update(&self, for_blocks: usize, pages: &PageStore) {
        let (eager, lazy) = pages.counts();
        self.savings.update();
        self.eager_pages.set(eager as i64);
        self.lazy_pages.set(lazy as i64);
        self.page_bytes.set(pages.bytes() as i64);
        self.block_bytes.set(for_blocks as i64);
    }
}
