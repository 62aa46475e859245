//! The order in which a [`Query`] is answered: from its own URL's response, from an equivalent one,
//! from another request's fetch, or by a fetch of its own.

use std::sync::Arc;
use std::time::{Duration, Instant};

use http::StatusCode;
use l5_origin_client::{OriginError, Refusal};
use lbl5::url::Key;
use tokio::time::timeout_at;

use crate::assembly::esi;
use crate::fetch::{Fetch, Fetched};
use crate::query::Query;
use crate::reply::Reply;
use crate::semantics::Usability;
use crate::status::{CacheStatus, Detail, Forwarded};
use crate::store::{Claimant, Entry, Failure, Found, Role, Ticket, Wait};
use crate::{Shared, equivalents, named, placeholder};

/// The first wait may only teach what the response varies on, and the second is for the right
/// variant. After that a request fetches for itself, so that none waits behind a whole queue.
const MAX_WAITS: usize = 2;

/// The longest wait for other requests' fetches, one of which may be somebody's long poll. A fetch
/// that takes longer also counts as failed, where `stale-if-error` has a copy to stand in for it.
const PATIENCE: Duration = Duration::from_secs(5);

pub fn not_cached() -> Reply {
    Reply::text(
        StatusCode::GATEWAY_TIMEOUT,
        "Nothing usable is stored, and the request says only-if-cached.",
    )
}

pub async fn answer(shared: &Arc<Shared>, query: &Arc<Query>) -> Reply {
    if let Some(link) = &shared.upstream.link
        && let Some(reply) = named::answer(link, query).await
    {
        return reply;
    }
    let asked = Instant::now();
    let found = shared.store.find(asked, &query.name, query.asker());
    let lookup =
        Lookup { shared: shared.clone(), query: query.clone(), asked, found, equivalent: None };
    match lookup.use_own(CacheStatus::default()) {
        Some(reply) => reply,
        // Boxed, so that a hit does not pay for the size of a miss.
        None => Box::pin(lookup.miss()).await,
    }
}

struct Lookup {
    shared: Arc<Shared>,
    query: Arc<Query>,
    /// Freshness is judged as of this time, also after a wait: what arrives later is new enough.
    asked: Instant,
    found: Found,
    /// A page whose rules claim the request, but which is too old for it.
    equivalent: Option<Claimant>,
}

impl Lookup {
    async fn miss(mut self) -> Reply {
        if let Some(reply) = self.use_equivalent(CacheStatus::default()).await {
            return reply;
        }
        if self.query.control.only_if_cached {
            return not_cached();
        }
        let Some(placeholder) = placeholder::find(&self.shared, &self.query, self.asked).await
        else {
            return self.obtain().await;
        };
        placeholder::answer(placeholder, self.reason(), async move {
            let shared = self.shared.clone();
            let query = self.query.clone();
            esi::expanded(&shared, &query, self.obtain().await).await
        })
    }

    fn use_own(&self, status: CacheStatus) -> Option<Reply> {
        let Self { shared, query, found, .. } = self;
        let entry = found.entry.as_ref()?;
        let usability = self.usability(entry);
        let reply = usability.allows_use().then(|| query.answer_from(entry, status))??;
        if usability == Usability::UsableWhileRenewed
            && entry.content.is_complete()
            && let Role::Lead(ticket) =
                shared.store.flights.begin(query.name.key, found.variant.clone())
        {
            drop(Fetch::start(shared, query, ticket, found.clone()));
        }
        Some(reply)
    }

    async fn use_equivalent(&mut self, status: CacheStatus) -> Option<Reply> {
        // The origin has lately called this very URL private, or the like.
        if self.found.pass {
            return None;
        }
        self.equivalent = equivalents::find(&self.shared, &self.query, self.asked).await;
        let Claimant { name, entry, .. } = self.equivalent.as_ref()?;
        let usability = self.usability(entry);
        let status = CacheStatus { detail: Some(Detail::Equivalent), ..status };
        let reply = usability.allows_use().then(|| self.query.answer_from(entry, status))??;
        // This counts toward the page's rank, and keeps it from eviction.
        self.shared.store.find(self.asked, name, self.query.asker());
        if usability == Usability::UsableWhileRenewed
            && let Some(Role::Lead(for_class)) = self.begin_for_class()
            && let Role::Lead(ticket) = self.shared.store.flights.begin(self.query.name.key, None)
            && let Some(fetch) = Fetch::start(&self.shared, &self.query, ticket, self.found.clone())
        {
            tokio::spawn(async move { drop((fetch.await, for_class)) });
        }
        Some(reply)
    }

    /// When a page with rules has expired, the requests that it claimed share one fetch.
    fn begin_for_class(&self) -> Option<Role> {
        let Claimant { name, fields, .. } = self.equivalent.as_ref()?;
        // Not the page's own key. Whoever leads a class may wait for a URL, so never the reverse.
        let key = Key::from_bytes(name.key.to_bytes().map(|byte| !byte));
        Some(self.shared.store.flights.begin(key, Some(fields.clone())))
    }

