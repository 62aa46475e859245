//! One pre-generated page, from when it is begun until its visitor requests it or another page.

use std::time::{Duration, Instant};

use axum::body::Body;
use axum::extract::Request;
use axum::response::Response;
use http::header::{self, HeaderMap, HeaderName};
use http::request::Parts;
use http::{StatusCode, Uri};
use tokio::task::JoinHandle;

use super::InFlight;
use crate::block::Tag;
use crate::budget::Charge;
use crate::history::Epoch;
use crate::layer::{App, run};
use crate::monitor::MonitorState;
use crate::page::{Built, RequestContext, host};

/// A page is served only to a request with the same values for these, and for those in its `Vary`.
const IDENTITY_FIELDS: [HeaderName; 5] = [
    header::ACCEPT,
    header::ACCEPT_LANGUAGE,
    header::AUTHORIZATION,
    header::COOKIE,
    header::USER_AGENT,
];

/// These fields applied only to the previous page.
const PER_REQUEST_FIELDS: [HeaderName; 8] = [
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
    /// Repeats the visitor's `last` request for another target, or returns `None` if there is no
    /// room. The page keeps the epoch of `context`, since the request's extensions may hold data.
    pub fn begin(
        (context, app, busy): (&RequestContext, impl App, InFlight),
        visitor: Tag,
        (mut last, likely_len): (Parts, usize),
        target: &Uri,
    ) -> Option<Self> {
        let mut uri = last.uri.into_parts();
        uri.path_and_query = target.path_and_query().cloned();
        last.uri = Uri::from_parts(uri).ok()?;
        PER_REQUEST_FIELDS.iter().for_each(|name| drop(last.headers.remove(name)));
        last.headers.remove(header::REFERER);
        last.headers.insert("sec-purpose", header::HeaderValue::from_static("prefetch"));

        let shared = &context.monitor.0;
        let pages = &context.monitor.0.budget.pages;
        // A page that could not be kept is not worth building.
        drop(pages.charge(likely_len)?);
        let _charge = pages.charge(OVERHEAD + size(&last.headers))?;
        shared.make_fragments_fit();
        shared.counters.pages_pregenerated.add();
        let since = context.since;
        let context = context.clone();
        let request = Request::from_parts(last.clone(), Body::empty());
        let task = tokio::spawn(async move {
            let (mut head, _) = run(&context, app, request).await.into_parts();
            drop(busy);
            let built =
                head.extensions.remove::<Built>().filter(|_| head.status == StatusCode::OK)?;
            let outline =
                size_of_val(&*built.outline.fragments) + size_of_val(&*built.outline.tags);
            let shared = &context.monitor.0;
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

    /// Returns the page if it is what this request would get now, waiting for it if it is not
    /// finished.
    pub async fn serve(mut self, shared: &MonitorState, asked: &Parts) -> Option<Response> {
        let agrees = |ours: &Parts, name: &HeaderName| {
            ours.headers.get_all(name) == asked.headers.get_all(name)
        };
        if host(&self.request) != host(asked)
            || !IDENTITY_FIELDS.iter().all(|name| agrees(&self.request, name))
            // A reload, a conditional request or a range needs a fresh response.
            || PER_REQUEST_FIELDS.iter().any(|name| asked.headers.contains_key(name))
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
