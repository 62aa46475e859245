//! Fetches the pages on the `--pages` paths, and encodes them as deltas.

use std::sync::Arc;
use std::time::{Duration, Instant};

use bytes::Bytes;
use http::header::{self, HeaderMap, HeaderName, HeaderValue};
use http::{Method, Response, StatusCode};
use http_body_util::Full;
use l5_gateway_protocol::{
    Digest, Fields, Frame, MAX_PAGE, Page, Patch, ProtocolError, Value, is_shareable,
};
use l5_http::SizedLru;
use l5_http::fields::{date, list, same_entity, update_stored};
use l5_origin_client::{CacheKey, OriginError, RelayedBody};
use parking_lot::Mutex;

use crate::GatewayState;
use crate::cache_models::CacheModel;
use crate::classes::{ClassId, SiteAndHint};
use crate::metrics::Encoding;
use crate::purge::PurgeTimes;

/// A body that takes longer is treated as a stream, and is sent as blocks.
const BODY_TIMEOUT: Duration = Duration::from_secs(1);
const EVENT_STREAM: &[u8] = b"text/event-stream";

/// With one of these fields, the origin's response concerns the client's own copy.
const CONDITIONS: [HeaderName; 5] = [
    header::IF_MATCH,
    header::IF_MODIFIED_SINCE,
    header::IF_NONE_MATCH,
    header::IF_UNMODIFIED_SINCE,
    header::RANGE,
];

pub struct PageStore {
    pub purges: PurgeTimes,
    latest: Mutex<SizedLru<CacheKey, LatestVersion>>,
    /// The bodies that caches may hold.
    versions: Mutex<SizedLru<Digest, Value>>,
}

#[derive(Clone)]
struct LatestVersion {
    page: Arc<Page>,
    requested: Instant,
    class: Option<ClassId>,
}

pub enum Fetched {
    Page(Arc<Page>),
    Other(Response<RelayedBody>),
}

impl PageStore {
    pub fn new(for_latest: usize, for_versions: usize) -> Self {
        let latest = SizedLru::new(for_latest);
        let versions = SizedLru::new(for_versions);
        Self { purges: PurgeTimes::new(), latest: latest.into(), versions: versions.into() }
    }

    pub fn version(&self, digest: Digest) -> Option<Value> {
        self.versions.lock().get(&digest).cloned()
    }

    pub fn bytes(&self) -> usize {
        let for_latest = self.latest.lock().bytes();
        for_latest + self.versions.lock().bytes()
    }

    fn keep(&self, key: &CacheKey, page: &Arc<Page>, requested: Instant) {
        self.versions.lock().put(page.body.digest(), page.body.clone(), page.body.size());
        let mut latest = self.latest.lock();
        let class = latest.peek(key).and_then(|old| old.class);
        latest.put(
            key.clone(),
            LatestVersion { page: page.clone(), requested, class },
            page.size() + key.url.len(),
        );
    }
}

pub fn ask_uncompressed(request: &mut HeaderMap) {
    request.insert(header::ACCEPT_ENCODING, HeaderValue::from_static("identity"));
}

/// Fetches a page, conditionally if it has validators, so that the origin need not render it again.
pub async fn fetch(
    state: &GatewayState,
    key: &CacheKey,
    mut request: HeaderMap,
) -> Result<Fetched, OriginError> {
    ask_uncompressed(&mut request);
    let latest = state.pages.latest.lock().get(key).cloned();
    let now = Instant::now();
    if let Some(LatestVersion { page: old, requested, .. }) = latest
        && old.is_shareable_with(&request)
        && !is_reload(&request)
        && !CONDITIONS.iter().any(|condition| request.contains_key(condition))
        && !state.pages.purges.has_any_since(requested, key.target())
        && let Some((condition, validator)) = condition(&old.headers)
    {
        let mut conditional = request.clone();
        conditional.insert(condition, validator);
        let mut response = state.origin.send(Method::GET, key, conditional, None).await?;
        if response.status() != StatusCode::NOT_MODIFIED {
            return Ok(read(state, key, (&request, now), response).await);
        }
        if same_entity(response.headers(), &old.headers) {
            let mut headers = old.headers.clone();
            update_stored(&mut headers, response.headers());
            *response.body_mut() = RelayedBody::local(Full::new(old.body.bytes().clone()));
            *response.status_mut() = StatusCode::OK;
            *response.headers_mut() = headers;
            return Ok(read(state, key, (&request, now), response).await);
        }
    }
    fetch_unconditionally(state, key, request).await
}

