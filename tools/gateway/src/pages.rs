//! Pages on the named paths: fetching one, and sending it as a delta.

use std::sync::Arc;
use std::time::{Duration, Instant};

use bytes::Bytes;
use http::header::{self, HeaderMap, HeaderName, HeaderValue};
use http::{Method, Response, StatusCode};
use http_body_util::Full;
use l5_gateway_protocol::{
    Digest, Fields, Frame, LinkError, MAX_PAGE, Page, Patch, Value, is_for_everyone,
};
use l5_http::Shelf;
use l5_http::fields::{date, list, same_entity, update_stored};
use l5_origin_client::{Name, OriginError, Relayed};
use parking_lot::Mutex;

use crate::Shared;
use crate::children::Child;
use crate::classes::{ClassId, Place};
use crate::metrics::Sent;
use crate::notice::Notices;

/// A body that takes longer is a stream, and is sent on as one.
const MAX_WAIT_FOR_BODY: Duration = Duration::from_secs(1);
const EVENT_STREAM: &[u8] = b"text/event-stream";

/// With one of these, the origin's answer is about the client's own copy.
const CONDITIONS: [HeaderName; 5] = [
    header::IF_MATCH,
    header::IF_MODIFIED_SINCE,
    header::IF_NONE_MATCH,
    header::IF_UNMODIFIED_SINCE,
    header::RANGE,
];

pub struct Pages {
    pub notices: Notices,
    latest: Mutex<Shelf<Name, Latest>>,
    /// The bodies that caches may hold.
    versions: Mutex<Shelf<Digest, Value>>,
}

#[derive(Clone)]
struct Latest {
    page: Arc<Page>,
    requested: Instant,
    class: Option<ClassId>,
}

pub enum Fetched {
    Page(Arc<Page>),
    Other(Response<Relayed>),
}

impl Pages {
    pub fn new(for_latest: usize, for_versions: usize) -> Self {
        let latest = Shelf::new(for_latest);
        let versions = Shelf::new(for_versions);
        Self { notices: Notices::new(), latest: latest.into(), versions: versions.into() }
    }

    pub fn version(&self, digest: Digest) -> Option<Value> {
        self.versions.lock().get(&digest).cloned()
    }

    pub fn bytes(&self) -> usize {
        let for_latest = self.latest.lock().bytes();
        for_latest + self.versions.lock().bytes()
    }

    fn keep(&self, name: &Name, page: &Arc<Page>, requested: Instant) {
        self.versions.lock().put(page.body.digest(), page.body.clone(), page.body.size());
        let mut latest = self.latest.lock();
        let class = latest.peek(name).and_then(|old| old.class);
        latest.put(
            name.clone(),
            Latest { page: page.clone(), requested, class },
            page.size() + name.url.len(),
        );
    }
}

pub fn ask_uncompressed(request: &mut HeaderMap) {
    request.insert(header::ACCEPT_ENCODING, HeaderValue::from_static("identity"));
}

/// Spares the origin the making of a page that has not changed, if it has validators.
pub async fn fetch(
    shared: &Shared,
    name: &Name,
    mut request: HeaderMap,
) -> Result<Fetched, OriginError> {
    ask_uncompressed(&mut request);
    let latest = shared.pages.latest.lock().get(name).cloned();
    let now = Instant::now();
    if let Some(Latest { page: old, requested, .. }) = latest
        && old.suits(&request)
        && !is_reload(&request)
        && !CONDITIONS.iter().any(|condition| request.contains_key(condition))
        && !shared.pages.notices.has_any_since(requested, name.target())
        && let Some((condition, validator)) = condition(&old.headers)
    {
        let mut conditional = request.clone();
        conditional.insert(condition, validator);
        let mut response = shared.origin.send(Method::GET, name, conditional, None).await?;
        if response.status() != StatusCode::NOT_MODIFIED {
            return Ok(read(shared, name, (&request, now), response).await);
        }
        if same_entity(response.headers(), &old.headers) {
            let mut headers = old.headers.clone();
            update_stored(&mut headers, response.headers());
            *response.body_mut() = Relayed::local(Full::new(old.body.bytes().clone()));
            *response.status_mut() = StatusCode::OK;
            *response.headers_mut() = headers;
            return Ok(read(shared, name, (&request, now), response).await);
        }
    }
    fetch_anew(shared, name, request).await
}

