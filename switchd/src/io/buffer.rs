use std::cell::RefCell;
use std::ops::Deref;

use super::relay::MIN_SPLICE;
use super::transport::SHORT_READ;

/// A block holds what came with a head, and any rest that is too short to splice.
const BLOCK_LEN: usize = SHORT_READ + MIN_SPLICE as usize;
const MAX_SPARE_BLOCKS: usize = 256;

/// Four full records of TLS, which is what a session takes at once.
pub const LARGE_BLOCK_LEN: usize = 64 * 1024;
const MIN_ROOM: usize = 1024;

thread_local! {
    static SPARE_BLOCKS: RefCell<Vec<Vec<u8>>> = const { RefCell::new(Vec::new()) };
}

/// A byte buffer that borrows memory from its thread's pool only while it holds bytes.
#[derive(Default)]
pub struct Buffer {
    bytes: Vec<u8>,
    consumed: usize,
}

impl Buffer {
    pub fn copy_of(bytes: &[u8]) -> Self {
        let mut buffer = Self::default();
        if !bytes.is_empty() {
            buffer.tail().extend_from_slice(bytes);
        }
        buffer
    }

    pub fn large() -> Self {
        Self { bytes: Vec::with_capacity(LARGE_BLOCK_LEN), consumed: 0 }
    }

    /// Appends as much of `bytes` as it has room for without growing, and says how much that is.
    pub fn fill_from(&mut self, bytes: &[u8]) -> usize {
        let len = bytes.len().min(self.bytes.capacity() - self.bytes.len());
        self.bytes.extend_from_slice(&bytes[..len]);
        len
    }

    /// The vector to append to. It has spare capacity.
    pub fn tail(&mut self) -> &mut Vec<u8> {
        if self.bytes.capacity() == 0 {
            let spare = SPARE_BLOCKS.with_borrow_mut(Vec::pop);
            self.bytes = spare.unwrap_or_else(|| Vec::with_capacity(BLOCK_LEN));
        }
        self.bytes.drain(..std::mem::take(&mut self.consumed));
        self.bytes.reserve(MIN_ROOM);
        &mut self.bytes
    }

    /// As [`Self::tail`], with more room if so many bytes are to come and cannot be spliced.
    pub fn tail_for(&mut self, bytes_ahead: u64) -> &mut Vec<u8> {
        if self.bytes.capacity() == 0 && bytes_ahead > BLOCK_LEN as u64 {
            *self = Self::large();
        }
        self.tail()
    }

    /// Drops `len` bytes from the front, and gives the memory back if that was all.
    pub fn consume(&mut self, len: usize) {
        self.consumed += len;
        if self.consumed >= self.bytes.len() {
            *self = Self::default();
        }
    }
}

impl Deref for Buffer {
    type Target = [u8];

    fn deref(&self) -> &[u8] {
        &self.bytes[self.consumed..]
    }
}

impl Drop for Buffer {
    fn drop(&mut self) {
        if self.bytes.capacity() == BLOCK_LEN {
            self.bytes.clear();
            SPARE_BLOCKS.with_borrow_mut(|spare| {
                if spare.len() < MAX_SPARE_BLOCKS {
                    spare.push(std::mem::take(&mut self.bytes));
                }
            });
        }
    }
}
