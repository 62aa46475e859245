//! Ranges and conditions (RFC 9110, sections 13 and 14): what a request selects of a representation.

use std::ops::Range;
use std::time::{Duration, SystemTime};

use super::{Fields, Framing, ResponseHead};

/// A request for more ranges gets the whole, since each costs a fetch.
const MAX_RANGES: usize = 64;

/// The value of `Content-Range` in a 206.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct ContentRange {
    /// The bytes that the response has.
    pub range: Range<u64>,
    /// The length of the whole.
    pub total: u64,
}

impl ContentRange {
    /// What a 206 with one range has, or a 200 with a length. `None` for any other response, and if
    /// the length contradicts the range.
    pub fn of_response(response: &ResponseHead<'_>) -> Option<Self> {
        match (response.status, response.framing) {
            (200, Framing::Length(total)) => Some(Self { range: 0..total, total }),
            (206, framing) => Self::parse(response.fields.get("content-range")?).filter(|it| {
                !matches!(framing, Framing::Length(len) if len != it.range.end - it.range.start)
            }),
            _ => None,
        }
    }

    /// Reads `bytes 0-9/100`. `None` for anything else, an unknown total included.
    pub fn parse(value: &[u8]) -> Option<Self> {
        let (unit, rest) = str::from_utf8(value).ok()?.split_once(' ')?;
        let (range, total) = rest.split_once('/').filter(|_| unit.eq_ignore_ascii_case("bytes"))?;
        let total = number(total)?;
        closed_range(range.trim()).filter(|it| it.end <= total).map(|range| Self { range, total })
    }
}

impl std::fmt::Display for ContentRange {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(f, "bytes {}-{}/{}", self.range.start, self.range.end.saturating_sub(1), self.total)
    }
}

/// The ranges that a value of `Range` selects of `len` bytes, with any that overlap joined. They are
/// none if all lie past the end. `None` means that the field is to be ignored.
pub fn byte_ranges(value: &[u8], len: u64) -> Option<Vec<Range<u64>>> {
    let (unit, list) = str::from_utf8(value).ok()?.split_once('=')?;
    let read = |text: &str| match text.split_once('-')? {
        ("", suffix) => Some(len.saturating_sub(number(suffix)?)..len),
        (first, "") => Some(number(first)?..len),
        _ => closed_range(text).map(|range| range.start..range.end.min(len)),
    };
    let members = list.split(',').map(str::trim).filter(|member| !member.is_empty());
    let mut ranges: Vec<_> = members.take(MAX_RANGES + 1).map(read).collect::<Option<_>>()?;
    if !unit.eq_ignore_ascii_case("bytes") || !(1..=MAX_RANGES).contains(&ranges.len()) {
        return None;
    }
    ranges.retain(|range| !range.is_empty());
    let mut joined = ranges.clone();
    joined.sort_by_key(|range| range.start);
    joined.dedup_by(|next, last| {
        let overlaps = next.start < last.end;
        if overlaps {
            last.end = last.end.max(next.end);
        }
        overlaps
    });
    // The client's own order is kept where it can be.
    Some(if joined.len() < ranges.len() { joined } else { ranges })
}

/// Reads `first-last`.
pub(crate) fn closed_range(text: &str) -> Option<Range<u64>> {
    let (first, last) = text.split_once('-')?;
    let first = number(first)?;
    let last = number(last)?;
    (first <= last).then_some(first..last.saturating_add(1))
}

/// A number that is too large is past the end of anything.
fn number(digits: &str) -> Option<u64> {
    let is_number = !digits.is_empty() && digits.bytes().all(|byte| byte.is_ascii_digit());
    is_number.then(|| digits.parse().unwrap_or(u64::MAX))
}

/// Splits a list of entity tags. A tag may contain commas, and has no escapes.
pub fn entity_tags(line: &[u8]) -> impl Iterator<Item = &[u8]> {
    let mut quoted = false;
    let is_separator = move |&byte: &u8| {
        quoted ^= byte == b'"';
        byte == b',' && !quoted
    };
    line.split(is_separator).map(<[u8]>::trim_ascii)
}

/// What tells one version of a resource from another.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Representation {
    len: u64,
    etag: Option<Box<[u8]>>,
    modified: Option<SystemTime>,
    /// The response was made at least a second after the change, so no other version has its date.
    is_date_strong: bool,
    encoding: Option<Box<[u8]>>,
    mirror: Option<Box<[u8]>>,
}

/// How a request is to be answered.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Selection {
    /// 200.
    Whole,
    /// 206, with at least one range.
    Ranges(Vec<Range<u64>>),
    /// 304.
    NotModified,
    /// 412.
    PreconditionFailed,
    /// 416.
    Unsatisfiable,
}

