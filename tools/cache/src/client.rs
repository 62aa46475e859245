//! Who a request is from: its address behind trusted proxies, and the name of that address.

use std::net::{IpAddr, SocketAddr};
use std::num::NonZeroUsize;
use std::sync::Arc;
use std::time::{Duration, Instant};

use http::{HeaderMap, HeaderName};
use l5_serve::fields::list;
use lbl5::access::{Network, is_within};
use lru::LruCache;
use parking_lot::Mutex;
use tokio::sync::{Semaphore, watch};

const X_FORWARDED_FOR: HeaderName = HeaderName::from_static("x-forwarded-for");

const MAX_ADDRESSES: NonZeroUsize = NonZeroUsize::new(16_384).unwrap();
const MAX_LOOKUPS: usize = 32;
const NAME_LIFETIME: Duration = Duration::from_secs(600);

/// A request then goes on with no name. The look-up goes on too, for the next one.
const PATIENCE: Duration = Duration::from_millis(200);

/// Each trusted hop vouches for the one before it, and for nothing further.
pub fn address(peer: IpAddr, request: &HeaderMap, trusted: &[Network]) -> IpAddr {
    let mut address = peer.to_canonical();
    if !is_within(address, trusted) {
        return address;
    }
    let mut hops: Vec<&[u8]> = list(request, &X_FORWARDED_FOR).collect();
    while is_within(address, trusted)
        && let Some(before) = hops.pop().and_then(parse_hop)
    {
        address = before.to_canonical();
    }
    address
}

fn parse_hop(text: &[u8]) -> Option<IpAddr> {
    let text = str::from_utf8(text).ok()?;
    text.parse().or_else(|_| text.parse().map(|with_port: SocketAddr| with_port.ip())).ok()
}

/// It changes at most once, to the name.
type Lookup = watch::Receiver<Option<Arc<str>>>;

pub struct Domains {
    lookups: Mutex<LruCache<IpAddr, (Instant, Lookup)>>,
    threads: Arc<Semaphore>,
}

impl Domains {
    pub fn new() -> Self {
        Self {
            lookups: LruCache::new(MAX_ADDRESSES).into(),
            threads: Semaphore::new(MAX_LOOKUPS).into(),
        }
    }

    pub async fn of(&self, address: IpAddr) -> Option<Arc<str>> {
        let (began, mut lookup) = self.join_or_begin(address)?;
        let _ = tokio::time::timeout_at((began + PATIENCE).into(), lookup.changed()).await;
        lookup.borrow().clone()
    }

    fn join_or_begin(&self, address: IpAddr) -> Option<(Instant, Lookup)> {
        let mut lookups = self.lookups.lock();
        if let Some(known) =
            lookups.get(&address).filter(|(began, _)| began.elapsed() < NAME_LIFETIME)
        {
            return Some(known.clone());
        }
        let thread = self.threads.clone().try_acquire_owned().ok()?;
        let (sender, lookup) = watch::channel(None);
        tokio::task::spawn_blocking(move || (sender.send(confirmed_name(address)), thread));
        let begun = (Instant::now(), lookup);
        lookups.put(address, begun.clone());
        Some(begun)
    }
}

/// Whoever has an address chooses its reverse name, so the name must lead back to it.
fn confirmed_name(address: IpAddr) -> Option<Arc<str>> {
    let name =
        dns_lookup::lookup_addr(&address).ok().filter(|name| name.parse::<IpAddr>().is_err())?;
    let leads_back = dns_lookup::lookup_host(&name).ok()?.any(|found| found == address);
    leads_back.then(|| name.trim_end_matches('.').to_ascii_lowercase().into())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_a_trusted_hop_is_believed() {
        let trusted = ["10.0.0.0/8".parse().unwrap()];
        for (peer, forwarded, client) in [
            ("192.0.2.1", "198.51.100.1", "192.0.2.1"),
            ("10.0.0.1", "198.51.100.1, 192.0.2.1", "192.0.2.1"),
            ("::ffff:10.0.0.1", "198.51.100.1, [2001:db8::1]:80, 10.0.0.2", "2001:db8::1"),
            ("10.0.0.1", "198.51.100.1, unknown", "10.0.0.1"),
        ] {
            let request = HeaderMap::from_iter([(X_FORWARDED_FOR, forwarded.try_into().unwrap())]);
            assert_eq!(address(peer.parse().unwrap(), &request, &trusted).to_string(), client);
        }
    }
}
