//! One parser for every cache's access log. It finds the method, and locates the other fields
//! relative to that.

use lbl5::url::{Authority, Url};

use crate::inventory::Seconds;
use crate::tail::{contains, number, words};

#[derive(Debug, PartialEq)]
pub struct Access<'a> {
    pub method: &'a [u8],
    /// A whole URL, or a path.
    pub target: &'a [u8],
    pub status: u16,
    pub size: Option<u64>,
    pub time: Option<Seconds>,
    /// The cache's word for what it did, such as `TCP_MEM_HIT`. Empty if the log has none.
    result: &'a [u8],
}

impl<'a> Access<'a> {
    pub fn parse(line: &'a [u8]) -> Option<Self> {
        let unquoted = |word: &'a [u8]| word.strip_prefix(b"\"").unwrap_or(word);
        let words: Vec<&[u8]> = words(line).map(unquoted).take(32).collect();
        let is_target = |word: &[u8]| {
            word.starts_with(b"/") || (word.contains(&b':') && !word.starts_with(b"["))
        };
        let is_method = |word: &[u8]| {
            word.len() > 2 && word.iter().all(|byte| byte.is_ascii_uppercase() || *byte == b'_')
        };
        let at = words.windows(2).position(|pair| is_method(pair[0]) && is_target(pair[1]))?;
        let (before, [method, target, after @ ..]) = words.split_at(at) else { return None };
        let mut access = Self { method, target, status: 0, size: None, time: None, result: b"" };
        match (before, after) {
            // Common and combined.
            (_, [version, status, size, ..]) if version.starts_with(b"HTTP/") => {
                access.status = number(status)?;
                access.size = number(size);
            }
            // Squid's native format.
            ([time, _, _, outcome, size], _) if outcome.contains(&b'/') => {
                let mut parts = outcome.split(|&byte| byte == b'/');
                access.result = parts.next()?;
                access.status = number(parts.next()?)?;
                access.size = number(size);
                access.time = number::<f64>(time).map(|time| time as Seconds);
            }
            ([result @ .., status], after) => {
                access.result = result.first().copied().unwrap_or_default();
                access.status = number(status)?;
                access.size = after.first().and_then(|size| number(size));
            }
            _ => return None,
        }
        Some(access)
    }

    pub fn is_read(&self) -> bool {
        matches!(self.method, b"GET" | b"HEAD")
    }

    pub fn was_hit(&self) -> bool {
        contains(self.result, b"HIT") && !self.was_revalidated()
    }

    pub fn was_revalidated(&self) -> bool {
        [&b"UNMODIFIED"[..], b"REFRESH_HIT", b"REVALIDATED"]
            .iter()
            .any(|word| contains(self.result, word))
    }

    /// `host` is used if the log has only paths.
    pub fn url(&self, host: Option<Authority<'a>>) -> Option<Url<'a>> {
        if self.target.starts_with(b"/") {
            Some(Url::new(host?, self.target))
        } else {
            Url::parse_any_scheme(self.target)
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_usual_formats_are_read() {
        for (line, target, size, hit) in [
            (
                "1.5    404 ::1 TCP_MEM_HIT/200 70 GET http://a/x - HIER_NONE/- -",
                "http://a/x",
                Some(70),
                true,
            ),
            (
                "::1 - BOB [01/Aug/1995:00:00:01 -0400] \"GET /x HTTP/1.1\" 200 9 \"http://b/\" \"HIT\"",
                "/x",
                Some(9),
                false,
            ),
            ("HIT 200 GET http://a/x", "http://a/x", None, true),
            (" 200 GET http://a/x", "http://a/x", None, false),
            ("TCP_REFRESH_HIT 200 GET http://a/x 5", "http://a/x", Some(5), false),
        ] {
            let access = Access::parse(line.as_bytes()).unwrap();
            assert_eq!(
                (access.target, access.status, access.size, access.was_hit()),
                (target.as_bytes(), 200, size, hit)
            );
        }
        assert_eq!(
            ["", "GET /x", "{\"url\": \"/x\"}"].map(|line| Access::parse(line.as_bytes())),
            [None, None, None]
        );
    }
}
