//! The header by which a TLS terminator or a load balancer says who its client is: versions 1 and
//! 2 of Willy Tarreau, *The PROXY protocol*.

use std::net::IpAddr;

const V1_SIGNATURE: &[u8] = b"PROXY ";
const V1_MAX_LEN: usize = 107;
const V2_SIGNATURE: &[u8] = b"\r\n\r\n\0\r\nQUIT\n";
const V2_LOCAL: u8 = 0x20;
const V2_PROXY: u8 = 0x21;

/// A whole header.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct ProxyHeader {
    /// `None` if the sender speaks for itself, as in a health check, or its client has no address.
    pub client: Option<IpAddr>,
    /// The header's length in bytes.
    pub len: usize,
}

/// The error for bytes that are not a PROXY header.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[error("the connection does not begin with a valid PROXY header")]
#[non_exhaustive]
pub struct ProxyError;

impl ProxyHeader {
    /// Reads the header at the start of `bytes`, or gives `None` if more must arrive first.
    /// No header is longer than 65,551 bytes.
    pub fn parse(bytes: &[u8]) -> Result<Option<Self>, ProxyError> {
        if bytes.starts_with(V1_SIGNATURE) {
            Self::parse_text(bytes)
        } else if let Some(rest) = bytes.strip_prefix(V2_SIGNATURE) {
            Self::parse_binary(rest)
        } else if V1_SIGNATURE.starts_with(bytes) || V2_SIGNATURE.starts_with(bytes) {
            Ok(None)
        } else {
            Err(ProxyError)
        }
    }

    fn parse_text(bytes: &[u8]) -> Result<Option<Self>, ProxyError> {
        let Some(end) = bytes.iter().take(V1_MAX_LEN).position(|&byte| byte == b'\n') else {
            return if bytes.len() < V1_MAX_LEN { Ok(None) } else { Err(ProxyError) };
        };
        let line = str::from_utf8(&bytes[..end]).ok().and_then(|line| line.strip_suffix('\r'));
        let client = match *line.ok_or(ProxyError)?.split(' ').collect::<Vec<_>>() {
            [_, "UNKNOWN", ..] => None,
            [_, family @ ("TCP4" | "TCP6"), source, destination, source_port, port] => {
                let address = |text: &str| {
                    text.parse().ok().filter(|ip: &IpAddr| ip.is_ipv4() == (family == "TCP4"))
                };
                let is_port = |text: &str| !text.starts_with('+') && text.parse::<u16>().is_ok();
                let rest_is_valid =
                    address(destination).is_some() && is_port(source_port) && is_port(port);
                Some(address(source).filter(|_| rest_is_valid).ok_or(ProxyError)?)
            }
            _ => return Err(ProxyError),
        };
        Ok(Some(Self { client, len: end + 1 }))
    }

    fn parse_binary(bytes: &[u8]) -> Result<Option<Self>, ProxyError> {
        let Some((&[command, protocol, high, low], rest)) = bytes.split_first_chunk() else {
            return Ok(None);
        };
        let family = protocol >> 4;
        let transport = protocol & 0xf;
        if !matches!(command, V2_LOCAL | V2_PROXY) || family > 3 || transport > 2 {
            return Err(ProxyError);
        }
        let Some(body) = rest.get(..u16::from_be_bytes([high, low]).into()) else {
            return Ok(None);
        };
        // Two addresses and two ports come first. The extensions after them are of no use here.
        let client = match (command, family) {
            (V2_PROXY, 1) => Some(IpAddr::from(
                *body.first_chunk::<4>().filter(|_| body.len() >= 12).ok_or(ProxyError)?,
            )),
            (V2_PROXY, 2) => Some(IpAddr::from(
                *body.first_chunk::<16>().filter(|_| body.len() >= 36).ok_or(ProxyError)?,
            )),
            _ => None,
        };
        Ok(Some(Self { client, len: V2_SIGNATURE.len() + 4 + body.len() }))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn v2(command: u8, protocol: u8, body: &[u8]) -> Vec<u8> {
        [V2_SIGNATURE, &[command, protocol, 0, body.len() as u8], body].concat()
    }

    #[test]
    fn both_versions_are_read_however_they_arrive() {
        let v4_with_extension = [192, 0, 2, 1, 192, 0, 2, 2, 0, 1, 0, 2, 4, 0, 1, 9];
        for (header, client) in [
            (b"PROXY TCP4 192.0.2.1 192.0.2.2 1 443\r\n".to_vec(), Some("192.0.2.1")),
            (b"PROXY TCP6 2001:db8::1 ::1 65535 443\r\n".to_vec(), Some("2001:db8::1")),
            (b"PROXY UNKNOWN whatever\r\n".to_vec(), None),
            (v2(V2_PROXY, 0x11, &v4_with_extension), Some("192.0.2.1")),
            (v2(V2_PROXY, 0x21, &[1; 36]), Some("101:101:101:101:101:101:101:101")),
            (v2(V2_LOCAL, 0x11, &v4_with_extension), None),
            (v2(V2_PROXY, 0x00, &[]), None),
        ] {
            assert!((0..header.len()).all(|len| ProxyHeader::parse(&header[..len]) == Ok(None)));
            let expected =
                ProxyHeader { client: client.map(|ip| ip.parse().unwrap()), len: header.len() };
            assert_eq!(ProxyHeader::parse(&[&header[..], b"GET /\n"].concat()), Ok(Some(expected)));
        }
    }

    #[test]
    fn anything_else_is_refused() {
        for header in [
            b"G".to_vec(),
            b"PROXY TCP4 ::1 ::1 1 2\r\n".to_vec(),
            b"PROXY TCP4 192.0.2.1 192.0.2.2 1 65536\r\n".to_vec(),
            b"PROXY TCP4 192.0.2.1 192.0.2.2 1 2\n".to_vec(),
            [b"PROXY UNKNOWN ", &[b'a'; 100][..]].concat(),
            v2(0x31, 0x11, &[0; 12]),
            v2(V2_PROXY, 0x41, &[0; 12]),
            v2(V2_PROXY, 0x11, &[0; 11]),
        ] {
            assert_eq!(ProxyHeader::parse(&header), Err(ProxyError), "{header:?}");
        }
    }
}
