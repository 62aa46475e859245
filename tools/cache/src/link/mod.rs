//! The cache's end of the link to an `l5 gateway`. docs/optional-features/slow-link.md is its manual.
//!
//! [`receive`] turns frames back into a body, with the help of [`blocks`]. [`pages`] keeps and
//! classes the pages on the gateway's named paths, and [`pushes`] keeps the eager ones current.

mod blocks;
mod metrics;
mod options;
mod pages;
mod pushes;
mod receive;

use std::sync::Arc;
use std::time::Instant;

use http::header::{CONTENT_LENGTH, HeaderMap, HeaderValue};
use http::{Method, Response, StatusCode};
use hyper::body::{Body as _, Incoming};
use l5_gateway_protocol::{
    Ask, CONTROL_URL, ChildId, FIELD, Frame, Head, LinkError, NAMED, Page, PageAsk, REFUSED,
    Receipt, Secret, Value, Want,
};
use l5_host::log::Throttle;
use l5_http::metrics::Registry;
use l5_origin_client::{Name, Origin, OriginError, Relayed};
pub use options::LinkOptions;
pub use pages::{Held, Pages};
use parking_lot::Mutex;
use tokio::sync::Notify;

use self::blocks::Blocks;
use self::metrics::{Came, Metrics};
use self::receive::Frames;
use crate::store::Unstorable;

pub struct Link {
    pub pages: Mutex<Pages>,
    gateway: Arc<Origin>,
    secret: Secret,
    child: ChildId,
    capacity: u64,
    blocks: Mutex<Blocks>,
    has_subscribed: Notify,
    metrics: Metrics,
    warnings: Throttle,
}

pub enum Answer {
    Response(Response<Relayed>),
    Page(Arc<Page>),
}

enum Received {
    Frames(Box<Frames>, Receipt),
    Plain(Response<Relayed>),
}

impl Link {
    /// `None` without `--via-gateway`.
    pub fn new(
        options: &LinkOptions,
        gateway: &Arc<Origin>,
        registry: &Registry,
    ) -> anyhow::Result<Option<Arc<Self>>> {
        if !options.via_gateway {
            return Ok(None);
        }
        let key = options.gateway_key_file.as_deref().map(l5_http::read_key).transpose()?;
        let child = ChildId(getrandom::u64().map_err(anyhow::Error::msg)?.to_le_bytes());
        Ok(Some(Arc::new(Self {
            pages: Mutex::new(Pages::new(child, options.page_memory, options.eager_memory()?)),
            gateway: gateway.clone(),
            secret: Secret::new(key.as_ref()),
            child,
            capacity: options.block_memory as u64,
            blocks: Mutex::new(Blocks::new(options.block_memory)),
            has_subscribed: Notify::new(),
            metrics: Metrics::new(registry)?,
            warnings: Throttle::default(),
        })))
    }

    /// As [`Origin::send`], in fewer bytes.
    pub async fn send(
        self: &Arc<Self>,
        method: Method,
        name: &Name,
        headers: HeaderMap,
        body: Option<Incoming>,
    ) -> Result<Response<Relayed>, OriginError> {
        // Frames travel in a body.
        if method == Method::HEAD {
            return self.gateway.send(method, name, headers, body).await;
        }
        let want = Want::Response(PageAsk::Never);
        match self.ask(method, name, headers, body, want).await? {
            Received::Plain(response) => Ok(self.fall_back(response)),
            Received::Frames(mut frames, _) => {
                let head = self.read_head(&mut frames).await.map_err(|it| self.give_up(it))?;
                Ok(self.stream(head, *frames))
            }
        }
    }

    /// A GET that may give a page, of which the version `held` is here. The page is kept.
    pub async fn get(
        self: &Arc<Self>,
        name: &Name,
        headers: HeaderMap,
        held: Option<&Value>,
    ) -> Result<Answer, OriginError> {
        let want = Want::Response(PageAsk::IfNamed { held: held.map(Value::digest) });
        let asked = Instant::now();
        let answer = match self.ask(Method::GET, name, headers, None, want).await? {
            Received::Plain(response) => Answer::Response(self.fall_back(response)),
            Received::Frames(frames, _) => {
                self.read_answer(*frames, held).await.map_err(|error| self.give_up(error))?
            }
        };
        match &answer {
            Answer::Page(page) => {
                let subscription = self.pages.lock().note_fetch(asked..Instant::now(), name, page);
                subscription.into_iter().for_each(|it| self.subscribe(name.clone(), it));
            }
            Answer::Response(other) if held.is_some() && !other.status().is_server_error() => {
                self.pages.lock().forget(Instant::now(), name);
            }
            Answer::Response(_) => {}
        }
        Ok(answer)
    }

