//! Header fields, as every intermediary must read and treat them.

use std::time::SystemTime;

use http::header::{
    AGE, CONNECTION, CONTENT_ENCODING, CONTENT_LENGTH, CONTENT_RANGE, ETAG, HeaderMap, HeaderName,
    LAST_MODIFIED, TRAILER,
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

/// These fields describe the bytes of one message, and are wrong for any part of those bytes.
pub const OF_THE_CONTENT: [HeaderName; 5] = [
    CONTENT_LENGTH,
    CONTENT_RANGE,
    TRAILER,
    HeaderName::from_static("content-digest"),
    HeaderName::from_static("content-md5"),
];

/// These fields describe the whole body as the origin coded it, and stay true for a range of it.
pub const OF_THE_REPRESENTATION: [HeaderName; 3] =
    [CONTENT_ENCODING, HeaderName::from_static("digest"), HeaderName::from_static("repr-digest")];

pub fn remove_all(headers: &mut HeaderMap, names: &[HeaderName]) {
    names.iter().for_each(|name| drop(headers.remove(name)));
}

/// Removes the fields that no longer hold once a response's body is replaced.
pub fn remove_body_fields(headers: &mut HeaderMap) {
    remove_all(headers, &OF_THE_CONTENT);
    remove_all(headers, &OF_THE_REPRESENTATION);
}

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

/// Whether a 304 refers to the stored response, and not to some other (RFC 9111, section 4.3.4).
pub fn same_entity(not_modified: &HeaderMap, stored: &HeaderMap) -> bool {
    let both = [not_modified, stored];
    let [their_tag, our_tag] = both.map(|it| it.get(ETAG).map(|tag| opaque(tag.as_bytes())));
    if their_tag.is_some() {
        return their_tag == our_tag;
    }
    // After a rollback, a server that compares dates by "not later" says 304 of an older file.
    match both.map(|it| date(it, LAST_MODIFIED)) {
        [Some(theirs), Some(ours)] => theirs == ours,
        _ => true,
    }
}

/// An entity tag without its `W/`, for the weak comparison.
pub fn opaque(tag: &[u8]) -> &[u8] {
    tag.strip_prefix(b"W/").unwrap_or(tag)
}

/// Updates a stored response from a 304 (RFC 9111, section 3.2).
pub fn update_stored(stored: &mut HeaderMap, not_modified: &HeaderMap) {
    let mut update = not_modified.clone();
    // These fields describe the stored bytes, which have not changed.
    remove_body_fields(&mut update);
    update.remove(ETAG);
    stored.remove(AGE);
    stored.extend(update);
}
