//! A page as a handler builds it.

use std::fmt::Display;
use std::ops::Range;
use std::sync::Arc;
use std::time::Instant;

use axum::extract::FromRequestParts;
use axum::response::{IntoResponse, Response};
use bytes::Bytes;
use http::header::{CACHE_CONTROL, CONTENT_TYPE, HOST};
use http::request::Parts;
use http::{HeaderValue, StatusCode};
use l5_fragment_protocol::{Key, MAX_FRAGMENT};
use tokio::sync::watch;

use crate::block::{FragmentId, Tag};
use crate::directory::Fragment;
use crate::history::Epoch;
use crate::monitor::MonitorState;
use crate::{Block, Monitor};

/// A page being built. Take one as a handler's argument, add to it, and return it. The response is
/// `text/html` and `private`, unless the handler sets other fields.
pub struct Page {
    context: RequestContext,
    host: Option<HeaderValue>,
    text: Vec<u8>,
    outline: Outline,
}

/// The extension that the layer adds to a request.
#[derive(Clone)]
pub(crate) struct RequestContext {
    pub monitor: Monitor,
    /// The epoch is taken before the handler reads any data, so that no invalidation of that data
    /// is missed.
    pub since: Epoch,
}

#[derive(Default)]
pub(crate) struct Outline {
    /// Where in the text each fragment is.
    pub fragments: Vec<(Range<usize>, Key)>,
    pub tags: Vec<Tag>,
    /// When the first of the page's fragments expires.
    pub expires: Option<Instant>,
}

/// The extension that a page adds to its response, for the layer.
#[derive(Clone)]
pub(crate) struct Built {
    pub text: Bytes,
    pub outline: Arc<Outline>,
}

/// While this guard lives, other requests wait for the block instead of running it too.
struct RenderGuard<'a> {
    shared: &'a MonitorState,
    id: FragmentId,
    others: watch::Sender<()>,
    /// Set if the block ran to its end, and its request was not dropped halfway.
    has_run: bool,
}

impl Drop for RenderGuard<'_> {
    fn drop(&mut self) {
        self.shared.running.lock().remove(&self.id);
        if self.has_run {
            self.others.send_replace(());
        }
    }
}

impl Page {
    /// Adds markup that is made for this request. It is not escaped.
    pub fn push(&mut self, markup: &str) {
        self.text.extend(markup.as_bytes());
    }

    /// Adds a block. `render` is awaited only if the block is not cached, and an error is never
    /// cached.
    pub async fn block<E>(
        &mut self,
        block: Block,
        render: impl Future<Output = Result<String, E>>,
    ) -> Result<(), E> {
        let Monitor(shared) = self.context.monitor.clone();
        let id = block.id_on(self.host.as_ref().map_or(&[], HeaderValue::as_bytes));
        self.outline.tags.extend(block.tags());
        let mut guard = match find_or_lock(&shared, id).await {
            Ok(Fragment { key, text, expires }) => {
                shared.counters.blocks_cached.add();
                self.add(&text, Some(key), expires);
                return Ok(());
            }
            Err(guard) => guard,
        };
        shared.counters.blocks_run.add();
        let expires = Instant::now() + block.lifetime;
        let rendered = render.await;
        guard.iter_mut().for_each(|guard| guard.has_run = true);
        let text = Bytes::copy_from_slice(rendered?.as_bytes());
        let keep = || {
            let name = (id, block.tags().collect());
            let room = shared.budget.for_fragments();
            shared.directory.lock().insert(name, (text.clone(), expires), self.context.since, room)
        };
        let key = (text.len() <= MAX_FRAGMENT && !block.lifetime.is_zero()).then(keep).flatten();
        drop(guard);
        self.add(&text, key, expires);
        Ok(())
    }

    /// Names data that the page reads outside its blocks, so that
    /// [invalidating](Monitor::invalidate) it drops the page if that was pre-generated.
    pub fn depends_on(&mut self, dependency: impl Display) {
        self.outline.tags.push(Tag::dependency(dependency));
    }

    fn add(&mut self, text: &[u8], key: Option<Key>, expires: Instant) {
        let Outline { fragments, expires: first_expiry, .. } = &mut self.outline;
        fragments.extend(key.map(|key| (self.text.len()..self.text.len() + text.len(), key)));
        *first_expiry = Some(first_expiry.map_or(expires, |other| other.min(expires)));
        self.text.extend(text);
    }
}

/// Waits for at most one complete run, so that no request queues behind many runs that are not
/// cached.
async fn find_or_lock(
    shared: &MonitorState,
    id: FragmentId,
) -> Result<Fragment, Option<RenderGuard<'_>>> {
    let find = || shared.directory.lock().find(Instant::now(), id);
    loop {
        let mut other_run = {
            let mut running = shared.running.lock();
            if let Some(fragment) = find() {
                return Ok(fragment);
            }
            let Some(other_run) = running.get(&id) else {
                let (others, receiver) = watch::channel(());
                running.insert(id, receiver);
                return Err(Some(RenderGuard { shared, id, others, has_run: false }));
            };
            other_run.clone()
        };
        if other_run.changed().await.is_ok() {
            return find().ok_or(None);
        }
    }
}

impl<State: Sync> FromRequestParts<State> for Page {
    type Rejection = (StatusCode, &'static str);

    async fn from_request_parts(request: &mut Parts, _: &State) -> Result<Self, Self::Rejection> {
        let context = request.extensions.get::<RequestContext>().cloned().ok_or((
            StatusCode::INTERNAL_SERVER_ERROR,
            "A handler takes a Page, but the router is not wrapped: call Monitor::wrap on it.\n",
        ))?;
        Ok(Self { context, host: host(request), text: Vec::new(), outline: Outline::default() })
    }
}

/// HTTP/2 has the host in the URI.
pub(crate) fn host(request: &Parts) -> Option<HeaderValue> {
    let in_uri = request.uri.authority().and_then(|authority| authority.as_str().try_into().ok());
    in_uri.or_else(|| request.headers.get(HOST).cloned())
}

impl IntoResponse for Page {
    fn into_response(self) -> Response {
        let built =
            Built { text: self.text.into_boxed_slice().into(), outline: self.outline.into() };
        let fields = [(CONTENT_TYPE, "text/html; charset=utf-8"), (CACHE_CONTROL, "private")];
        let mut response = (fields, built.text.clone()).into_response();
        response.extensions_mut().insert(built);
        response
    }
}
