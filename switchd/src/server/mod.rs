//! A switch's life: its start, each change of config, and its end.

mod acceptor;
mod background;
mod cli;
mod descriptors;
mod error;
mod ports;
mod upgrade;
mod worker;

use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

pub use cli::{Arguments, main};
pub use error::StartError;
use l5_host::resolver::Resolver;
use tokio::sync::watch;
use tokio::time::{Instant, sleep, sleep_until};
use tracing::{info, warn};

use self::background::BackgroundTasks;
use self::descriptors::Descriptors;
use self::ports::{InheritedSocket, Ports};
use self::worker::WorkerHandle;
use crate::admin::RecentStats;
use crate::certificates::Certificates;
use crate::config::{Config, ConfigError, Members};
use crate::generation::Generation;
use crate::telemetry::{Metrics, ReloadOutcome};
use crate::{acme, sys, tasks};

const FIRST_CHECKS_TIMEOUT: Duration = Duration::from_millis(250);

/// How often the names that stand for many caches are read. The resolver asks only when a TTL ends.
const MEMBERS_POLL_INTERVAL: Duration = Duration::from_secs(1);

const POLL_INTERVAL: Duration = Duration::from_millis(10);

/// A running switch. Its workers have threads of their own; reports, checks and the admin port
/// run on the runtime that started it.
pub struct Switch {
    /// The config as it was written, before its `each_address` names were resolved.
    config: Config,
    members: Members,
    resolved: Instant,
    current: watch::Sender<Arc<Generation>>,
    ports: Ports,
    workers: Vec<WorkerHandle>,
    workers_can_query: bool,
    connections: usize,
    background: BackgroundTasks,
    stats: Arc<RecentStats>,
}

impl Switch {
    /// Binds every port, and only then starts to serve.
    pub async fn start(config: Config) -> Result<Self, StartError> {
        let mut switch = Self::prepare(config, Vec::new()).await?;
        let generation = switch.generation();
        // The checks tell which caches forward, and a reverse listener must know that.
        wait_until(FIRST_CHECKS_TIMEOUT, || generation.farm.is_checked()).await;
        switch.start_accepting().await?;
        Ok(switch)
    }

    /// Makes a switch that is learning about its farm, and accepts no client yet.
    async fn prepare(config: Config, inherited: Vec<InheritedSocket>) -> Result<Self, StartError> {
        let descriptor_limit = sys::raise_descriptor_limit();
        let ports = Ports::open(&config, inherited).await?;
        let resolver = Resolver::for_operator().with_max_lifetime(config.health.resolve_interval);
        let members = tasks::find_members(&config, &resolver, &Members::new()).await;
        let whole = config.with_members(&members);
        let descriptors = Descriptors::share_out(descriptor_limit, &whole);
        let generation = Arc::new(Generation::new(
            whole,
            ports.listening(),
            Metrics::new()?,
            resolver,
            descriptors.pipes,
        )?);
        reopen_access_log(&generation, &config)?;
        acme::prepare(&config, &generation.certificates).map_err(StartError::Acme)?;
        log_warnings(&config, &generation.certificates);
        let idle_upstreams = descriptors.idle_upstreams.div_ceil(config.workers);
        let admissions = descriptors.admissions();
        let spawn = |number| {
            WorkerHandle::spawn(number, generation.clone(), admissions.clone(), idle_upstreams)
        };
        let mut switch = Self {
            workers: (0..config.workers).map(spawn).collect::<Result<_, _>>()?,
            workers_can_query: false,
            connections: descriptors.connections,
            config,
            members,
            resolved: Instant::now(),
            current: watch::Sender::new(generation),
            ports,
            background: BackgroundTasks::default(),
            stats: Arc::default(),
        };
        switch.background.update_farm_tasks(&switch.current.subscribe(), &switch.ports)?;
        Ok(switch)
    }

