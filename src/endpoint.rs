//! Addresses as operators write them, in flags and config files.

use std::fmt;
use std::net::{Ipv6Addr, SocketAddr};
use std::str::FromStr;

use crate::url::{Authority, Scheme};

/// A host, by name or address, and a port.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Endpoint {
    host: Box<str>,
    port: u16,
    literal: Option<SocketAddr>,
}

/// The error for text that is not an [`Endpoint`]. The message gives the remedy.
#[derive(Debug, PartialEq, Eq, thiserror::Error)]
#[error("{text:?} {problem}")]
pub struct EndpointError {
    text: String,
    problem: &'static str,
}

impl Endpoint {
    /// The socket address, if the host is an IP address and needs no DNS look-up.
    pub fn literal(&self) -> Option<SocketAddr> {
        self.literal
    }

    /// Whether the host is a loopback address, or `localhost`.
    pub fn is_loopback(&self) -> bool {
        &*self.host == "localhost"
            || self.literal.is_some_and(|it| it.ip().to_canonical().is_loopback())
    }

    /// The host and port, for use in a URL.
    pub fn authority(&self) -> Authority<'_> {
        Authority { host: &self.host, port: self.port, scheme: Scheme::Http }
    }
}

impl From<Authority<'_>> for Endpoint {
    fn from(authority: Authority<'_>) -> Self {
        Self {
            host: authority.host.to_ascii_lowercase().into(),
            port: authority.port,
            literal: authority.ip().map(|ip| SocketAddr::new(ip, authority.port)),
        }
    }
}

impl From<SocketAddr> for Endpoint {
    fn from(address: SocketAddr) -> Self {
        let host = match address {
            SocketAddr::V4(v4) => v4.ip().to_string(),
            SocketAddr::V6(v6) => format!("[{}]", v6.ip()),
        };
        Self { host: host.into(), port: address.port(), literal: Some(address) }
    }
}

/// Reads `host:port`, or `http://host[:port]`, with or without a final slash.
impl FromStr for Endpoint {
    type Err = EndpointError;

    fn from_str(text: &str) -> Result<Self, EndpointError> {
        let fail = |problem| EndpointError { text: text.to_owned(), problem };
        let (has_scheme, rest) = match text.trim().split_once("://") {
            None => (false, text.trim()),
            Some((scheme, rest)) if scheme.eq_ignore_ascii_case("http") => (true, rest),
            Some(_) => return Err(fail("is not plain HTTP; give an http:// address or host:port")),
        };
        let rest = rest.strip_suffix('/').unwrap_or(rest);
        if rest.contains(['/', '?']) {
            return Err(fail("has a path; give only the host and port"));
        }
        let without_port = rest.rsplit_once(':').map_or(rest, |(host, _)| host);
        if [rest, without_port].iter().any(|host| host.parse::<Ipv6Addr>().is_ok()) {
            return Err(fail("needs brackets around the IPv6 address, as in \"[::1]:8080\""));
        }
        let port_alone = rest.strip_prefix(':').unwrap_or(rest);
        if port_alone.parse::<u16>().is_ok() {
            return Err(fail(
                "has no host; write host:port, with 127.0.0.1 for this host, or [::] to listen on every address",
            ));
        }
        let authority = Authority::parse(rest.as_bytes())
            .ok_or_else(|| fail("is not an address; write host:port, with a port up to 65535"))?;
        if !has_scheme && (!rest.contains(':') || rest.ends_with([':', ']'])) {
            return Err(fail("has no port; write host:port"));
        }
        Ok(authority.into())
    }
}

impl fmt::Display for Endpoint {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}:{}", self.host, self.port)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn usual_spellings_are_read() {
        for (text, read) in [
            ("127.0.0.1:8080", "127.0.0.1:8080"),
            (" http://Shop.test/ ", "shop.test:80"),
            ("http://[::1]:81", "[::1]:81"),
            ("cache-1:3128/", "cache-1:3128"),
        ] {
            assert_eq!(text.parse::<Endpoint>().unwrap().to_string(), read);
        }
    }

    #[test]
    fn each_mistake_is_named() {
        for (text, words) in [
            ("https://a.test", "not plain HTTP"),
            ("a.test:80/app", "has a path"),
            ("::1:8080", "brackets"),
            (":8080", "no host"),
            ("8080", "no host"),
            ("a.test", "no port"),
            ("[::1]", "no port"),
            ("a.test:70000", "up to 65535"),
        ] {
            let message = text.parse::<Endpoint>().unwrap_err().to_string();
            assert!(message.contains(words), "{message}");
        }
    }
}
