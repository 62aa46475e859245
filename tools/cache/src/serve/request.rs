//! A request as the cache sees it, and how a stored response becomes its reply.

use std::net::IpAddr;
use std::time::Instant;

use http::header::{ACCEPT_RANGES, HeaderMap, RANGE};
use http::{Method, Response, StatusCode};
use l5_origin_client::{CacheKey, Refusal, RelayedBody};

use super::reply::{FullResponse, Reply};
use crate::semantics::{CacheControl, Requester};
use crate::status::CacheStatus;
use crate::store::{Entry, FetchFailure};

#[derive(Clone)]
pub struct CacheRequest {
    pub key: CacheKey,
    pub method: Method,
    pub headers: HeaderMap,
    pub control: CacheControl,
    /// The client's address behind any trusted proxies, or `None` if a switch has withheld it.
    pub address: Option<IpAddr>,
}

impl CacheRequest {
    pub fn requester(&self) -> Requester<'_> {
        Requester { headers: &self.headers, address: self.address }
    }

    /// Whether to fetch again with the client's range. A second fetch breaks single-use URLs, so it
    /// is made only if the origin supports ranges and the client wants less than the whole.
    pub fn should_refetch_as_range(&self, whole: &Response<RelayedBody>) -> bool {
        whole.status() == StatusCode::OK
            && whole.headers().get(ACCEPT_RANGES).is_some_and(|unit| unit == "bytes")
            && self.headers.get(RANGE).is_some_and(|range| range != "bytes=0-")
    }

    pub fn answer_from(&self, entry: &Entry, status: CacheStatus) -> Option<Reply> {
        let now = Instant::now();
        let status = CacheStatus { ttl: Some(entry.freshness.ttl(now)), ..status };
        Some(FullResponse::aged(entry, now)?.answer(&self.method, &self.headers, status))
    }

    /// Replies with the stale response if that is allowed, or else with the error if the origin
    /// gave no response.
    pub fn after_failure(
        &self,
        stale: Option<&Entry>,
        failure: FetchFailure,
        status: CacheStatus,
    ) -> Option<Reply> {
        let origin_status =
            if let FetchFailure::Status(code) = failure { Some(code) } else { None };
        let usable =
            stale.filter(|entry| entry.freshness.is_usable_on_error(Instant::now(), &self.control));
        usable
            .and_then(|entry| self.answer_from(entry, CacheStatus { origin_status, ..status }))
            .or_else(|| {
                let FetchFailure::NoResponse(error) = failure else { return None };
                Some(match stale {
                    // A failed `must-revalidate` is a 504 (RFC 9111, section 5.2.2.2).
                    Some(entry) if entry.freshness.must_revalidate() => {
                        let Refusal(_, cause, why) = error.refusal();
                        Refusal(StatusCode::GATEWAY_TIMEOUT, cause, why).into()
                    }
                    _ => error.into(),
                })
            })
    }
}
