//! A switch's life: its start, each change of config, and its end.

mod channel;
mod duties;
mod error;
mod succession;

use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

pub use error::StartError;
use l5_host::resolver::Resolver;
use tokio::sync::watch;
use tokio::time::{Instant, sleep_until};
use tracing::{info, warn};

use self::duties::Duties;
use self::succession::wait_until;
use crate::admin::Chronicle;
use crate::config::{Config, ConfigError, Members};
use crate::descriptors::Descriptors;
use crate::metrics::{Metrics, ReloadOutcome};
use crate::ports::{self, Bequest, Ports};
use crate::shared::Shared;
use crate::{farm, sys, worker};

const PATIENCE_WITH_FIRST_CHECKS: Duration = Duration::from_millis(250);

/// How often the names that stand for many caches are read. The resolver asks only when a TTL ends.
const MEMBERS_RECHECK: Duration = Duration::from_secs(1);

/// A running switch. Its workers have threads of their own; reports, checks and the admin port
/// run on the runtime that started it.
pub struct Switch {
    /// As it was written: before its names were resolved to members.
    config: Config,
    members: Members,
    resolved: Instant,
    current: watch::Sender<Arc<Shared>>,
    ports: Ports,
    workers: Vec<worker::Handle>,
    workers_can_query: bool,
    connections: usize,
    duties: Duties,
    chronicle: Arc<Chronicle>,
}

impl Switch {
    /// Binds every port, and only then starts to serve.
    pub async fn start(config: Config) -> Result<Self, StartError> {
        let mut switch = Self::prepare(config, Vec::new()).await?;
        let shared = switch.shared();
        // The checks tell which caches forward, and a reverse listener must know that.
        wait_until(PATIENCE_WITH_FIRST_CHECKS, || shared.farm.is_checked()).await;
        switch.open_doors().await?;
        Ok(switch)
    }

    /// A switch that is learning about its farm, and accepts nobody yet.
    async fn prepare(config: Config, inherited: Vec<Bequest>) -> Result<Self, StartError> {
        let descriptor_limit = sys::raise_descriptor_limit();
        let ports = Ports::open(&config, inherited).await?;
        config.log_warnings();
        let resolver = Resolver::for_operator().with_max_lifetime(config.health.resolve_interval);
        let members = farm::find_members(&config, &resolver, &Members::new()).await;
        let whole = config.with_members(&members);
        let descriptors = Descriptors::share_out(descriptor_limit, &whole);
        let shared = Arc::new(Shared::new(
            whole,
            ports.listening(),
            Metrics::new()?,
            resolver,
            &descriptors,
        )?);
        shared.access_log.reopen(&config)?;
        let idle_upstreams = descriptors.idle_upstreams.div_ceil(config.workers);
        let spawn = |number| worker::Handle::spawn(number, shared.clone(), idle_upstreams);
        let mut switch = Self {
            workers: (0..config.workers).map(spawn).collect::<Result<_, _>>()?,
            workers_can_query: false,
            connections: descriptors.connections,
            config,
            members,
            resolved: Instant::now(),
            current: watch::Sender::new(shared),
            ports,
            duties: Duties::default(),
            chronicle: Arc::default(),
        };
        switch.duties.tend_farm(&switch.current.subscribe(), &switch.ports)?;
        Ok(switch)
    }

    async fn open_doors(&mut self) -> Result<(), StartError> {
        let query_sockets = self.query_sockets(&self.config).await?;
        self.duties.serve_admin(&self.current.subscribe(), &self.ports, &self.chronicle)?;
        self.tell_workers(query_sockets).await?;
        let shared = self.shared();
        shared.listening.iter().for_each(|address| info!("listening on {address}"));
        let config = &shared.config;
        let connections = self.connections;
        let admin = self.admin_address()?;
        info!(
            "{config}; up to {connections} connections; status at http://{admin}/ and metrics at http://{admin}/metrics"
        );
        Ok(())
    }

    /// Where each listener is bound, in the config's order.
    pub fn listener_addresses(&self) -> Vec<SocketAddr> {
        self.ports.listening()
    }

    pub fn admin_address(&self) -> std::io::Result<SocketAddr> {
        self.ports.admin.local_addr()
    }

