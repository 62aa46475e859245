//! A gateway's response body: length-prefixed frames in one zstd stream.

use std::io::Write;

use bytes::{Buf, Bytes, BytesMut};
use http::{HeaderMap, HeaderName, HeaderValue};
use serde::{Deserialize, Serialize};
use zstd::stream::raw::{CParameter, DParameter, Decoder, Operation};

use crate::{Digest, MAX_PAGE, Patch, ProtocolError};

const MAX_FRAME: usize = 2 * MAX_PAGE;
const LENGTH_LEN: usize = size_of::<u32>();

/// With these settings a stream takes about 1 MiB at the gateway.
const LEVEL: i32 = 6;
const WINDOW_LOG: u32 = 18;
const TABLE_LOG: u32 = 16;

/// Decompression goes in steps, so that a small input cannot expand unchecked.
const READ_STEP: usize = 16 * 1024;

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub enum Frame {
    Head(Head),
    /// Bytes of the body that are sent before their block is complete.
    Part(Bytes),
    /// The bytes that complete a block.
    Block(Bytes),
    /// The digest of a block that the cache should have.
    Known(Digest),
    /// The end of the body, with its trailers.
    End(Fields),
    /// A whole page, with its base if the cache is not thought to have that.
    Page(Fields, Option<Bytes>, Patch),
    Pushes(Bytes),
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Head {
    pub status: u16,
    pub fields: Fields,
    pub len: Option<u64>,
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Fields(Vec<(String, Vec<u8>)>);

impl Fields {
    pub fn new(headers: &HeaderMap) -> Self {
        Self(
            headers.iter().map(|(name, value)| (name.to_string(), value.as_ref().into())).collect(),
        )
    }

    pub fn into_headers(self) -> Result<HeaderMap, ProtocolError> {
        // A gateway adds a few fields to the most that it accepts from an origin.
        if self.0.len() > 2 * l5_http::MAX_HEAD_FIELDS {
            return Err(ProtocolError::Malformed);
        }
        let field = |(name, value): (String, Vec<u8>)| {
            Some((HeaderName::try_from(name).ok()?, HeaderValue::try_from(value).ok()?))
        };
        let mut headers = self.0.into_iter().map(field).collect::<Option<HeaderMap>>();
        headers.iter_mut().for_each(l5_http::fields::remove_hop_by_hop);
        headers.ok_or(ProtocolError::Malformed)
    }
}

pub struct FrameWriter(zstd::Encoder<'static, Vec<u8>>);

impl FrameWriter {
    pub fn new() -> Result<Self, ProtocolError> {
        let new = || {
            let mut encoder = zstd::Encoder::new(Vec::new(), LEVEL)?;
            encoder.set_parameter(CParameter::WindowLog(WINDOW_LOG))?;
            encoder.set_parameter(CParameter::HashLog(TABLE_LOG))?;
            encoder.set_parameter(CParameter::ChainLog(TABLE_LOG))?;
            std::io::Result::Ok(Self(encoder))
        };
        new().map_err(|_| ProtocolError::Compression)
    }

    /// Encodes and flushes the frames, so that the other end can read all of them at once.
    pub fn write(&mut self, frames: &[Frame]) -> Result<Bytes, ProtocolError> {
        let mut plain = Vec::new();
        for frame in frames {
            let bytes = postcard::to_stdvec(frame)?;
            plain.extend((bytes.len() as u32).to_le_bytes());
            plain.extend(bytes);
        }
        let written = self.0.write_all(&plain).and_then(|()| self.0.flush());
        written.map_err(|_| ProtocolError::Compression)?;
        Ok(std::mem::take(self.0.get_mut()).into())
    }
}

pub struct FrameReader {
    decoder: Decoder<'static>,
    compressed: BytesMut,
    plain: BytesMut,
}

impl FrameReader {
    pub fn new() -> Result<Self, ProtocolError> {
        let mut decoder = Decoder::new().map_err(|_| ProtocolError::Compression)?;
        let limit = DParameter::WindowLogMax(WINDOW_LOG);
        decoder.set_parameter(limit).map_err(|_| ProtocolError::Compression)?;
        Ok(Self { decoder, compressed: BytesMut::new(), plain: BytesMut::new() })
    }

    pub fn push(&mut self, data: &[u8]) {
        self.compressed.extend_from_slice(data);
    }

    /// Returns `None` if more input is needed.
    pub fn next_frame(&mut self) -> Result<Option<Frame>, ProtocolError> {
        loop {
            if let Some((len, rest)) = self.plain.split_first_chunk() {
                let len = u32::from_le_bytes(*len) as usize;
                if len > MAX_FRAME {
                    return Err(ProtocolError::Malformed);
                }
                if let Some(bytes) = rest.get(..len) {
                    let frame = postcard::from_bytes(bytes)?;
                    self.plain.advance(LENGTH_LEN + len);
                    return Ok(Some(frame));
                }
            }
            let mut step = [0; READ_STEP];
            let status = self.decoder.run_on_buffers(&self.compressed, &mut step);
            let status = status.map_err(|_| ProtocolError::Malformed)?;
            if status.bytes_read == 0 && status.bytes_written == 0 {
                return Ok(None);
            }
            self.compressed.advance(status.bytes_read);
            self.plain.extend_from_slice(&step[..status.bytes_written]);
        }
    }
}
