//! `l5 gateway`: the far end of a slow link. docs/optional-features/slow-link.md is its manual.
//!
//! A request passes [`handler`]. Its response leaves through [`blocks`], or through [`pages`] if
//! its path is named. [`watch`] follows the pages that caches subscribe to, and [`pushes`] tells
//! them. All state is soft: losing any of it costs bytes, and never changes one.

mod blocks;
mod children;
mod classes;
mod handler;
mod metrics;
mod notice;
mod options;
mod pages;
mod pushes;
mod subscriptions;
mod watch;

use std::convert::Infallible;
use std::net::{IpAddr, SocketAddr};
use std::sync::Arc;
use std::time::Instant;

use anyhow::ensure;
use l5_gateway_protocol::Secret;
use l5_host::log::Throttle;
use l5_origin_client::Origin;
pub use options::Options;
use parking_lot::Mutex;
use tokio::net::TcpListener;
use tokio::sync::Semaphore;

use crate::children::Children;
use crate::classes::Classes;
use crate::metrics::Metrics;
use crate::pages::Pages;
use crate::subscriptions::Subscriptions;

/// How many of its own fetches the gateway has at the origin at once.
const MAX_CHECKS: usize = 32;

/// A gateway whose ports are bound.
pub struct Gateway {
    shared: Arc<Shared>,
    listener: TcpListener,
    metrics_listener: Option<TcpListener>,
}

/// What all requests share.
struct Shared {
    options: Options,
    /// An application on this host calls from the address that it calls.
    own_address: IpAddr,
    secret: Secret,
    origin: Origin,
    children: Children,
    pages: Pages,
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
        let shared = Arc::new(Shared {
            own_address: listener.local_addr()?.ip(),
            secret: Secret::new(key.as_ref()),
            origin: Origin::new(&options.source, "l5-gateway"),
            children: Children::new(2 * eighth, 2 * eighth),
            pages: Pages::new(eighth, eighth),
            classes: Classes::new(eighth, options.rebase_after),
            subscriptions: Mutex::new(Subscriptions::new(eighth)),
            metrics: Metrics::new()?,
            refusal_warnings: Throttle::default(),
            requests: Arc::new(Semaphore::new(options.max_requests as usize)),
            checks: Semaphore::new(MAX_CHECKS),
            options,
        });
        Ok(Self { shared, listener, metrics_listener })
    }

    /// Serves until `stop`, and then lets the requests in flight finish.
    pub async fn run(self, stop: impl Future<Output = ()>) -> anyhow::Result<()> {
        let Self { shared, listener, metrics_listener } = self;
        tracing::info!("listening on {}", listener.local_addr()?);
        let for_requests = shared.clone();
        let for_metrics = shared.clone();
        let handler = move |request, peer: SocketAddr| {
            handler::handle(for_requests.clone(), request, peer.ip())
        };
        let metrics = move || metrics::render(&for_metrics);
        tokio::select! {
            never = l5_http::serve(listener, l5_http::connection_limit(), handler) => match never {},
            never = l5_http::metrics::serve(metrics_listener, metrics) => match never {},
            never = shared.end_silent_sessions() => match never {},
            () = stop => {}
        }
        shared.subscriptions.lock().close();
        l5_http::drain(|| shared.in_flight() == 0).await;
        Ok(())
    }
}

impl Shared {
    fn in_flight(&self) -> usize {
        self.options.max_requests as usize - self.requests.available_permits()
    }

    async fn end_silent_sessions(&self) -> Infallible {
        loop {
            let start = Instant::now();
            tokio::time::sleep(2 * self.options.lease).await;
            self.subscriptions.lock().end_sessions_silent_since(start);
        }
    }
}
