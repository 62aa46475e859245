//! What may be stored (RFC 9111, section 3), and when it may be used (section 4.2, RFC 5861).

use std::time::{Duration, Instant, SystemTime};

use http::StatusCode;
use http::header::{
    AGE, COOKIE, DATE, ETAG, EXPIRES, HeaderMap, HeaderName, LAST_MODIFIED, SET_COOKIE, VARY,
};
use l5_http::surrogate;

use super::control::seconds;
use super::{CacheControl, date, is_token, list};

/// These statuses may be stored without an explicit lifetime (RFC 9110, section 15.1).
const STORABLE_BY_DEFAULT: [u16; 11] = [200, 203, 204, 300, 301, 308, 404, 405, 410, 414, 501];

/// These statuses need an explicit lifetime. Any other may concern one request only, and is never
/// stored.
const STORABLE_IF_EXPLICIT: [u16; 8] = [302, 303, 307, 451, 500, 502, 503, 504];

/// A heuristic lifetime is a tenth of the time since the last change, and at most a day.
const HEURISTIC_DIVISOR: u32 = 10;
const MAX_HEURISTIC_LIFETIME: Duration = Duration::from_secs(24 * 3600);

/// When a response was requested and when it arrived.
#[derive(Clone, Copy)]
pub struct ResponseTiming {
    pub requested: Instant,
    pub received: Instant,
    pub wall_clock: SystemTime,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Usability {
    /// Fresh, or stale by no more than the client accepts.
    Usable,
    /// Stale, but within `stale-while-revalidate`.
    UsableWhileRenewed,
    /// Fresh, but not enough for this client.
    RefusedByClient,
    Stale,
}

impl Usability {
    pub fn allows_use(self) -> bool {
        matches!(self, Self::Usable | Self::UsableWhileRenewed)
    }
}

#[derive(Clone, Debug)]
pub struct Freshness {
    pub requested: Instant,
    /// When the response's age was zero.
    born: Instant,
    lifetime: Duration,
    while_revalidating: Duration,
    if_error: Duration,
    /// The origin forbids any use of the response once it is stale.
    never_stale: bool,
    /// The response has `s-maxage`, which forbids stale use unless the origin itself allows it.
    shared_lifetime: bool,
    has_validator: bool,
}

impl Freshness {
    /// Returns `None` if the response must not be stored, or could never be reused.
    pub fn assess(
        request: &HeaderMap,
        status: StatusCode,
        response: &HeaderMap,
        timing: ResponseTiming,
        default_ttl: Duration,
    ) -> Option<Self> {
        let control = CacheControl::of_response(response);
        let by_default = STORABLE_BY_DEFAULT.contains(&status.as_u16());
        if control.no_store
            || control.private
            || control.malformed
            || surrogate::forbids_storing(response)
            || is_kept_from_cdns(response)
            || response.contains_key(SET_COOKIE)
            || list(response, &VARY).any(|name| name == b"*" || !is_token(name))
            || !(by_default || STORABLE_IF_EXPLICIT.contains(&status.as_u16()))
        {
            return None;
        }
        let sent = date(response, DATE).unwrap_or(timing.wall_clock);
        let since = |later: SystemTime, earlier| later.duration_since(earlier).unwrap_or_default();
        let until_expiry =
            || date(response, EXPIRES).map_or(Duration::ZERO, |expiry| since(expiry, sent));
        let stated = control
            .s_maxage
            .or(control.max_age)
            .or(response.contains_key(EXPIRES).then(until_expiry));
        let lifetime = match (stated, date(response, LAST_MODIFIED)) {
            (Some(stated), _) => stated,
            // A page for a client with cookies may be personal though it does not say so.
            _ if !control.public && (!by_default || request.contains_key(COOKIE)) => return None,
            (None, Some(modified)) => {
                MAX_HEURISTIC_LIFETIME.min(since(sent, modified) / HEURISTIC_DIVISOR)
            }
            (None, None) => default_ttl,
        };
        let lifetime = surrogate_lifetimes(response).fold(lifetime, Duration::min);

        // `Date` has whole seconds, so a fraction of a second is not counted as age.
        let apparent_age = Duration::from_secs(since(timing.wall_clock, sent).as_secs());
        let stated_age = list(response, &AGE).next().and_then(seconds).unwrap_or_default();
        let age = apparent_age.max(stated_age + (timing.received - timing.requested));
        let never_stale = control.must_revalidate || control.no_cache;
        let grace = |time: Option<Duration>| time.filter(|_| !never_stale).unwrap_or_default();
        let freshness = Self {
            requested: timing.requested,
            born: timing.received.checked_sub(age)?,
            lifetime: if control.no_cache { Duration::ZERO } else { lifetime },
            while_revalidating: grace(control.stale_while_revalidate),
            if_error: grace(control.stale_if_error),
            never_stale,
            shared_lifetime: control.s_maxage.is_some(),
            has_validator: response.contains_key(ETAG) || response.contains_key(LAST_MODIFIED),
        };
        freshness.is_worth_keeping(timing.requested).then_some(freshness)
    }

