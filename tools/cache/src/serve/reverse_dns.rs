//! The host names of clients, for equivalence rules that test a domain.

use std::net::IpAddr;
use std::num::NonZeroUsize;
use std::sync::Arc;
use std::time::{Duration, Instant};

use l5_host::resolver::confirmed_name;
use lru::LruCache;
use parking_lot::Mutex;
use tokio::sync::{Semaphore, watch};

const MAX_ADDRESSES: NonZeroUsize = NonZeroUsize::new(16_384).unwrap();
const MAX_LOOKUPS: usize = 32;

const MAX_TTL: Duration = Duration::from_secs(600);
const NEGATIVE_TTL: Duration = Duration::from_secs(60);

/// After this a request goes on with no name. The look-up continues, for the client's next request.
const LOOKUP_TIMEOUT: Duration = Duration::from_millis(200);

/// The value changes at most once, to the name and its TTL.
type Lookup = watch::Receiver<Option<(Arc<str>, Duration)>>;

pub struct ReverseDns {
    lookups: Mutex<LruCache<IpAddr, (Instant, Lookup)>>,
    permits: Arc<Semaphore>,
}

impl ReverseDns {
    pub fn new() -> Self {
        Self {
            lookups: LruCache::new(MAX_ADDRESSES).into(),
            permits: Semaphore::new(MAX_LOOKUPS).into(),
        }
    }

    pub async fn lookup(&self, address: IpAddr) -> Option<Arc<str>> {
        let (began, mut lookup) = self.join_or_begin(address)?;
        let _ = tokio::time::timeout_at((began + LOOKUP_TIMEOUT).into(), lookup.changed()).await;
        lookup.borrow().clone().map(|(name, _)| name)
    }

    fn join_or_begin(&self, address: IpAddr) -> Option<(Instant, Lookup)> {
        let mut lookups = self.lookups.lock();
        let is_current = |(began, lookup): &&(Instant, Lookup)| {
            let ttl = lookup.borrow().as_ref().map(|(_, ttl)| *ttl);
            began.elapsed() < ttl.unwrap_or(NEGATIVE_TTL).min(MAX_TTL)
        };
        if let Some(known) = lookups.get(&address).filter(is_current) {
            return Some(known.clone());
        }
        let permit = self.permits.clone().try_acquire_owned().ok()?;
        let (sender, lookup) = watch::channel(None);
        tokio::spawn(async move {
            sender
                .send_replace(confirmed_name(address).await.map(|(name, ttl)| (name.into(), ttl)));
            drop(permit);
        });
        let begun = (Instant::now(), lookup);
        lookups.put(address, begun.clone());
        Some(begun)
    }
}
