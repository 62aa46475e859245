//! The identity of a cached resource.

use std::hash::{Hash, Hasher};
use std::sync::Arc;

use http::header::{CONTENT_LOCATION, HeaderMap, LOCATION};
use lbl5::url::{Key, Scheme, Url};

/// A canonical URL and its hash. MD5 can be made to collide, so tables compare both.
#[derive(Clone)]
pub struct CacheKey {
    pub hash: Key,
    pub url: Arc<[u8]>,
    /// The URL that was asked for, if a switch has named another as the key.
    requested: Option<Arc<Self>>,
}

impl PartialEq for CacheKey {
    fn eq(&self, other: &Self) -> bool {
        self.hash == other.hash && self.url == other.url
    }
}

impl Eq for CacheKey {}

impl Hash for CacheKey {
    fn hash<H: Hasher>(&self, state: &mut H) {
        self.hash.hash(state);
    }
}

impl CacheKey {
    /// The key for a response to this URL that is stored under `name`.
    pub(crate) fn stored_as(self, name: Url<'_>) -> Self {
        if name.key() == self.hash {
            self
        } else {
            Self { requested: Some(self.into()), ..name.into() }
        }
    }

    /// The URL to fetch.
    pub fn requested(&self) -> &Self {
        self.requested.as_deref().unwrap_or(self)
    }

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
        Self { hash: url.key(), url: text.into(), requested: None }
    }
}
