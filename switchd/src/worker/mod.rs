//! A worker: one thread with its own runtime, listening sockets and upstream connections.

mod door;

use std::cell::{OnceCell, RefCell};
use std::io;
use std::net::UdpSocket;
use std::rc::Rc;
use std::sync::Arc;
use std::time::{Duration, Instant};

pub use door::Door;
use tokio::runtime::Builder;
use tokio::sync::{mpsc, oneshot};
use tokio::task::{LocalSet, spawn_local};
use tokio::time::sleep;

use self::door::OpenDoor;
use crate::farm::Queries;
use crate::io::batching;
use crate::metrics::Limit;
use crate::ports::ClientPort;
use crate::seats::Seats;
use crate::shared::Shared;
use crate::upstream::Pool;

const SWEEP_INTERVAL: Duration = Duration::from_millis(500);

/// How often a worker that is waiting for room, or for a drain, looks again.
const RECHECK: Duration = Duration::from_millis(20);

/// A drain closes an idle connection only after this. A busy client's next request may be on its
/// way, and is answered with a close that it can see coming.
const IDLE_GRACE: Duration = Duration::from_secs(1);

pub struct Worker {
    pub pool: Pool,
    /// Empty until some cache is to be asked by plain ICP.
    pub queries: OnceCell<Rc<Queries>>,
    pub seats: Seats,
    number: usize,
    current: RefCell<Arc<Shared>>,
}

/// A config to put in force.
struct Order {
    shared: Arc<Shared>,
    ports: Vec<Arc<ClientPort>>,
    query_socket: Option<UdpSocket>,
    done: oneshot::Sender<io::Result<()>>,
}

/// A worker, from outside. It drains when this is dropped.
pub struct Handle {
    orders: mpsc::Sender<Order>,
    ended: oneshot::Receiver<()>,
}

impl Handle {
    /// Starts a worker. It accepts nobody until its first order.
    pub fn spawn(number: usize, shared: Arc<Shared>, idle_upstreams: usize) -> io::Result<Self> {
        let pauses = shared.metrics.batching_pauses.clone();
        let runtime =
            batching::install(Builder::new_current_thread().enable_all(), pauses).build()?;
        let (orders, inbox) = mpsc::channel(1);
        let (end, ended) = oneshot::channel();
        std::thread::Builder::new().name(format!("worker-{number}")).spawn(move || {
            let worker = Rc::new(Worker {
                pool: Pool::new(idle_upstreams),
                queries: OnceCell::new(),
                seats: Seats::default(),
                number,
                current: RefCell::new(shared),
            });
            LocalSet::new().block_on(&runtime, worker.run(inbox));
            runtime.shutdown_background();
            let _ = end.send(());
        })?;
        Ok(Self { orders, ended })
    }

    /// Returns when the worker's next request will have this config.
    pub async fn order(
        &self,
        shared: Arc<Shared>,
        ports: Vec<Arc<ClientPort>>,
        query_socket: Option<UdpSocket>,
    ) -> io::Result<()> {
        let (done, outcome) = oneshot::channel();
        let _ = self.orders.send(Order { shared, ports, query_socket, done }).await;
        outcome.await.unwrap_or_else(|_| Err(io::Error::other("a worker has ended")))
    }

    /// Begins the drain at once. The result waits for its end.
    pub fn drain(self) -> oneshot::Receiver<()> {
        self.ended
    }
}

impl Worker {
    pub fn current(&self) -> Arc<Shared> {
        self.current.borrow().clone()
    }

    async fn run(self: Rc<Self>, mut orders: mpsc::Receiver<Order>) {
        spawn_local(self.clone().sweep());
        let mut doors = Vec::new();
        while let Some(Order { shared, ports, query_socket, done }) = orders.recv().await {
            self.pool.set_lifetime(shared.config.limits.upstream_idle);
            batching::allow(shared.config.batching);
            self.current.replace(shared);
            let outcome = self.arrange_doors(&mut doors, ports).await;
            let _ = done.send(outcome.and(self.open_queries(query_socket)));
        }
        for door in doors {
            door.close(&self).await;
        }

        let deadline = Instant::now() + self.current().config.limits.drain_timeout;
        while !self.seats.is_empty() && Instant::now() < deadline {
            self.seats.shed_idle_since(Instant::now() - IDLE_GRACE);
            sleep(RECHECK).await;
        }
        // Each closes in its own way, so that a response which is cut shows it.
        self.seats.shed_all();
        sleep(RECHECK).await;
    }

    async fn arrange_doors(
        self: &Rc<Self>,
        doors: &mut Vec<OpenDoor>,
        ports: Vec<Arc<ClientPort>>,
    ) -> io::Result<()> {
        let mut former = std::mem::take(doors);
        let mut outcome = Ok(());
        for (listener, port) in ports.into_iter().enumerate() {
            match former.iter().position(|door| door.is_on(&port)) {
                Some(position) => doors.push(former.swap_remove(position).renewed(self, listener)),
                None => {
                    outcome = outcome
                        .and(OpenDoor::new(self, port, listener).map(|door| doors.push(door)))
                }
            }
        }
        for door in former {
            door.disowned(self).close(self).await;
        }
        outcome
    }

    fn open_queries(self: &Rc<Self>, socket: Option<UdpSocket>) -> io::Result<()> {
        let Some(socket) = socket else { return Ok(()) };
        let queries = Rc::new(Queries::new(socket)?);
        let worker = self.clone();
        self.queries.get_or_init(|| queries.clone());
        spawn_local(async move { queries.receive(|| worker.current()).await });
        Ok(())
    }

    fn shed(&self) {
        let shed = self.seats.shed_overdue(Instant::now());
        self.current().metrics.shed_connections.inc_by(shed as u64);
    }

    async fn sweep(self: Rc<Self>) {
        loop {
            sleep(SWEEP_INTERVAL).await;
            let expired = self.pool.sweep(Instant::now());
            let shared = self.current();
            shared.metrics.limits[Limit::UpstreamIdle].inc_by(expired as u64);
            // The client that waits may be another worker's.
            if shared.admission.is_crowded() {
                self.shed();
            }
        }
    }
}
