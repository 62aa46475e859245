//! The order of one request's attempts, and who is to blame when a cache fails it.
//! docs/concepts/health.md gives the rules and their reasons.
//!
//! A failure alone says nothing about a cache: the URL, the client or the origin may be the cause.
//! It counts against the cache only when a *witness* then serves the same request.
//!
//! [`Attempts`] is the way in. The daemon, the simulator and `l5 explain` all run it.

mod attempts;

use std::time::Instant;

pub use attempts::{Attempt, Attempts, Candidates, FarmView, Verdict};

use crate::http::{CacheStatus, Fields, HitMark, RequestHead, ResponseHead, directives};
use crate::route::CacheSet;

/// A request that two caches have taken and failed may be what fails them.
const MAX_CACHES_REACHED: u8 = 2;

/// Every stock cache takes a head within these. Varnish drops the connection for some larger ones.
const USUAL_HEAD_BYTES: usize = 8 * 1024;
const USUAL_HEAD_FIELDS: usize = 48;

/// What a cache did in place of answering.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Failure {
    /// It could not be given the request.
    Unreachable,
    /// It was found to be down while it had the request.
    WentDown,
    /// It will not take this request, or some limit was met. That says nothing of its health.
    Declined,
    /// It passes on an error that it says is the origin's.
    OriginError,
    /// It answers with an error that may be its own.
    Error,
    /// It closed the connection, or sent something that is not HTTP.
    NoResponse,
    /// It has answered no request at all for the timeout.
    Silent,
    /// It lacks the object and is slow to fetch it. Another cache may hold it.
    Late,
}

impl Failure {
    /// What a cache's response amounts to, or `None` if it is the answer.
    pub fn of_response(
        request: &RequestHead<'_>,
        response: &ResponseHead<'_>,
        mark: HitMark,
    ) -> Option<Self> {
        let ResponseHead { status, fields, .. } = response;
        if may_be_anothers(fields) {
            return Some(Self::Declined);
        }
        if *status < 400 {
            return None;
        }
        let is_error = matches!(status, 500 | 502..=504);
        let stated = CacheStatus::last(fields);
        if stated.is_some_and(|it| it.has("collapsed") || it.origin_status() == Some(*status)) {
            return is_error.then_some(Self::OriginError);
        }
        // A stock cache judges ranges and conditions by its own rules, on a hit too.
        let is_judgement = matches!(status, 412 | 416) && stated.is_none();
        if mark.read(fields) == Some(true) && !is_judgement {
            return None;
        }
        let mut control = request.fields.values("cache-control").flat_map(directives);
        if control.any(|(name, _)| name.eq_ignore_ascii_case(b"only-if-cached")) {
            return is_error.then_some(Self::OriginError);
        }
        if is_judgement || says_it_declines(fields) || is_own_refusal(*status, fields) {
            return Some(Self::Declined);
        }
        is_error.then_some(Self::Error)
    }

    fn may_be_the_caches_fault(self) -> bool {
        matches!(self, Self::Error | Self::NoResponse | Self::Silent)
    }
}

/// nginx 1.22 reads only one line of `Vary`. The sample config therefore marks what it has stored
/// as if it did not vary, and the switch, which sees every line, checks that.
#[inline]
fn may_be_anothers(response: &Fields<'_>) -> bool {
    response.get("l5-stored-unvaried").is_some()
        && response.list("vary").any(|name| !name.eq_ignore_ascii_case(b"accept-encoding"))
}

/// Whether a cache may have stored the response for more requests than it is meant for. Varnish
/// compares only the first line of each field that `Vary` names.
#[inline]
pub fn must_be_purged(request: &RequestHead<'_>, response: &Fields<'_>) -> bool {
    let is_repeated =
        |name| str::from_utf8(name).is_ok_and(|name| request.fields.values(name).nth(1).is_some());
    response.get("x-varnish").is_some()
        && HitMark::XVarnish.read(response) == Some(false)
        && response.list("vary").any(is_repeated)
}

/// Whether `Proxy-Status` (RFC 9209) names a cause that lies outside the cache. A cache that cannot
/// reach its origin may have lost its own network, so that is not among them.
fn says_it_declines(response: &Fields<'_>) -> bool {
    const CAUSES: [&[u8]; 6] = [
        b"connection_limit_reached",
        b"destination_ip_prohibited",
        b"dns_error",
        b"http_protocol_error",
        b"http_request_error",
        b"proxy_loop_detected",
    ];
    let cause = CacheStatus::last_of(response, "proxy-status").and_then(|it| it.value("error"));
    cause.is_some_and(|cause| CAUSES.contains(&cause)) && CacheStatus::last(response).is_none()
}

