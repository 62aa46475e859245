//! Which clients are served, and which destinations a client may name.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};
use std::str::FromStr;

use ipnet::{IpNet, Ipv4Net, Ipv6Net};

/// A network such as `10.0.0.0/8`, or one address.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Network(IpNet);

/// The error for text that is not a [`Network`].
#[derive(Debug, thiserror::Error)]
#[error("{0:?} is not a network; write it like \"10.0.0.0/8\", \"fd00::/8\" or \"192.0.2.7\"")]
pub struct NetworkError(String);

impl FromStr for Network {
    type Err = NetworkError;

    fn from_str(text: &str) -> Result<Self, NetworkError> {
        let network =
            text.trim().parse().or_else(|_| text.trim().parse::<IpAddr>().map(Into::into));
        network.map(Self).map_err(|_| NetworkError(text.to_owned()))
    }
}

impl From<IpAddr> for Network {
    fn from(ip: IpAddr) -> Self {
        Self(ip.to_canonical().into())
    }
}

impl std::fmt::Display for Network {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        self.0.trunc().fmt(f)
    }
}

impl Network {
    const fn v4([a, b, c, d]: [u8; 4], prefix: u8) -> Self {
        Self(IpNet::V4(Ipv4Net::new_assert(Ipv4Addr::new(a, b, c, d), prefix)))
    }

    const fn v6(address: Ipv6Addr, prefix: u8) -> Self {
        Self(IpNet::V6(Ipv6Net::new_assert(address, prefix)))
    }

    /// Whether this is an IPv6 network.
    pub fn is_ipv6(&self) -> bool {
        self.0.addr().is_ipv6()
    }

    /// Whether `ip` is in the network. An IPv4 address mapped into IPv6 counts as IPv4.
    pub fn contains(&self, ip: IpAddr) -> bool {
        self.0.contains(&ip.to_canonical())
    }
}

/// Loopback and the private ranges: the clients that a proxy serves by default.
pub const PRIVATE: [Network; 6] = [
    Network::v4([127, 0, 0, 0], 8),
    Network::v4([10, 0, 0, 0], 8),
    Network::v4([172, 16, 0, 0], 12),
    Network::v4([192, 168, 0, 0], 16),
    Network::v6(Ipv6Addr::LOCALHOST, 128),
    Network::v6(Ipv6Addr::new(0xfc00, 0, 0, 0, 0, 0, 0, 0), 7),
];

/// Whether `ip` is in any of the `networks`.
pub fn is_within(ip: IpAddr, networks: &[Network]) -> bool {
    networks.iter().any(|network| network.contains(ip))
}

/// Whether a proxy may dial `ip` at a client's request. Loopback and link-local addresses are
/// refused unless they are `allowed`, because services there trust the proxy as a neighbour. The
/// caller must also guard the addresses of its host's other interfaces.
pub fn may_dial(ip: IpAddr, allowed: &[Network]) -> bool {
    let guarded = match ip.to_canonical() {
        // Linux delivers to 0.0.0.0 as it does to loopback.
        IpAddr::V4(v4) => v4.is_loopback() || v4.is_link_local() || v4.octets()[0] == 0,
        IpAddr::V6(v6) => v6.is_loopback() || v6.is_unicast_link_local() || v6.is_unspecified(),
    };
    !guarded || is_within(ip, allowed)
}

/// Ports of line-based services, which could take an HTTP request's lines for commands. These are
/// the Fetch standard's "bad ports", plus SMB and the usual databases, sorted for binary search.
const PORTS_OF_OTHER_PROTOCOLS: [u16; 87] = [
    0, 1, 7, 9, 11, 13, 15, 17, 19, 20, 21, 22, 23, 25, 37, 42, 43, 53, 69, 77, 79, 87, 95, 101,
    102, 103, 104, 109, 110, 111, 113, 115, 117, 119, 123, 135, 137, 139, 143, 161, 179, 389, 427,
    445, 465, 512, 513, 514, 515, 526, 530, 531, 532, 540, 548, 554, 556, 563, 587, 601, 636, 989,
    990, 993, 995, 1719, 1720, 1723, 2049, 3306, 3659, 4045, 4190, 5060, 5061, 5432, 6000, 6379,
    6566, 6665, 6666, 6667, 6668, 6669, 6679, 6697, 11211,
];

/// Whether a proxy may send HTTP to `port` because a client asked. The ports of other protocols,
/// such as 25, are off limits unless they are `allowed`.
pub fn may_send_http_to(port: u16, allowed: &[u16]) -> bool {
    PORTS_OF_OTHER_PROTOCOLS.binary_search(&port).is_err() || allowed.contains(&port)
}

#[cfg(test)]
mod tests {
    use super::*;

    fn ip(text: &str) -> IpAddr {
        text.parse().unwrap()
    }

    #[test]
    fn the_proxys_own_host_and_link_are_guarded_in_every_spelling() {
        for text in
            ["127.9.9.9", "0.0.0.0", "169.254.1.1", "::1", "::", "fe80::1", "::ffff:127.0.0.1"]
        {
            assert!(!may_dial(ip(text), &[]), "{text}");
        }
        assert!(may_dial(ip("192.0.2.1"), &[]));
        assert!(may_dial(ip("::ffff:127.0.0.1"), &["127.0.0.1".parse().unwrap()]));
    }

    #[test]
    fn the_ports_of_other_protocols_are_guarded() {
        assert!(PORTS_OF_OTHER_PROTOCOLS.iter().all(|&port| !may_send_http_to(port, &[])));
        assert!([80, 81, 443, 631, 8080].iter().all(|&port| may_send_http_to(port, &[])));
        assert!(may_send_http_to(25, &[25]));
    }

    #[test]
    fn private_means_loopback_and_the_private_ranges() {
        let is_private = |ip| is_within(ip, &PRIVATE);
        assert!(
            ["10.1.1.1", "::ffff:192.168.0.1", "fd00::1", "::1"]
                .map(ip)
                .into_iter()
                .all(is_private)
        );
        assert!(!["192.0.2.1", "172.32.0.1", "2001:db8::1"].map(ip).into_iter().any(is_private));
    }
}
