//! A worker: one thread with its own runtime, listening sockets and upstream connections.

use std::cell::RefCell;
use std::io;
use std::net::UdpSocket;
use std::rc::Rc;
use std::sync::Arc;
use std::time::{Duration, Instant};

use tokio::runtime::Builder;
use tokio::sync::{mpsc, oneshot};
use tokio::task::{LocalSet, spawn_local};
use tokio::time::sleep;

use super::acceptor::Acceptor;
use super::ports::ClientPort;
use crate::front::{Admissions, ListenerConfig, WorkerState};
use crate::generation::Generation;
use crate::io::batching;
use crate::proxy::IcpQueries;
use crate::telemetry::Limit;

const SWEEP_INTERVAL: Duration = Duration::from_millis(500);
const DRAIN_POLL_INTERVAL: Duration = Duration::from_millis(20);

/// A drain closes an idle connection only after this time. A busy client's next request may be on
/// its way, and is better answered with `Connection: close`.
const IDLE_GRACE: Duration = Duration::from_secs(1);

struct Worker {
    number: usize,
    state: Rc<WorkerState>,
    generation: RefCell<Arc<Generation>>,
}

/// A generation for the worker to put in force.
struct Update {
    generation: Arc<Generation>,
    ports: Vec<Arc<ClientPort>>,
    query_socket: Option<UdpSocket>,
    done: oneshot::Sender<io::Result<()>>,
}

/// Controls a worker from another thread. The worker drains when this is dropped.
pub struct WorkerHandle {
    updates: mpsc::Sender<Update>,
    ended: oneshot::Receiver<()>,
}

impl WorkerHandle {
    /// Starts a worker. It accepts no client until its first update.
    pub fn spawn(
        number: usize,
        generation: Arc<Generation>,
        admissions: Admissions,
        idle_upstreams: usize,
    ) -> io::Result<Self> {
        let pauses = generation.metrics.batching_pauses.clone();
        let runtime =
            batching::install(Builder::new_current_thread().enable_all(), pauses).build()?;
        let (updates, inbox) = mpsc::channel(1);
        let (end, ended) = oneshot::channel();
        std::thread::Builder::new().name(format!("worker-{number}")).spawn(move || {
            let state = Rc::new(WorkerState::new(idle_upstreams, admissions));
            let worker = Rc::new(Worker { number, state, generation: generation.into() });
            LocalSet::new().block_on(&runtime, worker.run(inbox));
            runtime.shutdown_background();
            let _ = end.send(());
        })?;
        Ok(Self { updates, ended })
    }

    /// Returns when the worker's next request will have this generation.
    pub async fn update(
        &self,
        generation: Arc<Generation>,
        ports: Vec<Arc<ClientPort>>,
        query_socket: Option<UdpSocket>,
    ) -> io::Result<()> {
        let (done, outcome) = oneshot::channel();
        let _ = self.updates.send(Update { generation, ports, query_socket, done }).await;
        outcome.await.unwrap_or_else(|_| Err(io::Error::other("a worker has ended")))
    }

    /// Begins the drain at once. Await the result to wait for its end.
    pub fn drain(self) -> oneshot::Receiver<()> {
        self.ended
    }
}

impl Worker {
    fn generation(&self) -> Arc<Generation> {
        self.generation.borrow().clone()
    }

    async fn run(self: Rc<Self>, mut updates: mpsc::Receiver<Update>) {
        spawn_local(self.clone().sweep());
        let mut acceptors = Vec::new();
        while let Some(Update { generation, ports, query_socket, done }) = updates.recv().await {
            self.state.pool.set_lifetime(generation.config.limits.upstream_idle);
            batching::allow(generation.config.batching);
            self.generation.replace(generation);
            let outcome = self.update_acceptors(&mut acceptors, ports).await;
            let _ = done.send(outcome.and(self.start_queries(query_socket)));
        }
        self.drain(acceptors).await;
    }

    async fn drain(&self, acceptors: Vec<Acceptor>) {
        let generation = self.generation();
        let deadline = Instant::now() + generation.config.limits.drain_timeout;
        let WorkerState { clients, caches, .. } = &*self.state;
        // The requests in flight may yet miss, and with no successor nobody else would fetch for them.
        let stays_open = |it: &Acceptor| it.is_parent() && !generation.upgrade_feed.is_replaced();
        let (mut parents, others): (Vec<_>, Vec<_>) = acceptors.into_iter().partition(stays_open);
        for acceptor in others {
            acceptor.close().await;
        }
        let is_done = || clients.table.is_empty() && caches.table.is_empty();
        while !(is_done() && parents.is_empty()) && Instant::now() < deadline {
            // A connection of HTTP/2 sends its GOAWAY in this pause, and is then no longer idle.
            sleep(DRAIN_POLL_INTERVAL).await;
            for group in [clients, caches] {
                group.table.shed_idle_since(Instant::now() - IDLE_GRACE);
            }
            // The gauge counts the clients of all workers.
            if generation.metrics.connections.get() == 0 {
                for acceptor in parents.drain(..) {
                    acceptor.close().await;
                }
            }
        }
        // Each connection closes itself, so that a client can tell if its response was cut.
        [clients, caches].iter().for_each(|group| group.table.shed_all());
        sleep(DRAIN_POLL_INTERVAL).await;
    }

    async fn update_acceptors(
        &self,
        acceptors: &mut Vec<Acceptor>,
        ports: Vec<Arc<ClientPort>>,
    ) -> io::Result<()> {
        let generation = self.generation();
        let mut former = std::mem::take(acceptors);
        let mut outcome = Ok(());
        for (listener, port) in generation.config.listeners.iter().zip(ports) {
            let config = ListenerConfig::new(generation.clone(), listener.clone());
            if let Some(position) = former.iter().position(|acceptor| acceptor.is_on(&port)) {
                former[position].set_config(config);
                acceptors.push(former.swap_remove(position));
            } else {
                let started = Acceptor::start(self.state.clone(), self.number, port, config);
                outcome = outcome.and(started.map(|acceptor| acceptors.push(acceptor)));
            }
        }
        for acceptor in former {
            acceptor.bypass_caches(generation.clone());
            acceptor.close().await;
        }
        outcome
    }

    fn start_queries(self: &Rc<Self>, socket: Option<UdpSocket>) -> io::Result<()> {
        let Some(socket) = socket else { return Ok(()) };
        let queries = Rc::new(IcpQueries::new(socket)?);
        let worker = self.clone();
        self.state.queries.get_or_init(|| queries.clone());
        spawn_local(async move { queries.receive(|| worker.generation()).await });
        Ok(())
    }

    async fn sweep(self: Rc<Self>) {
        loop {
            sleep(SWEEP_INTERVAL).await;
            let metrics = &self.generation().metrics;
            let expired = self.state.pool.sweep(Instant::now());
            metrics.limits[Limit::UpstreamIdle].inc_by(expired as u64);
            self.state.make_room_if_crowded(metrics);
        }
    }
}
