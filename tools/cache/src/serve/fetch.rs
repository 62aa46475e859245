//! One fetch from the origin to fill the store. A fetch runs in its own task, so that it goes on
//! for the other clients if the client that began it leaves.

use std::sync::Arc;
use std::time::{Duration, Instant, SystemTime};

use bytes::Bytes;
use http::header::{self, HeaderMap};
use http::{Method, Response, StatusCode};
use hyper::body::Body as _;
use l5_equivalence::ParsedRules;
use l5_gateway_protocol::Page;
use l5_http::fields::{same_entity, update_stored};
use l5_http::interim;
use l5_http::pipe::CutShort;
use l5_origin_client::{CacheKey, OriginError, RelayedBody};
use tokio::sync::oneshot;

use super::CacheService;
use super::equivalents::read_rules;
use super::reply::FullResponse;
use super::request::CacheRequest;
use crate::semantics::{Freshness, ResponseTiming, Unstorable, VariantSelector};
use crate::store::{
    Content, Entry, FetchFailure, FetchGuard, LookupResult, OverflowSender, SEGMENT_OVERHEAD,
};
use crate::upstream::UpstreamResponse;

/// Readers of a body that is too large to store advance together, so a stalled one is cut off.
const STALLED_READER_TIMEOUT: Duration = Duration::from_secs(10);

pub enum FetchOutcome {
    /// A new storable response, or a stored one that the origin has validated.
    Full {
        whole: FullResponse,
        origin_status: StatusCode,
        stored: bool,
    },
    /// A page that the gateway client keeps outside the store.
    Page(Arc<Page>),
    Unstored(Response<RelayedBody>),
    /// A server error, for which a stale response may be served instead.
    Error(Response<RelayedBody>),
    /// A 304 whose validators do not match the stored response.
    OtherEntity,
    NoResponse(OriginError),
}

pub struct Fetch {
    service: Arc<CacheService>,
    request: CacheRequest,
    /// The stored response to revalidate.
    stale: Option<Arc<Entry>>,
    /// The response will probably not be stored, so the request goes as the client made it.
    is_pass: bool,
}

type Filling = (Arc<Content>, RelayedBody);

impl Fetch {
    /// Returns `None` if too many fetches are running already.
    pub fn start(
        service: &Arc<CacheService>,
        request: &CacheRequest,
        guard: FetchGuard,
        found: LookupResult,
    ) -> Option<oneshot::Receiver<FetchOutcome>> {
        let permit = service.fetch_permits.clone().try_acquire_owned().ok()?;
        let stale = found.entry.filter(|entry| entry.content.is_complete());
        let fetch =
            Self { service: service.clone(), request: request.clone(), stale, is_pass: found.pass };
        let (sender, receiver) = oneshot::channel();
        tokio::spawn(interim::inherit(async move {
            let (fetched, filling) = fetch.run(guard).await;
            drop(sender.send(fetched));
            let Self { service, request: CacheRequest { key, .. }, .. } = { fetch };
            if let Some((content, body)) = filling {
                fill(&service, &key, content, body).await;
            }
            drop(permit);
        }));
        Some(receiver)
    }

    async fn run(&self, guard: FetchGuard) -> (FetchOutcome, Option<Filling>) {
        let key = &self.request.key;
        let requester = self.request.requester();
        let method = if self.is_pass { self.request.method.clone() } else { Method::GET };
        let requested = Instant::now();
        let response = match self.send(&method).await {
            Ok(UpstreamResponse::Response(response)) => response,
            Ok(UpstreamResponse::Page(page)) => {
                self.stale.iter().for_each(|stale| self.service.store.discard(key, &stale.content));
                self.service.store.mark_pass(&guard, key, requester);
                return (FetchOutcome::Page(page), None);
            }
            Err(error) => {
                guard.fail(FetchFailure::NoResponse(error));
                return (FetchOutcome::NoResponse(error), None);
            }
        };
        let timing =
            ResponseTiming { requested, received: Instant::now(), wall_clock: SystemTime::now() };
        let status = response.status();
        let is_error = matches!(status.as_u16(), 500 | 502 | 503 | 504);
        if let (Some(stale), StatusCode::NOT_MODIFIED) = (&self.stale, status) {
            return (self.refresh(&guard, stale, response.headers(), timing), None);
        }
        // An error must not replace the stale response that may be served instead of it.
        if method == Method::GET
            && response.extensions().get::<Unstorable>().is_none()
            && !(is_error && self.stale.is_some())
            && let Some(entry) = self.new_entry(&response, timing)
            && let Some(whole) = FullResponse::of(&entry)
        {
            let filling = (entry.content.clone(), response.into_body());
            let stored = self.service.store.insert(&guard, key, requester, entry);
            return (FetchOutcome::Full { whole, origin_status: status, stored }, Some(filling));
        }
        if is_error {
            guard.fail(FetchFailure::Status(status));
            return (FetchOutcome::Error(response), None);
        }
        // Requests that pass do not renew the pass marker, or the marker might never expire.
        if !self.is_pass {
            self.service.store.mark_pass(&guard, key, requester);
        }
        (FetchOutcome::Unstored(response), None)
    }

