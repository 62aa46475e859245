//! A GET or HEAD that the store may answer: use what is there, wait for another request's fetch,
//! or fetch.

use std::sync::Arc;
use std::time::Instant;

use http::header::{ACCEPT_RANGES, HeaderMap, RANGE};
use http::{Method, Response, StatusCode};

use crate::Shared;
use crate::fetch::{Fetch, Fetched};
use crate::origin::OriginError;
use crate::relayed::Relayed;
use crate::reply::{Reply, Whole};
use crate::semantics::{CacheControl, Usability};
use crate::status::{CacheStatus, Forwarded};
use crate::store::{Entry, Failure, Found, Name, Role, Ticket};

/// The first wait may only teach what the response varies on, and the second is for the right
/// variant. After that a request fetches for itself, so that none waits behind a whole queue.
const MAX_WAITS: usize = 2;

#[derive(Clone)]
pub struct Query {
    pub name: Name,
    pub method: Method,
    pub headers: HeaderMap,
    pub control: CacheControl,
}

pub fn not_cached() -> Reply {
    Reply::text(
        StatusCode::GATEWAY_TIMEOUT,
        "Nothing usable is stored, and the request says only-if-cached.",
    )
}

pub async fn answer(shared: &Arc<Shared>, query: Query) -> Reply {
    // Freshness is judged as of now, also after a wait: what arrives later is new enough.
    let asked = Instant::now();
    let look_again = || shared.store.peek(asked, &query.name, &query.headers);
    let mut found = shared.store.find(asked, &query.name, &query.headers);
    let mut status = CacheStatus::default();
    let mut waited_for = Vec::new();
    loop {
        let usability =
            found.entry.as_ref().map(|entry| entry.freshness.usability(asked, &query.control));
        if let (Some(entry), Some(Usability::Usable | Usability::UsableWhileRenewed)) =
            (&found.entry, usability)
            && let Some(reply) = query.answer_from(entry, status)
        {
            if usability == Some(Usability::UsableWhileRenewed) {
                renew_in_background(shared, &query, found);
            }
            return reply;
        }
        if query.control.only_if_cached {
            return not_cached();
        }
        let reason = match (usability, &found.variant) {
            (Some(Usability::RefusedByClient), _) => Forwarded::Request,
            (Some(_), _) => Forwarded::Stale,
            (None, Some(_)) => Forwarded::VaryMiss,
            (None, None) => Forwarded::UriMiss,
        };
        let variant = found.variant.clone().unwrap_or_default();
        let worth_sharing = !found.pass
            && !query.control.forces_validation()
            && found.entry.as_ref().is_none_or(|entry| !entry.freshness.is_always_stale())
            && waited_for.len() < MAX_WAITS
            && !waited_for.contains(&variant);
        match shared.store.flights.begin(query.name.key, worth_sharing.then(|| variant.clone())) {
            Role::Lead(ticket) => {
                // Another fetch may have ended between the look-up and now.
                let latest = look_again();
                if !worth_sharing
                    || latest.entry.as_ref().map(Arc::as_ptr)
                        == found.entry.as_ref().map(Arc::as_ptr)
                {
                    return lead(shared, &query, ticket, latest, CacheStatus::forwarded(reason))
                        .await;
                }
                found = latest;
            }
            Role::Follow(wait) => {
                status = CacheStatus { collapsed: true, ..CacheStatus::forwarded(reason) };
                if let Some(failure) = wait.finished().await
                    && let Some(reply) =
                        query.after_failure(found.entry.as_deref(), failure, status)
                {
                    return reply;
                }
                waited_for.push(variant);
                found = look_again();
            }
        }
    }
}

fn renew_in_background(shared: &Arc<Shared>, query: &Query, found: Found) {
    if found.entry.as_ref().is_some_and(|entry| entry.content.is_complete())
        && let Role::Lead(ticket) =
            shared.store.flights.begin(query.name.key, found.variant.clone())
    {
        drop(Fetch::start(shared, query, ticket, found));
    }
}

async fn lead(
    shared: &Arc<Shared>,
    query: &Query,
    ticket: Ticket,
    found: Found,
    status: CacheStatus,
) -> Reply {
    let (stale, sent_as_asked) = (found.entry.clone(), found.pass);
    let Some(fetch) = Fetch::start(shared, query, ticket, found) else {
        return Reply::overloaded();
    };
    let after_failure = |failure| query.after_failure(stale.as_deref(), failure, status);
    match fetch.await.unwrap_or(Fetched::NoResponse(OriginError::Failed)) {
        Fetched::Whole { whole, origin_status, stored } => {
            let status = CacheStatus { origin_status: Some(origin_status), stored, ..status };
            whole.answer(&query.method, &query.headers, status)
        }
        Fetched::NoResponse(error) => {
            after_failure(Failure::NoResponse(error)).unwrap_or_else(|| error.into())
        }
        Fetched::Error(response) => after_failure(Failure::Status(response.status()))
            .unwrap_or_else(|| Reply::relayed(response, status)),
        Fetched::Unstored(response)
            if sent_as_asked || !query.is_better_served_by_a_part(&response) =>
        {
            Reply::relayed(response, status)
        }
        // The whole of what is not kept is no answer to a request for a part of it.
        unusable @ (Fetched::Unstored(_) | Fetched::OtherEntity) => {
            drop(unusable);
            let sent =
                shared.origin.send(query.method.clone(), &query.name, query.headers.clone(), None);
            sent.await.map_or_else(Reply::from, |response| Reply::relayed(response, status))
        }
    }
}

impl Query {
    /// Whether to ask again with the client's range. A link that works only once does not survive
    /// that, so it is done only when the origin has ranges and the client wants less than all.
    fn is_better_served_by_a_part(&self, whole: &Response<Relayed>) -> bool {
        whole.status() == StatusCode::OK
            && whole.headers().get(ACCEPT_RANGES).is_some_and(|unit| unit == "bytes")
            && self.headers.get(RANGE).is_some_and(|range| range != "bytes=0-")
    }

    fn answer_from(&self, entry: &Entry, status: CacheStatus) -> Option<Reply> {
        let now = Instant::now();
        let status = CacheStatus { ttl: Some(entry.freshness.ttl(now)), ..status };
        Some(Whole::aged(entry, now)?.answer(&self.method, &self.headers, status))
    }

    /// The stale response if that is allowed, or else the error that all who waited can share.
    fn after_failure(
        &self,
        stale: Option<&Entry>,
        failure: Failure,
        status: CacheStatus,
    ) -> Option<Reply> {
        let origin_status = if let Failure::Status(code) = failure { Some(code) } else { None };
        let usable =
            stale.filter(|entry| entry.freshness.is_usable_on_error(Instant::now(), &self.control));
        usable
            .and_then(|entry| self.answer_from(entry, CacheStatus { origin_status, ..status }))
            .or_else(|| {
                let Failure::NoResponse(error) = failure else { return None };
                Some(match stale {
                    // RFC 9111, section 5.2.2.2.
                    Some(entry) if entry.freshness.must_revalidate() => {
                        Reply::text(StatusCode::GATEWAY_TIMEOUT, &error.to_string())
                    }
                    _ => error.into(),
                })
            })
    }
}
