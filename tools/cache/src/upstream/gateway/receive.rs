//! Rebuilds the origin's body from the gateway's frames.

use std::collections::{HashMap, HashSet};
use std::sync::Arc;

use bytes::{Bytes, BytesMut};
use http::HeaderMap;
use l5_gateway_protocol::{
    Digest, Frame, FrameReader, MAX_BLOCK, MAX_REQUESTED_BLOCKS, ProtocolError, RequestKind, Value,
};
use l5_http::pipe::{Feed, pipe};
use l5_origin_client::RelayedBody;
use prometheus::IntCounter;

use super::{GatewayClient, control_key};

/// Blocks are joined up to about this size, so that each block is not a separate write.
const OUTPUT_LEN: usize = 32 * 1024;

pub struct FrameStream {
    body: RelayedBody,
    reader: FrameReader,
    peeked: Option<Frame>,
    bytes_read: IntCounter,
}

impl FrameStream {
    pub fn new(body: RelayedBody, bytes_read: IntCounter) -> Result<Self, ProtocolError> {
        Ok(Self { body, reader: FrameReader::new()?, peeked: None, bytes_read })
    }

    pub async fn next(&mut self) -> Result<Frame, ProtocolError> {
        loop {
            if let Some(frame) = self.next_buffered()? {
                return Ok(frame);
            }
            let data = self.body.next_data().await?.ok_or(ProtocolError::CutShort)?;
            self.bytes_read.inc_by(data.len() as u64);
            self.reader.push(&data);
        }
    }

    pub async fn peek(&mut self) -> Result<&Frame, ProtocolError> {
        let frame = self.next().await?;
        Ok(self.peeked.insert(frame))
    }

    /// Reads the end of the body, so that its connection can be used again.
    pub async fn finish(mut self) {
        let _ = self.body.next_data().await;
    }

    fn next_buffered(&mut self) -> Result<Option<Frame>, ProtocolError> {
        self.peeked.take().map_or_else(|| self.reader.next_frame(), |frame| Ok(Some(frame)))
    }
}

/// Decodes the frames in a new task. The body fails unless it is complete and `len` bytes long.
pub fn body(gateway: Arc<GatewayClient>, mut frames: FrameStream, len: Option<u64>) -> RelayedBody {
    let (feed, body) = pipe(len);
    tokio::spawn(async move {
        let outcome = tokio::select! {
            biased;
            outcome = assemble(&gateway, &mut frames, &feed) => outcome,
            () = feed.closed() => return,
        };
        match outcome {
            Ok(trailers) => {
                let _ = feed.finish(Some(trailers).filter(|it| !it.is_empty())).await;
                frames.finish().await;
            }
            Err(_) if feed.is_closed() => {}
            Err(error) => _ = gateway.fail(error),
        }
    });
    RelayedBody::local(body)
}

enum Piece {
    Sent(Bytes),
    Named,
}

/// Writes the body to `feed`, and returns the trailers.
async fn assemble(
    gateway: &GatewayClient,
    frames: &mut FrameStream,
    feed: &Feed,
) -> Result<HeaderMap, ProtocolError> {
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
                    named.push((digest, gateway.blocks.lock().get(digest)));
                    pieces.push(Piece::Named);
                }
                Frame::End(fields) => trailers = Some(fields.into_headers()?),
                _ => return Err(ProtocolError::Malformed),
            }
            if ends_block {
                let block = Value::new(&std::mem::take(&mut open_block));
                gateway.blocks.lock().keep(&block);
            }
            if trailers.is_none() && pieces.len() < MAX_REQUESTED_BLOCKS {
                next = frames.next_buffered()?;
            }
        }
        let mut blocks = complete(gateway, named).await?.into_iter();
        let mut output = BytesMut::new();
        for piece in pieces {
            let data = match piece {
                Piece::Sent(data) => data,
                Piece::Named => blocks.next().ok_or(ProtocolError::BlockLost)?.bytes().clone(),
            };
            gateway.metrics.savings.content.inc_by(data.len() as u64);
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

/// Gets a block from the block store, or else from the gateway.
pub async fn find(gateway: &GatewayClient, digest: Digest) -> Result<Value, ProtocolError> {
    let held = gateway.blocks.lock().get(digest);
    complete(gateway, vec![(digest, held)]).await?.pop().ok_or(ProtocolError::BlockLost)
}

/// Fetches the missing blocks from the gateway's transmit buffer.
async fn complete(
    gateway: &GatewayClient,
    blocks: Vec<(Digest, Option<Value>)>,
) -> Result<Vec<Value>, ProtocolError> {
    let missing = blocks.iter().filter(|(_, held)| held.is_none());
    let mut wanted: HashSet<Digest> = missing.map(|(digest, _)| *digest).collect();
    let mut fetched = HashMap::new();
    if !wanted.is_empty() {
        gateway.metrics.refetched.inc_by(wanted.len() as u64);
        let kind = RequestKind::Blocks(wanted.iter().copied().collect());
        let (mut frames, _) = gateway.control_request(&control_key()?, kind).await?;
        while let Frame::Block(bytes) = frames.next().await? {
            let block = Value::new(&bytes);
            if !wanted.remove(&block.digest()) {
                return Err(ProtocolError::Malformed);
            }
            gateway.blocks.lock().keep(&block);
            fetched.insert(block.digest(), block);
        }
        frames.finish().await;
    }
    let found =
        blocks.into_iter().map(|(digest, held)| held.or_else(|| fetched.get(&digest).cloned()));
    found.collect::<Option<_>>().ok_or(ProtocolError::BlockLost)
}
