//! The fields of a response that is made for one client from several others.

use http::header::{self, HeaderMap, HeaderName, HeaderValue};
use l5_http::fields::remove_body_fields;
use l5_http::surrogate;

const OF_ONE_PART: [HeaderName; 8] = [
    header::ACCEPT_RANGES,
    header::AGE,
    header::ETAG,
    header::EXPIRES,
    header::LAST_MODIFIED,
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
    remove_body_fields(fields);
    fields.insert(header::CACHE_CONTROL, HeaderValue::from_static("no-store"));
}
