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

type Next = Option<Result<Frame<Bytes>, CutShort>>;

/// A body that fails when its sender falls silent, so that it cannot hold a request's slot forever.
pub struct Relayed {
    body: BoxBody<Bytes, CutShort>,
    /// What is given before anything more is read.
    ahead: VecDeque<Next>,
    patience: Option<Duration>,
    /// Runs only while the sender is awaited.
    silence: Option<Pin<Box<Sleep>>>,
    pub(crate) last_moved: Arc<Mutex<Instant>>,
    _slot: Option<OwnedSemaphorePermit>,
}

impl Relayed {
    pub(crate) fn new(body: Incoming, patience: Duration) -> Self {
        Self { patience: Some(patience), ..Self::local(body) }
    }

    /// One whose sender is in this process, and sees to its own time limits.
    pub fn local(body: impl Body<Data = Bytes> + Send + Sync + 'static) -> Self {
        Self {
            body: body.map_err(|_| CutShort).boxed(),
            ahead: VecDeque::new(),
            patience: None,
            silence: None,
            last_moved: Arc::new(Mutex::new(Instant::now())),
            _slot: None,
        }
    }

    /// The request counts as workload until its body is sent.
    pub fn holding(self, slot: OwnedSemaphorePermit) -> Self {
        Self { _slot: Some(slot), ..self }
    }

    /// `None` at the end, or at the trailers.
    pub async fn next_data(&mut self) -> Result<Option<Bytes>, CutShort> {
        Ok(self.frame().await.transpose()?.and_then(|frame| frame.into_data().ok()))
    }

    /// The whole body, if it comes within these bounds and has no trailers. Either way it can still
    /// be read from its start.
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
        self.ahead.extend((!data.is_empty()).then(|| Some(Ok(Frame::data(data.clone())))));
        self.ahead.extend(last);
        is_whole.then_some(data)
    }
}

impl Body for Relayed {
    type Data = Bytes;
    type Error = CutShort;

    fn poll_frame(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Next> {
        if let Some(next) = self.ahead.pop_front() {
            return Poll::Ready(next);
        }
        if let Poll::Ready(next) = Pin::new(&mut self.body).poll_frame(cx) {
            self.silence = None;
            *self.last_moved.lock() = Instant::now();
            return Poll::Ready(next);
        }
        let Some(patience) = self.patience else { return Poll::Pending };
        let silence = self.silence.get_or_insert_with(|| Box::pin(tokio::time::sleep(patience)));
        ready!(silence.as_mut().poll(cx));
        Poll::Ready(Some(Err(CutShort)))
    }

    fn size_hint(&self) -> SizeHint {
        let ahead = self.ahead.iter().flatten().flatten().filter_map(Frame::data_ref);
        let ahead = ahead.map(|data| data.len() as u64).sum();
        let len = self.body.size_hint().exact().and_then(|rest| rest.checked_add(ahead));
        len.map(SizeHint::with_exact).unwrap_or_default()
    }
}
