//! The order in which a request is answered: from its own URL's response, from an equivalent page,
//! from another request's fetch, or by a fetch of its own.

use std::sync::Arc;
use std::time::{Duration, Instant};

use http::StatusCode;
use l5_origin_client::{OriginError, Refusal};
use lbl5::url::Key;
use tokio::time::timeout_at;

use super::fetch::{Fetch, FetchOutcome};
use super::reply::Reply;
use super::request::CacheRequest;
use super::{CacheService, Dispatched, equivalents, gateway_pages};
use crate::semantics::Usability;
use crate::status::{CacheStatus, ForwardReason, RuleUse};
use crate::store::{
    Entry, FetchFailure, FetchGuard, FetchRole, FetchWaiter, IndexedPage, LookupResult,
};

/// The first wait may only reveal what the response varies on, and the second is for the right
/// variant. After two a request fetches for itself, so that it never waits behind a whole queue.
const MAX_WAITS: usize = 2;

/// Bounds the wait for other requests' fetches, since one of them may be a long poll. A slower
/// fetch also counts as failed if `stale-if-error` allows a stale response instead.
const COLLAPSE_TIMEOUT: Duration = Duration::from_secs(5);

pub fn not_cached() -> Reply {
    Reply::text(
        StatusCode::GATEWAY_TIMEOUT,
        "Nothing usable is stored, and the request says only-if-cached.",
    )
}

pub async fn answer(service: &Arc<CacheService>, request: &Arc<CacheRequest>) -> Dispatched {
    if let Some(gateway) = &service.upstream.gateway
        && let Some(reply) = gateway_pages::answer(gateway, request).await
    {
        return Dispatched::Reply(reply);
    }
    let started = Instant::now();
    let found = service.store.find(started, &request.key, request.requester());
    let lookup = Lookup {
        service: service.clone(),
        request: request.clone(),
        started,
        found,
        equivalent: None,
    };
    match lookup.use_own(CacheStatus::default()) {
        Some(reply) => Dispatched::Reply(reply),
        // The future is boxed, so that a hit does not pay for the size of a miss.
        None => Box::pin(lookup.miss()).await,
    }
}

/// One request's search for a response.
pub struct Lookup {
    service: Arc<CacheService>,
    request: Arc<CacheRequest>,
    /// Freshness is judged as of this time, so a response that arrives during a wait is new enough.
    pub started: Instant,
    found: LookupResult,
    /// A page whose equivalence rules cover the request, but which is too old to use.
    equivalent: Option<IndexedPage>,
}

impl Lookup {
    async fn miss(mut self) -> Dispatched {
        if let Some(reply) = self.use_equivalent(CacheStatus::default()).await {
            return Dispatched::Reply(reply);
        }
        if self.request.control.only_if_cached {
            return Dispatched::Reply(not_cached());
        }
        Dispatched::Miss(Box::new(self))
    }

    fn use_own(&self, status: CacheStatus) -> Option<Reply> {
        let Self { service, request, found, .. } = self;
        let entry = found.entry.as_ref()?;
        let usability = self.usability(entry);
        let reply = usability.allows_use().then(|| request.answer_from(entry, status))??;
        if usability == Usability::UsableWhileRenewed
            && entry.content.is_complete()
            && let FetchRole::Leader(guard) =
                service.store.pending.begin(request.key.hash, found.variant.clone())
        {
            drop(Fetch::start(service, request, guard, found.clone()));
        }
        Some(reply)
    }

    async fn use_equivalent(&mut self, status: CacheStatus) -> Option<Reply> {
        // This URL's own response was recently unstorable, so it may be private.
        if self.found.pass {
            return None;
        }
        self.equivalent = equivalents::find(&self.service, &self.request, self.started).await;
        let IndexedPage { key, entry, .. } = self.equivalent.as_ref()?;
        let usability = self.usability(entry);
        let status = CacheStatus { detail: Some(RuleUse::Equivalent), ..status };
        let reply = usability.allows_use().then(|| self.request.answer_from(entry, status))??;
        // The look-up counts toward the page's rank, and keeps the page from eviction.
        self.service.store.find(self.started, key, self.request.requester());
        if usability == Usability::UsableWhileRenewed
            && let Some(FetchRole::Leader(for_class)) = self.begin_for_class()
            && let FetchRole::Leader(guard) =
                self.service.store.pending.begin(self.request.key.hash, None)
            && let Some(fetch) =
                Fetch::start(&self.service, &self.request, guard, self.found.clone())
        {
            tokio::spawn(async move { drop((fetch.await, for_class)) });
        }
        Some(reply)
    }

    /// When a page with equivalence rules has expired, the requests that they cover share one
    /// fetch.
    fn begin_for_class(&self) -> Option<FetchRole> {
        let IndexedPage { key, fields, .. } = self.equivalent.as_ref()?;
        // The key differs from the page's own. The leader of a class may wait for a URL's fetch, so
        // a URL's fetch must never wait for a class.
        let key = Key::from_bytes(key.hash.to_bytes().map(|byte| !byte));
        Some(self.service.store.pending.begin(key, Some(fields.clone())))
    }

