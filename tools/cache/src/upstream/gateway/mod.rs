//! The client of an `l5 gateway`. docs/optional-features/slow-link.md is the manual.
//!
//! [`receive`] turns frames back into a body, with the help of [`blocks`]. [`pages`] keeps the
//! pages on the gateway's `--pages` paths, and [`pushes`] keeps the eager ones current.

mod blocks;
mod metrics;
mod pages;
mod pushes;
mod receive;

use std::sync::Arc;
use std::time::Instant;

use http::header::{CONTENT_LENGTH, HeaderMap, HeaderValue};
use http::{Method, Response, StatusCode};
use hyper::body::{Body as _, Incoming};
use l5_gateway_protocol::{
    CONTROL_URL, CacheId, FIELD, Frame, GatewayRequest, Head, NAMED, Page, PageMode, ProtocolError,
    REFUSED, RequestKind, RequestTag, SigningKey, Value,
};
use l5_host::log::Throttle;
use l5_http::metrics::Registry;
use l5_origin_client::{CacheKey, OriginClient, OriginError, RelayedBody};
use lbl5::http::KEY_FIELD;
use lbl5::url::Scheme;
pub use pages::{HeldPage, PageStore};
use parking_lot::Mutex;
pub use pushes::receive_pushes;
use tokio::sync::Notify;

use self::blocks::BlockStore;
use self::metrics::{Encoding, Metrics};
use self::receive::FrameStream;
use crate::options::GatewayOptions;
use crate::semantics::Unstorable;

pub struct GatewayClient {
    pub pages: Mutex<PageStore>,
    /// The HTTP client for `--origin`, which is the gateway.
    origin: Arc<OriginClient>,
    signing_key: SigningKey,
    cache: CacheId,
    capacity: u64,
    blocks: Mutex<BlockStore>,
    has_subscribed: Notify,
    metrics: Metrics,
    warnings: Throttle,
}

pub enum UpstreamResponse {
    Response(Response<RelayedBody>),
    Page(Arc<Page>),
}

enum Received {
    Frames(Box<FrameStream>, RequestTag),
    Plain(Response<RelayedBody>),
}

impl GatewayClient {
    /// Returns `None` without `--via-gateway`.
    pub fn new(
        options: &GatewayOptions,
        origin: &Arc<OriginClient>,
        registry: &Registry,
    ) -> anyhow::Result<Option<Arc<Self>>> {
        if !options.via_gateway {
            return Ok(None);
        }
        let key = options.gateway_key_file.as_deref().map(l5_http::read_key).transpose()?;
        let cache = CacheId(getrandom::u64().map_err(anyhow::Error::msg)?.to_le_bytes());
        Ok(Some(Arc::new(Self {
            pages: Mutex::new(PageStore::new(cache, options.page_memory, options.eager_memory()?)),
            origin: origin.clone(),
            signing_key: SigningKey::new(key.as_ref()),
            cache,
            capacity: options.block_memory as u64,
            blocks: Mutex::new(BlockStore::new(options.block_memory)),
            has_subscribed: Notify::new(),
            metrics: Metrics::new(registry)?,
            warnings: Throttle::default(),
        })))
    }

    /// Works like [`OriginClient::send`], but the response crosses the link in fewer bytes.
    pub async fn send(
        self: &Arc<Self>,
        method: Method,
        key: &CacheKey,
        headers: HeaderMap,
        body: Option<Incoming>,
    ) -> Result<Response<RelayedBody>, OriginError> {
        // Frames travel in a body, and a response to HEAD has none.
        if method == Method::HEAD {
            return self.origin.send(method, key, headers, body).await;
        }
        let kind = RequestKind::Response(PageMode::Never);
        match self.exchange(method, key, headers, body, kind).await? {
            Received::Plain(response) => Ok(self.fall_back(response)),
            Received::Frames(mut frames, _) => {
                let head = self.read_head(&mut frames).await.map_err(|it| self.fail(it))?;
                Ok(self.stream(head, *frames))
            }
        }
    }

    /// Sends a GET that may return a page, and keeps that page. `held` is the version already here.
    pub async fn get(
        self: &Arc<Self>,
        key: &CacheKey,
        headers: HeaderMap,
        held: Option<&Value>,
    ) -> Result<UpstreamResponse, OriginError> {
        let kind = RequestKind::Response(PageMode::IfNamed { held: held.map(Value::digest) });
        let asked = Instant::now();
        let answer = match self.exchange(Method::GET, key, headers, None, kind).await? {
            Received::Plain(response) => UpstreamResponse::Response(self.fall_back(response)),
            Received::Frames(frames, _) => {
                self.read_answer(*frames, held).await.map_err(|error| self.fail(error))?
            }
        };
        match &answer {
            UpstreamResponse::Page(page) => {
                let subscription = self.pages.lock().note_fetch(asked..Instant::now(), key, page);
                subscription.into_iter().for_each(|it| pushes::subscribe(self, key.clone(), it));
            }
            UpstreamResponse::Response(other)
                if held.is_some() && !other.status().is_server_error() =>
            {
                self.pages.lock().purge(Instant::now(), key);
            }
            UpstreamResponse::Response(_) => {}
        }
        Ok(answer)
    }

    pub fn update_gauges(&self) {
        let for_blocks = self.blocks.lock().bytes();
        self.metrics.update(for_blocks, &self.pages.lock());
    }

