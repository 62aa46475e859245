//! Range requests (RFC 9110, section 14).

use std::ops::Range;
use std::time::Duration;

use http::header::{DATE, ETAG, HeaderMap, IF_RANGE, LAST_MODIFIED, RANGE};

use lbl5::http::byte_ranges;

use super::date;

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
    match range.and_then(|range| byte_ranges(range.as_bytes(), len)).as_deref() {
        Some([]) => Part::Unsatisfiable,
        Some([range]) => Part::Bytes(range.clone()),
        _ => Part::Whole,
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