    /// Gets the response from the origin, and shares another request's fetch where it can.
    pub async fn fetch(mut self) -> Reply {
        let may_wait = !self.request.control.forces_validation();
        let _for_class = match may_wait.then(|| self.begin_for_class()).flatten() {
            Some(FetchRole::Leader(guard)) => Some(guard),
            Some(FetchRole::Follower(wait)) => match self.follow(wait).await {
                Some(reply) => return reply,
                None => None,
            },
            None => None,
        };
        let mut waited_for = Vec::new();
        loop {
            let variant = self.found.variant.clone().unwrap_or_default();
            let worth_sharing = may_wait
                && !self.found.pass
                && self.found.entry.as_ref().is_none_or(|entry| !entry.freshness.is_always_stale())
                && waited_for.len() < MAX_WAITS
                && self.started.elapsed() < COLLAPSE_TIMEOUT
                && !waited_for.contains(&variant);
            let pending = &self.service.store.pending;
            let reply = match pending
                .begin(self.request.key.hash, worth_sharing.then(|| variant.clone()))
            {
                FetchRole::Leader(guard) => {
                    // Another fetch may have ended between the look-up and now.
                    let status = CacheStatus::forwarded(self.forward_reason());
                    if !(self.repeat_lookup() && worth_sharing) {
                        return self.lead(guard, status).await;
                    }
                    self.use_own(CacheStatus::default())
                }
                FetchRole::Follower(wait) => {
                    waited_for.push(variant);
                    self.follow(wait).await
                }
            };
            if let Some(reply) = reply {
                return reply;
            }
        }
    }

    /// Waits for another request's fetch. Returns `None` if that brings nothing usable in time.
    async fn follow(&mut self, wait: FetchWaiter) -> Option<Reply> {
        let status =
            CacheStatus { collapsed: true, ..CacheStatus::forwarded(self.forward_reason()) };
        let since =
            if self.has_stale_fallback() { wait.began.min(self.started) } else { self.started };
        let failure = match timeout_at((since + COLLAPSE_TIMEOUT).into(), wait.finished()).await {
            Ok(failure) => failure,
            Err(_) => {
                self.has_stale_fallback().then_some(FetchFailure::NoResponse(OriginError::Timeout))
            }
        };
        if let Some(reply) = failure.and_then(|failure| self.after_failure(failure, status)) {
            return Some(reply);
        }
        self.repeat_lookup();
        match self.use_own(status) {
            Some(reply) => Some(reply),
            None => self.use_equivalent(status).await,
        }
    }

    /// Repeats the look-up, and returns true if it finds a different entry.
    fn repeat_lookup(&mut self) -> bool {
        let latest =
            self.service.store.peek(self.started, &self.request.key, self.request.requester());
        let before = std::mem::replace(&mut self.found, latest);
        before.entry.as_ref().map(Arc::as_ptr) != self.found.entry.as_ref().map(Arc::as_ptr)
    }

    async fn lead(&self, guard: FetchGuard, status: CacheStatus) -> Reply {
        let Self { service, request, found, .. } = self;
        let Some(mut fetch) = Fetch::start(service, request, guard, found.clone()) else {
            return Refusal::OVERLOADED.into();
        };
        let fetched = match timeout_at((self.started + COLLAPSE_TIMEOUT).into(), &mut fetch).await {
            Ok(fetched) => fetched,
            // The fetch goes on, and may still renew the stale response.
            Err(_) if self.has_stale_fallback() => {
                Ok(FetchOutcome::NoResponse(OriginError::Timeout))
            }
            Err(_) => fetch.await,
        };
        match fetched.unwrap_or(FetchOutcome::NoResponse(OriginError::Failed)) {
            FetchOutcome::Full { whole, origin_status, stored } => {
                let status = CacheStatus { origin_status: Some(origin_status), stored, ..status };
                whole.answer(&request.method, &request.headers, status)
            }
            FetchOutcome::Page(page) => gateway_pages::fetched(
                request,
                &page,
                CacheStatus { origin_status: Some(StatusCode::OK), ..status },
            ),
            FetchOutcome::NoResponse(error) => self
                .after_failure(FetchFailure::NoResponse(error), status)
                .unwrap_or_else(|| error.into()),
            FetchOutcome::Error(response) => self
                .after_failure(FetchFailure::Status(response.status()), status)
                .unwrap_or_else(|| Reply::relayed(response, status)),
            FetchOutcome::Unstored(response)
                if found.pass || !request.should_refetch_as_range(&response) =>
            {
                Reply::relayed(response, status)
            }
            // The cache cannot cut a range from an unstored response, nor use a 304 for another
            // entity, so the request is sent again as the client made it.
            unusable @ (FetchOutcome::Unstored(_) | FetchOutcome::OtherEntity) => {
                drop(unusable);
                let sent = service.upstream.send(
                    request.method.clone(),
                    &request.key,
                    request.headers.clone(),
                    None,
                );
                sent.await.map_or_else(Reply::from, |response| Reply::relayed(response, status))
            }
        }
    }

    fn after_failure(&self, failure: FetchFailure, status: CacheStatus) -> Option<Reply> {
        self.request.after_failure(self.stale(), failure, status)
    }

    fn stale(&self) -> Option<&Entry> {
        self.found.entry.as_deref().or(self.equivalent.as_ref().map(|it| &*it.entry))
    }

    fn has_stale_fallback(&self) -> bool {
        let is_usable = |entry: &Entry| {
            entry.content.is_complete()
                && entry.freshness.is_usable_on_error(Instant::now(), &self.request.control)
        };
        self.stale().is_some_and(is_usable)
    }

    fn usability(&self, entry: &Entry) -> Usability {
        entry.freshness.usability(self.started, &self.request.control)
    }

    pub fn forward_reason(&self) -> ForwardReason {
        match (self.found.entry.as_ref().map(|entry| self.usability(entry)), &self.found.variant) {
            (Some(Usability::RefusedByClient), _) => ForwardReason::Request,
            (Some(_), _) => ForwardReason::Stale,
            (None, Some(_)) => ForwardReason::VaryMiss,
            (None, None) => ForwardReason::UriMiss,
        }
    }
}
