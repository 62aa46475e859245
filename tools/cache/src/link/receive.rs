//! From the gateway's frames to the origin's body.

use std::collections::{HashMap, HashSet};
use std::sync::Arc;

use bytes::{Bytes, BytesMut};
use http::HeaderMap;
use l5_gateway_protocol::{
    Digest, Frame, FrameReader, LinkError, MAX_BLOCK, MAX_WANTED, Value, Want,
};
use l5_http::pipe::{Feed, pipe};
use l5_origin_client::Relayed;
use prometheus::IntCounter;

use super::{Link, control_name};

/// Blocks are joined to about this size, so that each is not a write of its own.
const OUTPUT_LEN: usize = 32 * 1024;

pub struct Frames {
    body: Relayed,
    reader: FrameReader,
    peeked: Option<Frame>,
    bytes_read: IntCounter,
}

impl Frames {
    pub fn new(body: Relayed, bytes_read: IntCounter) -> Result<Self, LinkError> {
        Ok(Self { body, reader: FrameReader::new()?, peeked: None, bytes_read })
    }

    pub async fn next(&mut self) -> Result<Frame, LinkError> {
        loop {
            if let Some(frame) = self.next_at_hand()? {
                return Ok(frame);
            }
            let data = self.body.next_data().await?.ok_or(LinkError::CutShort)?;
            self.bytes_read.inc_by(data.len() as u64);
            self.reader.push(&data);
        }
    }

    pub async fn peek(&mut self) -> Result<&Frame, LinkError> {
        let frame = self.next().await?;
        Ok(self.peeked.insert(frame))
    }

    /// Reads the end of the body, so that its connection can be used again.
    pub async fn finish(mut self) {
        let _ = self.body.next_data().await;
    }

    fn next_at_hand(&mut self) -> Result<Option<Frame>, LinkError> {
        self.peeked.take().map_or_else(|| self.reader.next_frame(), |frame| Ok(Some(frame)))
    }
}

/// Unless it is whole and `len` long, it fails.
pub fn body(link: Arc<Link>, mut frames: Frames, len: Option<u64>) -> Relayed {
    let (feed, body) = pipe(len);
    tokio::spawn(async move {
        let outcome = tokio::select! {
            biased;
            outcome = assemble(&link, &mut frames, &feed) => outcome,
            () = feed.closed() => return,
        };
        match outcome {
            Ok(trailers) => {
                let _ = feed.finish(Some(trailers).filter(|it| !it.is_empty())).await;
                frames.finish().await;
            }
            Err(_) if feed.is_closed() => {}
            Err(error) => _ = link.give_up(error),
        }
    });
    Relayed::local(body)
}

enum Piece {
    Sent(Bytes),
    Named,
}

/// Returns the trailers.
async fn assemble(link: &Link, frames: &mut Frames, feed: &Feed) -> Result<HeaderMap, LinkError> {
    let mut open_block = Vec::new();
    loop {
        // All that has arrived is read first, so that one round trip fetches whatever is missing.
        let mut pieces = Vec::new();
        let mut named = Vec::new();
        let mut trailers = None;
        let mut next = Some(frames.next().await?);
        while let Some(frame) = next.take() {
            let ends_block = matches!(frame, Frame::Block(_));
            match frame {
                Frame::Part(data) | Frame::Block(data)
                    if open_block.len() + data.len() <= MAX_BLOCK =>
                {
                    open_block.extend_from_slice(&data);
                    pieces.push(Piece::Sent(data));
                }
                Frame::Known(digest) if open_block.is_empty() => {
                    named.push((digest, link.blocks.lock().get(digest)));
                    pieces.push(Piece::Named);
                }
                Frame::End(fields) => trailers = Some(fields.into_headers()?),
                _ => return Err(LinkError::Malformed),
            }
            if ends_block {
                let block = Value::new(&std::mem::take(&mut open_block));
                link.blocks.lock().keep(&block);
            }
            if trailers.is_none() && pieces.len() < MAX_WANTED {
                next = frames.next_at_hand()?;
            }
        }
        let mut blocks = complete(link, named).await?.into_iter();
        let mut output = BytesMut::new();
        for piece in pieces {
            let data = match piece {
                Piece::Sent(data) => data,
                Piece::Named => blocks.next().ok_or(LinkError::BlockLost)?.bytes().clone(),
            };
            link.metrics.savings.content.inc_by(data.len() as u64);
            output.extend_from_slice(&data);
            if output.len() >= OUTPUT_LEN {
                feed.send(output.split().freeze()).await?;
            }
        }
        feed.send(output.freeze()).await?;
        if let Some(trailers) = trailers {
            return Ok(trailers);
        }
    }
}

/// From the store, or else from the gateway.
pub async fn find(link: &Link, digest: Digest) -> Result<Value, LinkError> {
    let held = link.blocks.lock().get(digest);
    complete(link, vec![(digest, held)]).await?.pop().ok_or(LinkError::BlockLost)
}

/// Fetches those that were not held from the gateway's transmit buffer.
async fn complete(
    link: &Link,
    blocks: Vec<(Digest, Option<Value>)>,
) -> Result<Vec<Value>, LinkError> {
    let missing = blocks.iter().filter(|(_, held)| held.is_none());
    let mut wanted: HashSet<Digest> = missing.map(|(digest, _)| *digest).collect();
    let mut fetched = HashMap::new();
    if !wanted.is_empty() {
        link.metrics.refetched.inc_by(wanted.len() as u64);
        let want = Want::Blocks(wanted.iter().copied().collect());
        let (mut frames, _) = link.ask_gateway(&control_name()?, want).await?;
        while let Frame::Block(bytes) = frames.next().await? {
            let block = Value::new(&bytes);
            if !wanted.remove(&block.digest()) {
                return Err(LinkError::Malformed);
            }
            link.blocks.lock().keep(&block);
            fetched.insert(block.digest(), block);
        }
        frames.finish().await;
    }
    let found =
        blocks.into_iter().map(|(digest, held)| held.or_else(|| fetched.get(&digest).cloned()));
    found.collect::<Option<_>>().ok_or(LinkError::BlockLost)
}
