//! Content-defined blocks. An edit moves only the boundaries beside it, so the others' names last.

use bytes::{Buf, Bytes, BytesMut};
use fastcdc::v2020::FastCDC;

use crate::Value;

const MIN_BLOCK: usize = 512;
const USUAL_BLOCK: usize = 2048;
pub const MAX_BLOCK: usize = 8192;

/// Cuts a body in the same places however its bytes arrive.
#[derive(Default)]
pub struct Cutter {
    open: BytesMut,
    /// How much of the open block has gone ahead of its end.
    sent: usize,
}

impl Cutter {
    pub fn push(&mut self, data: &[u8]) {
        self.open.extend_from_slice(data);
    }

    /// The next whole block, and how many of its bytes [`Self::take_unsent`] has already given.
    pub fn next_block(&mut self, is_at_end: bool) -> Option<(Value, usize)> {
        let len = FastCDC::new(&self.open, MIN_BLOCK, USUAL_BLOCK, MAX_BLOCK).next()?.length;
        // A cut at the very end may be only for want of more.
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

    /// The bytes after the last whole block, for when the rest is slow to come.
    pub fn take_unsent(&mut self) -> Bytes {
        let from = std::mem::replace(&mut self.sent, self.open.len());
        Bytes::copy_from_slice(&self.open[from..])
    }
}
