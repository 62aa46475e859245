//! A worker: one thread with its own runtime, listening sockets and upstream connections.

use std::io;
use std::net::SocketAddr;
use std::pin::pin;
use std::rc::Rc;
use std::sync::Arc;
use std::time::{Duration, Instant};

use tokio::net::{TcpListener, TcpStream, UdpSocket};
use tokio::sync::{OwnedSemaphorePermit, watch};
use tokio::task::{JoinSet, LocalSet};
use tokio::time::{sleep, timeout};
use tracing::warn;

use crate::config::Diversion;
use crate::farm::Queries;
use crate::metrics::Limit;
use crate::seats::Seats;
use crate::session::Connection;
use crate::switch::Shared;
use crate::sys;
use crate::upstream::Pool;

const SWEEP_INTERVAL: Duration = Duration::from_millis(500);

/// How often a worker that is waiting for room, or for a drain, looks again.
const RECHECK: Duration = Duration::from_millis(20);

pub struct Worker {
    pub shared: Arc<Shared>,
    pub pool: Pool,
    /// `None` unless some cache is to be asked by plain ICP.
    pub queries: Option<Queries>,
    pub seats: Seats,
}

/// Starts a worker with one socket for each of the config's listeners.
pub fn spawn(
    number: usize,
    shared: Arc<Shared>,
    sockets: Vec<std::net::TcpListener>,
    query_socket: Option<std::net::UdpSocket>,
    idle_upstreams: usize,
    mut stop: watch::Receiver<()>,
) -> io::Result<()> {
    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build()?;
    let (listeners, queries) = {
        let _context = runtime.enter();
        let queries = query_socket
            .map(|socket| Queries::new(UdpSocket::from_std(socket)?, shared.config.caches.len()));
        (
            sockets.into_iter().map(TcpListener::from_std).collect::<io::Result<Vec<_>>>()?,
            queries.transpose()?,
        )
    };
    std::thread::Builder::new().name(format!("worker-{number}")).spawn(move || {
        let pool = Pool::new(idle_upstreams, shared.config.limits.upstream_idle);
        let worker = Rc::new(Worker { shared, pool, queries, seats: Seats::default() });
        LocalSet::new().block_on(&runtime, worker.run(listeners, &mut stop));
        runtime.shutdown_background();
    })?;
    Ok(())
}

impl Worker {
    async fn run(self: Rc<Self>, listeners: Vec<TcpListener>, stop: &mut watch::Receiver<()>) {
        let mut acceptors = JoinSet::new();
        for (index, listener) in listeners.into_iter().enumerate() {
            acceptors.spawn_local(self.clone().accept(index, listener));
        }
        tokio::task::spawn_local(self.clone().sweep());
        tokio::task::spawn_local(self.clone().receive_answers());
        let _ = stop.changed().await;
        acceptors.shutdown().await;

        let deadline = Instant::now() + self.shared.config.limits.drain_timeout;
        // The pause comes first, so that a connection just accepted gets to send its request.
        sleep(RECHECK).await;
        while !self.seats.all_idle() && Instant::now() < deadline {
            sleep(RECHECK).await;
        }
        // Each closes in its own way, so that a response which is cut shows it.
        self.seats.shed_all();
        sleep(RECHECK).await;
    }

    async fn accept(self: Rc<Self>, index: usize, listener: TcpListener) {
        let admission = &self.shared.admission;
        loop {
            match listener.accept().await {
                Ok((stream, peer)) => {
                    let slot = match admission.try_slot() {
                        None => self.wait_for_slot().await,
                        slot => slot,
                    };
                    self.clone().serve(index, stream, peer, slot);
                }
                Err(error) if sys::is_shortage(&error) => {
                    self.note_pause(&error);
                    self.pool.clear();
                    self.shed();
                    sleep(RECHECK).await;
                }
                // The connection failed before it was taken.
                Err(_) => {}
            }
        }
    }

    async fn wait_for_slot(&self) -> Option<OwnedSemaphorePermit> {
        self.note_pause(&"`connections` under [limits] is reached");
        let _waiting = self.shared.admission.start_waiting();
        let mut slot = pin!(self.shared.admission.slot());
        loop {
            match timeout(RECHECK, &mut slot).await {
                Ok(slot) => return slot,
                Err(_) => self.shed(),
            }
        }
    }

    fn serve(
        self: Rc<Self>,
        index: usize,
        stream: TcpStream,
        peer: SocketAddr,
        slot: Option<OwnedSemaphorePermit>,
    ) {
        let listener = &self.shared.config.listeners[index];
        let peer = sys::canonical(peer);
        let dialled = listener.interception().map(|interception| match interception.diversion {
            Diversion::Redirect => {
                sys::original_destination(&stream, peer).or_else(|_| stream.local_addr())
            }
            Diversion::Tproxy => stream.local_addr(),
        });
        let Ok(dialled) = dialled.transpose() else { return };
        Connection::new(self, index, (stream, peer), dialled.map(sys::canonical), slot).spawn();
    }

    fn note_pause(&self, cause: &dyn std::fmt::Display) {
        self.shared.metrics.limits[Limit::Connections].inc();
        if self.shared.logs.crowding.allows() {
            warn!("new clients must wait, and idle or stalled ones are closed for them: {cause}");
        }
    }

    fn shed(&self) {
        self.shared.metrics.shed_connections.inc_by(self.seats.shed_overdue(Instant::now()) as u64);
    }

    async fn receive_answers(self: Rc<Self>) {
        if let Some(queries) = &self.queries {
            queries.receive(&self.shared).await;
        }
    }

    async fn sweep(self: Rc<Self>) {
        loop {
            sleep(SWEEP_INTERVAL).await;
            let expired = self.pool.sweep(Instant::now());
            self.shared.metrics.limits[Limit::UpstreamIdle].inc_by(expired as u64);
            // The client that waits may be another worker's.
            if self.shared.admission.is_crowded() {
                self.shed();
            }
        }
    }
}
