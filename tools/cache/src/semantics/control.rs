//! The `Cache-Control` field (RFC 9111, section 5.2).

use std::time::Duration;

use http::header::{CACHE_CONTROL, HeaderMap, PRAGMA};
use l5_equivalence::{Directive, split_directives};
use lbl5::http::directives;

use super::{is_token, lines, list, number};

/// Longer times are capped at this value (RFC 9111, section 1.2.2).
const MAX_SECONDS: u64 = 1 << 31;

/// The directives of a request or a response. Field names after `private` and `no-cache` are
/// ignored, which is the stricter reading.
#[derive(Clone, Copy, Debug, Default)]
pub struct CacheControl {
    /// A directive is unreadable, and may have been meant to forbid storing.
    pub malformed: bool,
    pub no_store: bool,
    pub no_cache: bool,
    pub private: bool,
    pub public: bool,
    pub must_revalidate: bool,
    pub only_if_cached: bool,
    pub max_age: Option<Duration>,
    pub s_maxage: Option<Duration>,
    pub min_fresh: Option<Duration>,
    pub max_stale: Option<Duration>,
    pub stale_while_revalidate: Option<Duration>,
    pub stale_if_error: Option<Duration>,
}

impl CacheControl {
    pub fn of_request(headers: &HeaderMap) -> Self {
        let mut control = Self::of_response(headers);
        control.no_cache |= !headers.contains_key(CACHE_CONTROL)
            && list(headers, &PRAGMA).any(|member| member.eq_ignore_ascii_case(b"no-cache"));
        control
    }

    pub fn of_response(headers: &HeaderMap) -> Self {
        let mut control = Self::default();
        let plain =
            lines(headers, &CACHE_CONTROL).flat_map(split_directives).filter_map(|it| match it {
                Directive::Other(text) => Some(text),
                Directive::Rule(..) => None,
            });
        for (name, argument) in plain.flat_map(directives) {
            let is_stray = |byte: &u8| b"\";".contains(byte);
            let argument_is_clear = argument.is_none_or(|argument| !argument.iter().any(is_stray));
            control.malformed |= !is_token(name) || !argument_is_clear;
            // The first of repeated directives wins, and an invalid number counts as zero.
            let set = |time: &mut Option<Duration>| {
                time.get_or_insert(argument.and_then(seconds).unwrap_or_default());
            };
            match name.to_ascii_lowercase().as_slice() {
                b"no-store" => control.no_store = true,
                b"no-cache" => control.no_cache = true,
                b"private" => control.private = true,
                b"public" => control.public = true,
                b"must-revalidate" | b"proxy-revalidate" => control.must_revalidate = true,
                b"only-if-cached" => control.only_if_cached = true,
                b"max-age" => set(&mut control.max_age),
                b"s-maxage" => set(&mut control.s_maxage),
                b"min-fresh" => set(&mut control.min_fresh),
                b"max-stale" if argument.is_none() => {
                    control.max_stale = Some(Duration::from_secs(MAX_SECONDS))
                }
                b"max-stale" => set(&mut control.max_stale),
                b"stale-while-revalidate" => set(&mut control.stale_while_revalidate),
                b"stale-if-error" => set(&mut control.stale_if_error),
                _ => {}
            }
        }
        control
    }

    /// Whether the client accepts only a response that the origin has just validated.
    pub fn forces_validation(&self) -> bool {
        self.no_cache || self.max_age == Some(Duration::ZERO)
    }
}

pub(super) fn seconds(digits: &[u8]) -> Option<Duration> {
    Some(Duration::from_secs(number(digits)?.min(MAX_SECONDS)))
}
