//! Value-based transfer: a body as blocks, of which those that the cache holds go by name alone.

use std::sync::Arc;
use std::time::Duration;

use http::{HeaderMap, Response};
use http_body_util::BodyExt;
use hyper::body::Body as _;
use l5_gateway_protocol::{Cutter, Fields, Frame, FrameWriter, Head, LinkError};
use l5_http::pipe::{Feed, pipe};
use l5_origin_client::Relayed;
use tokio::time::{Instant, timeout_at};

use crate::Shared;
use crate::children::Child;

/// How long bytes wait for the rest of their block. An event stream is delayed by this much.
const MAX_HOLD: Duration = Duration::from_millis(25);

pub fn stream(shared: Arc<Shared>, child: Child, response: Response<Relayed>) -> Relayed {
    let (feed, frames) = pipe(None);
    tokio::spawn(async move {
        let encode = async { Encoder::new(&shared, child, &feed)?.run(response).await };
        tokio::select! {
            // If the origin fails, the frames that it gave still arrive, and `End` does not.
            _ = encode => {}
            () = feed.closed() => {}
        }
        feed.finish(None).await
    });
    Relayed::local(frames)
}

struct Encoder<'a> {
    shared: &'a Shared,
    child: Child,
    feed: &'a Feed,
    cutter: Cutter,
    writer: FrameWriter,
    unsent: Vec<Frame>,
    /// When what is held back must go.
    due: Option<Instant>,
}

impl<'a> Encoder<'a> {
    fn new(shared: &'a Shared, child: Child, feed: &'a Feed) -> Result<Self, LinkError> {
        let cutter = Cutter::default();
        let writer = FrameWriter::new()?;
        Ok(Self { shared, child, feed, cutter, writer, unsent: vec![], due: None })
    }

    async fn run(mut self, response: Response<Relayed>) -> Result<(), LinkError> {
        let (head, mut body) = response.into_parts();
        let status = head.status.as_u16();
        let len = body.size_hint().exact();
        self.unsent.push(Frame::Head(Head { status, fields: Fields::new(&head.headers), len }));
        let trailers = loop {
            if self.cutter.has_unsent() || !self.unsent.is_empty() {
                self.due.get_or_insert(Instant::now() + MAX_HOLD);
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

    async fn take(&mut self, data: &[u8]) -> Result<(), LinkError> {
        self.shared.metrics.savings.content.inc_by(data.len() as u64);
        self.cutter.push(data);
        if self.cut(false) { self.send().await } else { Ok(()) }
    }

    /// True if a block was whole.
    fn cut(&mut self, is_at_end: bool) -> bool {
        let before = self.unsent.len();
        while let Some((block, sent)) = self.cutter.next_block(is_at_end) {
            let is_known = self.shared.children.may_name(&self.child, &block);
            self.unsent.push(match is_known && sent == 0 {
                true => Frame::Known(block.digest()),
                false => Frame::Block(block.bytes().slice(sent..)),
            });
        }
        self.unsent.len() > before
    }

    async fn send_all(&mut self) -> Result<(), LinkError> {
        if self.cutter.has_unsent() {
            self.unsent.push(Frame::Part(self.cutter.take_unsent()));
        }
        self.send().await
    }

    async fn send(&mut self) -> Result<(), LinkError> {
        let bytes = self.writer.write(&std::mem::take(&mut self.unsent))?;
        self.shared.metrics.savings.encoded.inc_by(bytes.len() as u64);
        self.due = None;
        Ok(self.feed.send(bytes).await?)
    }
}
