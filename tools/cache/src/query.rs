//! A request, and how a stored response becomes its reply.

use std::net::IpAddr;
use std::time::Instant;

use http::header::{ACCEPT_RANGES, HeaderMap, RANGE};
use http::{Method, Response, StatusCode};
use l5_origin_client::{Name, Refusal, Relayed};

use crate::reply::{Reply, Whole};
use crate::semantics::{Asker, CacheControl};
use crate::status::CacheStatus;
use crate::store::{Entry, Failure};

#[derive(Clone)]
pub struct Query {
    pub name: Name,
    pub method: Method,
    pub headers: HeaderMap,
    pub control: CacheControl,
    /// The client's own, behind any trusted proxies. `None` if a switch has withheld it.
    pub address: Option<IpAddr>,
}

impl Query {
    pub fn asker(&self) -> Asker<'_> {
        Asker { headers: &self.headers, address: self.address }
    }

    /// Whether to ask again with the client's range. A link that works only once does not survive
    /// that, so it is done only when the origin has ranges and the client wants less than all.
    pub fn is_better_served_by_a_part(&self, whole: &Response<Relayed>) -> bool {
        whole.status() == StatusCode::OK
            && whole.headers().get(ACCEPT_RANGES).is_some_and(|unit| unit == "bytes")
            && self.headers.get(RANGE).is_some_and(|range| range != "bytes=0-")
    }

    pub fn answer_from(&self, entry: &Entry, status: CacheStatus) -> Option<Reply> {
        let now = Instant::now();
        let status = CacheStatus { ttl: Some(entry.freshness.ttl(now)), ..status };
        Some(Whole::aged(entry, now)?.answer(&self.method, &self.headers, status))
    }

    /// The stale response if that is allowed, or else the error that all who waited can share.
    pub fn after_failure(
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
                        let Refusal(_, cause, why) = error.refusal();
                        Refusal(StatusCode::GATEWAY_TIMEOUT, cause, why).into()
                    }
                    _ => error.into(),
                })
            })
    }
}
