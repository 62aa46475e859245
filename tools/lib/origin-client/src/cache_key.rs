//! The identity of a cached resource.

use std::sync::Arc;

use http::header::{CONTENT_LOCATION, HeaderMap, LOCATION};
use lbl5::url::{Key, Scheme, Url};

/// A canonical URL and its hash. MD5 can be made to collide, so tables compare both.
#[derive(Clone, PartialEq, Eq, Hash)]
pub struct CacheKey {
    pub hash: Key,
    pub url: Arc<[u8]>,
}

impl CacheKey {
    pub fn as_url(&self) -> Option<Url<'_>> {
        Url::parse_any_scheme(&self.url)
    }

    pub fn scheme(&self) -> Scheme {
        if self.url.starts_with(b"https:") { Scheme::Https } else { Scheme::Http }
    }

    fn host_start(&self) -> usize {
        self.scheme().as_str().len() + "://".len()
    }

    /// The scheme, host and port.
    pub fn site(&self) -> &[u8] {
        let path = self.url.iter().skip(self.host_start()).position(|&byte| byte == b'/');
        &self.url[..path.map_or(self.url.len(), |path| self.host_start() + path)]
    }

    /// The host and port, as `Host` has them.
    pub fn host(&self) -> &[u8] {
        self.site().get(self.host_start()..).unwrap_or_default()
    }

    /// The path and query.
    pub fn target(&self) -> &[u8] {
        &self.url[self.site().len()..]
    }

    /// The URLs that a write to this URL invalidates, given its response (RFC 9111, section 4.4).
    pub fn invalidated_by_write(&self, response: Option<&HeaderMap>) -> impl Iterator<Item = Self> {
        let references = [LOCATION, CONTENT_LOCATION].map(|field| {
            self.as_url()?.same_origin_reference(response?.get(field)?.as_bytes()).map(Self::from)
        });
        std::iter::once(self.clone()).chain(references.into_iter().flatten())
    }
}

impl From<Url<'_>> for CacheKey {
    fn from(url: Url<'_>) -> Self {
        let mut text = Vec::with_capacity(128);
        url.write_to(&mut text);
        Self { hash: url.key(), url: text.into() }
    }
}
