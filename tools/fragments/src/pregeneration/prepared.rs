//! One page, from when it is begun for a visitor until they ask for it or for another.

use std::time::{Duration, Instant};

use axum::body::Body;
use axum::extract::Request;
use axum::response::Response;
use http::header::{self, HeaderMap, HeaderName};
use http::request::Parts;
use http::{StatusCode, Uri};
use tokio::task::JoinHandle;

use super::Busy;
use crate::block::Tag;
use crate::budget::Charge;
use crate::history::Epoch;
use crate::layer::{App, run};
use crate::monitor::Shared;
use crate::page::{Built, Visit, host};

/// A page is served only to a request with the same values for these, and for those in its `Vary`.
const WHO_ASKS: [HeaderName; 5] = [
    header::ACCEPT,
    header::ACCEPT_LANGUAGE,
    header::AUTHORIZATION,
    header::COOKIE,
    header::USER_AGENT,
];

/// These were about the last page.
const NOT_REPEATED: [HeaderName; 8] = [
    header::CACHE_CONTROL,
    header::IF_MATCH,
    header::IF_MODIFIED_SINCE,
    header::IF_NONE_MATCH,
    header::IF_RANGE,
    header::IF_UNMODIFIED_SINCE,
    header::PRAGMA,
    header::RANGE,
];

/// What a task and a table of fields take, beside their text.
const OVERHEAD: usize = 2048;
const FIELD_OVERHEAD: usize = 128;

pub struct Prepared {
    request: Parts,
    visitor: Tag,
    since: Epoch,
    begun: Instant,
    task: JoinHandle<Option<Finished>>,
    _charge: Charge,
}

struct Finished {
    head: http::response::Parts,
    built: Built,
    _charge: Charge,
}

impl Drop for Prepared {
    fn drop(&mut self) {
        self.task.abort();
    }
}

impl Prepared {
    /// The visitor's `last` request, made again for another target. `None` if there is no room.
    /// It counts as no newer than that `visit`, since its extensions may hold data.
    pub fn begin(
        (visit, app, busy): (&Visit, impl App, Busy),
        visitor: Tag,
        (mut last, likely_len): (Parts, usize),
        target: &Uri,
    ) -> Option<Self> {
        let mut uri = last.uri.into_parts();
        uri.path_and_query = target.path_and_query().cloned();
        last.uri = Uri::from_parts(uri).ok()?;
        NOT_REPEATED.iter().for_each(|name| drop(last.headers.remove(name)));
        last.headers.remove(header::REFERER);
        last.headers.insert("sec-purpose", header::HeaderValue::from_static("prefetch"));

        let shared = &visit.monitor.0;
        let pages = &visit.monitor.0.budget.pages;
        // A page that could not be kept is not worth building.
        drop(pages.charge(likely_len)?);
        let _charge = pages.charge(OVERHEAD + size(&last.headers))?;
        shared.make_fragments_fit();
        shared.counters.pages_pregenerated.add();
        let since = visit.since;
        let visit = visit.clone();
        let request = Request::from_parts(last.clone(), Body::empty());
        let task = tokio::spawn(async move {
            let (mut head, _) = run(&visit, app, request).await.into_parts();
            drop(busy);
            let built =
                head.extensions.remove::<Built>().filter(|_| head.status == StatusCode::OK)?;
            let outline =
                size_of_val(&*built.outline.fragments) + size_of_val(&*built.outline.tags);
            let shared = &visit.monitor.0;
            let _charge =
                shared.budget.pages.charge(built.text.len() + outline + size(&head.headers));
            shared.make_fragments_fit();
            Some(Finished { head, built, _charge: _charge? })
        });
        Some(Self { request: last, visitor, since, begun: Instant::now(), task, _charge })
    }

    pub fn is_for(&self, uri: &Uri) -> bool {
        self.request.uri == *uri
    }

    pub fn age(&self) -> Duration {
        self.begun.elapsed()
    }

    /// The page, if it is what this request would get now. It is awaited if it is not yet done.
    pub async fn serve(mut self, shared: &Shared, asked: &Parts) -> Option<Response> {
        let agrees = |ours: &Parts, name: &HeaderName| {
            ours.headers.get_all(name) == asked.headers.get_all(name)
        };
        if host(&self.request) != host(asked)
            || !WHO_ASKS.iter().all(|name| agrees(&self.request, name))
            // A reload, a condition or a range.
            || NOT_REPEATED.iter().any(|name| asked.headers.contains_key(name))
        {
            return None;
        }
        let Finished { mut head, built, .. } = (&mut self.task).await.ok()??;
        let lines = head.headers.get_all(header::VARY).into_iter();
        let mut vary = lines.flat_map(|line| line.as_bytes().split(|&byte| byte == b','));
        let is_agreed = |name: &[u8]| {
            let name = HeaderName::from_bytes(name.trim_ascii()).ok().filter(|name| name != "*");
            name.is_some_and(|name| agrees(&self.request, &name))
        };
        let directory = shared.directory.lock();
        let is_valid = vary.all(is_agreed)
            && built.outline.expires.is_none_or(|expires| Instant::now() < expires)
            && directory.history().is_untouched(&built.outline.tags, self.since)
            && directory.history().is_untouched(&[self.visitor, Tag::EVERY_VISITOR], self.since);
        let body = is_valid.then(|| Body::from(built.text.clone()))?;
        shared.counters.pregenerated_served.add();
        head.extensions.insert(built);
        Some(Response::from_parts(head, body))
    }
}

fn size(headers: &HeaderMap) -> usize {
    headers.iter().map(|(name, value)| name.as_str().len() + value.len() + FIELD_OVERHEAD).sum()
}
