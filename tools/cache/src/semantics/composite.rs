//! The fields of a response that is made for one client from several others.

use http::header::{self, HeaderMap, HeaderName, HeaderValue};
use l5_serve::surrogate;

const OF_ONE_PART: [HeaderName; 15] = [
    header::ACCEPT_RANGES,
    header::AGE,
    header::CONTENT_ENCODING,
    header::CONTENT_LENGTH,
    header::ETAG,
    header::EXPIRES,
    header::LAST_MODIFIED,
    header::TRAILER,
    HeaderName::from_static("content-digest"),
    HeaderName::from_static("content-md5"),
    HeaderName::from_static("digest"),
    HeaderName::from_static("repr-digest"),
    // In the caches that read them, these overrule `Cache-Control`.
    HeaderName::from_static("edge-control"),
    HeaderName::from_static("x-accel-expires"),
    surrogate::CONTROL,
];

/// Makes the first part's fields fit for the whole, which no cache may store.
pub fn make_composite(fields: &mut HeaderMap) {
    // Such as `CDN-Cache-Control` (RFC 9213).
    let targeted = fields.keys().filter(|name| name.as_str().ends_with("-cache-control"));
    let targeted: Vec<_> = targeted.cloned().collect();
    OF_ONE_PART.iter().chain(&targeted).for_each(|name| drop(fields.remove(name)));
    fields.insert(header::CACHE_CONTROL, HeaderValue::from_static("no-store"));
}
