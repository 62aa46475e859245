//! The running cache: its ports, its background loops, and its reports to switches.

mod client_address;
mod handler;
mod metrics;

use std::convert::Infallible;
use std::future::pending;
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::{Duration, Instant};

use l5_reporter::{ReportService, SwitchHosts};
use lbl5::digest::Holding;
use lbl5::icp::{Rejection, Workload};
use tokio::net::TcpListener;
use tokio::sync::Semaphore;

use self::metrics::Metrics;
use crate::compose::Composer;
use crate::options::Options;
use crate::serve::CacheService;
use crate::status::StatusWriter;
use crate::upstream::Upstream;

const SWEEP_INTERVAL: Duration = Duration::from_secs(10);

/// A sibling is told of a hit only if the object will still be fresh when its request arrives.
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

/// The state that the connections and the background loops share.
struct ServerState {
    options: Options,
    switches: SwitchHosts,
    service: Arc<CacheService>,
    composer: Composer,
    status_writer: StatusWriter,
    metrics: Metrics,
    /// Each request in flight holds one permit.
    request_permits: Arc<Semaphore>,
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
        let service =
            Arc::new(CacheService::new(&options, upstream, metrics.ignored_rules.clone()));
        let state = Arc::new(ServerState {
            switches: reports.as_ref().map(ReportService::switch_hosts).unwrap_or_default(),
            composer: Composer::new(&service, options.include_timeout()),
            service,
            status_writer: StatusWriter::new(
                &options.name.clone().unwrap_or_else(|| address.to_string()),
            ),
            metrics,
            request_permits: Arc::new(Semaphore::new(options.max_requests as usize)),
            options,
        });
        tracing::info!(
            "listening on {address}, with {} for objects",
            bytesize::ByteSize(state.options.memory as u64)
        );

        let for_requests = state.clone();
        let for_metrics = state.clone();
        let handler = move |request, peer: SocketAddr| {
            handler::handle(for_requests.clone(), request, peer.ip())
        };
        let report = async {
            match reports {
                Some(reports) => reports.run(state.clone()).await,
                None => pending().await,
            }
        };
        let pushes = async {
            match &state.service.upstream.gateway {
                Some(gateway) => crate::upstream::receive_pushes(gateway).await,
                None => pending().await,
            }
        };
        tokio::select! {
            never = l5_http::serve(listener, l5_http::connection_limit(), handler) => match never {},
            never = l5_http::metrics::serve(metrics_listener, move || metrics::render(&for_metrics)) => match never {},
            never = sweep(state.service.clone()) => match never {},
            never = report => match never {},
            never = pushes => match never {},
            () = stop => {}
        }
        l5_http::drain(|| l5_reporter::Source::workload(&*state).in_flight == 0).await;
        Ok(())
    }
}

async fn sweep(service: Arc<CacheService>) -> Infallible {
    loop {
        tokio::time::sleep(SWEEP_INTERVAL).await;
        service
            .upstream
            .gateway
            .iter()
            .for_each(|gateway| gateway.pages.lock().sweep(Instant::now()));
        let service = service.clone();
        let _ = tokio::task::spawn_blocking(move || service.store.sweep(Instant::now())).await;
    }
}

impl l5_reporter::Source for ServerState {
    fn holdings(&self) -> Option<Vec<Holding>> {
        let CacheService { store, upstream, .. } = &*self.service;
        let mut holdings = store.holdings(Instant::now());
        upstream
            .gateway
            .iter()
            .for_each(|gateway| holdings.extend(gateway.pages.lock().holdings()));
        Some(holdings)
    }

    fn holds(&self, url: lbl5::url::Url<'_>) -> Option<bool> {
        Some(self.service.store.is_fresh_at(Instant::now() + SIBLING_MARGIN, &url.into()))
    }

    fn workload(&self) -> Workload {
        let capacity = self.options.max_requests;
        Workload { in_flight: capacity - self.request_permits.available_permits() as u32, capacity }
    }

    fn count_rejection(&self, rejection: Rejection) {
        self.metrics.icp_rejections[rejection].inc();
    }
}
