//! One listener, as one worker has it: accepting its clients, and the config that they are under.

use std::cell::{Cell, RefCell};
use std::io;
use std::net::SocketAddr;
use std::pin::pin;
use std::rc::Rc;
use std::sync::Arc;

use lbl5::route::CacheSet;
use tokio::net::{TcpListener, TcpStream};
use tokio::sync::OwnedSemaphorePermit;
use tokio::task::JoinSet;
use tokio::time::{sleep, timeout};
use tracing::warn;

use super::{RECHECK, Worker};
use crate::config::{Diversion, Listener};
use crate::metrics::Limit;
use crate::ports::ClientPort;
use crate::session::Connection;
use crate::shared::Shared;
use crate::sys;

/// The connections that came in by it keep it, after it has closed too.
pub struct Door {
    terms: RefCell<Rc<Terms>>,
    closed: Cell<bool>,
    /// Clients that have been accepted, and have no slot yet.
    waiting: Cell<usize>,
}

/// In an `Rc`, so that a request takes its config with no atomic operation.
pub struct Terms {
    pub shared: Arc<Shared>,
    pub listener: Listener,
}

impl Terms {
    fn new(shared: Arc<Shared>, listener: usize) -> Rc<Self> {
        Rc::new(Self { listener: shared.config.listeners[listener].clone(), shared })
    }
}

impl Door {
    pub fn terms(&self) -> Rc<Terms> {
        self.terms.borrow().clone()
    }

    /// If so, each of its connections is to end with its next response.
    pub fn is_closed(&self) -> bool {
        self.closed.get()
    }
}

pub(super) struct OpenDoor {
    door: Rc<Door>,
    port: Arc<ClientPort>,
    acceptors: JoinSet<()>,
}

impl OpenDoor {
    pub fn new(worker: &Rc<Worker>, port: Arc<ClientPort>, listener: usize) -> io::Result<Self> {
        let terms = RefCell::new(Terms::new(worker.current(), listener));
        let door = Rc::new(Door { terms, closed: Cell::new(false), waiting: Cell::new(0) });
        let mut acceptors = JoinSet::new();
        for socket in own_sockets(worker, &port) {
            let socket = TcpListener::from_std(socket.try_clone()?)?;
            acceptors.spawn_local(accept(worker.clone(), door.clone(), socket));
        }
        Ok(Self { door, port, acceptors })
    }

    pub fn is_on(&self, port: &Arc<ClientPort>) -> bool {
        Arc::ptr_eq(&self.port, port)
    }

    pub fn renewed(self, worker: &Worker, listener: usize) -> Self {
        self.door.terms.replace(Terms::new(worker.current(), listener));
        self
    }

    /// For a listener that the config no longer has. Nor does that say which caches suit it, so its
    /// last requests go to the origin.
    pub fn disowned(self, worker: &Worker) -> Self {
        let listener = Listener {
            excluded: CacheSet::default().complement(),
            ..self.door.terms().listener.clone()
        };
        self.door.terms.replace(Rc::new(Terms { shared: worker.current(), listener }));
        self
    }

    /// Every client that the kernel has said yes to is served, though there be no slot for it.
    pub async fn close(mut self, worker: &Rc<Worker>) {
        self.door.closed.set(true);
        while self.door.waiting.get() > 0 {
            sleep(RECHECK).await;
        }
        self.acceptors.shutdown().await;
        let admission = &worker.current().admission;
        for socket in own_sockets(worker, &self.port) {
            for _ in 0..sys::BACKLOG {
                let Ok((stream, peer)) = socket.accept() else { break };
                let stream =
                    stream.set_nonblocking(true).and_then(|()| TcpStream::from_std(stream));
                let _ = stream.and_then(|stream| {
                    serve(worker, &self.door, (stream, peer), admission.try_slot())
                });
            }
        }
    }
}

fn own_sockets<'a>(
    worker: &Worker,
    port: &'a ClientPort,
) -> impl Iterator<Item = &'a std::net::TcpListener> + use<'a> {
    port.sockets.iter().skip(worker.number).step_by(worker.current().config.workers)
}

async fn accept(worker: Rc<Worker>, door: Rc<Door>, socket: TcpListener) {
    let admission = worker.current().admission.clone();
    while !door.is_closed() {
        match socket.accept().await {
            Ok(client) => {
                let slot = match admission.try_slot() {
                    None => wait_for_slot(&worker, &door).await,
                    slot => slot,
                };
                let _ = serve(&worker, &door, client, slot);
            }
            Err(error) if sys::is_shortage(&error) => {
                note_pause(&worker.current(), &error);
                worker.pool.clear();
                worker.shed();
                sleep(RECHECK).await;
            }
            // The connection failed before it was taken.
            Err(_) => {}
        }
    }
}

async fn wait_for_slot(worker: &Worker, door: &Door) -> Option<OwnedSemaphorePermit> {
    let shared = worker.current();
    note_pause(&shared, &"`connections` under [limits] is reached");
    let _waiting = shared.admission.start_waiting();
    let mut slot = pin!(shared.admission.slot());
    door.waiting.update(|count| count + 1);
    let slot = loop {
        match timeout(RECHECK, &mut slot).await {
            Ok(slot) => break slot,
            Err(_) if door.is_closed() => break None,
            Err(_) => worker.shed(),
        }
    };
    door.waiting.update(|count| count - 1);
    slot
}

/// Fails only if the connection already has.
fn serve(
    worker: &Rc<Worker>,
    door: &Rc<Door>,
    (stream, peer): (TcpStream, SocketAddr),
    slot: Option<OwnedSemaphorePermit>,
) -> io::Result<()> {
    let peer = sys::canonical(peer);
    let dialled = door.terms().listener.diversion().map(|diversion| match diversion {
        Diversion::Redirect => {
            sys::original_destination(&stream, peer).or_else(|_| stream.local_addr())
        }
        Diversion::Tproxy => stream.local_addr(),
    });
    let dialled = dialled.transpose()?.map(sys::canonical);
    Connection::new(worker.clone(), door.clone(), (stream, peer), dialled, slot).spawn();
    Ok(())
}

fn note_pause(shared: &Shared, cause: &dyn std::fmt::Display) {
    shared.metrics.limits[Limit::Connections].inc();
    if shared.logs.crowding.allows() {
        warn!("new clients must wait, and idle or stalled ones are closed for them: {cause}");
    }
}
