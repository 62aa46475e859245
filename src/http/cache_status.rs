//! `Cache-Status` (RFC 9211), and `Proxy-Status` (RFC 9209), which has the same form.

use super::Fields;

/// One cache's entry: its name, and then parameters.
#[derive(Clone, Copy, Debug)]
pub struct CacheStatus<'a>(pub(super) &'a [u8]);

impl<'a> CacheStatus<'a> {
    /// The entry of the cache that sent the response. It comes after those of its parents.
    #[inline]
    pub fn last(response: &Fields<'a>) -> Option<Self> {
        response.may_have("cache-status").then(|| Self::last_of(response, "cache-status"))?
    }

    pub(crate) fn last_of(response: &Fields<'a>, field: &str) -> Option<Self> {
        response.values(field).last().map(Self::of_value)
    }

    /// The last entry in one line of the field.
    pub fn of_value(value: &'a [u8]) -> Self {
        Self(value.rsplit(|&byte| byte == b',').next().unwrap_or_default())
    }

    /// The cache's name, as it is written.
    pub fn name(self) -> &'a [u8] {
        self.0.split(|&byte| byte == b';').next().unwrap_or_default().trim_ascii()
    }

    /// Whether a parameter such as `hit` is set.
    pub fn has(self, name: &str) -> bool {
        self.value(name) == Some(b"?1")
    }

    /// A parameter's value, as it is written.
    pub fn value(self, name: &str) -> Option<&'a [u8]> {
        let mut parameters = self.0.split(|&byte| byte == b';').skip(1).map(<[u8]>::trim_ascii);
        parameters.find_map(|parameter| match parameter.strip_prefix(name.as_bytes())? {
            [] => Some(&b"?1"[..]),
            rest => rest.strip_prefix(b"="),
        })
    }

    /// The status that the cache got from its origin.
    pub fn origin_status(self) -> Option<u16> {
        str::from_utf8(self.value("fwd-status")?).ok()?.parse().ok()
    }
}
