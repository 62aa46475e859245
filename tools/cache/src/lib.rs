//! `l5 cache`: a shared HTTP cache in bounded memory. docs/caches/l5-cache.md is its manual.
//!
//! [`semantics`] is RFC 9111 with no I/O, and [`store`] keeps the objects. A request passes
//! [`handler`], then [`lookup`], then if need be [`fetch`], and leaves through [`reply`]. With a
//! gateway, the way to the origin is [`link`], and [`named`] answers for the pages that it keeps.
//! [`assembly`] puts pages together from fragments.

mod assembly;
mod client;
mod equivalents;
mod fetch;
#[cfg(feature = "fuzzing")]
pub mod fuzzing;
mod handler;
mod link;
mod lookup;
mod metrics;
mod named;
mod options;
mod placeholder;
mod query;
mod reply;
mod semantics;
mod status;
mod store;
mod upstream;

use std::convert::Infallible;
use std::future::pending;
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::{Duration, Instant};

use l5_host::log::Throttle;
use l5_origin_client::Name;
use l5_reporter::{ReportService, SwitchHosts};
use lbl5::digest::Holding;
use lbl5::icp::{Rejection, Workload};
pub use options::Options;
use tokio::net::TcpListener;
use tokio::sync::Semaphore;

use crate::client::Domains;
use crate::metrics::Metrics;
use crate::status::Signature;
use crate::store::Store;
use crate::upstream::Upstream;

const SWEEP_INTERVAL: Duration = Duration::from_secs(10);

/// A sibling's request must find the object still fresh.
const SIBLING_MARGIN: Duration = Duration::from_secs(1);

/// A cache whose ports are bound.
pub struct Cache {
    options: Options,
    listener: TcpListener,
    metrics_listener: Option<TcpListener>,
    reports: Option<ReportService>,
    upstream: Upstream,
    metrics: Metrics,
}

/// What all requests share.
struct Shared {
    options: Options,
    switches: SwitchHosts,
    store: Store,
    upstream: Upstream,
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
        let metrics = Metrics::new()?;
        let upstream = Upstream::new(&options, &metrics.registry)?;
        let listener = l5_http::listen("--listen", &options.listen).await?;
        let metrics_listener = l5_http::metrics::listen(options.metrics.as_ref()).await?;
        let reports = ReportService::bind(&options.report).await?;
        Ok(Self { options, listener, metrics_listener, reports, upstream, metrics })
    }

    pub fn address(&self) -> std::io::Result<SocketAddr> {
        self.listener.local_addr()
    }

    pub fn reports(&mut self) -> Option<&mut ReportService> {
        self.reports.as_mut()
    }

    /// Serves until `stop`, and then lets the requests in flight finish.
    pub async fn run(self, stop: impl Future<Output = ()>) -> anyhow::Result<()> {
        let Self { options, listener, metrics_listener, reports, upstream, metrics } = self;
        let address = listener.local_addr()?;
        let shared = Arc::new(Shared {
            switches: reports.as_ref().map(ReportService::switch_hosts).unwrap_or_default(),
            store: Store::new(options.memory),
            upstream,
            signature: Signature::new(&options.name.clone().unwrap_or_else(|| address.to_string())),
            metrics,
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

        let for_requests = shared.clone();
        let for_metrics = shared.clone();
        let handler = move |request, peer: SocketAddr| {
            handler::handle(for_requests.clone(), request, peer.ip())
        };
        let report = async {
            match reports {
                Some(reports) => reports.run(shared.clone()).await,
                None => pending().await,
            }
        };
        let pushes = async {
            match &shared.upstream.link {
                Some(link) => link.take_pushes().await,
                None => pending().await,
            }
        };
        tokio::select! {
            never = l5_http::serve(listener, l5_http::connection_limit(), handler) => match never {},
            never = l5_http::metrics::serve(metrics_listener, move || metrics::render(&for_metrics)) => match never {},
            never = sweep(shared.clone()) => match never {},
            never = report => match never {},
            never = pushes => match never {},
            () = stop => {}
        }
        l5_http::drain(|| l5_reporter::Source::workload(&*shared).in_flight == 0).await;
        Ok(())
    }
}

impl Shared {
    /// False if nothing was held for the URL.
    fn purge(&self, name: &Name) -> bool {
        let was_a_page = self
            .upstream
            .link
            .as_ref()
            .is_some_and(|link| link.pages.lock().forget(Instant::now(), name));
        self.store.purge(name) || was_a_page
    }
}

async fn sweep(shared: Arc<Shared>) -> Infallible {
    loop {
        tokio::time::sleep(SWEEP_INTERVAL).await;
        shared.upstream.link.iter().for_each(|link| link.pages.lock().sweep(Instant::now()));
        let shared = shared.clone();
        let _ = tokio::task::spawn_blocking(move || shared.store.sweep(Instant::now())).await;
    }
}

impl l5_reporter::Source for Shared {
    fn holdings(&self) -> Option<Vec<Holding>> {
        let mut holdings = self.store.holdings(Instant::now());
        self.upstream.link.iter().for_each(|link| holdings.extend(link.pages.lock().holdings()));
        Some(holdings)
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
