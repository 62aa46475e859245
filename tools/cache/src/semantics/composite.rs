//! The fields of a response that is made for one client from several others.

use http::header::{self, HeaderMap, HeaderName, HeaderValue};
use l5_http::fields::remove_body_fields;
use l5_http::surrogate;

const PER_PART_FIELDS: [HeaderName; 8] = [
    header::ACCEPT_RANGES,
    header::AGE,
    header::ETAG,
    header::EXPIRES,
    header::LAST_MODIFIED,
    // These fields override `Cache-Control` in the caches that read them.
    HeaderName::from_static("edge-control"),
    HeaderName::from_static("x-accel-expires"),
    surrogate::CONTROL,
];

/// Adapts the first part's fields to the whole response, which no cache may store.
pub fn make_composite(fields: &mut HeaderMap) {
    // Targeted fields such as `CDN-Cache-Control` (RFC 9213) would override `no-store` too.
    let targeted = fields.keys().filter(|name| name.as_str().ends_with("-cache-control"));
    let targeted: Vec<_> = targeted.cloned().collect();
    PER_PART_FIELDS.iter().chain(&targeted).for_each(|name| drop(fields.remove(name)));
    remove_body_fields(fields);
    fields.insert(header::CACHE_CONTROL, HeaderValue::from_static("no-store"));
}