    async fn start_accepting(&mut self) -> Result<(), StartError> {
        let query_sockets = self.query_sockets(&self.config).await?;
        self.background.serve_admin(&self.current.subscribe(), &self.ports, &self.stats)?;
        self.update_workers(query_sockets).await?;
        self.background.start_site_tasks(&self.current.subscribe());
        let generation = self.generation();
        generation.listening.iter().for_each(|address| info!("listening on {address}"));
        let config = &generation.config;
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
        let Generation { metrics, config, .. } = &*self.generation();
        match &outcome {
            Ok(()) => info!("reloaded: {config}"),
            Err(error) => warn!("the old config stays in force: {error}"),
        }
        metrics.note_reload(if outcome.is_ok() {
            ReloadOutcome::Applied
        } else {
            ReloadOutcome::Refused
        });
        self.stats.note_reload(outcome.err().map(|error| error.to_string()));
    }

    async fn try_reload(&mut self, config: Config) -> Result<(), StartError> {
        if let Some(key) = self.config.fixed_change(&config) {
            return Err(StartError::Fixed(key));
        }
        let ports = self.ports.for_config(&config).await?;
        let query_sockets = self.query_sockets(&config).await?;
        let certificates = &self.generation().certificates;
        acme::prepare(&config, certificates).map_err(StartError::Acme)?;
        log_warnings(&config, certificates);
        let members =
            tasks::find_members(&config, &self.generation().resolver, &self.members).await;
        reopen_access_log(&self.generation(), &config)?;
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
        match reopen_access_log(&self.generation(), &self.config) {
            Ok(()) if self.config.access_log.is_some() => info!("the access log is reopened"),
            Ok(()) => info!("there is no access log to reopen"),
            Err(error) => warn!("the old file stays in use: {error}"),
        }
    }

    /// Ends when a name with `each_address` stands for other caches than it did.
    pub(crate) async fn await_new_members(&mut self) -> Members {
        loop {
            sleep_until(
                self.resolved + self.config.health.resolve_interval.min(MEMBERS_POLL_INTERVAL),
            )
            .await;
            let generation = self.generation();
            let members =
                tasks::find_members(&self.config, &generation.resolver, &self.members).await;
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
        background::finish(&self.generation()).await;
    }

    async fn drain_workers(&mut self) {
        self.generation().begin_draining();
        self.ports.clients.clear();
        let endings: Vec<_> = self.workers.drain(..).map(WorkerHandle::drain).collect();
        for ending in endings {
            let _ = ending.await;
        }
    }

    fn generation(&self) -> Arc<Generation> {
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
        let next =
            self.generation().next(self.config.with_members(&self.members), self.ports.listening());
        let former = self.current.send_replace(Arc::new(next));
        let tended = self.background.update_farm_tasks(&self.current.subscribe(), &self.ports);
        self.update_workers(query_sockets).await?;
        former.farm.retire();
        Ok(tended?)
    }

    async fn update_workers(
        &mut self,
        mut query_sockets: Vec<std::net::UdpSocket>,
    ) -> std::io::Result<()> {
        self.workers_can_query |= !query_sockets.is_empty();
        let mut outcome = Ok(());
        for worker in &self.workers {
            outcome = outcome.and(
                worker
                    .update(self.generation(), self.ports.clients.clone(), query_sockets.pop())
                    .await,
            );
        }
        outcome
    }
}

fn log_warnings(config: &Config, certificates: &Certificates) {
    let warnings = config.warnings().into_iter().chain(certificates.warnings(config));
    warnings.chain(config.certificate_flaws()).for_each(|warning| warn!("{warning}"));
}

fn reopen_access_log(generation: &Generation, config: &Config) -> Result<(), StartError> {
    let settings = config.access_log.as_ref();
    generation.access_log.reopen(settings).map_err(|source| StartError::AccessLog {
        path: settings.map(|it| it.path.clone()).unwrap_or_default(),
        source,
    })
}

async fn wait_until(time_limit: Duration, mut holds: impl FnMut() -> bool) {
    let deadline = Instant::now() + time_limit;
    while !holds() && Instant::now() < deadline {
        sleep(POLL_INTERVAL).await;
    }
}
