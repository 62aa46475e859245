//! Requests for a page on one of a gateway's named paths. The link keeps those, and not the store.

use std::sync::Arc;
use std::time::{Duration, Instant};

use http::header::{self, HeaderName};
use http::{Method, StatusCode};
use l5_gateway_protocol::Page;

use crate::link::{Answer, Held, Link};
use crate::query::Query;
use crate::reply::{Reply, Whole};
use crate::semantics::CacheControl;
use crate::status::{CacheStatus, Forwarded, Making};

/// The cache holds these against the whole page itself.
const ABOUT_THE_CLIENTS_COPY: [HeaderName; 4] =
    [header::IF_MODIFIED_SINCE, header::IF_NONE_MATCH, header::IF_RANGE, header::RANGE];

/// `None` if no such page is held, or it is of no use for this query.
pub async fn answer(link: &Arc<Link>, query: &Query) -> Option<Reply> {
    let Query { name, method, headers, control, .. } = query;
    let max_age = if control.no_cache { Some(Duration::ZERO) } else { control.max_age };
    let held =
        link.pages.lock().consult(Instant::now(), name, headers, max_age.unwrap_or(Duration::MAX));
    match held? {
        Held::Leased(page, age) => {
            let status = CacheStatus { making: Some(Making::Eager), ..CacheStatus::default() };
            Some(aged(query, &page, age, status))
        }
        Held::ToValidate(..) if method == Method::HEAD || control.only_if_cached => None,
        Held::ToValidate(page, age) => Some(Box::pin(validate(link, query, &page, age)).await),
    }
}

async fn validate(link: &Arc<Link>, query: &Query, held: &Page, age: Duration) -> Reply {
    let mut headers = query.headers.clone();
    let asked = Instant::now();
    ABOUT_THE_CLIENTS_COPY.iter().for_each(|name| drop(headers.remove(name)));
    let status = CacheStatus::forwarded(Forwarded::Stale);
    let reply = match link.get(&query.name, headers, Some(&held.body)).await {
        Ok(Answer::Page(page)) => {
            let is_same = page.body.digest() == held.body.digest();
            let code = if is_same { StatusCode::NOT_MODIFIED } else { StatusCode::OK };
            fetched(query, &page, CacheStatus { origin_status: Some(code), ..status })
        }
        Ok(Answer::Response(response)) => Reply::relayed(response, status),
        Err(error) => error.into(),
    };
    let age = age + asked.elapsed();
    if reply.response.status().is_server_error() && age < usable_on_error(held) {
        return aged(query, held, age, reply.status.unwrap_or(status));
    }
    reply
}

/// RFC 5861, section 4.
fn usable_on_error(page: &Page) -> Duration {
    let control = CacheControl::of_response(&page.headers);
    let grace = control.stale_if_error.filter(|_| !control.no_cache && !control.must_revalidate);
    let lifetime = control.s_maxage.or(control.max_age).unwrap_or_default();
    grace.map_or(Duration::ZERO, |grace| lifetime + grace)
}

fn aged(query: &Query, page: &Page, age: Duration, status: CacheStatus) -> Reply {
    let mut whole = Whole::page(page);
    whole.headers.insert(header::AGE, age.as_secs().into());
    whole.answer(&query.method, &query.headers, status)
}

pub fn fetched(query: &Query, page: &Page, status: CacheStatus) -> Reply {
    let status = CacheStatus { stored: true, making: Some(Making::Lazy), ..status };
    Whole::page(page).answer(&query.method, &query.headers, status)
}