    pub fn update_gauges(&self) {
        let for_blocks = self.blocks.lock().bytes();
        self.metrics.update(for_blocks, &self.pages.lock());
    }

    async fn ask(
        &self,
        method: Method,
        name: &Name,
        mut headers: HeaderMap,
        body: Option<Incoming>,
        want: Want,
    ) -> Result<Received, OriginError> {
        let cast_out = self.blocks.lock().take_cast_out();
        let ask = Ask { child: self.child, capacity: self.capacity, cast_out, want };
        let written = ask.write(&self.secret, &method, &name.url);
        let (field, receipt) = written.map_err(|error| self.give_up(error))?;
        headers.insert(FIELD, field);
        let sent = self.gateway.send_unlogged(method, name, headers, body).await;
        let response = sent.inspect_err(|error| {
            if self.warnings.allows() {
                tracing::warn!("the gateway, which is --origin, failed a request: {error}");
            }
        })?;
        if response.headers().get(FIELD) != Some(&receipt.mark(&self.secret)) {
            return Ok(Received::Plain(response));
        }
        let frames = Frames::new(response.into_body(), self.metrics.savings.encoded.clone());
        Ok(Received::Frames(frames.map_err(|error| self.give_up(error))?.into(), receipt))
    }

    /// Something for the gateway itself, which has no plain answer.
    async fn ask_gateway(&self, name: &Name, want: Want) -> Result<(Frames, Receipt), LinkError> {
        match self.ask(Method::GET, name, HeaderMap::new(), None, want).await {
            Ok(Received::Frames(frames, receipt)) => Ok((*frames, receipt)),
            Ok(Received::Plain(_)) => Err(LinkError::Declined),
            Err(_) => Err(LinkError::NoAnswer),
        }
    }

    async fn read_head(&self, frames: &mut Frames) -> Result<Response<Option<u64>>, LinkError> {
        let Frame::Head(Head { status: status @ 200.., fields, len }) = frames.next().await? else {
            return Err(LinkError::Malformed);
        };
        let mut head = Response::new(len);
        *head.status_mut() = StatusCode::from_u16(status).map_err(|_| LinkError::Malformed)?;
        *head.headers_mut() = fields.into_headers()?;
        head.headers_mut().remove(CONTENT_LENGTH);
        head.headers_mut().extend(len.map(|len| (CONTENT_LENGTH, len.into())));
        take_mark(&mut head);
        self.gateway.sign(head.headers_mut());
        Ok(head)
    }

    async fn read_answer(
        self: &Arc<Self>,
        mut frames: Frames,
        held: Option<&Value>,
    ) -> Result<Answer, LinkError> {
        let Frame::Page(fields, new_base, patch) = frames.peek().await?.clone() else {
            let head = self.read_head(&mut frames).await?;
            return Ok(Answer::Response(self.stream(head, frames)));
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
        self.gateway.sign(&mut page.headers);
        self.metrics.savings.content.inc_by(page.body.size() as u64);
        self.metrics.responses[Came::Page].inc();
        Ok(Answer::Page(page.into()))
    }

    fn stream(self: &Arc<Self>, head: Response<Option<u64>>, frames: Frames) -> Response<Relayed> {
        self.metrics.responses[Came::Blocks].inc();
        head.map(|len| receive::body(self.clone(), frames, len))
    }

    fn fall_back(&self, mut response: Response<Relayed>) -> Response<Relayed> {
        self.metrics.responses[Came::Plain].inc();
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

    fn give_up(&self, error: LinkError) -> OriginError {
        self.metrics.broken.inc();
        if self.warnings.allows() {
            tracing::warn!("a response from the gateway is of no use: {error}");
        }
        OriginError::Unusable
    }
}

/// Turns the gateway's mark into one that no client is sent.
fn take_mark(response: &mut Response<impl Sized>) -> Option<HeaderValue> {
    let mark = response.headers_mut().remove(FIELD)?;
    if mark == NAMED {
        response.extensions_mut().insert(Unstorable);
    }
    Some(mark)
}

fn control_name() -> Result<Name, LinkError> {
    lbl5::url::Url::parse(CONTROL_URL).map(Name::from).ok_or(LinkError::Malformed)
}
