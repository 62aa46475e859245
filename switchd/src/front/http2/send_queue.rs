//! The parts of one response that the h2 crate has been given, and has not sent yet.
//!
//! The crate queues whatever it is given. It drops a part once that has left, which tells the stream
//! when to read on, with no share of the connection's window held meanwhile.

use std::cell::Cell;
use std::future::poll_fn;
use std::rc::Rc;
use std::task::{Poll, Waker};

use bytes::Buf;

use super::wire::Wire;
use crate::io::Buffer;

pub(super) struct SendQueue {
    wire: Rc<Wire>,
    len: Cell<usize>,
    waker: Cell<Option<Waker>>,
}

impl SendQueue {
    pub fn new(wire: Rc<Wire>) -> Rc<Self> {
        Rc::new(Self { wire, len: Cell::new(0), waker: Cell::new(None) })
    }

    pub fn chunk(self: &Rc<Self>, bytes: Buffer) -> Chunk {
        self.len.update(|len| len + 1);
        Chunk { bytes, queue: self.clone() }
    }

    pub fn len(&self) -> usize {
        self.len.get()
    }

    /// Waits until no more than so many chunks are queued.
    pub async fn until_at_most(&self, chunks: usize) {
        poll_fn(|cx| match self.len.get() <= chunks {
            true => Poll::Ready(()),
            false => {
                self.waker.set(Some(cx.waker().clone()));
                Poll::Pending
            }
        })
        .await
    }
}

pub(super) struct Chunk {
    bytes: Buffer,
    queue: Rc<SendQueue>,
}

impl Buf for Chunk {
    fn remaining(&self) -> usize {
        self.bytes.len()
    }

    fn chunk(&self) -> &[u8] {
        &self.bytes
    }

    fn advance(&mut self, len: usize) {
        self.bytes.consume(len);
        self.queue.wire.budget.earn();
    }
}

impl Drop for Chunk {
    fn drop(&mut self) {
        self.queue.len.update(|len| len - 1);
        self.queue.waker.take().into_iter().for_each(Waker::wake);
    }
}
