//! `l5 gateway`: the far end of a slow link. docs/optional-features/slow-link.md is its manual.
//!
//! A request enters at [`handler`]. Its response leaves through [`blocks`], or through [`pages`] if
//! its path is in `--pages`. [`watch`] checks the pages that caches subscribe to, and [`pushes`]
//! sends the changes. All state is soft: losing it costs bandwidth, but never changes a response.

mod blocks;
mod cache_models;
mod classes;
mod handler;
mod metrics;
mod options;
mod pages;
mod purge;
mod pushes;
mod subscriptions;
mod watch;

use std::convert::Infallible;
use std::net::{IpAddr, SocketAddr};
use std::sync::Arc;
use std::time::Instant;

use anyhow::ensure;
use l5_gateway_protocol::SigningKey;
use l5_host::log::Throttle;
use l5_origin_client::OriginClient;
pub use options::Options;
use parking_lot::Mutex;
use tokio::net::TcpListener;
use tokio::sync::Semaphore;

use crate::cache_models::CacheModels;
use crate::classes::Classes;
use crate::metrics::Metrics;
use crate::pages::PageStore;
use crate::subscriptions::Subscriptions;

/// Limits the gateway's own concurrent fetches of subscribed pages.
const MAX_CHECKS: usize = 32;

/// A gateway whose ports are bound.
pub struct Gateway {
    state: Arc<GatewayState>,
    listener: TcpListener,
    metrics_listener: Option<TcpListener>,
}

/// The state that all requests and background tasks share.
struct GatewayState {
    options: Options,
    /// An application on this host connects from the listening address, so that address may purge.
    own_address: IpAddr,
    signing_key: SigningKey,
    origin: OriginClient,
    caches: CacheModels,
    pages: PageStore,
    classes: Classes,
    subscriptions: Mutex<Subscriptions>,
    metrics: Metrics,
    refusal_warnings: Throttle,
    requests: Arc<Semaphore>,
    checks: Semaphore,
}

impl Gateway {
    pub async fn bind(options: Options) -> anyhow::Result<Self> {
        let key = options.key_file.as_deref().map(l5_http::read_key).transpose()?;
        ensure!(
            key.is_some() || l5_http::resolve(&options.listen).await?.ip().is_loopback(),
            "a gateway on {} needs --key-file, and its caches the same key in --gateway-key-file; \
             make one with: head -c 32 /dev/urandom | base64",
            options.listen
        );
        let listener = l5_http::listen("--listen", &options.listen).await?;
        let metrics_listener = l5_http::metrics::listen(options.metrics.as_ref()).await?;
        let eighth = options.memory / 8;
        let state = Arc::new(GatewayState {
            own_address: listener.local_addr()?.ip(),
            signing_key: SigningKey::new(key.as_ref()),
            origin: OriginClient::new(&options.source, "l5-gateway"),
            caches: CacheModels::new(2 * eighth, 2 * eighth),
            pages: PageStore::new(eighth, eighth),
            classes: Classes::new(eighth, options.rebase_after),
            subscriptions: Mutex::new(Subscriptions::new(eighth)),
            metrics: Metrics::new()?,
            refusal_warnings: Throttle::default(),
            requests: Arc::new(Semaphore::new(options.max_requests as usize)),
            checks: Semaphore::new(MAX_CHECKS),
            options,
        });
        Ok(Self { state, listener, metrics_listener })
    }

    /// Serves until `stop`, and then lets the requests in flight finish.
    pub async fn run(self, stop: impl Future<Output = ()>) -> anyhow::Result<()> {
        let Self { state, listener, metrics_listener } = self;
        tracing::info!("listening on {}", listener.local_addr()?);
        let for_requests = state.clone();
        let for_metrics = state.clone();
        let handler = move |request, peer: SocketAddr| {
            handler::handle(for_requests.clone(), request, peer.ip())
        };
        let metrics = move || metrics::render(&for_metrics);
        tokio::select! {
            never = l5_http::serve(listener, l5_http::connection_limit(), handler) => match never {},
            never = l5_http::metrics::serve(metrics_listener, metrics) => match never {},
            never = state.expire_idle_sessions() => match never {},
            () = stop => {}
        }
        state.subscriptions.lock().close();
        l5_http::drain(|| state.in_flight() == 0).await;
        Ok(())
    }
}

impl GatewayState {
    fn in_flight(&self) -> usize {
        self.options.max_requests as usize - self.requests.available_permits()
    }

    async fn expire_idle_sessions(&self) -> Infallible {
        loop {
            let start = Instant::now();
            tokio::time::sleep(2 * self.options.lease).await;
            self.subscriptions.lock().end_sessions_silent_since(start);
        }
    }
}
