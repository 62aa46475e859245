//! Which cache key a request is routed by, and which caches it must avoid. `l5 explain` runs this too.

use std::time::Instant;

use l5_equivalence::{Kind, takes_placeholder};
use lbl5::failover::Attempts;
use lbl5::http::Fields;
use lbl5::route::{CacheSet, Reason};
use lbl5::url::{Key, Url};

use crate::config::Listener;
use crate::generation::Generation;

pub struct Route {
    /// The key of the page that answers the request. That may be another URL's.
    pub key: Key,
    pub own_key: Key,
    /// The caches through which the client could reach another server than the listener's origin.
    pub leading_elsewhere: Option<CacheSet>,
    /// The caches that may have a copy from before a write.
    pub unpurged: Option<CacheSet>,
}

impl Route {
    /// `key_url` is what the caches know `url` as.
    #[inline]
    pub fn of(
        generation: &Generation,
        now: Instant,
        listener: &Listener,
        url: Url<'_>,
        key_url: Url<'_>,
        request: &Fields<'_>,
    ) -> Self {
        let own_key = key_url.key();
        Self {
            key: class_key(generation, now, key_url, own_key, request).unwrap_or(own_key),
            own_key,
            leading_elsewhere: leading_elsewhere(generation, listener, url),
            unpurged: generation.unpurged(now, own_key),
        }
    }

    #[inline]
    pub fn attempts(&self, listener: &Listener) -> Attempts {
        let barred = self.leading_elsewhere.into_iter().chain(self.unpurged);
        Attempts::new(barred.fold(listener.excluded, CacheSet::union))
    }

    /// Why the request goes to the origin, if no cache takes it.
    pub fn origin_reason(&self) -> Reason {
        match (self.leading_elsewhere, self.unpurged) {
            (Some(_), _) => Reason::UnverifiedHost,
            (None, Some(_)) => Reason::Purging,
            (None, None) => Reason::NoCache,
        }
    }
}

/// The key of an equivalent page, or else of one that the client would take as a placeholder.
#[inline]
fn class_key(
    Generation { classes, farm, .. }: &Generation,
    now: Instant,
    url: Url<'_>,
    own_key: Key,
    request: &Fields<'_>,
) -> Option<Key> {
    if !classes.may_know(url) {
        return None;
    }
    classes.find(now, Kind::Equivalent, url).or_else(|| {
        let would_wait = takes_placeholder(request.list("accept"))
            && !farm.expects_hit(now, own_key, &CacheSet::default());
        would_wait.then(|| classes.find(now, Kind::Partial, url))?
    })
}

#[inline]
fn leading_elsewhere(
    Generation { config, farm, .. }: &Generation,
    listener: &Listener,
    url: Url<'_>,
) -> Option<CacheSet> {
    if !farm.has_cache_of_many_origins() || listener.vouches_for(url.authority(), &config.sites) {
        return None;
    }
    let leads_elsewhere = |&index: &usize| {
        let has_many_origins =
            config.caches[index].has_many_origins || farm.cache(index).forwards();
        has_many_origins && !listener.excluded.contains(index)
    };
    let caches: CacheSet = (0..config.caches.len()).filter(leads_elsewhere).collect();
    (caches.count() > 0).then_some(caches)
}
