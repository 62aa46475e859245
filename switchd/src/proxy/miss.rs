//! What the parent listener makes of an origin's response under a key rule, so that any cache
//! stores what the rule asks for.

use lbl5::http::{ContentRange, Framing, ResponseHead, SLICE_FIELD};
use lbl5::transfer::Slicing;

use super::plan::Keyed;
use super::restate::{RestatedHead, with, without};

/// Each of these could shorten a lifetime, or keep a cache from storing the response.
const OVERRULED_BY_TTL: [&str; 8] = [
    "Age",
    "CDN-Cache-Control",
    "Date",
    "Expires",
    "Pragma",
    "Set-Cookie",
    "Surrogate-Control",
    "X-Accel-Expires",
];

pub(super) enum ForCache {
    /// This head, and the origin's body.
    Response(RestatedHead),
    /// This head, which has no body.
    HeadAlone(RestatedHead),
    /// Nothing yet. The switch goes on to this `Location`.
    Redirect(Vec<u8>),
}

pub(super) fn for_cache(keyed: &Keyed<'_>, response: &ResponseHead<'_>) -> ForCache {
    let ResponseHead { status, fields, .. } = response;
    if let Some(location) = fields.get("location")
        && keyed.rule.follows_redirects
        && matches!(status, 301..=303 | 307 | 308)
    {
        return ForCache::Redirect(location.into());
    }
    let ttl = keyed.rule.ttl.filter(|_| matches!(status, 200 | 206 | 304));
    let lifetime = ttl.map(|ttl| format!("max-age={}", ttl.as_secs()));
    let mut edits = Vec::new();
    if let Some(lifetime) = &lifetime {
        edits.extend(OVERRULED_BY_TTL.map(without));
        edits.push(with("Cache-Control", lifetime));
    }
    let Some((slicing, index)) = keyed.slice else {
        return ForCache::Response(RestatedHead::new(response, None, &edits));
    };
    edits.push(without("Content-Range"));
    // No slice is asked for compressed, and some caches store nothing that varies.
    if fields.list("vary").all(|name| name.eq_ignore_ascii_case(b"accept-encoding")) {
        edits.push(without("Vary"));
    }
    let slice = as_slice(slicing, index, response).map(|it| it.to_string());
    // A cache copies the fields of a 304 over those that it has stored.
    edits.push(match status {
        304 => without(SLICE_FIELD),
        _ => with(SLICE_FIELD, slice.as_deref().unwrap_or("none")),
    });
    match (slice.is_some(), status) {
        (true, _) => ForCache::Response(RestatedHead::new(response, Some("200 OK"), &edits)),
        // The whole file must not be stored under the name of each of its slices.
        (false, 200..300) => {
            edits.extend(["Transfer-Encoding", "Content-Encoding"].map(without));
            edits.push(with("Content-Length", "0"));
            ForCache::HeadAlone(RestatedHead::new(response, Some("200 OK"), &edits))
        }
        (false, _) => ForCache::Response(RestatedHead::new(response, None, &edits)),
    }
}

/// `None` unless the response has just that slice. A part of a compressed body is of no use, since
/// some caches would try to decompress it.
fn as_slice(slicing: Slicing, index: u64, response: &ResponseHead<'_>) -> Option<ContentRange> {
    let content = ContentRange::of_response(response)?;
    let slice = slicing.range(index);
    let is_slice = content.range == (slice.start..slice.end.min(content.total));
    let is_plain = response.fields.get("content-encoding").is_none();
    let has_end = response.framing != Framing::UntilClose;
    (is_slice && is_plain && has_end && content.total > 0).then_some(content)
}
