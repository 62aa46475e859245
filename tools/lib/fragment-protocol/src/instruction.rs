//! The body of a layout.

use bytes::{Buf, Bytes, BytesMut};
use http::HeaderValue;
use serde::{Deserialize, Serialize};

use crate::{Key, MAX_FRAGMENT, MonitorId};

/// A layout's `Content-Encoding`. Compressing proxies leave a response alone if it already has a
/// coding.
pub const CODING: HeaderValue = HeaderValue::from_static("l5-layout");

const MAX_INSTRUCTION: usize = MAX_FRAGMENT + 64;
const LENGTH_LEN: usize = size_of::<u32>();

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub enum Instruction {
    /// The first instruction. It lets the cache gather every fragment before the client is sent a
    /// byte.
    Begin {
        page_len: u64,
        needs: Needs,
    },
    Text(Bytes),
    /// Text of the page that the cache should also store.
    Set(Key, Bytes),
    /// A stored fragment, by its position in `needs.keys`.
    Get(u8),
    /// Replaces `Begin` in the answer to a recovery. A `Set` for each missing fragment follows.
    Recovered,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Needs {
    pub monitor: MonitorId,
    pub keys: Vec<Key>,
    pub ticket: Ticket,
}

/// The monitor's proof that it sent these keys. Without it anyone could ask for any fragment.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub struct Ticket(pub [u8; 16]);

#[derive(Clone, Copy, Debug, PartialEq, thiserror::Error)]
#[error("the layout is malformed")]
pub struct Malformed;

impl Instruction {
    pub fn write_all(all: impl IntoIterator<Item = Self>) -> Result<Bytes, Malformed> {
        let mut out = Vec::new();
        for instruction in all {
            let bytes = postcard::to_stdvec(&instruction).map_err(|_| Malformed)?;
            out.extend((bytes.len() as u32).to_le_bytes());
            out.extend(bytes);
        }
        Ok(out.into())
    }
}

#[derive(Default)]
pub struct Reader(BytesMut);

impl Reader {
    pub fn push(&mut self, data: &[u8]) {
        self.0.extend_from_slice(data);
    }

    /// Returns `None` if more bytes must be pushed first.
    pub fn next_instruction(&mut self) -> Result<Option<Instruction>, Malformed> {
        let Some((len, rest)) = self.0.split_first_chunk() else { return Ok(None) };
        let len = Some(u32::from_le_bytes(*len) as usize).filter(|len| *len <= MAX_INSTRUCTION);
        let Some(bytes) = rest.get(..len.ok_or(Malformed)?) else { return Ok(None) };
        let instruction = postcard::from_bytes(bytes).map_err(|_| Malformed)?;
        self.0.advance(LENGTH_LEN + bytes.len());
        Ok(Some(instruction))
    }
}
