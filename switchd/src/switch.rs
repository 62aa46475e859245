//! Starting and stopping a switch, and what its threads share.

use std::io;
use std::net::SocketAddr;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::{Duration, Instant};

use lbl5::endpoint::Endpoint;
use tokio::sync::watch;
use tokio::task::JoinSet;
use tracing::info;

use crate::admission::Admission;
use crate::config::{Config, Diversion, Limits, Reports};
use crate::farm::{self, Farm};
use crate::io::PipePool;
use crate::metrics::{Limit, Metrics};
use crate::purge::{self, Purges};
use crate::throttle::Throttles;
use crate::upstream::{Dialer, Resolver};
use crate::{admin, sys, worker};

/// Why a switch could not start.
#[derive(Debug, thiserror::Error)]
pub enum StartError {
    #[error("cannot listen on {address} for {purpose}: {source}{}", remedy(source))]
    Listen { purpose: &'static str, address: Endpoint, source: io::Error },
    #[error("`tproxy` and `keep_source` need CAP_NET_RAW or CAP_NET_ADMIN: {0}")]
    Transparency(io::Error),
    #[error("cannot start: {0}")]
    System(#[from] io::Error),
    #[error("cannot set up metrics: {0}")]
    Metrics(#[from] prometheus::Error),
}

fn remedy(error: &io::Error) -> &'static str {
    match error.kind() {
        io::ErrorKind::AddrInUse => "; stop what listens there, or choose another port",
        io::ErrorKind::AddrNotAvailable => "; choose an address that this host has",
        io::ErrorKind::PermissionDenied => "; a port below 1024 needs CAP_NET_BIND_SERVICE",
        _ => "",
    }
}

pub(crate) struct Shared {
    pub config: Config,
    pub farm: Farm,
    pub metrics: Metrics,
    pub pipes: PipePool,
    pub resolver: Resolver,
    /// For the names that clients give, which must not crowd out those in the config.
    pub client_resolver: Resolver,
    pub dialer: Dialer,
    pub purges: Purges,
    pub admission: Admission,
    pub logs: Throttles,
    /// Where each listener is bound, in the config's order.
    pub listening: Vec<SocketAddr>,
    /// This switch's name in `Via`. No other switch has it, so meeting it means a loop.
    pub via: String,
    draining: AtomicBool,
}

impl Shared {
    /// Whether the budget allows one more retry.
    pub fn spend_retry(&self) -> bool {
        let allowed = self.farm.retries.try_spend();
        if !allowed {
            self.metrics.limits[Limit::RetryBudget].inc();
        }
        allowed
    }

    pub fn is_draining(&self) -> bool {
        self.draining.load(Relaxed)
    }
}

/// How the descriptor limit is shared out, so that no use can starve another.
struct Descriptors {
    pipes: usize,
    idle_upstreams: usize,
    connections: usize,
}

impl Descriptors {
    fn share_out(limit: usize, config: &Config) -> Self {
        let Limits { pipes, connections, .. } = config.limits;
        let pipes = pipes.0.min(limit / 16);
        let idle_upstreams = limit / 8;
        let fixed = 32
            + config.caches.len() * (1 + purge::COURIERS_PER_CACHE)
            + config.workers * (5 + config.listeners.len());
        // A busy client holds its own descriptor and an upstream one.
        let room = limit.saturating_sub(fixed + 2 * pipes + idle_upstreams) / 2;
        Self { pipes, idle_upstreams, connections: connections.map_or(room.max(1), |it| it.0) }
    }
}

/// A running switch. Its workers have threads of their own; reports, checks and the admin port
/// run on the runtime that started it.
pub struct Switch {
    shared: Arc<Shared>,
    admin: SocketAddr,
    icp: Option<SocketAddr>,
    /// Each worker holds a receiver until it has finished.
    stop: watch::Sender<()>,
    _tasks: JoinSet<()>,
}

impl Switch {
    /// Binds every port, and only then starts to serve.
    pub async fn start(config: Config) -> Result<Self, StartError> {
        let mut sockets = Vec::new();
        for listener in &config.listeners {
            let is_tproxy =
                listener.interception().is_some_and(|it| it.diversion == Diversion::Tproxy);
            if is_tproxy || listener.interception().is_some_and(|it| it.keep_source) {
                sys::check_transparency().map_err(StartError::Transparency)?;
            }
            sockets.push(
                bind("clients", &listener.listen, |at| sys::listen(at, config.workers, is_tproxy))
                    .await?,
            );
        }
        let admin = bind("admin", &config.admin, std::net::TcpListener::bind).await?;
        admin.set_nonblocking(true)?;
        let icp = match farm::any_reports(&config) {
            true => Some(bind("ICP", &config.icp, sys::bind_datagram).await?),
            false => None,
        };

        let mut query_sockets = Vec::new();
        if config.caches.iter().any(|cache| matches!(cache.reports, Reports::IcpQuery { .. })) {
            for _ in 0..config.workers {
                query_sockets.push(
                    bind("ICP", &config.icp, |at| sys::bind_datagram((at.ip(), 0).into())).await?,
                );
            }
        }

        let descriptors = Descriptors::share_out(sys::raise_descriptor_limit(), &config);
        let metrics = Metrics::new()?;
        let shared = Arc::new(Shared {
            farm: Farm::new(&config, &metrics),
            metrics,
            pipes: PipePool::new(descriptors.pipes),
            resolver: Resolver::default(),
            client_resolver: Resolver::default(),
            dialer: Dialer::new(
                config.listeners.iter().any(|listener| listener.interception().is_some()),
            ),
            purges: Purges::new(&config),
            admission: Admission::new(
                descriptors.connections,
                config.limits.connections_per_client.map(|it| it.0),
            ),
            logs: Throttles::default(),
            listening: sockets
                .iter()
                .flat_map(|it| it.first())
                .map(|it| it.local_addr())
                .collect::<Result<_, _>>()?,
            via: format!("lbl5-{:08x}", sys::random()? as u32),
            draining: AtomicBool::new(false),
            config,
        });
        let mut switch = Self {
            admin: admin.local_addr()?,
            icp: icp.as_ref().map(|socket| socket.local_addr()).transpose()?,
            stop: watch::Sender::new(()),
            _tasks: JoinSet::new(),
            shared: shared.clone(),
        };

        let tasks = &mut switch._tasks;
        tasks.spawn(admin::serve(tokio::net::TcpListener::from_std(admin)?, shared.clone()));
        tasks.spawn(keep_house(shared.clone()));
        if let Some(socket) = icp {
            tasks.spawn(farm::Reports::new(socket, shared.clone())?.run());
        }
        for index in 0..shared.config.caches.len() {
            tasks.spawn(farm::keep_checking(shared.clone(), index));
            if matches!(shared.config.caches[index].reports, Reports::SquidDigest) {
                tasks.spawn(farm::keep_fetching(shared.clone(), index));
            }
            for _ in 0..purge::COURIERS_PER_CACHE {
                tasks.spawn(purge::deliver_purges(shared.clone(), index));
            }
        }
        let idle_upstreams = descriptors.idle_upstreams.div_ceil(shared.config.workers);
        for number in 0..shared.config.workers {
            let own_sockets = sockets.iter_mut().filter_map(Vec::pop).collect();
            worker::spawn(
                number,
                shared.clone(),
                own_sockets,
                query_sockets.pop(),
                idle_upstreams,
                switch.stop.subscribe(),
            )?;
        }
        shared.listening.iter().for_each(|address| info!("listening on {address}"));
        info!(
            "{}; up to {} connections; metrics at http://{}/metrics",
            shared.config, descriptors.connections, switch.admin
        );
        Ok(switch)
    }

    /// Where each listener is bound, in the config's order.
    pub fn listener_addresses(&self) -> &[SocketAddr] {
        &self.shared.listening
    }

    pub fn admin_address(&self) -> SocketAddr {
        self.admin
    }

    /// Where reports are taken, if any cache makes them.
    pub fn icp_address(&self) -> Option<SocketAddr> {
        self.icp
    }

    /// Stops accepting, and returns when the requests in flight have ended or run out of time.
    pub async fn drain(self) {
        self.shared.draining.store(true, Relaxed);
        self.stop.send_replace(());
        self.stop.closed().await;
    }
}

async fn bind<T>(
    purpose: &'static str,
    address: &Endpoint,
    open: impl FnOnce(SocketAddr) -> io::Result<T>,
) -> Result<T, StartError> {
    let bound = async {
        // `localhost` should mean the same here as to a peer that was given 127.0.0.1.
        let found =
            tokio::net::lookup_host(address.to_string()).await?.min_by_key(SocketAddr::is_ipv6);
        open(found.ok_or(io::ErrorKind::AddrNotAvailable)?)
    };
    bound.await.map_err(|source| StartError::Listen { purpose, address: address.clone(), source })
}

async fn keep_house(shared: Arc<Shared>) {
    let Shared { farm, pipes, purges, metrics, .. } = &*shared;
    let mut counted = 0;
    loop {
        tokio::time::sleep(Duration::from_secs(1)).await;
        let requests: u64 = metrics.requests.values().map(|counter| counter.get()).sum();
        farm.tick(requests - std::mem::replace(&mut counted, requests));
        pipes.trim();
        purges.review(Instant::now(), farm, metrics);
        metrics.invalidated.set(purges.len() as i64);
    }
}