impl Representation {
    /// From the fields of a 200 or a 206, and the length of the whole.
    pub fn of(response: &Fields<'_>, len: u64) -> Self {
        let modified = date(response.get("last-modified"));
        let is_older = |(modified, sent)| modified + Duration::from_secs(1) <= sent;
        Self {
            len,
            etag: response.get("etag").map(Into::into),
            modified,
            is_date_strong: modified.zip(date(response.get("date"))).is_some_and(is_older),
            encoding: response.get("content-encoding").map(Into::into),
            mirror: None,
        }
    }

    /// The length of the whole.
    pub fn total(&self) -> u64 {
        self.len
    }

    /// Whether a validator could prove another response to have the same bytes.
    pub fn is_provable(&self) -> bool {
        self.strong_etag().is_some() || self.is_date_strong
    }

    /// Whether the validators prove that `other` has the same bytes.
    pub fn is_same(&self, other: &Self) -> bool {
        let has_same_date =
            self.is_date_strong && other.is_date_strong && self.modified == other.modified;
        (self.len, &self.encoding, &self.etag) == (other.len, &other.encoding, &other.etag)
            && (self.strong_etag().is_some() || has_same_date)
    }

    /// Says which server made the response, where there are mirrors.
    pub fn of_mirror(self, name: Option<&[u8]>) -> Self {
        Self { mirror: name.map(Into::into), ..self }
    }

    /// Whether nothing shows `other` to differ, where it may come from another mirror. Mirrors give
    /// their own entity tags, so tags that differ count only if there are no dates to compare, and
    /// both are known to be one mirror's.
    pub fn agrees_with_mirror(&self, other: &Self) -> bool {
        let has_same_tag = self.etag == other.etag;
        let is_same_mirror = self.mirror.is_some() && self.mirror == other.mirror;
        (self.len, &self.encoding) == (other.len, &other.encoding)
            && match self.modified.zip(other.modified) {
                Some((own, theirs)) => own == theirs || (has_same_tag && self.etag.is_some()),
                None => has_same_tag || !is_same_mirror,
            }
    }

    /// Applies a GET's or a HEAD's conditions and its range, in the order of RFC 9110, section 13.2.2.
    pub fn select(&self, method: &str, request: &Fields<'_>) -> Selection {
        let lists = |name, matches: &dyn Fn(&[u8]) -> bool| {
            let mut tags = request.values(name).flat_map(entity_tags).peekable();
            tags.peek().is_some().then(|| tags.any(|tag| tag == b"*" || matches(tag)))
        };
        let is_unchanged_since = |name| Some(self.modified? <= date(request.get(name))?);
        let is_strong_match = |tag: &[u8]| self.strong_etag() == Some(tag);
        let is_weak_match = |tag: &[u8]| self.etag.as_deref().map(opaque) == Some(opaque(tag));
        if lists("if-match", &is_strong_match).or_else(|| is_unchanged_since("if-unmodified-since"))
            == Some(false)
        {
            return Selection::PreconditionFailed;
        }
        if lists("if-none-match", &is_weak_match)
            .or_else(|| is_unchanged_since("if-modified-since"))
            == Some(true)
        {
            return Selection::NotModified;
        }
        let has_this_version = request.get("if-range").is_none_or(|theirs| {
            is_strong_match(theirs) || (self.is_date_strong && self.modified == date(Some(theirs)))
        });
        let range =
            request.get("range").filter(|_| method == "GET" && has_this_version && self.len > 0);
        match range.and_then(|value| byte_ranges(value, self.len)) {
            None => Selection::Whole,
            Some(ranges) if ranges.is_empty() => Selection::Unsatisfiable,
            Some(ranges) => Selection::Ranges(ranges),
        }
    }

    fn strong_etag(&self) -> Option<&[u8]> {
        self.etag.as_deref().filter(|tag| !tag.is_empty() && !tag.starts_with(b"W/"))
    }
}

fn opaque(tag: &[u8]) -> &[u8] {
    tag.strip_prefix(b"W/").unwrap_or(tag)
}

fn date(value: Option<&[u8]>) -> Option<SystemTime> {
    httpdate::parse_http_date(str::from_utf8(value?).ok()?).ok()
}

#[cfg(test)]
#[expect(clippy::single_range_in_vec_init, reason = "a list of one range is what is meant")]
mod tests {
    use super::*;
    use crate::http::{HeadLimits, ResponseHead};

    const MONDAY: &str = "Mon, 01 Jan 2024 00:00:00 GMT";
    const TUESDAY: &str = "Tue, 02 Jan 2024 00:00:00 GMT";

