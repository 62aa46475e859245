//! Requests for a page on one of a gateway's named paths. The link keeps those, and not the store.

use std::sync::Arc;
use std::time::Instant;

use http::header::{self, HeaderName};
use http::{Method, StatusCode};
use l5_link::Page;

use crate::link::{Answer, Held, Link};
use crate::query::Query;
use crate::reply::{Reply, Whole};
use crate::status::{CacheStatus, Forwarded, PageClass};

/// The cache holds these against the whole page itself.
const ABOUT_THE_CLIENTS_COPY: [HeaderName; 4] =
    [header::IF_MODIFIED_SINCE, header::IF_NONE_MATCH, header::IF_RANGE, header::RANGE];

/// `None` if no such page is held, or it is of no use for this query.
pub async fn answer(link: &Arc<Link>, query: &Query) -> Option<Reply> {
    let Query { name, method, headers, control, .. } = query;
    let held =
        link.pages.lock().consult(Instant::now(), name, headers, control.forces_validation());
    match held? {
        Held::Leased(page, age) => {
            let mut whole = Whole::page(&page);
            whole.headers.insert(header::AGE, age.as_secs().into());
            let status = CacheStatus { page: Some(PageClass::Eager), ..CacheStatus::default() };
            Some(whole.answer(method, headers, status))
        }
        Held::ToValidate(_) if method == Method::HEAD || control.only_if_cached => None,
        Held::ToValidate(page) => Some(Box::pin(validate(link, query, &page)).await),
    }
}

async fn validate(link: &Arc<Link>, query: &Query, held: &Page) -> Reply {
    let mut headers = query.headers.clone();
    ABOUT_THE_CLIENTS_COPY.iter().for_each(|name| drop(headers.remove(name)));
    let status = CacheStatus::forwarded(Forwarded::Stale);
    match link.get(&query.name, headers, Some(&held.body)).await {
        Ok(Answer::Page(page)) => {
            let is_same = page.body.digest() == held.body.digest();
            let code = if is_same { StatusCode::NOT_MODIFIED } else { StatusCode::OK };
            fetched(query, &page, CacheStatus { origin_status: Some(code), ..status })
        }
        Ok(Answer::Response(response)) => Reply::relayed(response, status),
        Err(error) => error.into(),
    }
}

pub fn fetched(query: &Query, page: &Page, status: CacheStatus) -> Reply {
    let status = CacheStatus { stored: true, page: Some(PageClass::Lazy), ..status };
    Whole::page(page).answer(&query.method, &query.headers, status)
}
