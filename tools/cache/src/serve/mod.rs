//! Answers one request from the store or the origin.
//!
//! A cacheable request goes through [`lookup`], then [`fetch`] if it misses, and leaves as a
//! [`reply`]. Any other request is relayed.

mod equivalents;
mod fetch;
mod gateway_pages;
mod lookup;
mod reply;
mod request;
mod reverse_dns;

use std::sync::Arc;
use std::time::{Duration, Instant};

use enum_map::EnumMap;
use http::{Method, Response, header};
use hyper::body::Incoming;
use l5_host::log::Throttle;
use l5_origin_client::{CacheKey, may_have_written};
use prometheus::IntCounter;
use tokio::sync::Semaphore;

pub use self::equivalents::{IgnoredRule, NO_VARY_SEARCH, search_rules};
pub use self::lookup::Lookup;
pub use self::reply::{Body, FullResponse, Reply};
pub use self::request::CacheRequest;
use self::reverse_dns::ReverseDns;
use crate::options::Options;
use crate::status::{CacheStatus, ForwardReason};
use crate::store::Store;
use crate::upstream::Upstream;

/// `Authorization` makes a response personal. Only the origin can evaluate the other two.
const BYPASS_FIELDS: [header::HeaderName; 3] =
    [header::AUTHORIZATION, header::IF_MATCH, header::IF_UNMODIFIED_SINCE];

/// The store, the origin, and the limits on fetching from one into the other.
pub struct CacheService {
    pub store: Store,
    pub upstream: Upstream,
    max_object: usize,
    default_ttl: Duration,
    /// Each fetch holds one permit, and may outlive the request that began it.
    fetch_permits: Arc<Semaphore>,
    /// These three are for equivalence rules, some of which test the client's domain.
    reverse_dns: ReverseDns,
    ignored_rules: EnumMap<IgnoredRule, IntCounter>,
    rule_warnings: Throttle,
}

#[expect(clippy::large_enum_variant, reason = "boxing the reply would cost each hit an allocation")]
pub enum Dispatched {
    Reply(Reply),
    /// Nothing usable is stored. The caller may send a similar stored page during [`Lookup::fetch`].
    Miss(Box<Lookup>),
}

impl CacheService {
    pub fn new(
        options: &Options,
        upstream: Upstream,
        ignored_rules: EnumMap<IgnoredRule, IntCounter>,
    ) -> Self {
        Self {
            store: Store::new(options.memory),
            upstream,
            max_object: options.max_object(),
            default_ttl: options.default_ttl,
            fetch_permits: Arc::new(Semaphore::new(options.max_requests as usize)),
            reverse_dns: ReverseDns::new(),
            ignored_rules,
            rule_warnings: Throttle::default(),
        }
    }

    /// Looks a cacheable request up, and relays any other to the origin.
    pub async fn dispatch(
        self: &Arc<Self>,
        request: &Arc<CacheRequest>,
        body: Option<Incoming>,
    ) -> Dispatched {
        let CacheRequest { key, method, headers, control, .. } = &**request;
        let storable = body.is_none()
            && !control.no_store
            && !BYPASS_FIELDS.iter().any(|it| headers.contains_key(it));
        let forwarded = match *method {
            Method::GET | Method::HEAD if storable => return lookup::answer(self, request).await,
            Method::GET | Method::HEAD if control.only_if_cached => {
                return Dispatched::Reply(lookup::not_cached());
            }
            Method::GET | Method::HEAD => ForwardReason::Bypass,
            _ => ForwardReason::Method,
        };
        let sent = Box::pin(self.upstream.send(method.clone(), key, headers.clone(), body)).await;
        if may_have_written(method, &sent) {
            let changed = key.invalidated_by_write(sent.as_ref().ok().map(Response::headers));
            changed.for_each(|key| _ = self.purge(&key));
        }
        Dispatched::Reply(sent.map_or_else(Reply::from, |response| {
            Reply::relayed(response, CacheStatus::forwarded(forwarded))
        }))
    }

    /// Returns false if nothing was held for the URL.
    pub fn purge(&self, key: &CacheKey) -> bool {
        let gateway = self.upstream.gateway.as_ref();
        let was_tracked = gateway.is_some_and(|it| it.pages.lock().purge(Instant::now(), key));
        self.store.purge(key) || was_tracked
    }
}
