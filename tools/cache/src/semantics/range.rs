//! Range requests (RFC 9110, section 14).

use std::ops::Range;
use std::time::Duration;

use http::header::{DATE, ETAG, HeaderMap, IF_RANGE, LAST_MODIFIED, RANGE};

use super::{date, number};

#[derive(Debug, PartialEq)]
pub enum Part {
    Whole,
    Bytes(Range<u64>),
    Unsatisfiable,
}

/// Chooses the part of a stored 200 of `len` bytes to send. A server may always send the whole, and
/// this cache does so for a malformed range or for several ranges.
pub fn wanted_part(request: &HeaderMap, stored: &HeaderMap, len: u64) -> Part {
    let range = request.get(RANGE).filter(|_| len > 0 && is_same_version(request, stored));
    match range.and_then(|range| one_range(range.to_str().ok()?, len)) {
        None => Part::Whole,
        Some(range) if range.is_empty() => Part::Unsatisfiable,
        Some(range) => Part::Bytes(range),
    }
}

fn one_range(text: &str, len: u64) -> Option<Range<u64>> {
    let (_, range) = text.split_once('=').filter(|(unit, _)| unit.eq_ignore_ascii_case("bytes"))?;
    let read = |digits: &str| number(digits.as_bytes());
    match range.trim().split_once('-')? {
        ("", suffix) => Some(len.saturating_sub(read(suffix)?)..len),
        (first, "") => Some(read(first)?..len),
        (first, last) => {
            let first = read(first)?;
            let last = read(last)?;
            (first <= last).then_some(first..len.min(last.saturating_add(1)))
        }
    }
}

/// The client joins the parts, so `If-Range` must match a strong validator.
fn is_same_version(request: &HeaderMap, stored: &HeaderMap) -> bool {
    let Some(theirs) = request.get(IF_RANGE) else { return true };
    if theirs.as_bytes().starts_with(b"\"") {
        return stored.get(ETAG) == Some(theirs);
    }
    let dates = date(stored, LAST_MODIFIED).zip(date(stored, DATE));
    stored.get(LAST_MODIFIED) == Some(theirs)
        && dates.is_some_and(|(modified, sent)| modified + Duration::from_secs(1) <= sent)
}
