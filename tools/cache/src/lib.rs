//! `l5 cache`: a shared HTTP cache in bounded memory. docs/cache.md is its manual.
//!
//! [`semantics`] is RFC 9111 with no I/O, and [`store`] keeps the objects. A request passes
//! [`handler`], then [`lookup`], then if need be [`fetch`], and leaves through [`reply`].

mod client;
mod equivalents;
mod fetch;
mod handler;
mod lookup;
mod metrics;
mod options;
mod origin;
mod placeholder;
mod query;
mod relayed;
mod reply;
mod semantics;
mod status;
mod store;

use std::convert::Infallible;
use std::future::pending;
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::{Duration, Instant};

use l5_report::ReportService;
use l5_serve::Throttle;
use lbl5::digest::Holding;
use lbl5::icp::{Rejection, Workload};
pub use options::{Options, parse_size};
use rustix::process::{Resource, Rlimit};
use tokio::net::TcpListener;
use tokio::sync::Semaphore;

use crate::client::Domains;
use crate::metrics::Metrics;
use crate::origin::Origin;
use crate::status::Signature;
use crate::store::Store;

const SWEEP_INTERVAL: Duration = Duration::from_secs(10);

/// A sibling's request must find the object still fresh.
const SIBLING_MARGIN: Duration = Duration::from_secs(1);
const DRAIN_TIMEOUT: Duration = Duration::from_secs(30);
const DRAIN_POLL: Duration = Duration::from_millis(50);
const MAX_CONNECTIONS: u64 = 65_536;

/// A cache whose ports are bound.
pub struct Cache {
    options: Options,
    listener: TcpListener,
    metrics_listener: Option<TcpListener>,
    reports: Option<ReportService>,
}

/// What all requests share.
struct Shared {
    options: Options,
    store: Store,
    origin: Origin,
    signature: Signature,
    metrics: Metrics,
    domains: Domains,
    rule_warnings: Throttle,
    /// One permit for each request in flight.
    requests: Arc<Semaphore>,
    /// One permit for each fetch, which may outlive the request that began it.
    fetches: Arc<Semaphore>,
}

impl Cache {
    pub async fn bind(options: Options) -> anyhow::Result<Self> {
        let listener = l5_serve::listen("--listen", &options.listen).await?;
        let metrics_listener = match &options.metrics {
            Some(address) => Some(l5_serve::listen("--metrics", address).await?),
            None => None,
        };
        let reports = ReportService::bind(&options.report).await?;
        Ok(Self { options, listener, metrics_listener, reports })
    }

    pub fn address(&self) -> std::io::Result<SocketAddr> {
        self.listener.local_addr()
    }

    pub fn reports(&mut self) -> Option<&mut ReportService> {
        self.reports.as_mut()
    }

    /// Serves until `stop`, and then lets the requests in flight finish.
    pub async fn run(self, stop: impl Future<Output = ()>) -> anyhow::Result<()> {
        let Self { mut options, listener, metrics_listener, reports } = self;
        let address = listener.local_addr()?;
        for switch in reports.iter().flat_map(ReportService::switch_hosts) {
            options.purge_from.push(switch.into());
            options.trust.push(switch.into());
        }
        let shared = Arc::new(Shared {
            store: Store::new(options.memory),
            origin: Origin::new(&options),
            signature: Signature::new(&options.name.clone().unwrap_or_else(|| address.to_string())),
            metrics: Metrics::new()?,
            domains: Domains::new(),
            rule_warnings: Throttle::default(),
            requests: Arc::new(Semaphore::new(options.max_requests as usize)),
            fetches: Arc::new(Semaphore::new(options.max_requests as usize)),
            options,
        });
        tracing::info!(
            "listening on {address}, with {} for objects",
            bytesize::ByteSize(shared.options.memory as u64)
        );

        let (for_requests, for_metrics) = (shared.clone(), shared.clone());
        let handler = move |request, peer: SocketAddr| {
            handler::handle(for_requests.clone(), request, peer.ip())
        };
        let report = async {
            match reports {
                Some(reports) => reports.run(shared.clone()).await,
                None => pending().await,
            }
        };
        tokio::select! {
            never = l5_serve::serve(listener, connection_limit(), handler) => match never {},
            never = l5_serve::metrics::serve(metrics_listener, move || metrics::render(&for_metrics)) => match never {},
            never = sweep(shared.clone()) => match never {},
            never = report => match never {},
            () = stop => {}
        }
        let deadline = Instant::now() + DRAIN_TIMEOUT;
        while l5_report::Source::workload(&*shared).in_flight > 0 && Instant::now() < deadline {
            tokio::time::sleep(DRAIN_POLL).await;
        }
        // A request ends when its last bytes are queued, a moment before they are sent.
        tokio::time::sleep(DRAIN_POLL).await;
        Ok(())
    }
}

/// Half of the descriptors that the process may have. The rest are for fetches.
fn connection_limit() -> usize {
    let Rlimit { current, maximum } = rustix::process::getrlimit(Resource::Nofile);
    let raised = rustix::process::setrlimit(Resource::Nofile, Rlimit { current: maximum, maximum });
    let descriptors = if raised.is_ok() { maximum } else { current };
    descriptors.map_or(MAX_CONNECTIONS, |limit| MAX_CONNECTIONS.min(limit / 2)) as usize
}

async fn sweep(shared: Arc<Shared>) -> Infallible {
    loop {
        tokio::time::sleep(SWEEP_INTERVAL).await;
        let shared = shared.clone();
        let _ = tokio::task::spawn_blocking(move || shared.store.sweep(Instant::now())).await;
    }
}

impl l5_report::Source for Shared {
    fn holdings(&self) -> Option<Vec<Holding>> {
        Some(self.store.holdings(Instant::now()))
    }

    fn holds(&self, url: lbl5::url::Url<'_>) -> Option<bool> {
        Some(self.store.is_fresh_at(Instant::now() + SIBLING_MARGIN, &url.into()))
    }

    fn workload(&self) -> Workload {
        let capacity = self.options.max_requests;
        Workload { in_flight: capacity - self.requests.available_permits() as u32, capacity }
    }

    fn count_rejection(&self, rejection: Rejection) {
        self.metrics.icp_rejections[rejection].inc();
    }
}
