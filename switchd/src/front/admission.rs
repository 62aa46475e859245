//! How many clients may be connected, over all workers.

use std::net::IpAddr;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use dashmap::DashMap;
use tokio::sync::{OwnedSemaphorePermit, Semaphore};

/// One for each limit.
#[derive(Clone)]
pub struct Admissions {
    pub clients: Arc<Admission>,
    pub caches: Arc<Admission>,
    pub streams: Arc<Admission>,
}

pub struct Admission {
    slots: Arc<Semaphore>,
    /// Accept loops that have a client and no slot for it.
    waiting: AtomicUsize,
    clients: Arc<DashMap<IpAddr, usize>>,
}

/// An accept loop counts as waiting for as long as this lives.
pub struct Waiting<'a>(&'a AtomicUsize);

impl Drop for Waiting<'_> {
    fn drop(&mut self) {
        self.0.fetch_sub(1, Relaxed);
    }
}

/// A connection counts against its client's limit for as long as this lives.
pub struct ClientPermit(Arc<DashMap<IpAddr, usize>>, IpAddr);

impl Drop for ClientPermit {
    fn drop(&mut self) {
        self.0.remove_if_mut(&self.1, |_, count| {
            *count -= 1;
            *count == 0
        });
    }
}

/// The client has as many connections as one may have.
pub struct TooManyConnections;

impl Admission {
    pub fn new(connections: usize) -> Self {
        let slots = Arc::new(Semaphore::new(connections));
        Self { slots, waiting: AtomicUsize::new(0), clients: Arc::default() }
    }

    pub fn try_slot(&self) -> Option<OwnedSemaphorePermit> {
        self.slots.clone().try_acquire_owned().ok()
    }

    pub async fn slot(&self) -> Option<OwnedSemaphorePermit> {
        self.slots.clone().acquire_owned().await.ok()
    }

    pub fn start_waiting(&self) -> Waiting<'_> {
        self.waiting.fetch_add(1, Relaxed);
        Waiting(&self.waiting)
    }

    pub fn is_crowded(&self) -> bool {
        self.waiting.load(Relaxed) > 0
    }

    /// Nothing is counted if there is no limit for one client.
    pub fn permit(
        &self,
        client: IpAddr,
        limit: Option<usize>,
    ) -> Result<Option<ClientPermit>, TooManyConnections> {
        let Some(limit) = limit else { return Ok(None) };
        let mut count = self.clients.entry(client).or_default();
        if *count >= limit {
            return Err(TooManyConnections);
        }
        *count += 1;
        Ok(Some(ClientPermit(self.clients.clone(), client)))
    }
}
