//! This host's own addresses, and the guard that keeps a proxy's clients away from them.

use std::net::{IpAddr, SocketAddr};
use std::time::{Duration, Instant};

use lbl5::access::{Network, is_within, may_dial};
use parking_lot::RwLock;

/// Listing the interfaces takes several system calls, which is too much for every request.
const LIFETIME: Duration = Duration::from_secs(1);

static OWN: RwLock<Option<(Instant, Vec<IpAddr>)>> = RwLock::new(None);

/// Whether `ip` is loopback, or the address of one of this host's interfaces.
pub fn is_own(now: Instant, ip: IpAddr) -> bool {
    let ip = ip.to_canonical();
    if ip.is_loopback() {
        return true;
    }
    if let Some((_, own)) = OWN.read().as_ref().filter(|(listed, _)| now < *listed + LIFETIME) {
        return own.contains(&ip);
    }
    let mut known = OWN.write();
    // Listing fails when descriptors run out. The last list must then stay in force.
    if let Ok(interfaces) = if_addrs::get_if_addrs() {
        *known = Some((now, interfaces.iter().map(|interface| interface.ip()).collect()));
    }
    known.as_ref().is_some_and(|(_, own)| own.contains(&ip))
}

/// Whether a proxy may dial all of `addresses` because a client asked. Services on its own host
/// and link take it for a trusted neighbour, so those must be `allowed`.
pub fn are_open_to_clients(now: Instant, addresses: &[SocketAddr], allowed: &[Network]) -> bool {
    let is_open = |ip| may_dial(ip, allowed) && (is_within(ip, allowed) || !is_own(now, ip));
    addresses.iter().map(SocketAddr::ip).all(is_open)
}