    async fn obtain(mut self) -> Reply {
        let may_wait = !self.query.control.forces_validation();
        let _for_class = match may_wait.then(|| self.begin_for_class()).flatten() {
            Some(Role::Lead(ticket)) => Some(ticket),
            Some(Role::Follow(wait)) => match self.follow(wait).await {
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
                && self.asked.elapsed() < PATIENCE
                && !waited_for.contains(&variant);
            let flights = &self.shared.store.flights;
            let reply =
                match flights.begin(self.query.name.key, worth_sharing.then(|| variant.clone())) {
                    Role::Lead(ticket) => {
                        // Another fetch may have ended between the look-up and now.
                        let status = CacheStatus::forwarded(self.reason());
                        if !(self.look_again() && worth_sharing) {
                            return self.lead(ticket, status).await;
                        }
                        self.use_own(CacheStatus::default())
                    }
                    Role::Follow(wait) => {
                        waited_for.push(variant);
                        self.follow(wait).await
                    }
                };
            if let Some(reply) = reply {
                return reply;
            }
        }
    }

    /// Waits for another request's fetch. `None` if that brings nothing for this one in time.
    async fn follow(&mut self, wait: Wait) -> Option<Reply> {
        let status = CacheStatus { collapsed: true, ..CacheStatus::forwarded(self.reason()) };
        let since =
            if self.can_do_without_origin() { wait.began.min(self.asked) } else { self.asked };
        let failure = match timeout_at((since + PATIENCE).into(), wait.finished()).await {
            Ok(failure) => failure,
            Err(_) => {
                self.can_do_without_origin().then_some(Failure::NoResponse(OriginError::Timeout))
            }
        };
        if let Some(reply) = failure.and_then(|failure| self.after_failure(failure, status)) {
            return Some(reply);
        }
        self.look_again();
        match self.use_own(status) {
            Some(reply) => Some(reply),
            None => self.use_equivalent(status).await,
        }
    }

    /// True if another entry is found than before.
    fn look_again(&mut self) -> bool {
        let latest = self.shared.store.peek(self.asked, &self.query.name, self.query.asker());
        let before = std::mem::replace(&mut self.found, latest);
        before.entry.as_ref().map(Arc::as_ptr) != self.found.entry.as_ref().map(Arc::as_ptr)
    }

    async fn lead(&self, ticket: Ticket, status: CacheStatus) -> Reply {
        let Self { shared, query, found, .. } = self;
        let Some(mut fetch) = Fetch::start(shared, query, ticket, found.clone()) else {
            return Refusal::OVERLOADED.into();
        };
        let fetched = match timeout_at((self.asked + PATIENCE).into(), &mut fetch).await {
            Ok(fetched) => fetched,
            // The fetch goes on, and may still renew the copy.
            Err(_) if self.can_do_without_origin() => Ok(Fetched::NoResponse(OriginError::Timeout)),
            Err(_) => fetch.await,
        };
        match fetched.unwrap_or(Fetched::NoResponse(OriginError::Failed)) {
            Fetched::Whole { whole, origin_status, stored } => {
                let status = CacheStatus { origin_status: Some(origin_status), stored, ..status };
                whole.answer(&query.method, &query.headers, status)
            }
            Fetched::Page(page) => named::fetched(
                query,
                &page,
                CacheStatus { origin_status: Some(StatusCode::OK), ..status },
            ),
            Fetched::NoResponse(error) => self
                .after_failure(Failure::NoResponse(error), status)
                .unwrap_or_else(|| error.into()),
            Fetched::Error(response) => self
                .after_failure(Failure::Status(response.status()), status)
                .unwrap_or_else(|| Reply::relayed(response, status)),
            Fetched::Unstored(response)
                if found.pass || !query.is_better_served_by_a_part(&response) =>
            {
                Reply::relayed(response, status)
            }
            // The whole of what is not kept is no answer to a request for a part of it.
            unusable @ (Fetched::Unstored(_) | Fetched::OtherEntity) => {
                drop(unusable);
                let sent = shared.upstream.send(
                    query.method.clone(),
                    &query.name,
                    query.headers.clone(),
                    None,
                );
                sent.await.map_or_else(Reply::from, |response| Reply::relayed(response, status))
            }
        }
    }

    fn after_failure(&self, failure: Failure, status: CacheStatus) -> Option<Reply> {
        self.query.after_failure(self.stale(), failure, status)
    }

    fn stale(&self) -> Option<&Entry> {
        self.found.entry.as_deref().or(self.equivalent.as_ref().map(|it| &*it.entry))
    }

    fn can_do_without_origin(&self) -> bool {
        let is_usable = |entry: &Entry| {
            entry.content.is_complete()
                && entry.freshness.is_usable_on_error(Instant::now(), &self.query.control)
        };
        self.stale().is_some_and(is_usable)
    }

    fn usability(&self, entry: &Entry) -> Usability {
        entry.freshness.usability(self.asked, &self.query.control)
    }

    fn reason(&self) -> Forwarded {
        match (self.found.entry.as_ref().map(|entry| self.usability(entry)), &self.found.variant) {
            (Some(Usability::RefusedByClient), _) => Forwarded::Request,
            (Some(_), _) => Forwarded::Stale,
            (None, Some(_)) => Forwarded::VaryMiss,
            (None, None) => Forwarded::UriMiss,
        }
    }
}