    async fn exchange(
        &self,
        method: Method,
        key: &CacheKey,
        mut headers: HeaderMap,
        body: Option<Incoming>,
        kind: RequestKind,
    ) -> Result<Received, OriginError> {
        let evicted = self.blocks.lock().take_evicted();
        let request = GatewayRequest { cache: self.cache, capacity: self.capacity, evicted, kind };
        let written = request.write(&self.signing_key, &method, &key.url);
        let (field, request_tag) = written.map_err(|error| self.fail(error))?;
        headers.insert(FIELD, field);
        // The gateway would take any other request for one of `http`.
        if key.scheme() == Scheme::Https {
            headers.insert(KEY_FIELD, key.url[..].try_into().map_err(|_| OriginError::Unusable)?);
        }
        let sent = self.origin.send_unlogged(method, key, headers, body).await;
        let response = sent.inspect_err(|error| {
            if self.warnings.allows() {
                tracing::warn!("the gateway, which is --origin, failed a request: {error}");
            }
        })?;
        if response.headers().get(FIELD) != Some(&request_tag.mark(&self.signing_key)) {
            return Ok(Received::Plain(response));
        }
        let frames = FrameStream::new(response.into_body(), self.metrics.savings.encoded.clone());
        Ok(Received::Frames(frames.map_err(|error| self.fail(error))?.into(), request_tag))
    }

    /// Sends a request for the gateway itself, which must be answered in frames.
    async fn control_request(
        &self,
        key: &CacheKey,
        kind: RequestKind,
    ) -> Result<(FrameStream, RequestTag), ProtocolError> {
        match self.exchange(Method::GET, key, HeaderMap::new(), None, kind).await {
            Ok(Received::Frames(frames, request_tag)) => Ok((*frames, request_tag)),
            Ok(Received::Plain(_)) => Err(ProtocolError::Declined),
            Err(_) => Err(ProtocolError::NoAnswer),
        }
    }

    async fn read_head(
        &self,
        frames: &mut FrameStream,
    ) -> Result<Response<Option<u64>>, ProtocolError> {
        let Frame::Head(Head { status: status @ 200.., fields, len }) = frames.next().await? else {
            return Err(ProtocolError::Malformed);
        };
        let mut head = Response::new(len);
        *head.status_mut() = StatusCode::from_u16(status).map_err(|_| ProtocolError::Malformed)?;
        *head.headers_mut() = fields.into_headers()?;
        head.headers_mut().remove(CONTENT_LENGTH);
        head.headers_mut().extend(len.map(|len| (CONTENT_LENGTH, len.into())));
        take_mark(&mut head);
        self.origin.append_via(head.headers_mut());
        Ok(head)
    }

    async fn read_answer(
        self: &Arc<Self>,
        mut frames: FrameStream,
        held: Option<&Value>,
    ) -> Result<UpstreamResponse, ProtocolError> {
        let Frame::Page(fields, new_base, patch) = frames.peek().await?.clone() else {
            let head = self.read_head(&mut frames).await?;
            return Ok(UpstreamResponse::Response(self.stream(head, frames)));
        };
        frames.finish().await;
        let base = match (patch.base, new_base) {
            (None, _) => None,
            (Some(_), Some(base)) => {
                Some(Value::new(&base)).inspect(|it| self.blocks.lock().keep(it))
            }
            (Some(digest), None) if held.is_some_and(|it| it.digest() == digest) => held.cloned(),
            (Some(digest), None) => Some(receive::find(self, digest).await?),
        };
        let mut page = Page::new(fields, patch.apply(base.as_ref())?)?;
        self.origin.append_via(&mut page.headers);
        self.metrics.savings.content.inc_by(page.body.size() as u64);
        self.metrics.responses[Encoding::Page].inc();
        Ok(UpstreamResponse::Page(page.into()))
    }

    fn stream(
        self: &Arc<Self>,
        head: Response<Option<u64>>,
        frames: FrameStream,
    ) -> Response<RelayedBody> {
        self.metrics.responses[Encoding::Blocks].inc();
        head.map(|len| receive::body(self.clone(), frames, len))
    }

    fn fall_back(&self, mut response: Response<RelayedBody>) -> Response<RelayedBody> {
        self.metrics.responses[Encoding::Plain].inc();
        let cause = match take_mark(&mut response) {
            Some(mark) if mark == REFUSED => "the gateway has another key or version",
            // A gateway's own errors, and responses with no body, are plain by design.
            _ if !response.status().is_success() => return response,
            _ if response.body().size_hint().exact() == Some(0) => return response,
            _ => "--origin does not answer as an l5 gateway",
        };
        if self.warnings.allows() {
            tracing::warn!("the link carries plain HTTP: {cause}");
        }
        response
    }

    fn fail(&self, error: ProtocolError) -> OriginError {
        self.metrics.broken.inc();
        if self.warnings.allows() {
            tracing::warn!("a response from the gateway is of no use: {error}");
        }
        OriginError::Unusable
    }
}

/// Moves the gateway's mark from the fields to the extensions, so that no client sees it.
fn take_mark(response: &mut Response<impl Sized>) -> Option<HeaderValue> {
    let mark = response.headers_mut().remove(FIELD)?;
    if mark == NAMED {
        response.extensions_mut().insert(Unstorable);
    }
    Some(mark)
}

fn control_key() -> Result<CacheKey, ProtocolError> {
    lbl5::url::Url::parse(CONTROL_URL).map(CacheKey::from).ok_or(ProtocolError::Malformed)
}
