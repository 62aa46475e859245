//! The fields by which an origin controls its own caches (the W3C's Edge Architecture).

use http::header::{HeaderMap, HeaderName};

use crate::fields::list;

pub const CONTROL: HeaderName = HeaderName::from_static("surrogate-control");
pub const CAPABILITY: HeaderName = HeaderName::from_static("surrogate-capability");

/// The name of `l5 cache` in these fields.
pub const OUR_NAME: &[u8] = b"l5";

/// The values of a directive. A directive with no value gives an empty one, and a directive
/// targeted at another surrogate is skipped.
pub fn directive<'a>(
    response: &'a HeaderMap,
    wanted: &'a str,
    surrogate: &'a [u8],
) -> impl Iterator<Item = &'a [u8]> {
    list(response, &CONTROL).filter_map(move |member| {
        let mut parts = member.split(|&byte| byte == b';').map(<[u8]>::trim_ascii);
        let (name, value) = name_and_value(parts.next()?);
        let is_wanted = name.eq_ignore_ascii_case(wanted.as_bytes());
        (is_wanted && parts.all(|target| target == surrogate)).then_some(value)
    })
}

/// The name and capabilities of each surrogate that a request has passed through.
pub fn capabilities(request: &HeaderMap) -> impl Iterator<Item = (&[u8], &[u8])> {
    list(request, &CAPABILITY).map(name_and_value)
}

/// Whether `Surrogate-Control` forbids storing. `Cache-Control` may then be meant for the browser
/// alone.
pub fn forbids_storing(response: &HeaderMap) -> bool {
    let says = |name| directive(response, name, OUR_NAME).next().is_some();
    says("no-store") || says("no-store-remote")
}

fn name_and_value(text: &[u8]) -> (&[u8], &[u8]) {
    let mut parts = text.splitn(2, |&byte| byte == b'=').map(<[u8]>::trim_ascii);
    (parts.next().unwrap_or_default(), parts.next().unwrap_or_default())
}
