use super::{Fields, Framing, HeadError, HeadLimits, Version, came_through_a_proxy};
use crate::url::{Authority, Url};

const MAX_METHOD_LEN: usize = 32;

/// A request's head, borrowed from the bytes that it arrived in.
#[derive(Debug)]
#[non_exhaustive]
pub struct RequestHead<'a> {
    /// The method.
    pub method: &'a str,
    /// The target as it was sent. Real clients send bytes that are not UTF-8.
    pub target: &'a [u8],
    /// The version.
    pub version: Version,
    /// The fields.
    pub fields: Fields<'a>,
    /// How the body ends.
    pub framing: Framing,
    /// The head's length in bytes.
    pub len: usize,
}

/// The forms of a request target (RFC 9112, section 3.2).
#[derive(Clone, Copy, Debug)]
pub enum Target<'a> {
    /// `/path?query`, or `*`.
    Local,
    /// `http://host/path?query`.
    Absolute(Url<'a>),
    /// The `host:port` of a CONNECT.
    Tunnel(Authority<'a>),
    /// Another scheme, or a malformed target.
    Other,
}

impl<'a> RequestHead<'a> {
    /// Reads the head at the start of `bytes`, or gives `None` if more must arrive first. Another
    /// protocol is detected at the first byte that no request could have.
    pub fn parse(bytes: &'a [u8], limits: HeadLimits) -> Result<Option<Self>, HeadError> {
        limits.apply(bytes, |bytes| {
            let Some((line, rest)) = RequestLine::parse(bytes)? else { return Ok(None) };
            let parsed = Fields::parse_with(limits.fields, |room| {
                Ok(match httparse::parse_headers(rest, room)? {
                    httparse::Status::Complete((len, fields)) => {
                        httparse::Status::Complete((len, fields.len()))
                    }
                    httparse::Status::Partial => httparse::Status::Partial,
                })
            })?;
            let Some((fields_len, fields)) = parsed else { return Ok(None) };
            if fields.values("host").nth(1).is_some() {
                return Err(HeadError::RepeatedHost);
            }
            let framing = fields.framing(line.version)?.unwrap_or(Framing::NONE);
            if fields.values("content-length").nth(1).is_some() {
                return Err(HeadError::AmbiguousFraming);
            }
            let RequestLine { method, target, version } = line;
            let len = bytes.len() - rest.len() + fields_len;
            Ok(Some(Self { method, target, version, fields, framing, len }))
        })
    }

    /// Which form the target has.
    pub fn target_form(&self) -> Target<'a> {
        match (self.method, self.target) {
            ("CONNECT", target) => Authority::parse(target).map_or(Target::Other, Target::Tunnel),
            (_, [b'/', ..]) | ("OPTIONS", b"*") => Target::Local,
            (_, target) => Url::parse(target).map_or(Target::Other, Target::Absolute),
        }
    }

    /// Whether the client will keep the connection for another request.
    pub fn keep_alive(&self) -> bool {
        self.fields.keep_alive(self.version)
    }

    /// Whether the client offers to switch protocols.
    pub fn offers_upgrade(&self) -> bool {
        self.version == Version::Http11
            && self.fields.get("upgrade").is_some()
            && self.fields.lists("connection", "upgrade")
    }

    /// Whether a proxy has marked the request. See [`came_through_a_proxy`].
    pub fn came_through_a_proxy(&self) -> bool {
        came_through_a_proxy(|name| self.fields.get(name).is_some())
    }

    /// Whether the method only reads (RFC 9110, section 9.2.1).
    pub fn is_safe(&self) -> bool {
        matches!(
            self.method,
            "GET" | "HEAD" | "OPTIONS" | "TRACE" | "PROPFIND" | "REPORT" | "QUERY"
        )
    }

    /// Whether sending the request twice does no more than sending it once.
    pub fn is_idempotent(&self) -> bool {
        self.is_safe() || matches!(self.method, "PUT" | "DELETE")
    }
}

/// The request line is parsed here because httparse refuses targets that origins accept.
struct RequestLine<'a> {
    method: &'a str,
    target: &'a [u8],
    version: Version,
}

impl<'a> RequestLine<'a> {
    fn parse(mut bytes: &'a [u8]) -> Result<Option<(Self, &'a [u8])>, HeadError> {
        // Some clients end a POST with a stray line break (RFC 9112, section 2.2).
        while let [b'\r', b'\n', rest @ ..] | [b'\n', rest @ ..] = bytes {
            bytes = rest;
        }
        if bytes == b"\r" {
            return Ok(None);
        }
        let in_method = |byte: u8| byte.is_ascii_alphanumeric() || b"-_".contains(&byte);
        let Some((method, bytes)) = word(bytes, MAX_METHOD_LEN, in_method)? else {
            return Ok(None);
        };
        let in_target = |byte: u8| byte > b' ' && byte != 0x7f;
        let Some((target, bytes)) = word(bytes, usize::MAX, in_target)? else { return Ok(None) };
        let method = str::from_utf8(method).map_err(|_| HeadError::NotHttp)?;

        let endings: [(&[u8], _); 4] = [
            (b"HTTP/1.1\r\n", Version::Http11),
            (b"HTTP/1.0\r\n", Version::Http10),
            (b"HTTP/1.1\n", Version::Http11),
            (b"HTTP/1.0\n", Version::Http10),
        ];
        for (ending, version) in endings {
            if let Some(rest) = bytes.strip_prefix(ending) {
                return Ok(Some((Self { method, target, version }, rest)));
            }
            if ending.starts_with(bytes) {
                return Ok(None);
            }
        }
        Err(HeadError::NotHttp)
    }
}

type WordAndRest<'a> = (&'a [u8], &'a [u8]);

fn word(
    bytes: &[u8],
    max_len: usize,
    allowed: impl Fn(u8) -> bool,
) -> Result<Option<WordAndRest<'_>>, HeadError> {
    let len = bytes.iter().position(|&byte| !allowed(byte)).unwrap_or(bytes.len());
    match bytes.split_at(len) {
        _ if len > max_len => Err(HeadError::NotHttp),
        (_, []) => Ok(None),
        (word @ [_, ..], [b' ', rest @ ..]) => Ok(Some((word, rest))),
        _ => Err(HeadError::NotHttp),
    }
}