    pub fn age(&self, now: Instant) -> Duration {
        now.saturating_duration_since(self.born)
    }

    /// The seconds of freshness left, which are negative once the response is stale.
    pub fn ttl(&self, now: Instant) -> i64 {
        self.lifetime.as_secs() as i64 - self.age(now).as_secs() as i64
    }

    pub fn is_fresh(&self, now: Instant) -> bool {
        self.age(now) < self.lifetime
    }

    pub fn is_always_stale(&self) -> bool {
        self.lifetime.is_zero()
    }

    pub fn must_revalidate(&self) -> bool {
        self.never_stale || self.shared_lifetime
    }

    /// Origins put `max-age=0` or a past `Expires` on personal pages too. Any client can ask for a
    /// stale response, so a response that was never fresh is not served stale on request.
    fn client_may_have_stale(&self) -> bool {
        !self.must_revalidate() && !self.is_always_stale()
    }

    pub fn is_worth_keeping(&self, now: Instant) -> bool {
        self.has_validator || self.may_serve_unvalidated(now)
    }

    pub fn may_serve_unvalidated(&self, now: Instant) -> bool {
        self.age(now) < self.lifetime + self.while_revalidating.max(self.if_error)
    }

    pub fn usability(&self, now: Instant, request: &CacheControl) -> Usability {
        let age = self.age(now);
        let acceptable = !request.forces_validation()
            && request.max_age.is_none_or(|most| age <= most)
            && request.min_fresh.is_none_or(|least| age + least < self.lifetime);
        let tolerated =
            request.max_stale.filter(|_| self.client_may_have_stale()).unwrap_or_default();
        match (acceptable, self.is_fresh(now)) {
            (true, true) => Usability::Usable,
            (false, true) => Usability::RefusedByClient,
            (true, false) if age < self.lifetime + self.while_revalidating => {
                Usability::UsableWhileRenewed
            }
            (true, false) if age < self.lifetime + tolerated => Usability::Usable,
            (_, false) => Usability::Stale,
        }
    }

    pub fn is_usable_on_error(&self, now: Instant, request: &CacheControl) -> bool {
        let asked_for =
            request.stale_if_error.filter(|_| self.client_may_have_stale()).unwrap_or_default();
        let grace = self.if_error.max(asked_for);
        !grace.is_zero() && self.age(now) < self.lifetime + grace
    }
}

/// `CDN-Cache-Control` (RFC 9213) may be the only place where the origin calls a page personal.
fn is_kept_from_cdns(response: &HeaderMap) -> bool {
    let mut directives = list(response, &HeaderName::from_static("cdn-cache-control"));
    directives.any(|it| it.eq_ignore_ascii_case(b"private") || it.eq_ignore_ascii_case(b"no-store"))
}

/// `Surrogate-Control` only shortens a lifetime, since a longer one may be meant for a CDN that the
/// origin purges.
fn surrogate_lifetimes(response: &HeaderMap) -> impl Iterator<Item = Duration> {
    let values = surrogate::directive(response, "max-age", surrogate::OUR_NAME);
    values.filter_map(|value| seconds(value.split(|&byte| byte == b'+').next()?))
}
