//! Value-based transfer: a body is sent as blocks, and a block that the cache holds is sent as its
//! digest.

use std::sync::Arc;
use std::time::Duration;

use http::{HeaderMap, Response};
use http_body_util::BodyExt;
use hyper::body::Body as _;
use l5_gateway_protocol::{Chunker, Fields, Frame, FrameWriter, Head, ProtocolError};
use l5_http::pipe::{Feed, pipe};
use l5_origin_client::RelayedBody;
use tokio::time::{Instant, timeout_at};

use crate::GatewayState;
use crate::cache_models::CacheModel;

/// How long bytes wait for the rest of their block. An event stream is delayed by this much.
const FLUSH_DELAY: Duration = Duration::from_millis(25);

pub fn stream(
    state: Arc<GatewayState>,
    cache: CacheModel,
    response: Response<RelayedBody>,
) -> RelayedBody {
    let (feed, frames) = pipe(None);
    tokio::spawn(async move {
        let encode = async { Encoder::new(&state, cache, &feed)?.run(response).await };
        tokio::select! {
            // If the origin fails, the frames so far are still sent, but `End` is not.
            _ = encode => {}
            () = feed.closed() => {}
        }
        feed.finish(None).await
    });
    RelayedBody::local(frames)
}

struct Encoder<'a> {
    state: &'a GatewayState,
    cache: CacheModel,
    feed: &'a Feed,
    chunker: Chunker,
    writer: FrameWriter,
    unsent: Vec<Frame>,
    /// When the buffered bytes must be flushed.
    due: Option<Instant>,
}

impl<'a> Encoder<'a> {
    fn new(
        state: &'a GatewayState,
        cache: CacheModel,
        feed: &'a Feed,
    ) -> Result<Self, ProtocolError> {
        let chunker = Chunker::default();
        let writer = FrameWriter::new()?;
        Ok(Self { state, cache, feed, chunker, writer, unsent: vec![], due: None })
    }

    async fn run(mut self, response: Response<RelayedBody>) -> Result<(), ProtocolError> {
        let (head, mut body) = response.into_parts();
        let status = head.status.as_u16();
        let len = body.size_hint().exact();
        self.unsent.push(Frame::Head(Head { status, fields: Fields::new(&head.headers), len }));
        let trailers = loop {
            if self.chunker.has_unsent() || !self.unsent.is_empty() {
                self.due.get_or_insert(Instant::now() + FLUSH_DELAY);
            }
            let next = match self.due {
                Some(due) => timeout_at(due, body.frame()).await,
                None => Ok(body.frame().await),
            };
            match next {
                Err(_) => self.send_all().await?,
                Ok(None) => break HeaderMap::new(),
                Ok(Some(Err(_))) => return self.send_all().await,
                Ok(Some(Ok(frame))) => match frame.into_data() {
                    Ok(data) => self.take(&data).await?,
                    Err(last) => break last.into_trailers().unwrap_or_default(),
                },
            }
        };
        self.cut(true);
        self.unsent.push(Frame::End(Fields::new(&trailers)));
        self.send().await
    }

    async fn take(&mut self, data: &[u8]) -> Result<(), ProtocolError> {
        self.state.metrics.savings.content.inc_by(data.len() as u64);
        self.chunker.push(data);
        if self.cut(false) { self.send().await } else { Ok(()) }
    }

    /// Returns true if a block was completed.
    fn cut(&mut self, is_at_end: bool) -> bool {
        let before = self.unsent.len();
        while let Some((block, sent)) = self.chunker.next_block(is_at_end) {
            let is_known = self.state.caches.may_send_digest(&self.cache, &block);
            self.unsent.push(match is_known && sent == 0 {
                true => Frame::Known(block.digest()),
                false => Frame::Block(block.bytes().slice(sent..)),
            });
        }
        self.unsent.len() > before
    }

    async fn send_all(&mut self) -> Result<(), ProtocolError> {
        if self.chunker.has_unsent() {
            self.unsent.push(Frame::Part(self.chunker.take_unsent()));
        }
        self.send().await
    }

    async fn send(&mut self) -> Result<(), ProtocolError> {
        let bytes = self.writer.write(&std::mem::take(&mut self.unsent))?;
        self.state.metrics.savings.encoded.inc_by(bytes.len() as u64);
        self.due = None;
        Ok(self.feed.send(bytes).await?)
    }
}
