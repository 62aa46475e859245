//! What the parent listener makes of an origin's response under a key rule, so that any cache
//! stores what the rule asks for.

use std::time::{Duration, SystemTime};

use lbl5::http::{
    ContentRange, Framing, MIRROR_FIELD, RequestHead, ResponseHead, SLICE_FIELD, directives,
};
use lbl5::transfer::Slicing;
use lbl5::url::Url;

use super::plan::Keyed;
use super::restate::{RestatedHead, with, without};

/// How long a cache remembers that the origin has not sent a slice. A mirror may ignore ranges for a time.
const NO_SLICE_LIFETIME: Duration = Duration::from_secs(60);

/// Each of these could shorten a lifetime, or keep a cache from storing the response.
const OVERRULED_BY_TTL: [&str; 7] = [
    "Age",
    "CDN-Cache-Control",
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
}

/// A redirect that the switch follows.
pub(super) struct Redirect {
    pub location: Vec<u8>,
    /// It may lead elsewhere for another person.
    pub is_personal: bool,
}

impl Redirect {
    pub fn of(
        keyed: &Keyed<'_>,
        request: &RequestHead<'_>,
        response: &ResponseHead<'_>,
    ) -> Option<Self> {
        let ResponseHead { status, fields, .. } = response;
        let is_followed = keyed.rule.follows_redirects && matches!(status, 301..=303 | 307 | 308);
        let location = fields.get("location").filter(|_| is_followed)?.into();
        let is_personal = may_be_personal(response)
            || (request.fields.get("cookie").is_some() && !says(response, &["public", "s-maxage"]));
        Some(Self { location, is_personal })
    }
}

/// `url` is what the origin was asked for.
pub(super) fn for_cache(keyed: &Keyed<'_>, url: Url<'_>, response: &ResponseHead<'_>) -> ForCache {
    let status = response.status;
    let slice = keyed
        .slice
        .map(|(slicing, index)| as_slice(slicing, index, response).map(|it| it.to_string()));
    // The whole file must not be stored under the name of each of its slices.
    let drops_body = slice == Some(None) && matches!(status, 200..300);
    let ttl = keyed.rule.ttl.filter(|_| matches!(status, 200 | 206 | 304));
    let lifetime = if drops_body { Some(NO_SLICE_LIFETIME) } else { ttl };
    let control = lifetime.map(|it| format!("max-age={}", it.as_secs()));
    let now = httpdate::fmt_http_date(SystemTime::now());
    let mut edits = Vec::new();
    if let Some(control) = &control {
        edits.extend(OVERRULED_BY_TTL.map(without));
        edits.extend([with("Cache-Control", control), with("Date", &now)]);
    } else if keyed.is_personal {
        edits.extend(["CDN-Cache-Control", "Surrogate-Control", "X-Accel-Expires"].map(without));
        edits.push(with("Cache-Control", "private, no-store"));
    }
    let Some(slice) = &slice else {
        return ForCache::Response(RestatedHead::new(response, None, &edits));
    };
    edits.push(without("Content-Range"));
    // No slice is asked for compressed, and some caches store nothing that varies.
    edits.extend((!varies(response)).then_some(without("Vary")));
    // A cache copies the fields of a 304 over those that it has stored.
    edits.push(match status {
        304 => without(SLICE_FIELD),
        _ => with(SLICE_FIELD, slice.as_deref().unwrap_or("none")),
    });
    let mirror = mirror_name(url);
    edits.extend(keyed.rule.has_mirrors().then(|| with(MIRROR_FIELD, &mirror)));
    if drops_body {
        edits.extend(
            ["Transfer-Encoding", "Content-Encoding", "ETag", "Last-Modified"].map(without),
        );
        edits.push(with("Content-Length", "0"));
        return ForCache::HeadAlone(RestatedHead::new(response, Some("200 OK"), &edits));
    }
    ForCache::Response(RestatedHead::new(response, slice.as_ref().map(|_| "200 OK"), &edits))
}

pub(super) fn mirror_name(url: Url<'_>) -> String {
    format!("{}:{}", url.authority().host().to_ascii_lowercase(), url.authority().port())
}

pub(super) fn may_be_personal(response: &ResponseHead<'_>) -> bool {
    says(response, &["private", "no-store", "no-cache"])
        || varies(response)
        || response.fields.get("set-cookie").is_some()
}

/// Whether `Cache-Control` has any of these directives.
pub(super) fn says(response: &ResponseHead<'_>, names: &[&str]) -> bool {
    let mut said = response.fields.values("cache-control").flat_map(directives);
    said.any(|(name, _)| names.iter().any(|it| name.eq_ignore_ascii_case(it.as_bytes())))
}

fn varies(response: &ResponseHead<'_>) -> bool {
    response.fields.list("vary").any(|name| !name.eq_ignore_ascii_case(b"accept-encoding"))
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
