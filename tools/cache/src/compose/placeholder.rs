//! Partial results: a similar page is sent at once and the real page when it arrives, as the two
//! parts of one `multipart/x-mixed-replace` response.

use std::time::Instant;

use bytes::Bytes;
use http::header::{self, HeaderMap, HeaderName};
use http::{Method, StatusCode};
use l5_equivalence::{Kind, REPLACING_TYPE, takes_placeholder};
use l5_http::fields::list;
use l5_http::pipe::{CutShort, Feed, pipe};

use super::esi;
use crate::semantics::{Usability, make_composite};
use crate::serve::{
    Body, CacheRequest, CacheService, FullResponse, NO_VARY_SEARCH, Reply, search_rules,
};
use crate::status::{CacheStatus, ForwardReason, RuleUse};
use crate::store::IndexedPage;

/// A client that sends one of these fields has a copy already, and needs no placeholder.
const CLIENT_CONDITIONS: [HeaderName; 3] =
    [header::RANGE, header::IF_NONE_MATCH, header::IF_MODIFIED_SINCE];

/// These fields describe only the placeholder. Its other fields, such as a security policy, apply
/// to the whole response.
const PER_PART_FIELDS: [HeaderName; 5] = [
    header::CONTENT_DISPOSITION,
    header::CONTENT_LOCATION,
    header::CONTENT_TYPE,
    header::DATE,
    NO_VARY_SEARCH,
];

pub struct Placeholder {
    page: FullResponse,
    /// The boundary is random, so that no page can contain it.
    boundary: String,
}

/// Finds a complete, fresh placeholder, if the client accepts one.
pub async fn find(
    service: &CacheService,
    request: &CacheRequest,
    started: Instant,
) -> Option<Placeholder> {
    if request.method != Method::GET
        || !takes_placeholder(list(&request.headers, &header::ACCEPT))
        || CLIENT_CONDITIONS.iter().any(|name| request.headers.contains_key(name))
    {
        return None;
    }
    let is_ready = |IndexedPage { entry, .. }: &IndexedPage| {
        entry.status == StatusCode::OK
            && entry.content.is_complete()
            && !esi::is_template(&entry.headers)
            && entry.freshness.usability(started, &request.control) == Usability::Usable
    };
    let IndexedPage { entry, .. } = search_rules(service, request, Kind::Partial, is_ready).await?;
    let boundary = format!("{:016x}{:016x}", getrandom::u64().ok()?, getrandom::u64().ok()?);
    Some(Placeholder { page: FullResponse::aged(&entry, Instant::now())?, boundary })
}

pub fn answer(
    Placeholder { page, boundary }: Placeholder,
    reason: ForwardReason,
    true_page: impl Future<Output = Reply> + Send + 'static,
) -> Reply {
    let mut headers = page.headers.clone();
    PER_PART_FIELDS.iter().for_each(|name| drop(headers.remove(name)));
    make_composite(&mut headers);
    let content_type = format!("{REPLACING_TYPE}; boundary={boundary}");
    headers.extend(content_type.try_into().ok().map(|value| (header::CONTENT_TYPE, value)));

    let (feed, parts) = pipe(None);
    let first = page.answer(&Method::GET, &HeaderMap::new(), CacheStatus::default());
    tokio::spawn(async move {
        // The fetch begins at once, however slowly the client takes the first part.
        let opening = async {
            feed.send(format!("--{boundary}").into()).await?;
            send_part(&feed, first, &boundary).await
        };
        let (opened, second) = tokio::join!(opening, true_page);
        opened?;
        send_part(&feed, second, &boundary).await?;
        feed.send(Bytes::from_static(b"--\r\n")).await?;
        feed.finish(None).await
    });
    let status =
        CacheStatus { detail: Some(RuleUse::Placeholder), ..CacheStatus::forwarded(reason) };
    Reply::new(StatusCode::OK, headers, Body::piped(parts), Some(status))
}

/// The boundary follows at once, because only the boundary tells the client that a part is
/// complete.
async fn send_part(feed: &Feed, reply: Reply, boundary: &str) -> Result<(), CutShort> {
    let (head, body) = reply.response.into_parts();
    let mut text = format!("\r\nstatus: {}\r\n", head.status.as_u16()).into_bytes();
    for (name, value) in &head.headers {
        text.extend([name.as_str().as_bytes(), b": ", value.as_bytes(), b"\r\n"].concat());
    }
    text.extend(b"\r\n");
    feed.send(text.into()).await?;
    feed.copy(body).await?;
    feed.send(format!("\r\n--{boundary}").into()).await
}
