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
use tokio::task::{JoinSet, spawn_local};
use tokio::time::{sleep, timeout};
use tracing::warn;

use super::ports::ClientPort;
use crate::config::{Diversion, Listener, OriginRef};
use crate::front::http1::Connection;
use crate::front::{Accepted, Admission, ListenerConfig, ListenerState, WorkerState, tls};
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
        let former = self.accept_loop.listener.config();
        let listener =
            Listener { excluded: CacheSet::default().complement(), ..former.listener.clone() };
        // A listener's own pool goes with it.
        let has_pool = matches!(listener.origin(), Some(OriginRef::Pool(_)));
        let generation = if has_pool { former.generation.clone() } else { generation };
        self.set_config(ListenerConfig::new(generation, listener));
    }

    pub fn is_parent(&self) -> bool {
        self.accept_loop.is_parent()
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
                    accept_loop.serve((stream, peer), accept_loop.admission().try_slot())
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
                    let slot = match self.admission().try_slot() {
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
        let admission = self.admission();
        self.note_pause(&format_args!(
            "`{}` under [limits] is reached",
            <&str>::from(self.limit())
        ));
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
        let config = self.listener.config();
        let dialled = config.listener.diversion().map(|diversion| match diversion {
            Diversion::Redirect => {
                sys::original_destination(&stream, peer).or_else(|_| stream.local_addr())
            }
            Diversion::Tproxy => stream.local_addr(),
        });
        let dialled = dialled.transpose()?.map(sys::canonical);
        let accepted = Accepted::new(self.worker.clone(), self.listener.clone(), slot);
        match &config.tls {
            Some(settings) => tls::spawn(accepted, stream, peer, settings.clone()),
            None => drop(spawn_local(Connection::plain(accepted, stream, peer, dialled).run())),
        }
        Ok(())
    }

    fn is_parent(&self) -> bool {
        self.listener.config().listener.is_parent()
    }

    fn admission(&self) -> &Admission {
        &self.worker.group(self.is_parent()).admission
    }

    fn limit(&self) -> Limit {
        if self.is_parent() { Limit::ParentConnections } else { Limit::Connections }
    }

    fn shed(&self) {
        self.worker.make_room(self.is_parent(), &self.listener.config().generation.metrics);
    }

    fn note_pause(&self, cause: &dyn std::fmt::Display) {
        let generation = &self.listener.config().generation;
        generation.metrics.limits[self.limit()].inc();
        if generation.warnings.crowding.allows() {
            warn!("new clients must wait, and idle or stalled ones are closed for them: {cause}");
        }
    }
}
