use std::net::{SocketAddr, ToSocketAddrs};
use std::ops::Deref;
use std::sync::Arc;
use std::time::{Duration, Instant};

use dashmap::DashMap;
use dashmap::mapref::one::RefMut;
use lbl5::endpoint::Endpoint;
use tokio::sync::{OwnedSemaphorePermit, Semaphore};
use tokio::task::JoinHandle;
use tokio::time::timeout;

use super::Fault;

const LIFETIME: Duration = Duration::from_secs(30);
const LIFETIME_OF_FAILURE: Duration = Duration::from_secs(2);
const TIMEOUT: Duration = Duration::from_secs(10);
const MAX_NAMES: usize = 16 * 1024;
const MAX_ADDRESSES: usize = 32;
const MAX_LOOKUPS: usize = 64;

/// Clients go on using an address for a while after a CDN has moved the name.
const HISTORY_TIME: Duration = Duration::from_secs(600);
const MAX_HISTORY: usize = 64;

/// An intercepted request needs no look-up to be served, so it waits only this long for one.
const PATIENCE_TO_VERIFY: Duration = Duration::from_millis(200);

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

struct Answer {
    addresses: Arc<[SocketAddr]>,
    expires: Instant,
    /// A look-up is under way until then, and no other need begin.
    renewing_until: Instant,
    /// Every address that the name has lately had, and when it last did. Newest first.
    history: Vec<(SocketAddr, Instant)>,
}

type Lookup = JoinHandle<Arc<[SocketAddr]>>;

/// The system's resolver, with a memory that all workers share.
#[derive(Clone)]
pub struct Resolver {
    answers: Arc<DashMap<Endpoint, Answer>>,
    lookups: Arc<Semaphore>,
    lifetime: Duration,
}

impl Default for Resolver {
    fn default() -> Self {
        Self {
            answers: Arc::default(),
            lookups: Arc::new(Semaphore::new(MAX_LOOKUPS)),
            lifetime: LIFETIME,
        }
    }
}

impl Resolver {
    /// The same memory, with new answers kept for this long.
    pub fn with_lifetime(&self, lifetime: Duration) -> Self {
        Self { lifetime, ..self.clone() }
    }

    pub async fn resolve(&self, now: Instant, endpoint: &Endpoint) -> Result<Addresses, Fault> {
        let addresses = match self.recall(now, endpoint) {
            Some(addresses) => addresses,
            None => {
                let lookup = async {
                    let permit = self.lookups.clone().acquire_owned().await.ok()?;
                    self.spawn_lookup(endpoint, permit).await.ok()
                };
                Addresses::Many(
                    Box::pin(timeout(TIMEOUT, lookup)).await.ok().flatten().unwrap_or_default(),
                )
            }
        };
        if addresses.is_empty() { Err(Fault::Unresolved) } else { Ok(addresses) }
    }

    /// The addresses if they are known. If not, a later call may have them.
    pub fn resolve_now(&self, now: Instant, endpoint: &Endpoint) -> Option<Addresses> {
        let known = self.recall(now, endpoint);
        if known.is_none() {
            self.renew(now, endpoint);
        }
        known.filter(|addresses| !addresses.is_empty())
    }

    pub async fn has_lately_resolved(
        &self,
        now: Instant,
        endpoint: &Endpoint,
        address: SocketAddr,
    ) -> bool {
        let is_in_history = || {
            let is_match = |&(seen, when): &(SocketAddr, Instant)| {
                seen == address && now < when + HISTORY_TIME
            };
            self.answers.get(endpoint).is_some_and(|answer| answer.history.iter().any(is_match))
        };
        if self.recall(now, endpoint).is_none()
            && let Some(lookup) = self.renew(now, endpoint)
            && !is_in_history()
        {
            let _ = Box::pin(timeout(PATIENCE_TO_VERIFY, lookup)).await;
        }
        is_in_history()
    }

    fn recall(&self, now: Instant, endpoint: &Endpoint) -> Option<Addresses> {
        if let Some(address) = endpoint.literal() {
            return Some(Addresses::One(address));
        }
        let (addresses, expires) =
            self.answers.get(endpoint).map(|it| (it.addresses.clone(), it.expires))?;
        if now >= expires {
            if addresses.is_empty() || now >= expires + LIFETIME {
                return None;
            }
            // A name in steady use is renewed behind its requests, so that none of them waits.
            self.renew(now, endpoint);
        }
        Some(Addresses::Many(addresses))
    }

    /// Begins a look-up, unless one is under way for this name or too many are for others.
    fn renew(&self, now: Instant, endpoint: &Endpoint) -> Option<Lookup> {
        let permit = self.lookups.clone().try_acquire_owned().ok()?;
        let mut answer = self.entry(now, endpoint);
        (answer.renewing_until <= now).then(|| answer.renewing_until = now + TIMEOUT)?;
        drop(answer);
        Some(self.spawn_lookup(endpoint, permit))
    }

    /// The permit goes with the thread, which no timeout can stop.
    fn spawn_lookup(&self, endpoint: &Endpoint, permit: OwnedSemaphorePermit) -> Lookup {
        let (resolver, endpoint) = (self.clone(), endpoint.clone());
        tokio::task::spawn_blocking(move || {
            let found = endpoint
                .to_string()
                .to_socket_addrs()
                .into_iter()
                .flatten()
                .take(MAX_ADDRESSES)
                .collect();
            drop(permit);
            let now = Instant::now();
            resolver.entry(now, &endpoint).update(now, found, resolver.lifetime)
        })
    }

    fn entry(&self, now: Instant, endpoint: &Endpoint) -> RefMut<'_, Endpoint, Answer> {
        if self.answers.len() >= MAX_NAMES {
            let mut kept = 0;
            self.answers.retain(|_, answer| {
                kept += usize::from(now < answer.expires);
                now < answer.expires && kept <= MAX_NAMES / 2
            });
        }
        let unknown = || Answer {
            addresses: Arc::default(),
            expires: now,
            renewing_until: now,
            history: Vec::new(),
        };
        self.answers.entry(endpoint.clone()).or_insert_with(unknown)
    }
}

impl Answer {
    fn update(
        &mut self,
        now: Instant,
        found: Arc<[SocketAddr]>,
        lifetime: Duration,
    ) -> Arc<[SocketAddr]> {
        self.history.retain(|(address, _)| !found.contains(address));
        self.history.splice(..0, found.iter().map(|&address| (address, now)));
        self.history.truncate(MAX_HISTORY);
        self.renewing_until = now;
        if found.is_empty() {
            // While the name servers fail, the last answer is the best there is.
            self.expires = now + LIFETIME_OF_FAILURE;
        } else {
            (self.addresses, self.expires) = (found, now + lifetime);
        }
        self.addresses.clone()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[tokio::test]
    async fn a_name_is_remembered_at_the_addresses_that_it_has_left() {
        let (resolver, now, name) =
            (Resolver::default(), Instant::now(), "cdn.test:80".parse().unwrap());
        let [old, new, other] =
            ["192.0.2.1:80", "192.0.2.2:80", "192.0.2.3:80"].map(|it| it.parse().unwrap());
        let later = now + HISTORY_TIME;
        resolver.entry(now, &name).update(now, [old].into(), LIFETIME);
        resolver.entry(now, &name).update(later, [new].into(), LIFETIME);
        for (when, address, expected) in
            [(now, old, true), (now, other, false), (later, old, false), (later, new, true)]
        {
            assert_eq!(
                resolver.has_lately_resolved(when, &name, address).await,
                expected,
                "{address}"
            );
        }
    }
}
