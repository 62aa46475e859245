use Failure::*;

use super::*;
use crate::http::HeadLimits;

fn failure(asked_with: &str, status: u16, fields: &str) -> Option<Failure> {
    let request = format!("GET / HTTP/1.1\n{asked_with}\n\n");
    let request = RequestHead::parse(request.as_bytes(), HeadLimits::default()).unwrap().unwrap();
    let response = format!("HTTP/1.1 {status} X\n{fields}\n\n");
    let response = ResponseHead::parse(response.as_bytes(), "GET", HeadLimits::default());
    Failure::of_response(&request, &response.unwrap().unwrap(), HitMark::Auto)
}

fn attempt(cache: usize, failure: Failure, best_left: Step) -> FailedAttempt {
    FailedAttempt { cache, sent: Instant::now(), failure, is_listed: false, best_left }
}

#[test]
fn a_caches_own_error_is_told_from_one_that_it_stored_or_fetched() {
    for (status, fields, expected) in [
        (404, "A: b", None),
        (403, "X-Squid-Error: ERR_ACCESS_DENIED 0", None),
        (200, "Vary: Accept-Encoding\nL5-Stored-Unvaried: 1", None),
        (200, "Vary: Accept-Encoding\nVary: Cookie\nL5-Stored-Unvaried: 1", Some(Declined)),
        (503, "A: b", Some(Error)),
        (502, "X-Cache-Status: MISS", Some(Error)),
        (503, "X-Cache-Status: HIT", None),
        (500, "Via: http/1.1 a (ApacheTrafficServer/9.2.9 [cHs f ])", None),
        (503, "Cache-Status: a; hit; ttl=5", None),
        (503, "Cache-Status: a; fwd=uri-miss; fwd-status=503", Some(OriginError)),
        (400, "Cache-Status: a; fwd=uri-miss; fwd-status=400", None),
        (400, "X-Cache-Status: MISS", None),
        (400, "Server: nginx", Some(Declined)),
        (417, "X-Cache: MISS from a\nX-Squid-Error: ERR_INVALID_REQ 0", Some(Declined)),
        (416, "X-Varnish: 7 3", Some(Declined)),
        (416, "Cache-Status: a; hit", None),
        (502, "Proxy-Status: a; error=dns_error", Some(Declined)),
        (502, "Proxy-Status: a; error=destination_unavailable", Some(Error)),
    ] {
        assert_eq!(failure("A: b", status, fields), expected, "{status} {fields}");
    }
    assert_eq!(failure("Cache-Control: only-if-cached", 504, "A: b"), Some(OriginError));
}

#[test]
fn only_a_retry_that_may_load_the_origin_needs_the_budget() {
    for (failure, best_left, with_budget, without) in [
        (Unreachable, Step::AnyCache, Some(Step::AnyCache), Some(Step::AnyCache)),
        (Declined, Step::AnyCache, Some(Step::Origin), Some(Step::Origin)),
        (OriginError, Step::AnyCache, None, None),
        (OriginError, Step::Holder, Some(Step::Holder), Some(Step::Holder)),
        (Late, Step::AnyCache, None, None),
        (Late, Step::Holder, Some(Step::Holder), Some(Step::Holder)),
        (Error, Step::AnyCache, Some(Step::AnyCache), None),
        (Silent, Step::Origin, Some(Step::Origin), None),
        (NoResponse, Step::AnyCache, Some(Step::AnyCache), Some(Step::Origin)),
    ] {
        let step =
            |has_retry| Failover::default().after(attempt(0, failure, best_left), || has_retry);
        assert_eq!([step(true), step(false)], [with_budget, without], "{failure:?} {best_left:?}");
    }
}

#[test]
fn no_more_than_two_caches_are_given_one_request() {
    let mut failover = Failover::default();
    let steps = [Unreachable, WentDown, Unreachable, Error]
        .map(|failure| failover.after(attempt(0, failure, Step::AnyCache), || true).unwrap());
    assert_eq!(steps, [Step::AnyCache, Step::AnyCache, Step::AnyCache, Step::Origin]);
}

#[test]
fn a_cache_is_blamed_only_before_a_witness() {
    for (failure, best_left, responder, is_blamed) in [
        (Error, Step::AnyCache, Responder::Fetcher(1), true),
        (Declined, Step::AnyCache, Responder::Fetcher(1), false),
        (Error, Step::Holder, Responder::Holder, false),
        (Silent, Step::AnyCache, Responder::Fetcher(0), false),
        (Error, Step::Origin, Responder::Origin, false),
        (Silent, Step::AnyCache, Responder::Origin, false),
        (Silent, Step::Origin, Responder::Origin, true),
    ] {
        let mut failover = Failover::default();
        failover.after(attempt(0, failure, best_left), || true);
        let blamed = failover.to_blame(responder).count();
        assert_eq!(blamed == 1, is_blamed, "{failure:?} {best_left:?} {responder:?}");
    }
}
