//! A page is a response on one of the gateway's `--pages` paths that is the same for every client.

use http::header::{self, HeaderMap, HeaderName};
use l5_http::fields::{lines, list};
use lbl5::http::directives;

use crate::{Digest, Fields, ProtocolError, Value};

pub const MAX_PAGE: usize = 1 << 20;

/// The memory that each field takes beside its text.
const FIELD_OVERHEAD: usize = 128;

/// A response with an equivalence rule is left to the cache's store, which follows such rules.
const UNSHAREABLE_DIRECTIVES: [&str; 4] =
    ["private", "no-store", "equivalent_result", "partial_result"];

/// These fields differ at every fetch, as do most that begin with `x-`, such as request ids.
const VOLATILE: [&str; 7] =
    ["age", "cache-status", "date", "expires", "server-timing", "traceresponse", "via"];
const STABLE: [&str; 3] = ["x-content-type-options", "x-frame-options", "x-robots-tag"];

/// A page's status is always 200.
#[derive(Clone, Debug)]
pub struct Page {
    pub headers: HeaderMap,
    pub body: Value,
}

impl Page {
    pub fn new(fields: Fields, body: Value) -> Result<Self, ProtocolError> {
        let mut headers = fields.into_headers()?;
        headers.insert(header::CONTENT_LENGTH, body.size().into());
        Ok(Self { headers, body })
    }

    /// Hashes the body and the stable fields, so two fetches of an unchanged page give the same
    /// digest.
    pub fn fingerprint(&self) -> Digest {
        let is_stable = |name: &str| {
            STABLE.contains(&name) || !(VOLATILE.contains(&name) || name.starts_with("x-"))
        };
        let fields = self.headers.iter().map(|(name, value)| (name.as_str(), value.as_bytes()));
        let mut fields: Vec<_> = fields.filter(|(name, _)| is_stable(name)).collect();
        fields.sort_by_key(|(name, _)| *name);
        Value::new(&postcard::to_stdvec(&(self.body.digest(), fields)).unwrap_or_default()).digest()
    }

    /// Whether the origin would give this page to `request` too.
    pub fn is_shareable_with(&self, request: &HeaderMap) -> bool {
        is_shareable(request, &self.headers)
    }

    pub fn size(&self) -> usize {
        let fields = self.headers.iter().map(|(name, value)| name.as_str().len() + value.len());
        self.body.size() + fields.map(|len| len + FIELD_OVERHEAD).sum::<usize>()
    }
}

/// This test is stricter than HTTP's. An origin that expects every request to be validated may rely
/// on seeing cookies, so a request with a cookie shares only a `public` response.
pub fn is_shareable(request: &HeaderMap, response: &HeaderMap) -> bool {
    let names = || lines(response, &header::CACHE_CONTROL).flat_map(directives).map(|it| it.0);
    let says = |word: &str| names().any(|name| name.eq_ignore_ascii_case(word.as_bytes()));
    let is_clear = |line: &[u8]| !line.iter().any(|byte| b"\"';".contains(byte));
    !request.contains_key(header::AUTHORIZATION)
        && (!request.contains_key(header::COOKIE) || says("public"))
        && !response.contains_key(header::SET_COOKIE)
        && !l5_http::surrogate::forbids_storing(response)
        && !response.contains_key(header::CONTENT_ENCODING)
        && list(response, &header::VARY).all(|name| name.eq_ignore_ascii_case(b"accept-encoding"))
        && lines(response, &header::CACHE_CONTROL).all(is_clear)
        && names().all(|name| HeaderName::from_bytes(name).is_ok())
        && !UNSHAREABLE_DIRECTIVES.into_iter().any(says)
}
