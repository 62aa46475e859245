//! Who a request is from: its address behind trusted proxies, and the name of that address.

use std::net::{IpAddr, SocketAddr};
use std::num::NonZeroUsize;
use std::sync::Arc;
use std::time::{Duration, Instant};

use http::header::VIA;
use http::{HeaderMap, HeaderName};
use l5_host::resolver::confirmed_name;
use l5_http::fields::list;
use l5_reporter::SwitchHosts;
use lbl5::access::{Network, is_within};
use lbl5::http::ANONYMOUS_VIA_COMMENT;
use lru::LruCache;
use parking_lot::Mutex;
use tokio::sync::{Semaphore, watch};

const X_FORWARDED_FOR: HeaderName = HeaderName::from_static("x-forwarded-for");

const MAX_ADDRESSES: NonZeroUsize = NonZeroUsize::new(16_384).unwrap();
const MAX_LOOKUPS: usize = 32;

/// For a name with a longer TTL.
const MAX_LIFETIME: Duration = Duration::from_secs(600);
const LIFETIME_OF_NO_NAME: Duration = Duration::from_secs(60);

/// A request then goes on with no name. The look-up goes on too, for the next one.
const PATIENCE: Duration = Duration::from_millis(200);

/// Each trusted hop vouches for the one before it, and for nothing further. `None` if the request
/// is from a switch that has not named its client, unless the operator `trusted` that switch.
pub fn address(
    peer: IpAddr,
    request: &HeaderMap,
    trusted: &[Network],
    switches: &SwitchHosts,
) -> Option<IpAddr> {
    let mut address = peer.to_canonical();
    let last_hop = list(request, &VIA).last().unwrap_or_default();
    if last_hop.ends_with(ANONYMOUS_VIA_COMMENT.as_bytes()) && !is_within(address, trusted) {
        return None;
    }
    let is_trusted = |address| is_within(address, trusted) || switches.contains(address);
    if !is_trusted(address) {
        return Some(address);
    }
    let mut hops: Vec<&[u8]> = list(request, &X_FORWARDED_FOR).collect();
    while is_trusted(address)
        && let Some(before) = hops.pop().and_then(parse_hop)
    {
        address = before.to_canonical();
    }
    Some(address)
}

fn parse_hop(text: &[u8]) -> Option<IpAddr> {
    let text = str::from_utf8(text).ok()?;
    text.parse().or_else(|_| text.parse().map(|with_port: SocketAddr| with_port.ip())).ok()
}

/// It changes at most once, to the name and how long that may be kept.
type Lookup = watch::Receiver<Option<(Arc<str>, Duration)>>;

pub struct Domains {
    lookups: Mutex<LruCache<IpAddr, (Instant, Lookup)>>,
    turns: Arc<Semaphore>,
}

impl Domains {
    pub fn new() -> Self {
        Self {
            lookups: LruCache::new(MAX_ADDRESSES).into(),
            turns: Semaphore::new(MAX_LOOKUPS).into(),
        }
    }

    pub async fn of(&self, address: IpAddr) -> Option<Arc<str>> {
        let (began, mut lookup) = self.join_or_begin(address)?;
        let _ = tokio::time::timeout_at((began + PATIENCE).into(), lookup.changed()).await;
        lookup.borrow().clone().map(|(name, _)| name)
    }

    fn join_or_begin(&self, address: IpAddr) -> Option<(Instant, Lookup)> {
        let mut lookups = self.lookups.lock();
        let is_current = |(began, lookup): &&(Instant, Lookup)| {
            let ttl = lookup.borrow().as_ref().map(|(_, ttl)| *ttl);
            began.elapsed() < ttl.unwrap_or(LIFETIME_OF_NO_NAME).min(MAX_LIFETIME)
        };
        if let Some(known) = lookups.get(&address).filter(is_current) {
            return Some(known.clone());
        }
        let turn = self.turns.clone().try_acquire_owned().ok()?;
        let (sender, lookup) = watch::channel(None);
        tokio::spawn(async move {
            sender
                .send_replace(confirmed_name(address).await.map(|(name, ttl)| (name.into(), ttl)));
            drop(turn);
        });
        let begun = (Instant::now(), lookup);
        lookups.put(address, begun.clone());
        Some(begun)
    }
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
            let found = address(peer.parse().unwrap(), &request, &trusted, &SwitchHosts::default());
            assert_eq!(found, client.parse().ok());
        }
    }
}
