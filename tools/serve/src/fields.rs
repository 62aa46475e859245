//! Header fields, as every intermediary must read and treat them.

use std::time::SystemTime;

use http::header::{
    AGE, CONNECTION, CONTENT_ENCODING, CONTENT_LENGTH, ETAG, HeaderMap, HeaderName,
};

const HOP_BY_HOP: [&str; 8] = [
    "connection",
    "keep-alive",
    "proxy-authenticate",
    "proxy-authorization",
    "proxy-connection",
    "te",
    "transfer-encoding",
    "upgrade",
];

pub fn remove_hop_by_hop(headers: &mut HeaderMap) {
    let named: Vec<_> =
        list(headers, &CONNECTION).filter_map(|name| HeaderName::from_bytes(name).ok()).collect();
    for name in named.iter().map(HeaderName::as_str).chain(HOP_BY_HOP) {
        headers.remove(name);
    }
}

pub fn lines<'a>(
    headers: &'a HeaderMap,
    name: &HeaderName,
) -> impl Iterator<Item = &'a [u8]> + use<'a> {
    headers.get_all(name).into_iter().map(|line| line.as_bytes())
}

/// The members of a comma-separated list, over all its lines.
pub fn list<'a>(
    headers: &'a HeaderMap,
    name: &HeaderName,
) -> impl Iterator<Item = &'a [u8]> + use<'a> {
    let members = lines(headers, name).flat_map(|line| line.split(|&byte| byte == b','));
    members.map(<[u8]>::trim_ascii).filter(|member| !member.is_empty())
}

pub fn date(headers: &HeaderMap, name: HeaderName) -> Option<SystemTime> {
    httpdate::parse_http_date(headers.get(name)?.to_str().ok()?).ok()
}

/// Whether a 304 speaks of the stored response, and not of some other (RFC 9111, 4.3.4).
pub fn same_entity(not_modified: &HeaderMap, stored: &HeaderMap) -> bool {
    let [theirs, ours] =
        [not_modified, stored].map(|it| it.get(ETAG).map(|tag| opaque(tag.as_bytes())));
    theirs.is_none() || theirs == ours
}

/// An entity tag, for the weak comparison.
pub fn opaque(tag: &[u8]) -> &[u8] {
    tag.strip_prefix(b"W/").unwrap_or(tag)
}

/// Updates a stored response from a 304 (RFC 9111, section 3.2).
pub fn update_stored(stored: &mut HeaderMap, not_modified: &HeaderMap) {
    let mut update = not_modified.clone();
    // These describe the stored bytes, which have not changed.
    for name in [CONTENT_LENGTH, CONTENT_ENCODING, ETAG] {
        update.remove(name);
    }
    stored.remove(AGE);
    stored.extend(update);
}
