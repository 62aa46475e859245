//! How caches say whether a response was a hit.

use super::{CacheStatus, Fields};

/// Which response field marks a hit. The config takes the variant's name in kebab case.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, strum::EnumString, strum::VariantNames)]
#[strum(serialize_all = "kebab-case")]
#[non_exhaustive]
pub enum HitMark {
    /// Whichever mark comes last, since a cache adds its own after any that it stored from a
    /// parent.
    #[default]
    Auto,
    /// RFC 9211: `l5 cache`, and Squid from version 6.
    CacheStatus,
    /// Squid before version 6.
    XCache,
    /// nginx, by convention, and LanCache's `X-Upstream-Cache-Status`.
    XCacheStatus,
    /// Varnish, which gives two ids for a hit.
    XVarnish,
    /// Traffic Server, which puts codes in brackets.
    Via,
    /// The cache adds no mark, so any mark in a response is a parent's.
    None,
}

impl HitMark {
    /// Whether the cache answered without waiting for its origin, or `None` if the response does
    /// not say.
    pub fn read(self, response: &Fields<'_>) -> Option<bool> {
        const FIELDS: [(HitMark, &str); 6] = [
            (HitMark::CacheStatus, "cache-status"),
            (HitMark::XCache, "x-cache"),
            (HitMark::XCacheStatus, "x-cache-status"),
            (HitMark::XCacheStatus, "x-upstream-cache-status"),
            (HitMark::XVarnish, "x-varnish"),
            (HitMark::Via, "via"),
        ];
        FIELDS.iter().find(|(_, field)| response.may_have(field))?;
        response.iter().rev().find_map(|(name, value)| {
            let (mark, _) =
                FIELDS.into_iter().find(|(_, field)| name.eq_ignore_ascii_case(field))?;
            let last = value.rsplit(|&byte| byte == b',').next()?.trim_ascii();
            [Self::Auto, mark].contains(&self).then(|| mark.meaning(last))?
        })
    }

    fn meaning(self, value: &[u8]) -> Option<bool> {
        match self {
            Self::CacheStatus => Some(CacheStatus(value).has("hit")),
            Self::XCache | Self::XCacheStatus => Some(
                [&b"HIT"[..], b"STALE", b"UPDATING"].iter().any(|word| value.starts_with(word)),
            ),
            Self::XVarnish => Some(value.contains(&b' ')),
            Self::Via => {
                let codes = &value[memchr::memrchr(b'[', value)?..];
                let lookup = codes
                    .windows(2)
                    .find(|pair| pair[0] == b'c')
                    .filter(|_| value.ends_with(b"])"))?;
                Some(matches!(lookup[1], b'H' | b'R'))
            }
            Self::Auto | Self::None => None,
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::http::{HeadLimits, ResponseHead};

    #[test]
    fn the_caches_own_mark_is_read_and_not_its_parents() {
        for (mark, fields, hit) in [
            (
                HitMark::Auto,
                "X-Cache: MISS\nX-Varnish: 7 3\nVia: 1.1 varnish (Varnish/7.1)",
                Some(true),
            ),
            (
                HitMark::Auto,
                "X-Varnish: 7 3\nX-Cache: MISS from a\nX-Cache-Lookup: HIT\nVia: 1.1 [::1] (squid/5.7)",
                Some(false),
            ),
            (HitMark::Auto, "Cache-Status: cdn; hit, a;fwd=miss;detail=hit", Some(false)),
            (HitMark::Auto, "Cache-Status: a;hit;detail=match", Some(true)),
            (HitMark::Auto, "X-Cache-Status: REVALIDATED", Some(false)),
            (HitMark::Auto, "Via: http/1.1 a (ApacheTrafficServer/9.2.9 [cRs f ])", Some(true)),
            (HitMark::Auto, "Via: http/1.1 a (ApacheTrafficServer/9.2.9 [cMsSfW])", Some(false)),
            (HitMark::Auto, "Age: 5", None),
            (HitMark::XVarnish, "X-Varnish: 7\nX-Cache: HIT", Some(false)),
            (HitMark::None, "X-Cache: HIT", None),
        ] {
            let text = format!("HTTP/1.1 200 OK\n{fields}\n\n");
            let head = ResponseHead::parse(text.as_bytes(), "GET", HeadLimits::default())
                .unwrap()
                .unwrap();
            assert_eq!(mark.read(&head.fields), hit, "{fields}");
        }
    }
}