    fn with_fields<T>(lines: &str, read: impl FnOnce(&Fields<'_>) -> T) -> T {
        let text = format!("HTTP/1.1 200 OK\n{lines}\n\n")
            .replace("MONDAY", MONDAY)
            .replace("TUESDAY", TUESDAY);
        read(
            &ResponseHead::parse(text.as_bytes(), "GET", HeadLimits::default())
                .unwrap()
                .unwrap()
                .fields,
        )
    }

    fn version(lines: &str) -> Representation {
        with_fields(&format!("Date: TUESDAY\n{lines}"), |fields| Representation::of(fields, 100))
    }

    #[test]
    fn every_form_of_range_is_read_and_a_bad_one_is_ignored() {
        for (value, expected) in [
            ("bytes=0-9", Some(vec![0..10])),
            ("Bytes=90-", Some(vec![90..100])),
            ("bytes=-200", Some(vec![0..100])),
            ("bytes=95-99999999999999999999999", Some(vec![95..100])),
            ("bytes=50-59, ,0-9,100-", Some(vec![50..60, 0..10])),
            ("bytes=50-59,0-9,5-20,6-7", Some(vec![0..21, 50..60])),
            ("bytes=100-,-0", Some(vec![])),
            ("bytes=9-0", None),
            ("bytes=", None),
            ("bytes=+1-2", None),
            ("lines=0-9", None),
        ] {
            assert_eq!(byte_ranges(value.as_bytes(), 100), expected, "{value}");
        }
    }

    #[test]
    fn conditions_are_applied_in_their_order() {
        use Selection::*;
        let file = version("ETag: \"a,b\"\nLast-Modified: MONDAY");
        for (request, expected) in [
            ("If-Match: \"x\", \"a,b\"\nIf-None-Match: W/\"a,b\"", NotModified),
            ("If-Match: W/\"a,b\"\nIf-None-Match: *", PreconditionFailed),
            ("If-None-Match: \"x\"\nIf-Modified-Since: TUESDAY", Whole),
            ("If-Modified-Since: MONDAY\nRange: bytes=0-0", NotModified),
            ("If-Unmodified-Since: Sun, 31 Dec 2023 00:00:00 GMT", PreconditionFailed),
            ("If-Range: \"a,b\"\nRange: bytes=0-0", Ranges(vec![0..1])),
            ("If-Range: MONDAY\nRange: bytes=100-", Unsatisfiable),
            ("If-Range: TUESDAY\nRange: bytes=0-0", Whole),
            ("If-Range: W/\"a,b\"\nRange: bytes=0-0", Whole),
        ] {
            assert_eq!(
                with_fields(request, |fields| file.select("GET", fields)),
                expected,
                "{request}"
            );
        }
    }

    #[test]
    fn only_a_strong_validator_proves_a_version_but_mirrors_need_only_not_differ() {
        for (own, other, is_same, agrees) in [
            ("ETag: \"a\"", "ETag: \"a\"", true, true),
            ("ETag: W/\"a\"", "ETag: W/\"a\"", false, true),
            ("Last-Modified: MONDAY", "Last-Modified: MONDAY", true, true),
            ("Last-Modified: TUESDAY", "Last-Modified: TUESDAY", false, true),
            (
                "ETag: \"a\"\nLast-Modified: MONDAY",
                "ETag: \"b\"\nLast-Modified: MONDAY",
                false,
                true,
            ),
            (
                "ETag: \"a\"\nLast-Modified: MONDAY",
                "ETag: \"b\"\nLast-Modified: TUESDAY",
                false,
                false,
            ),
            ("ETag: \"a\"", "ETag: \"a\"\nContent-Encoding: gzip", false, false),
        ] {
            let [first, second] = [own, other].map(version);
            assert_eq!(
                (first.is_same(&second), first.agrees_with_mirror(&second)),
                (is_same, agrees),
                "{own} {other}"
            );
        }
    }

    #[test]
    fn one_mirrors_tags_must_agree_and_both_dates_must_be_strong() {
        let of = |mirror: &str, tag| {
            version(&format!("ETag: \"{tag}\"")).of_mirror(Some(mirror.as_bytes()))
        };
        assert!(of("one", 'a').agrees_with_mirror(&of("two", 'b')));
        assert!(!of("one", 'a').agrees_with_mirror(&of("one", 'b')));
        let fresh =
            with_fields("Date: MONDAY\nLast-Modified: MONDAY", |it| Representation::of(it, 100));
        assert!(!version("Last-Modified: MONDAY").is_same(&fresh));
    }
}
