use std::cell::{Cell, RefCell};
use std::net::SocketAddr;
use std::time::{Duration, Instant};

use foldhash::HashMap;

use super::{Destination, Partition, Stream, Upstream};
use crate::io::Transport;

type PoolKey = (SocketAddr, Partition);

/// Connections with the times at which they became idle, the newest last.
type Idle<S> = Vec<(Upstream<S>, Instant)>;

/// One worker's idle upstream connections. The newest is taken first, so spare ones age and close.
pub struct Pool<S = Stream> {
    idle: RefCell<HashMap<PoolKey, Idle<S>>>,
    len: Cell<usize>,
    capacity: usize,
    lifetime: Cell<Duration>,
}

impl<S: Transport> Pool<S> {
    pub fn new(capacity: usize) -> Self {
        Self { idle: RefCell::default(), len: Cell::new(0), capacity, lifetime: Cell::default() }
    }

    pub fn set_lifetime(&self, lifetime: Duration) {
        self.lifetime.set(lifetime);
    }

    /// A connection that has been idle for less than `max_idle`.
    pub fn take(
        &self,
        now: Instant,
        destination: &Destination<'_>,
        max_idle: Duration,
    ) -> Option<Upstream<S>> {
        let mut idle = self.idle.borrow_mut();
        let max_idle = max_idle.min(self.lifetime.get());
        destination.addresses.iter().find_map(|&address| {
            let upstreams = idle.get_mut(&(address, destination.partition()))?;
            while let Some((upstream, _)) = upstreams.pop_if(|(_, since)| now < *since + max_idle) {
                self.len.update(|len| len - 1);
                if upstream.is_quiet() {
                    return Some(upstream);
                }
            }
            None
        })
    }

    pub fn put(&self, now: Instant, mut upstream: Upstream<S>) {
        if self.len.get() < self.capacity {
            self.len.update(|len| len + 1);
            upstream.reused = true;
            self.idle
                .borrow_mut()
                .entry((upstream.address, upstream.partition))
                .or_default()
                .push((upstream, now));
        }
    }

    /// Closes the connections that are too old or that their peer has closed. Counts the old.
    pub fn sweep(&self, now: Instant) -> usize {
        let mut idle = self.idle.borrow_mut();
        let mut expired = 0;
        idle.retain(|_, upstreams| {
            expired +=
                upstreams.extract_if(.., |(_, since)| now >= *since + self.lifetime.get()).count();
            upstreams.retain(|(upstream, _)| upstream.is_quiet());
            !upstreams.is_empty()
        });
        self.len.set(idle.values().map(Vec::len).sum());
        expired
    }

    pub fn clear(&self) {
        self.idle.take();
        self.len.set(0);
    }
}
