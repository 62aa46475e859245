//! Bodies that pass through the cache without being stored.

use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll, ready};
use std::time::Duration;

use bytes::Bytes;
use hyper::body::{Body, Frame, Incoming, SizeHint};
use l5_serve::pipe::CutShort;
use parking_lot::Mutex;
use tokio::time::{Instant, Sleep};

/// A body that fails when its sender falls silent, so that it cannot hold a request's slot forever.
pub struct Relayed {
    body: Incoming,
    patience: Duration,
    /// Runs only while the sender is awaited.
    silence: Option<Pin<Box<Sleep>>>,
    pub last_moved: Arc<Mutex<Instant>>,
}

impl Relayed {
    pub fn new(body: Incoming, patience: Duration) -> Self {
        Self { body, patience, silence: None, last_moved: Arc::new(Mutex::new(Instant::now())) }
    }
}

impl Body for Relayed {
    type Data = Bytes;
    type Error = CutShort;

    fn poll_frame(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
    ) -> Poll<Option<Result<Frame<Bytes>, CutShort>>> {
        if let Poll::Ready(frame) = Pin::new(&mut self.body).poll_frame(cx) {
            self.silence = None;
            *self.last_moved.lock() = Instant::now();
            return Poll::Ready(frame.map(|frame| frame.map_err(|_| CutShort)));
        }
        let patience = self.patience;
        ready!(
            self.silence
                .get_or_insert_with(|| Box::pin(tokio::time::sleep(patience)))
                .as_mut()
                .poll(cx)
        );
        Poll::Ready(Some(Err(CutShort)))
    }

    fn size_hint(&self) -> SizeHint {
        self.body.size_hint()
    }
}