    /// Where reports are taken, if any cache makes them.
    pub fn icp_address(&self) -> Option<SocketAddr> {
        self.ports.icp.as_ref()?.local_addr().ok()
    }

    /// Puts a config in force, or logs why the old one stays.
    pub(crate) async fn reload(&mut self, config: Result<Config, ConfigError>) {
        let outcome = async { self.try_reload(config?).await }.await;
        let Shared { metrics, config, .. } = &*self.shared();
        match &outcome {
            Ok(()) => info!("reloaded: {config}"),
            Err(error) => warn!("the old config stays in force: {error}"),
        }
        metrics.note_reload(if outcome.is_ok() {
            ReloadOutcome::Applied
        } else {
            ReloadOutcome::Refused
        });
        self.chronicle.note_reload(outcome.err().map(|error| error.to_string()));
    }

    async fn try_reload(&mut self, config: Config) -> Result<(), StartError> {
        if let Some(key) = self.config.fixed_change(&config) {
            return Err(StartError::Fixed(key));
        }
        let ports = self.ports.for_config(&config).await?;
        let query_sockets = self.query_sockets(&config).await?;
        config.log_warnings();
        let members = farm::find_members(&config, &self.shared().resolver, &self.members).await;
        self.shared().access_log.reopen(&config)?;
        let listened = self.ports.listening();
        self.config = config;
        self.members = members;
        self.ports = ports;
        self.put_in_force(query_sockets).await?;
        for address in self.ports.listening().iter().filter(|it| !listened.contains(it)) {
            info!("listening on {address}");
        }
        Ok(())
    }

    pub(crate) fn reopen_log(&self) {
        match self.shared().access_log.reopen(&self.config) {
            Ok(()) if self.config.access_log.is_some() => info!("the access log is reopened"),
            Ok(()) => info!("there is no access log to reopen"),
            Err(error) => warn!("the old file stays in use: {error}"),
        }
    }

    /// Ends when a name with `each_address` stands for other caches than it did.
    pub(crate) async fn await_new_members(&mut self) -> Members {
        loop {
            sleep_until(self.resolved + self.config.health.resolve_interval.min(MEMBERS_RECHECK))
                .await;
            let shared = self.shared();
            let members = farm::find_members(&self.config, &shared.resolver, &self.members).await;
            self.resolved = Instant::now();
            if members != self.members {
                return members;
            }
        }
    }

    pub(crate) async fn set_members(&mut self, members: Members) {
        self.members = members;
        if let Err(error) = self.put_in_force(Vec::new()).await {
            warn!("{error}");
        }
    }

    /// Stops accepting, and returns when the requests in flight have ended or run out of time.
    pub async fn drain(mut self) {
        self.drain_workers().await;
        duties::finish(&self.shared()).await;
    }

    async fn drain_workers(&mut self) {
        self.shared().begin_draining();
        self.ports.clients.clear();
        let endings: Vec<_> = self.workers.drain(..).map(worker::Handle::drain).collect();
        for ending in endings {
            let _ = ending.await;
        }
    }

    fn shared(&self) -> Arc<Shared> {
        self.current.borrow().clone()
    }

    async fn query_sockets(&self, config: &Config) -> Result<Vec<std::net::UdpSocket>, StartError> {
        let mut sockets = Vec::new();
        while config.any_queries() && !self.workers_can_query && sockets.len() < config.workers {
            sockets.push(ports::open_for_queries(config).await?);
        }
        Ok(sockets)
    }

    async fn put_in_force(
        &mut self,
        query_sockets: Vec<std::net::UdpSocket>,
    ) -> Result<(), StartError> {
        let next = self
            .shared()
            .successor(self.config.with_members(&self.members), self.ports.listening());
        let former = self.current.send_replace(Arc::new(next));
        let tended = self.duties.tend_farm(&self.current.subscribe(), &self.ports);
        self.tell_workers(query_sockets).await?;
        former.farm.retire();
        Ok(tended?)
    }

    async fn tell_workers(
        &mut self,
        mut query_sockets: Vec<std::net::UdpSocket>,
    ) -> std::io::Result<()> {
        self.workers_can_query |= !query_sockets.is_empty();
        let mut outcome = Ok(());
        for worker in &self.workers {
            outcome = outcome.and(
                worker.order(self.shared(), self.ports.clients.clone(), query_sockets.pop()).await,
            );
        }
        outcome
    }
}
