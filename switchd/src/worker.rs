//! A worker: one thread with its own runtime, listening sockets and upstream connections.

use std::cell::Cell;
use std::io;
use std::rc::Rc;
use std::sync::Arc;
use std::time::{Duration, Instant};

use tokio::net::TcpListener;
use tokio::sync::watch;
use tokio::task::{JoinSet, LocalSet};
use tokio::time::sleep;
use tracing::warn;

use crate::metrics::Limit;
use crate::switch::Shared;
use crate::throttle::Throttle;
use crate::upstream::Pool;
use crate::{session, sys};

const SWEEP_INTERVAL: Duration = Duration::from_millis(500);
const PAUSE_IN_SHORTAGE: Duration = Duration::from_millis(50);
const DRAIN_POLL: Duration = Duration::from_millis(20);

pub struct Worker {
    pub shared: Arc<Shared>,
    pub pool: Pool,
    /// Sessions that a drain must wait for.
    busy: Cell<usize>,
    accept_log: Throttle,
}

/// Holds off the end of a drain.
pub struct Busy<'a>(&'a Cell<usize>);

impl Drop for Busy<'_> {
    fn drop(&mut self) {
        self.0.update(|busy| busy - 1);
    }
}

/// Starts a worker with one socket for each of the config's listeners.
pub fn spawn(
    number: usize,
    shared: Arc<Shared>,
    sockets: Vec<std::net::TcpListener>,
    idle_upstreams: usize,
    mut stop: watch::Receiver<()>,
) -> io::Result<()> {
    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build()?;
    let listeners = {
        let _context = runtime.enter();
        sockets.into_iter().map(TcpListener::from_std).collect::<io::Result<Vec<_>>>()?
    };
    std::thread::Builder::new().name(format!("worker-{number}")).spawn(move || {
        let pool = Pool::new(idle_upstreams, shared.config.limits.upstream_idle);
        let worker =
            Rc::new(Worker { shared, pool, busy: Cell::new(0), accept_log: Throttle::default() });
        LocalSet::new().block_on(&runtime, worker.run(listeners, &mut stop));
        runtime.shutdown_background();
    })?;
    Ok(())
}

impl Worker {
    pub fn busy(&self) -> Busy<'_> {
        self.busy.update(|busy| busy + 1);
        Busy(&self.busy)
    }

    async fn run(self: Rc<Self>, listeners: Vec<TcpListener>, stop: &mut watch::Receiver<()>) {
        let mut acceptors = JoinSet::new();
        for (index, listener) in listeners.into_iter().enumerate() {
            acceptors.spawn_local(self.clone().accept(index, listener));
        }
        tokio::task::spawn_local(self.clone().sweep());
        let _ = stop.changed().await;
        acceptors.shutdown().await;

        let deadline = Instant::now() + self.shared.config.limits.drain_timeout;
        loop {
            // The pause comes first, so that a connection just accepted gets to send its request.
            sleep(DRAIN_POLL).await;
            if self.busy.get() == 0 || Instant::now() >= deadline {
                return;
            }
        }
    }

    async fn accept(self: Rc<Self>, index: usize, listener: TcpListener) {
        let Shared { metrics, slots, .. } = &*self.shared;
        loop {
            let (stream, peer) = match listener.accept().await {
                Ok(accepted) => accepted,
                Err(error) if sys::is_shortage(&error) => {
                    self.pause_accepting(&error);
                    self.pool.clear();
                    sleep(PAUSE_IN_SHORTAGE).await;
                    continue;
                }
                // The connection failed before it was taken.
                Err(_) => continue,
            };
            if slots.available_permits() == 0 {
                self.pause_accepting(&"`connections` under [limits] is reached");
            }
            let Ok(slot) = slots.clone().acquire_owned().await else { return };
            metrics.connections.inc();
            let worker = self.clone();
            tokio::task::spawn_local(async move {
                session::serve(&worker, index, stream, peer).await;
                worker.shared.metrics.connections.dec();
                drop(slot);
            });
        }
    }

    fn pause_accepting(&self, cause: &dyn std::fmt::Display) {
        self.shared.metrics.limits[Limit::Connections].inc();
        if self.accept_log.allows() {
            warn!("new clients must wait: {cause}");
        }
    }

    async fn sweep(self: Rc<Self>) {
        loop {
            sleep(SWEEP_INTERVAL).await;
            let expired = self.pool.sweep(Instant::now());
            self.shared.metrics.limits[Limit::UpstreamIdle].inc_by(expired as u64);
        }
    }
}
