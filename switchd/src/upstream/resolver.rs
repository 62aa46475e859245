use std::net::{SocketAddr, ToSocketAddrs};
use std::ops::Deref;
use std::sync::Arc;
use std::time::{Duration, Instant};

use dashmap::DashMap;
use lbl5::endpoint::Endpoint;
use tokio::sync::Semaphore;

use super::Fault;

const LIFETIME: Duration = Duration::from_secs(30);
const LIFETIME_OF_FAILURE: Duration = Duration::from_secs(2);
const TIMEOUT: Duration = Duration::from_secs(10);
const MAX_NAMES: usize = 16 * 1024;
const MAX_ADDRESSES: usize = 32;
const MAX_LOOKUPS: usize = 64;

#[derive(Clone, Debug)]
pub enum Addresses {
    One(SocketAddr),
    Many(Arc<[SocketAddr]>),
}

impl Deref for Addresses {
    type Target = [SocketAddr];

    fn deref(&self) -> &[SocketAddr] {
        match self {
            Self::One(address) => std::slice::from_ref(address),
            Self::Many(addresses) => addresses,
        }
    }
}

#[derive(Clone)]
struct Answer {
    addresses: Arc<[SocketAddr]>,
    expires: Instant,
}

/// The system's resolver, with a memory that all workers share.
#[derive(Clone)]
pub struct Resolver {
    answers: Arc<DashMap<Endpoint, Answer>>,
    lookups: Arc<Semaphore>,
}

impl Default for Resolver {
    fn default() -> Self {
        Self { answers: Arc::default(), lookups: Arc::new(Semaphore::new(MAX_LOOKUPS)) }
    }
}

impl Resolver {
    pub async fn resolve(&self, now: Instant, endpoint: &Endpoint) -> Result<Addresses, Fault> {
        let addresses = match self.recall(now, endpoint) {
            Some(addresses) => addresses,
            None => {
                let lookup = Box::pin(self.clone().look_up(endpoint.clone()));
                Addresses::Many(lookup.await.unwrap_or_default())
            }
        };
        if addresses.is_empty() { Err(Fault::Unresolved) } else { Ok(addresses) }
    }

    /// The addresses if they are known. If not, a later call may have them.
    pub fn resolve_now(&self, now: Instant, endpoint: &Endpoint) -> Option<Addresses> {
        let known = self.recall(now, endpoint);
        if known.is_none() {
            self.renew(endpoint, Arc::default());
        }
        known.filter(|addresses| !addresses.is_empty())
    }

    fn recall(&self, now: Instant, endpoint: &Endpoint) -> Option<Addresses> {
        if let Some(address) = endpoint.literal() {
            return Some(Addresses::One(address));
        }
        let Answer { addresses, expires } = self.answers.get(endpoint)?.clone();
        if now >= expires {
            if addresses.is_empty() || now >= expires + LIFETIME {
                return None;
            }
            // A name in steady use is renewed behind its requests, so that none of them waits.
            self.renew(endpoint, addresses.clone());
        }
        Some(Addresses::Many(addresses))
    }

    fn renew(&self, endpoint: &Endpoint, meanwhile: Arc<[SocketAddr]>) {
        self.remember(endpoint, meanwhile, TIMEOUT);
        tokio::spawn(self.clone().look_up(endpoint.clone()));
    }

    async fn look_up(self, endpoint: Endpoint) -> Option<Arc<[SocketAddr]>> {
        let lookup = async {
            // The permit goes with the thread, which a timeout cannot stop.
            let permit = self.lookups.clone().acquire_owned().await.ok()?;
            let blocking = move || {
                let found = endpoint.to_string().to_socket_addrs().into_iter().flatten();
                let found: Arc<[_]> = found.take(MAX_ADDRESSES).collect();
                drop(permit);
                if !found.is_empty() {
                    return self.remember(&endpoint, found, LIFETIME);
                }
                // While the name servers fail, the last answer is the best there is.
                let last = self.answers.get(&endpoint).map(|answer| answer.addresses.clone());
                self.remember(&endpoint, last.unwrap_or_default(), LIFETIME_OF_FAILURE)
            };
            tokio::task::spawn_blocking(blocking).await.ok()
        };
        tokio::time::timeout(TIMEOUT, lookup).await.ok()?
    }

    fn remember(
        &self,
        endpoint: &Endpoint,
        addresses: Arc<[SocketAddr]>,
        lifetime: Duration,
    ) -> Arc<[SocketAddr]> {
        let now = Instant::now();
        if self.answers.len() >= MAX_NAMES {
            let mut kept = 0;
            self.answers.retain(|_, answer| {
                kept += usize::from(now < answer.expires);
                now < answer.expires && kept <= MAX_NAMES / 2
            });
        }
        self.answers.insert(
            endpoint.clone(),
            Answer { addresses: addresses.clone(), expires: now + lifetime },
        );
        addresses
    }
}
