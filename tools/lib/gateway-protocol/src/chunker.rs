//! Content-defined chunking. An edit moves only the nearby boundaries, so other blocks keep their
//! digests.

use bytes::{Buf, Bytes, BytesMut};
use fastcdc::v2020::FastCDC;

use crate::Value;

const MIN_BLOCK: usize = 512;
const AVERAGE_BLOCK: usize = 2048;
pub const MAX_BLOCK: usize = 8192;

/// Cuts a body in the same places however its bytes arrive.
#[derive(Default)]
pub struct Chunker {
    open: BytesMut,
    /// How many bytes of the open block have been sent early.
    sent: usize,
}

impl Chunker {
    pub fn push(&mut self, data: &[u8]) {
        self.open.extend_from_slice(data);
    }

    /// Returns the next complete block, and how many of its bytes [`Self::take_unsent`] already
    /// gave.
    pub fn next_block(&mut self, is_at_end: bool) -> Option<(Value, usize)> {
        let len = FastCDC::new(&self.open, MIN_BLOCK, AVERAGE_BLOCK, MAX_BLOCK).next()?.length;
        // A cut at the end of the buffer may move when more data arrives.
        if len == self.open.len() && len < MAX_BLOCK && !is_at_end {
            return None;
        }
        let block = Value::new(&self.open[..len]);
        self.open.advance(len);
        let sent = self.sent.min(len);
        self.sent -= sent;
        Some((block, sent))
    }

    pub fn has_unsent(&self) -> bool {
        self.sent < self.open.len()
    }

    /// Takes the bytes after the last complete block, for when the rest is slow to arrive.
    pub fn take_unsent(&mut self) -> Bytes {
        let from = std::mem::replace(&mut self.sent, self.open.len());
        Bytes::copy_from_slice(&self.open[from..])
    }
}