    async fn send(&self, method: &Method) -> Result<UpstreamResponse, OriginError> {
        let key = &self.request.key;
        let headers = self.request_headers();
        let upstream = &self.service.upstream;
        match *method {
            Method::GET => upstream.get(key, headers).await,
            _ => upstream
                .send(method.clone(), key, headers, None)
                .await
                .map(UpstreamResponse::Response),
        }
    }

    /// Asks for the whole response, with the cache's validators in place of the client's.
    fn request_headers(&self) -> HeaderMap {
        let mut headers = self.request.headers.clone();
        if self.is_pass {
            return headers;
        }
        headers.remove(header::RANGE);
        headers.remove(header::IF_RANGE);
        for (condition, validator) in [
            (header::IF_NONE_MATCH, header::ETAG),
            (header::IF_MODIFIED_SINCE, header::LAST_MODIFIED),
        ] {
            match self.stale.as_ref().and_then(|stale| stale.headers.get(validator)) {
                Some(value) => headers.insert(condition, value.clone()),
                None => headers.remove(condition),
            };
        }
        headers
    }

    fn new_entry(
        &self,
        response: &Response<RelayedBody>,
        timing: ResponseTiming,
    ) -> Option<Arc<Entry>> {
        self.entry(response.status(), response.headers(), timing, None, || {
            let declared = response.body().size_hint().exact();
            let fits = declared.unwrap_or(0) <= self.service.max_object as u64;
            // Bytes are charged as they arrive, so a large `Content-Length` alone evicts nothing.
            Some(Content::new(declared, self.service.store.charge(0).filter(|_| fits)?))
        })
    }

    fn entry(
        &self,
        status: StatusCode,
        headers: &HeaderMap,
        timing: ResponseTiming,
        renewed: Option<&Entry>,
        content: impl FnOnce() -> Option<Arc<Content>>,
    ) -> Option<Arc<Entry>> {
        let request = &self.request.headers;
        let ParsedRules { rules, may_be_personal, .. } =
            read_rules(&self.service, &self.request.key, headers);
        let freshness =
            Freshness::assess(request, status, headers, timing, self.service.default_ttl)?;
        let tested = rules.as_ref().map_or(&[][..], |rules| &rules.about_client);
        let mut selector = VariantSelector::new(self.request.requester(), headers, tested);
        renewed.iter().for_each(|before| selector.keep_client_tests(&before.selector));
        let content = (!may_be_personal && !selector.lacks_address()).then(content)??;
        self.service.store.entry(status, headers, freshness, selector, rules, content)
    }

    /// Updates a stored response from a 304.
    fn refresh(
        &self,
        guard: &FetchGuard,
        stale: &Entry,
        update: &HeaderMap,
        timing: ResponseTiming,
    ) -> FetchOutcome {
        let store = &self.service.store;
        let key = &self.request.key;
        let requester = self.request.requester();
        let Some(mut whole) =
            FullResponse::of(stale).filter(|_| same_entity(update, &stale.headers))
        else {
            store.discard(key, &stale.content);
            return FetchOutcome::OtherEntity;
        };
        update_stored(&mut whole.headers, update);
        let entry = self.entry(whole.status, &whole.headers, timing, Some(stale), || {
            Some(stale.content.clone())
        });
        entry.iter().for_each(|entry| whole.renew(entry));
        let stored = entry.is_some_and(|entry| store.insert(guard, key, requester, entry));
        if !stored {
            store.discard(key, &stale.content);
        }
        FetchOutcome::Full { whole, origin_status: StatusCode::NOT_MODIFIED, stored }
    }
}

async fn fill(
    service: &CacheService,
    key: &CacheKey,
    content: Arc<Content>,
    mut body: RelayedBody,
) {
    let store = &service.store;
    let mut len = 0;
    let too_much = loop {
        match body.next_data().await {
            Ok(None) => {
                content.complete();
                return store.retire_replaced(key, &content);
            }
            Ok(Some(data)) => {
                len += data.len();
                let fits = len <= service.max_object;
                match fits.then(|| store.charge(data.len() + SEGMENT_OVERHEAD)).flatten() {
                    Some(charge) => content.append(&data, charge),
                    None => break Some(data),
                }
            }
            Err(CutShort) => break None,
        }
    };
    let readers = content.abandon();
    store.discard(key, &content);
    drop(content);
    if let Some(data) = too_much {
        store.mark_too_large(key);
        stream_overflow(data, body, readers).await;
    }
}

/// Streams the rest of a body that is too large to store to the clients already reading it.
async fn stream_overflow(first: Bytes, mut body: RelayedBody, mut readers: Vec<OverflowSender>) {
    let mut next = Some(first);
    loop {
        let stall_timeout = (readers.len() > 1).then_some(STALLED_READER_TIMEOUT);
        for reader in std::mem::take(&mut readers) {
            if reader.send(next.clone(), stall_timeout).await {
                readers.push(reader);
            }
        }
        if next.is_none() || readers.is_empty() {
            return;
        }
        let Ok(data) = body.next_data().await else { return };
        next = data;
    }
}
