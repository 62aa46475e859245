//! Bodies that pass through without being stored.

use std::collections::VecDeque;
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll, ready};
use std::time::Duration;

use bytes::{Bytes, BytesMut};
use http_body_util::BodyExt;
use http_body_util::combinators::BoxBody;
use hyper::body::{Body, Frame, Incoming, SizeHint};
use l5_http::pipe::CutShort;
use parking_lot::Mutex;
use tokio::sync::OwnedSemaphorePermit;
use tokio::time::{Instant, Sleep, timeout_at};

type NextFrame = Option<Result<Frame<Bytes>, CutShort>>;

/// A body that fails when its sender falls silent, so that it cannot hold a request's permit
/// forever.
pub struct RelayedBody {
    body: BoxBody<Bytes, CutShort>,
    /// Frames that were read ahead, and are returned first.
    buffered: VecDeque<NextFrame>,
    idle_timeout: Option<Duration>,
    /// The timer runs only while the sender is awaited.
    idle_timer: Option<Pin<Box<Sleep>>>,
    pub(crate) last_progress: Arc<Mutex<Instant>>,
    _permit: Option<OwnedSemaphorePermit>,
}

impl RelayedBody {
    pub(crate) fn new(body: Incoming, idle_timeout: Duration) -> Self {
        Self { idle_timeout: Some(idle_timeout), ..Self::local(body) }
    }

    /// Wraps a body whose sender is in this process, and enforces its own timeouts.
    pub fn local(body: impl Body<Data = Bytes> + Send + Sync + 'static) -> Self {
        Self {
            body: body.map_err(|_| CutShort).boxed(),
            buffered: VecDeque::new(),
            idle_timeout: None,
            idle_timer: None,
            last_progress: Arc::new(Mutex::new(Instant::now())),
            _permit: None,
        }
    }

    /// The request counts as workload until its body is sent.
    pub fn with_permit(self, permit: OwnedSemaphorePermit) -> Self {
        Self { _permit: Some(permit), ..self }
    }

    /// Returns `None` at the end, or at the trailers.
    pub async fn next_data(&mut self) -> Result<Option<Bytes>, CutShort> {
        Ok(self.frame().await.transpose()?.and_then(|frame| frame.into_data().ok()))
    }

    /// Returns the whole body if it arrives within these bounds and has no trailers. Either way the
    /// body can still be read from its start.
    pub async fn peek_whole(&mut self, max_len: usize, max_wait: Duration) -> Option<Bytes> {
        let mut data = BytesMut::new();
        let deadline = Instant::now() + max_wait;
        let last = loop {
            if data.len() as u64 + self.size_hint().lower() > max_len as u64 {
                break None;
            }
            match timeout_at(deadline, self.frame()).await {
                Ok(Some(Ok(frame))) if frame.is_data() => data.extend(frame.into_data()),
                other => break other.ok(),
            }
        };
        let data = data.freeze();
        let is_whole = matches!(last, Some(None));
        self.buffered.extend((!data.is_empty()).then(|| Some(Ok(Frame::data(data.clone())))));
        self.buffered.extend(last);
        is_whole.then_some(data)
    }
}

impl Body for RelayedBody {
    type Data = Bytes;
    type Error = CutShort;

    fn poll_frame(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<NextFrame> {
        if let Some(next) = self.buffered.pop_front() {
            return Poll::Ready(next);
        }
        if let Poll::Ready(next) = Pin::new(&mut self.body).poll_frame(cx) {
            self.idle_timer = None;
            *self.last_progress.lock() = Instant::now();
            return Poll::Ready(next);
        }
        let Some(idle_timeout) = self.idle_timeout else { return Poll::Pending };
        let idle_timer =
            self.idle_timer.get_or_insert_with(|| Box::pin(tokio::time::sleep(idle_timeout)));
        ready!(idle_timer.as_mut().poll(cx));
        Poll::Ready(Some(Err(CutShort)))
    }

    fn size_hint(&self) -> SizeHint {
        let buffered = self.buffered.iter().flatten().flatten().filter_map(Frame::data_ref);
        let buffered = buffered.map(|data| data.len() as u64).sum();
        let len = self.body.size_hint().exact().and_then(|rest| rest.checked_add(buffered));
        len.map(SizeHint::with_exact).unwrap_or_default()
    }
}