/// Whether a cache has found fault with the request by itself. nginx and Varnish mark only what
/// they have fetched, and Squid marks its own errors. A 403 is the operator's policy, and stands.
fn is_own_refusal(status: u16, response: &Fields<'_>) -> bool {
    let has = |name| response.get(name).is_some();
    let was_fetched =
        ["cache-status", "x-cache", "x-cache-status", "x-upstream-cache-status", "x-varnish"]
            .map(has);
    matches!(status, 400 | 405 | 411 | 413 | 414 | 417 | 431 | 501 | 505 | 508)
        && (has("x-squid-error") || !was_fetched.contains(&true))
}

/// Whether a cache's failure of this request could say anything about the cache.
pub fn is_fair_test(request: &RequestHead<'_>) -> bool {
    request.len <= USUAL_HEAD_BYTES && request.fields.iter().len() <= USUAL_HEAD_FIELDS
}

/// Whether the response shows that its cache can fetch the URL now. A stored copy does not.
pub fn was_just_fetched(response: &Fields<'_>, mark: HitMark) -> bool {
    let is_stale = |it: CacheStatus<'_>| it.value("ttl").is_some_and(|ttl| ttl.starts_with(b"-"));
    mark.read(response) != Some(true) && !CacheStatus::last(response).is_some_and(is_stale)
}

/// Where a request goes after a failure.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Step {
    /// To a cache that holds the object.
    Holder,
    /// To the best cache that is left.
    AnyCache,
    /// To the origin.
    Origin,
}

impl Step {
    /// The best that the `untried` caches offer.
    pub fn best(untried: CacheSet, holders: CacheSet) -> Self {
        match (untried.intersection(holders).count(), untried.count()) {
            (1.., _) => Self::Holder,
            (0, 1..) => Self::AnyCache,
            (0, 0) => Self::Origin,
        }
    }
}

/// An attempt that has failed, and what is left to try.
#[derive(Clone, Copy, Debug)]
pub struct FailedAttempt {
    /// The cache's position in the farm.
    pub cache: usize,
    /// When the request was sent to it.
    pub sent: Instant,
    /// What it did.
    pub failure: Failure,
    /// Whether its digest has the object.
    pub is_listed: bool,
    /// From [`Step::best`].
    pub best_left: Step,
}

/// Who gave the response that the client gets.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Responder {
    /// This cache, which has just fetched it.
    Fetcher(usize),
    /// A cache, which may have had a copy.
    Holder,
    /// The origin.
    Origin,
}

/// What one request has been through.
#[derive(Debug, Default)]
pub struct Failover {
    failed: Vec<FailedAttempt>,
    caches_reached: u8,
    retries_spent: u64,
}

impl Failover {
    /// Where to go next. `None` means to stay: pass the error on, or go on waiting.
    /// `spend_retry` takes one retry from the budget, if there is one.
    pub fn after(
        &mut self,
        attempt: FailedAttempt,
        spend_retry: impl FnOnce() -> bool,
    ) -> Option<Step> {
        use Failure::*;
        let reached = self.caches_reached + u8::from(attempt.failure != Unreachable);
        let best = if reached < MAX_CACHES_REACHED { attempt.best_left } else { Step::Origin };
        let mut was_paid = false;
        let pay = || {
            was_paid = spend_retry();
            was_paid.then_some(best)
        };
        // Only what may go on loading the origin is paid for. A cache that fails is no longer
        // taken for a holder, unless its digest says so.
        let step = match attempt.failure {
            Unreachable | WentDown => best,
            _ if best == Step::Holder && !attempt.is_listed => best,
            Declined => Step::Origin,
            OriginError if best == Step::Holder => pay()?,
            OriginError | Late => return None,
            Error | Silent => pay()?,
            NoResponse if best == Step::Origin => best,
            NoResponse => pay().unwrap_or(Step::Origin),
        };
        self.caches_reached = reached;
        self.retries_spent += u64::from(was_paid);
        self.failed.push(attempt);
        Some(step)
    }

    /// What the budget has paid for this request.
    pub fn retries_spent(&self) -> u64 {
        self.retries_spent
    }

    /// Whether some cache has failed the request in a way that may be its own fault.
    pub fn has_suspects(&self) -> bool {
        self.suspects().next().is_some()
    }

    /// The attempts that count against their caches, now that `responder` has promptly given a
    /// response that is no error.
    pub fn to_blame(&self, responder: Responder) -> impl Iterator<Item = &FailedAttempt> {
        self.suspects().filter(move |attempt| match responder {
            Responder::Fetcher(witness) => witness != attempt.cache,
            Responder::Holder => false,
            // The origin is asked in another way than a cache is, so it is a poor witness. It is
            // heard only against a lone cache whose silence costs every client the timeout.
            Responder::Origin => {
                attempt.failure == Failure::Silent
                    && attempt.best_left == Step::Origin
                    && self.caches_reached == 1
            }
        })
    }

    fn suspects(&self) -> impl Iterator<Item = &FailedAttempt> {
        self.failed.iter().filter(|attempt| attempt.failure.may_be_the_caches_fault())
    }
}

#[cfg(test)]
mod tests;
