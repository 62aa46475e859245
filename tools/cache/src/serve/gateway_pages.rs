//! Requests for the paths in a gateway's `--pages`. The gateway client keeps those pages, and the
//! store does not.

use std::sync::Arc;
use std::time::{Duration, Instant};

use http::header::{self, HeaderName};
use http::{Method, StatusCode};
use l5_gateway_protocol::Page;

use super::reply::{FullResponse, Reply};
use super::request::CacheRequest;
use crate::semantics::CacheControl;
use crate::status::{CacheStatus, ForwardReason, Provenance};
use crate::upstream::{GatewayClient, HeldPage, UpstreamResponse};

/// These fields are not forwarded, because the cache applies them to the whole page itself.
const CLIENT_CONDITIONS: [HeaderName; 4] =
    [header::IF_MODIFIED_SINCE, header::IF_NONE_MATCH, header::IF_RANGE, header::RANGE];

/// Returns `None` if no such page is held, or the request cannot use it.
pub async fn answer(gateway: &Arc<GatewayClient>, request: &CacheRequest) -> Option<Reply> {
    let CacheRequest { key, method, headers, control, .. } = request;
    let max_age = if control.no_cache { Some(Duration::ZERO) } else { control.max_age };
    let held = gateway.pages.lock().look_up(
        Instant::now(),
        key,
        headers,
        max_age.unwrap_or(Duration::MAX),
    );
    match held? {
        HeldPage::Leased(page, age) => {
            let status =
                CacheStatus { provenance: Some(Provenance::Eager), ..CacheStatus::default() };
            Some(aged(request, &page, age, status))
        }
        HeldPage::ToValidate(..) if method == Method::HEAD || control.only_if_cached => None,
        HeldPage::ToValidate(page, age) => {
            Some(Box::pin(validate(gateway, request, &page, age)).await)
        }
    }
}

async fn validate(
    gateway: &Arc<GatewayClient>,
    request: &CacheRequest,
    held: &Page,
    age: Duration,
) -> Reply {
    let mut headers = request.headers.clone();
    let asked = Instant::now();
    CLIENT_CONDITIONS.iter().for_each(|name| drop(headers.remove(name)));
    let status = CacheStatus::forwarded(ForwardReason::Stale);
    let reply = match gateway.get(&request.key, headers, Some(&held.body)).await {
        Ok(UpstreamResponse::Page(page)) => {
            let is_same = page.body.digest() == held.body.digest();
            let code = if is_same { StatusCode::NOT_MODIFIED } else { StatusCode::OK };
            fetched(request, &page, CacheStatus { origin_status: Some(code), ..status })
        }
        Ok(UpstreamResponse::Response(response)) => Reply::relayed(response, status),
        Err(error) => error.into(),
    };
    let age = age + asked.elapsed();
    if reply.response.status().is_server_error() && age < usable_on_error(held) {
        return aged(request, held, age, reply.status.unwrap_or(status));
    }
    reply
}

/// The age up to which `stale-if-error` allows the page (RFC 5861, section 4).
fn usable_on_error(page: &Page) -> Duration {
    let control = CacheControl::of_response(&page.headers);
    let grace = control.stale_if_error.filter(|_| !control.no_cache && !control.must_revalidate);
    let lifetime = control.s_maxage.or(control.max_age).unwrap_or_default();
    grace.map_or(Duration::ZERO, |grace| lifetime + grace)
}

fn aged(request: &CacheRequest, page: &Page, age: Duration, status: CacheStatus) -> Reply {
    let mut whole = FullResponse::page(page);
    whole.headers.insert(header::AGE, age.as_secs().into());
    whole.answer(&request.method, &request.headers, status)
}

pub fn fetched(request: &CacheRequest, page: &Page, status: CacheStatus) -> Reply {
    let status = CacheStatus { stored: true, provenance: Some(Provenance::Lazy), ..status };
    FullResponse::page(page).answer(&request.method, &request.headers, status)
}