pub async fn fetch_anew(
    shared: &Shared,
    name: &Name,
    mut request: HeaderMap,
) -> Result<Fetched, OriginError> {
    ask_uncompressed(&mut request);
    let now = Instant::now();
    let response = shared.origin.send(Method::GET, name, request.clone(), None).await?;
    Ok(read(shared, name, (&request, now), response).await)
}

fn is_reload(request: &HeaderMap) -> bool {
    let mut directives =
        list(request, &header::CACHE_CONTROL).chain(list(request, &header::PRAGMA));
    directives.any(|directive| directive.eq_ignore_ascii_case(b"no-cache"))
}

/// Only a strong validator vouches for every byte. A date is one if no change could have followed
/// in the same second (RFC 9110, section 8.8.2.2).
fn condition(page: &HeaderMap) -> Option<(HeaderName, HeaderValue)> {
    if let Some(tag) = page.get(header::ETAG) {
        return tag.as_bytes().starts_with(b"\"").then(|| (header::IF_NONE_MATCH, tag.clone()));
    }
    let is_strong = date(page, header::LAST_MODIFIED)? < date(page, header::DATE)?;
    let modified = page.get(header::LAST_MODIFIED).filter(|_| is_strong)?;
    Some((header::IF_MODIFIED_SINCE, modified.clone()))
}

async fn read(
    shared: &Shared,
    name: &Name,
    (request, requested): (&HeaderMap, Instant),
    mut response: Response<Relayed>,
) -> Fetched {
    response.headers_mut().remove(l5_gateway_protocol::FIELD);
    if response.status() == StatusCode::OK
        && is_for_everyone(request, response.headers())
        && !list(response.headers(), &header::CONTENT_TYPE).any(|it| it.starts_with(EVENT_STREAM))
        && let Some(body) = response.body_mut().peek_whole(MAX_PAGE, MAX_WAIT_FOR_BODY).await
        && let Ok(page) = Page::new(Fields::new(response.headers()), Value::new(&body))
    {
        let page = Arc::new(page);
        shared.pages.keep(name, &page, requested);
        return Fetched::Page(page);
    }
    Fetched::Other(response)
}

/// The frame that gives the page to a cache which has the version `held`.
pub async fn encode(
    shared: &Arc<Shared>,
    name: &Name,
    page: Arc<Page>,
    held: Option<Digest>,
    child: &Child,
) -> Result<Frame, LinkError> {
    let fields = Fields::new(&page.headers);
    shared.metrics.savings.content.inc_by(page.body.size() as u64);
    if held == Some(page.body.digest()) {
        shared.metrics.responses[Sent::Unchanged].inc();
        return Ok(Frame::Page(fields, None, Patch::new(Some(&page.body), &page.body)?));
    }
    shared.metrics.responses[Sent::Delta].inc();
    let shared = shared.clone();
    let name = name.clone();
    let child = child.clone();
    let work = tokio::task::spawn_blocking(move || delta(&shared, &name, &page.body, held, &child));
    let (new_base, patch) = work.await.map_err(|_| LinkError::CutShort)??;
    Ok(Frame::Page(fields, new_base, patch))
}

/// From the class's base, unless the cache's own old version is the better start. With it
/// goes the base, if the cache needs that.
fn delta(
    shared: &Arc<Shared>,
    name: &Name,
    body: &Value,
    held: Option<Digest>,
    child: &Child,
) -> Result<(Option<Bytes>, Patch), LinkError> {
    let Shared { pages, classes, children, options, .. } = &**shared;
    let known = pages.latest.lock().peek(name).and_then(|latest| latest.class);
    let place = Place::new(name.site(), options.hint(name.target()));
    let (class, base, from_base) = classes.group(Instant::now(), known, place, body)?;
    pages.latest.lock().peek(name).into_iter().for_each(|latest| latest.class = Some(class));
    if classes.takes_sample() {
        let shared = shared.clone();
        let body = body.clone();
        tokio::task::spawn_blocking(move || shared.classes.sample(class, body));
    }
    let held = held.and_then(|digest| pages.version(digest));
    if held.is_some() || !child.could_hold(&base) {
        let from_held = Patch::new(held.as_ref(), body)?;
        if from_held.size() <= from_base.size() || !child.holds(&base) {
            return Ok((None, from_held));
        }
    }
    Ok(((!children.may_name(child, &base)).then(|| base.bytes().clone()), from_base))
}
