//! A page: a response on a path that the operator has named, which is the same for everyone.

use http::header::{self, HeaderMap, HeaderName};
use l5_http::fields::{lines, list};
use lbl5::http::directives;

use crate::{Digest, Fields, LinkError, Value};

pub const MAX_PAGE: usize = 1 << 20;

/// What a table of fields takes beside their text.
const FIELD_OVERHEAD: usize = 128;

/// With a rule, a response says who else may have it, and that is left to the cache's store.
const NOT_FOR_A_PAGE: [&str; 4] = ["private", "no-store", "equivalent_result", "partial_result"];

/// These differ at every fetch, as do most whose names begin with `x-`, such as a request's id.
const VOLATILE: [&str; 7] =
    ["age", "cache-status", "date", "expires", "server-timing", "traceresponse", "via"];
const STEADY: [&str; 3] = ["x-content-type-options", "x-frame-options", "x-robots-tag"];

/// Its status is 200.
#[derive(Clone, Debug)]
pub struct Page {
    pub headers: HeaderMap,
    pub body: Value,
}

impl Page {
    pub fn new(fields: Fields, body: Value) -> Result<Self, LinkError> {
        let mut headers = fields.into_headers()?;
        headers.insert(header::CONTENT_LENGTH, body.size().into());
        Ok(Self { headers, body })
    }

    /// Two fetches with the same edition are the same page, in body and in fields.
    pub fn edition(&self) -> Digest {
        let is_steady = |name: &str| {
            STEADY.contains(&name) || !(VOLATILE.contains(&name) || name.starts_with("x-"))
        };
        let fields = self.headers.iter().map(|(name, value)| (name.as_str(), value.as_bytes()));
        let mut fields: Vec<_> = fields.filter(|(name, _)| is_steady(name)).collect();
        fields.sort_by_key(|(name, _)| *name);
        Value::new(&postcard::to_stdvec(&(self.body.digest(), fields)).unwrap_or_default()).digest()
    }

    /// Whether it is what the origin would give to this request too.
    pub fn suits(&self, request: &HeaderMap) -> bool {
        is_for_everyone(request, &self.headers)
    }

    pub fn size(&self) -> usize {
        let fields = self.headers.iter().map(|(name, value)| name.as_str().len() + value.len());
        self.body.size() + fields.map(|len| len + FIELD_OVERHEAD).sum::<usize>()
    }
}

/// Stricter than HTTP asks. An origin that expects every request to be validated may rely on
/// seeing the cookie, so to a request that has one, only `public` says that it makes no difference.
pub fn is_for_everyone(request: &HeaderMap, response: &HeaderMap) -> bool {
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
        && !NOT_FOR_A_PAGE.into_iter().any(says)
}
