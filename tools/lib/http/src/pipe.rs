//! A body that a task writes. The reader sees an error unless the task calls [`Feed::finish`].

use std::pin::{Pin, pin};
use std::task::{Context, Poll, ready};

use bytes::Bytes;
use http::HeaderMap;
use http_body_util::BodyExt;
use hyper::body::{Body, Frame, SizeHint};
use tokio::sync::mpsc;

const FRAMES_IN_FLIGHT: usize = 4;

#[derive(Debug, thiserror::Error)]
#[error("the body was cut short")]
pub struct CutShort;

/// If a length is `declared`, a body of any other length fails.
pub fn pipe(declared: Option<u64>) -> (Feed, Piped) {
    let (sender, receiver) = mpsc::channel(FRAMES_IN_FLIGHT);
    (Feed(sender), Piped { receiver, remaining: declared, has_ended: false })
}

enum Message {
    Data(Bytes),
    End(Option<HeaderMap>),
}

pub struct Feed(mpsc::Sender<Message>);

impl Feed {
    /// Fails if the reader has gone.
    pub async fn send(&self, data: Bytes) -> Result<(), CutShort> {
        if data.is_empty() {
            return Ok(());
        }
        self.0.send(Message::Data(data)).await.map_err(|_| CutShort)
    }

    /// Sends all the data of another body.
    pub async fn copy(&self, body: impl Body<Data = Bytes>) -> Result<(), CutShort> {
        let mut body = pin!(body.map_err(|_| CutShort));
        while let Some(frame) = body.frame().await {
            self.send(frame?.into_data().unwrap_or_default()).await?;
        }
        Ok(())
    }

    /// Returns when the reader has gone.
    pub async fn closed(&self) {
        self.0.closed().await;
    }

    pub fn is_closed(&self) -> bool {
        self.0.is_closed()
    }

    pub async fn finish(self, trailers: Option<HeaderMap>) -> Result<(), CutShort> {
        self.0.send(Message::End(trailers)).await.map_err(|_| CutShort)
    }
}

pub struct Piped {
    receiver: mpsc::Receiver<Message>,
    remaining: Option<u64>,
    has_ended: bool,
}

impl Body for Piped {
    type Data = Bytes;
    type Error = CutShort;

    fn poll_frame(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
    ) -> Poll<Option<Result<Frame<Bytes>, CutShort>>> {
        if self.has_ended {
            return Poll::Ready(None);
        }
        Poll::Ready(match ready!(self.receiver.poll_recv(cx)) {
            Some(Message::Data(data))
                if self.remaining.is_none_or(|left| data.len() as u64 <= left) =>
            {
                self.remaining = self.remaining.map(|left| left - data.len() as u64);
                Some(Ok(Frame::data(data)))
            }
            Some(Message::End(trailers)) if self.remaining.is_none_or(|left| left == 0) => {
                self.has_ended = true;
                trailers.map(|trailers| Ok(Frame::trailers(trailers)))
            }
            _ => Some(Err(CutShort)),
        })
    }

    fn size_hint(&self) -> SizeHint {
        self.remaining.map(SizeHint::with_exact).unwrap_or_default()
    }
}
