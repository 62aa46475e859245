//! Accepts one listener's clients on one worker.

use std::cell::Cell;
use std::io;
use std::net::SocketAddr;
use std::pin::pin;
use std::rc::Rc;
use std::sync::Arc;
use std::time::Duration;

use lbl5::route::CacheSet;
use tokio::net::{TcpListener, TcpStream};
use tokio::sync::OwnedSemaphorePermit;
use tokio::task::JoinSet;
use tokio::time::{sleep, timeout};
use tracing::warn;

use super::ports::ClientPort;
use crate::config::{Diversion, Listener};
use crate::front::http1::Connection;
use crate::front::{ListenerConfig, ListenerState, WorkerState};
use crate::generation::Generation;
use crate::sys;
use crate::telemetry::Limit;

/// How often an acceptor that is waiting for room tries again.
const RETRY_INTERVAL: Duration = Duration::from_millis(20);

pub struct Acceptor {
    accept_loop: Rc<AcceptLoop>,
    port: Arc<ClientPort>,
    worker_number: usize,
    tasks: JoinSet<()>,
}

/// What the tasks on a listener's sockets share.
struct AcceptLoop {
    worker: Rc<WorkerState>,
    listener: Rc<ListenerState>,
    /// Clients that have been accepted, and have no slot yet.
    waiting: Cell<usize>,
}

impl Acceptor {
    pub fn start(
        worker: Rc<WorkerState>,
        worker_number: usize,
        port: Arc<ClientPort>,
        config: ListenerConfig,
    ) -> io::Result<Self> {
        let listener = Rc::new(ListenerState::new(config));
        let accept_loop = Rc::new(AcceptLoop { worker, listener, waiting: Cell::new(0) });
        let mut acceptor = Self { accept_loop, port, worker_number, tasks: JoinSet::new() };
        let mut tasks = JoinSet::new();
        for socket in acceptor.own_sockets() {
            let socket = TcpListener::from_std(socket.try_clone()?)?;
            tasks.spawn_local(acceptor.accept_loop.clone().run(socket));
        }
        acceptor.tasks = tasks;
        Ok(acceptor)
    }

    pub fn is_on(&self, port: &Arc<ClientPort>) -> bool {
        Arc::ptr_eq(&self.port, port)
    }

    pub fn set_config(&self, config: ListenerConfig) {
        self.accept_loop.listener.set_config(config);
    }

    /// For a listener that `generation` no longer has. That config does not say which caches suit
    /// the listener, so its last requests go to the origin.
    pub fn bypass_caches(&self, generation: Arc<Generation>) {
        let listener = self.accept_loop.listener.config().listener.clone();
        let listener = Listener { excluded: CacheSet::default().complement(), ..listener };
        self.set_config(ListenerConfig { generation, listener });
    }

    /// Every client whose handshake the kernel has completed is served, even if it has no slot.
    pub async fn close(mut self) {
        let accept_loop = &self.accept_loop;
        accept_loop.listener.close();
        while accept_loop.waiting.get() > 0 {
            sleep(RETRY_INTERVAL).await;
        }
        self.tasks.shutdown().await;
        for socket in self.own_sockets() {
            for _ in 0..sys::BACKLOG {
                let Ok((stream, peer)) = socket.accept() else { break };
                let stream =
                    stream.set_nonblocking(true).and_then(|()| TcpStream::from_std(stream));
                let _ = stream.and_then(|stream| {
                    accept_loop.serve((stream, peer), accept_loop.worker.admission.try_slot())
                });
            }
        }
    }

    fn own_sockets(&self) -> impl Iterator<Item = &std::net::TcpListener> {
        let workers = self.accept_loop.listener.config().generation.config.workers;
        self.port.sockets.iter().skip(self.worker_number).step_by(workers)
    }
}

impl AcceptLoop {
    async fn run(self: Rc<Self>, socket: TcpListener) {
        while !self.listener.is_closed() {
            match socket.accept().await {
                Ok(client) => {
                    let slot = match self.worker.admission.try_slot() {
                        None => self.wait_for_slot().await,
                        slot => slot,
                    };
                    let _ = self.serve(client, slot);
                }
                Err(error) if sys::is_shortage(&error) => {
                    self.note_pause(&error);
                    self.worker.pool.clear();
                    self.shed();
                    sleep(RETRY_INTERVAL).await;
                }
                // The connection failed before it was accepted.
                Err(_) => {}
            }
        }
    }

    async fn wait_for_slot(&self) -> Option<OwnedSemaphorePermit> {
        let admission = &self.worker.admission;
        self.note_pause(&"`connections` under [limits] is reached");
        let _waiting = admission.start_waiting();
        let mut slot = pin!(admission.slot());
        self.waiting.update(|count| count + 1);
        let slot = loop {
            match timeout(RETRY_INTERVAL, &mut slot).await {
                Ok(slot) => break slot,
                Err(_) if self.listener.is_closed() => break None,
                Err(_) => self.shed(),
            }
        };
        self.waiting.update(|count| count - 1);
        slot
    }

    /// Fails only if the connection has already failed.
    fn serve(
        &self,
        (stream, peer): (TcpStream, SocketAddr),
        slot: Option<OwnedSemaphorePermit>,
    ) -> io::Result<()> {
        let peer = sys::canonical(peer);
        let dialled =
            self.listener.config().listener.diversion().map(|diversion| match diversion {
                Diversion::Redirect => {
                    sys::original_destination(&stream, peer).or_else(|_| stream.local_addr())
                }
                Diversion::Tproxy => stream.local_addr(),
            });
        let dialled = dialled.transpose()?.map(sys::canonical);
        Connection::new(self.worker.clone(), self.listener.clone(), (stream, peer), dialled, slot)
            .spawn();
        Ok(())
    }

    fn shed(&self) {
        self.worker.make_room(&self.listener.config().generation.metrics);
    }

    fn note_pause(&self, cause: &dyn std::fmt::Display) {
        let generation = &self.listener.config().generation;
        generation.metrics.limits[Limit::Connections].inc();
        if generation.warnings.crowding.allows() {
            warn!("new clients must wait, and idle or stalled ones are closed for them: {cause}");
        }
    }
}
