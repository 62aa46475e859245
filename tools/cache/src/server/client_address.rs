//! The address of a request's client, as seen through trusted proxies.

use std::net::{IpAddr, SocketAddr};

use http::header::VIA;
use http::{HeaderMap, HeaderName};
use l5_http::fields::list;
use l5_reporter::SwitchHosts;
use lbl5::access::{Network, is_within};
use lbl5::http::ANONYMOUS_VIA_COMMENT;

const X_FORWARDED_FOR: HeaderName = HeaderName::from_static("x-forwarded-for");

/// Walks back through `X-Forwarded-For` for as long as each hop is trusted. Returns `None` if a
/// switch has withheld its client's address, unless the operator lists that switch in `trusted`.
pub fn client_address(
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
            let found =
                client_address(peer.parse().unwrap(), &request, &trusted, &SwitchHosts::default());
            assert_eq!(found, client.parse().ok());
        }
    }
}
