//! Partial results: a similar page at once, and the true one when it comes, as the two parts of one
//! `multipart/x-mixed-replace` response.

use std::time::Instant;

use bytes::Bytes;
use http::header::{self, HeaderMap, HeaderName};
use http::{Method, StatusCode};
use l5_equivalence::{Kind, REPLACING_TYPE, takes_placeholder};
use l5_http::fields::list;
use l5_http::pipe::{CutShort, Feed, pipe};

use crate::Shared;
use crate::assembly::esi;
use crate::equivalents::{NO_VARY_SEARCH, search};
use crate::query::Query;
use crate::reply::{Body, Reply, Whole};
use crate::semantics::{Usability, make_composite};
use crate::status::{CacheStatus, Detail, Forwarded};
use crate::store::Claimant;

/// A client that sends one of these has a copy of its own.
const NOT_FOR_A_WHOLE_PAGE: [HeaderName; 3] =
    [header::RANGE, header::IF_NONE_MATCH, header::IF_MODIFIED_SINCE];

/// The placeholder's other fields, such as its security policy, hold for the response as a whole.
const OF_ONE_PART: [HeaderName; 5] = [
    header::CONTENT_DISPOSITION,
    header::CONTENT_LOCATION,
    header::CONTENT_TYPE,
    header::DATE,
    NO_VARY_SEARCH,
];

pub struct Placeholder {
    page: Whole,
    /// Random, so that no page can hold it.
    boundary: String,
}

/// One that the client has asked for, and that can be sent whole at once.
pub async fn find(shared: &Shared, query: &Query, asked: Instant) -> Option<Placeholder> {
    if query.method != Method::GET
        || !takes_placeholder(list(&query.headers, &header::ACCEPT))
        || NOT_FOR_A_WHOLE_PAGE.iter().any(|name| query.headers.contains_key(name))
    {
        return None;
    }
    let is_ready = |Claimant { entry, .. }: &Claimant| {
        entry.status == StatusCode::OK
            && entry.content.is_complete()
            && !esi::is_template(&entry.headers)
            && entry.freshness.usability(asked, &query.control) == Usability::Usable
    };
    let Claimant { entry, .. } = search(shared, query, Kind::Partial, is_ready).await?;
    let boundary = format!("{:016x}{:016x}", getrandom::u64().ok()?, getrandom::u64().ok()?);
    Some(Placeholder { page: Whole::aged(&entry, Instant::now())?, boundary })
}

pub fn answer(
    Placeholder { page, boundary }: Placeholder,
    reason: Forwarded,
    true_page: impl Future<Output = Reply> + Send + 'static,
) -> Reply {
    let mut headers = page.headers.clone();
    OF_ONE_PART.iter().for_each(|name| drop(headers.remove(name)));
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
        CacheStatus { detail: Some(Detail::Placeholder), ..CacheStatus::forwarded(reason) };
    Reply::new(StatusCode::OK, headers, Body::piped(parts), Some(status))
}

/// With the boundary after it, since only that tells the client that the part is whole.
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