pub async fn fetch_unconditionally(
    state: &GatewayState,
    key: &CacheKey,
    mut request: HeaderMap,
) -> Result<Fetched, OriginError> {
    ask_uncompressed(&mut request);
    let now = Instant::now();
    let response = state.origin.send(Method::GET, key, request.clone(), None).await?;
    Ok(read(state, key, (&request, now), response).await)
}

fn is_reload(request: &HeaderMap) -> bool {
    let mut directives =
        list(request, &header::CACHE_CONTROL).chain(list(request, &header::PRAGMA));
    directives.any(|directive| directive.eq_ignore_ascii_case(b"no-cache"))
}

/// Only a strong validator vouches for every byte. A date is strong if no change could have
/// followed in the same second (RFC 9110, section 8.8.2.2).
fn condition(page: &HeaderMap) -> Option<(HeaderName, HeaderValue)> {
    if let Some(tag) = page.get(header::ETAG) {
        return tag.as_bytes().starts_with(b"\"").then(|| (header::IF_NONE_MATCH, tag.clone()));
    }
    let is_strong = date(page, header::LAST_MODIFIED)? < date(page, header::DATE)?;
    let modified = page.get(header::LAST_MODIFIED).filter(|_| is_strong)?;
    Some((header::IF_MODIFIED_SINCE, modified.clone()))
}

async fn read(
    state: &GatewayState,
    key: &CacheKey,
    (request, requested): (&HeaderMap, Instant),
    mut response: Response<RelayedBody>,
) -> Fetched {
    response.headers_mut().remove(l5_gateway_protocol::FIELD);
    if response.status() == StatusCode::OK
        && is_shareable(request, response.headers())
        && !list(response.headers(), &header::CONTENT_TYPE).any(|it| it.starts_with(EVENT_STREAM))
        && let Some(body) = response.body_mut().peek_whole(MAX_PAGE, BODY_TIMEOUT).await
        && let Ok(page) = Page::new(Fields::new(response.headers()), Value::new(&body))
    {
        let page = Arc::new(page);
        state.pages.keep(key, &page, requested);
        return Fetched::Page(page);
    }
    Fetched::Other(response)
}

/// Builds the frame that gives the page to a cache which has the version `held`.
pub async fn encode(
    state: &Arc<GatewayState>,
    key: &CacheKey,
    page: Arc<Page>,
    held: Option<Digest>,
    cache: &CacheModel,
) -> Result<Frame, ProtocolError> {
    let fields = Fields::new(&page.headers);
    state.metrics.savings.content.inc_by(page.body.size() as u64);
    if held == Some(page.body.digest()) {
        state.metrics.responses[Encoding::Unchanged].inc();
        return Ok(Frame::Page(fields, None, Patch::new(Some(&page.body), &page.body)?));
    }
    state.metrics.responses[Encoding::Delta].inc();
    let state = state.clone();
    let key = key.clone();
    let cache = cache.clone();
    let work = tokio::task::spawn_blocking(move || delta(&state, &key, &page.body, held, &cache));
    let (new_base, patch) = work.await.map_err(|_| ProtocolError::CutShort)??;
    Ok(Frame::Page(fields, new_base, patch))
}

/// Makes a delta from the class's base, or from the cache's old version if that is better. The base
/// is returned too if the cache lacks it.
fn delta(
    state: &Arc<GatewayState>,
    key: &CacheKey,
    body: &Value,
    held: Option<Digest>,
    cache: &CacheModel,
) -> Result<(Option<Bytes>, Patch), ProtocolError> {
    let GatewayState { pages, classes, caches, options, .. } = &**state;
    let known = pages.latest.lock().peek(key).and_then(|latest| latest.class);
    let site_and_hint = SiteAndHint::new(key.site(), options.hint(key.target()));
    let (class, base, from_base) = classes.group(Instant::now(), known, site_and_hint, body)?;
    pages.latest.lock().peek(key).into_iter().for_each(|latest| latest.class = Some(class));
    if classes.takes_sample() {
        let state = state.clone();
        let body = body.clone();
        tokio::task::spawn_blocking(move || state.classes.sample(class, body));
    }
    let held = held.and_then(|digest| pages.version(digest));
    if held.is_some() || !cache.could_hold(&base) {
        let from_held = Patch::new(held.as_ref(), body)?;
        if from_held.size() <= from_base.size() || !cache.holds(&base) {
            return Ok((None, from_held));
        }
    }
    Ok(((!caches.may_send_digest(cache, &base)).then(|| base.bytes().clone()), from_base))
}
