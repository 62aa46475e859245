//! What the cache did with a request, as `Cache-Status` reports it (RFC 9211).

use std::fmt::Write;

use http::{HeaderMap, HeaderName, StatusCode};
use lbl5::url::Key;

const CACHE_STATUS: HeaderName = HeaderName::from_static("cache-status");

/// Why a request went to the origin.
#[derive(Clone, Copy, Debug, PartialEq, strum::IntoStaticStr)]
#[strum(serialize_all = "kebab-case")]
pub enum ForwardReason {
    /// The request has credentials, or something else that keeps it from the store.
    Bypass,
    Method,
    UriMiss,
    VaryMiss,
    /// The client's directives refused the fresh stored response.
    Request,
    Stale,
}

/// How an equivalence rule contributed to the response.
#[derive(Clone, Copy, Debug, PartialEq, enum_map::Enum, strum::IntoStaticStr)]
#[strum(serialize_all = "kebab-case")]
pub enum RuleUse {
    Equivalent,
    Placeholder,
}

/// How a page that is not from the store was produced.
#[derive(Clone, Copy, Debug, strum::IntoStaticStr)]
#[strum(serialize_all = "kebab-case")]
pub enum Provenance {
    Eager,
    Lazy,
    Assembled,
}

#[derive(Clone, Copy, Debug, Default)]
pub struct CacheStatus {
    /// This is `None` for a hit.
    pub forwarded: Option<ForwardReason>,
    pub origin_status: Option<StatusCode>,
    pub ttl: Option<i64>,
    pub stored: bool,
    pub collapsed: bool,
    /// The key is given for a page with equivalence rules, and tells a switch that this cache
    /// follows them.
    pub key: Option<Key>,
    pub detail: Option<RuleUse>,
    pub provenance: Option<Provenance>,
}

impl CacheStatus {
    pub fn forwarded(reason: ForwardReason) -> Self {
        Self { forwarded: Some(reason), ..Self::default() }
    }
}

/// Writes this cache's entry in `Cache-Status`. It holds the cache's name as a structured field
/// item.
pub struct StatusWriter(String);

impl StatusWriter {
    /// `name` must have no quote, backslash or control character.
    pub fn new(name: &str) -> Self {
        let is_token = name.starts_with(|first: char| first.is_ascii_alphabetic());
        Self(if is_token { name.to_owned() } else { format!("\"{name}\"") })
    }

    /// Adds this cache's entry after those of any cache nearer the origin.
    pub fn append(&self, headers: &mut HeaderMap, status: CacheStatus) {
        let mut value = String::with_capacity(self.0.len() + 64);
        value += &self.0;
        let _ = match status.forwarded {
            None => write!(value, "; hit"),
            Some(reason) => write!(value, "; fwd={}", <&str>::from(reason)),
        };
        let _ = status.origin_status.map(|code| write!(value, "; fwd-status={}", code.as_u16()));
        let _ = status.ttl.map(|ttl| write!(value, "; ttl={ttl}"));
        value += if status.stored { "; stored" } else { "" };
        value += if status.collapsed { "; collapsed" } else { "" };
        let _ = status.key.map(|key| write!(value, "; key=\"{key:?}\""));
        let detail = status.detail.map(<&str>::from).or(status.provenance.map(<&str>::from));
        let _ = detail.map(|detail| write!(value, "; detail={detail}"));
        // The field goes last, because a switch looks there for the nearest cache's entry.
        let earlier: Vec<_> = headers.get_all(CACHE_STATUS).iter().cloned().collect();
        headers.remove(CACHE_STATUS);
        for value in earlier.into_iter().chain(value.try_into().ok()) {
            headers.append(CACHE_STATUS, value);
        }
    }
}
