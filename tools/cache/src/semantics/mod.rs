//! The rules of RFC 9110 and RFC 9111 for a shared cache, with no I/O and no clock.

mod conditional;
mod control;
mod freshness;
mod range;
mod vary;

use std::time::SystemTime;

pub use conditional::{is_not_modified, same_entity};
pub use control::CacheControl;
pub use freshness::{Arrival, Freshness, Usability};
use http::header::{CONNECTION, HeaderMap, HeaderName};
pub use range::{Part, wanted_part};
pub use vary::{Asker, Selector};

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

fn is_token(text: &[u8]) -> bool {
    HeaderName::from_bytes(text).is_ok()
}

fn date(headers: &HeaderMap, name: HeaderName) -> Option<SystemTime> {
    httpdate::parse_http_date(headers.get(name)?.to_str().ok()?).ok()
}

/// Digits alone. A number too large to hold is read as the largest that can be held.
fn number(digits: &[u8]) -> Option<u64> {
    let push = |value: u64, &digit| {
        Some(value.saturating_mul(10).saturating_add(char::from(digit).to_digit(10)?.into()))
    };
    digits.iter().try_fold(0, push).filter(|_| !digits.is_empty())
}

#[cfg(test)]
mod tests;
