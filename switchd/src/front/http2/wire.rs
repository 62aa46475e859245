//! The bytes under an HTTP/2 connection.
//!
//! The h2 crate flushes after nearly every frame. Here its frames gather until the connection's task
//! has done its turn, so that many responses share one record of TLS and one system call.

use std::cell::{Cell, RefCell};
use std::io::{self, ErrorKind, IoSlice};
use std::pin::Pin;
use std::rc::Rc;
use std::task::{Context, Poll, ready};

use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};

use super::frame_budget::FrameBudget;
use crate::io::{Then, TlsStream, Transport};

/// So much is sent without waiting for the end of the turn.
const FULL: usize = 48 * 1024;

/// The kernel would hold megabytes of a large response, and every other stream would wait behind them.
const MAX_UNSENT_IN_KERNEL: u32 = 256 * 1024;

pub(super) struct Wire {
    pub stream: TlsStream,
    pub budget: FrameBudget,
    unsent: RefCell<Vec<u8>>,
    /// The streams that the client has begun since it last took any bytes, while some wait for it.
    streams_while_deaf: Cell<usize>,
}

impl Wire {
    pub fn new(stream: TlsStream, control_frames: usize) -> Self {
        stream.limit_unsent(MAX_UNSENT_IN_KERNEL);
        let budget = FrameBudget::new(control_frames);
        Self { stream, budget, unsent: RefCell::default(), streams_while_deaf: Cell::new(0) }
    }

    /// A stream that is reset stops counting as open, but stays in memory until its frames have left.
    pub fn note_stream(&self) {
        if self.unsent.borrow().len() >= FULL {
            self.streams_while_deaf.update(|count| count + 1);
            self.budget.end_unless_within(self.streams_while_deaf.get());
        }
    }

    pub fn poll_flush(&self, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        let unsent = &mut *self.unsent.borrow_mut();
        loop {
            ready!(self.stream.poll_flush(cx))?;
            if unsent.is_empty() {
                return Poll::Ready(Ok(()));
            }
            let sent = self.stream.try_send(unsent, &[], Then::Pause)?;
            unsent.drain(..sent);
            self.streams_while_deaf.set(0);
        }
    }

    /// For a connection that has gone idle.
    pub fn release_memory(&self) {
        self.unsent.borrow_mut().shrink_to_fit();
    }
}

pub(super) struct WireIo(pub Rc<Wire>);

impl AsyncRead for WireIo {
    fn poll_read(
        self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        buffer: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        let Wire { stream, budget, .. } = &*self.0;
        let room = buffer.remaining();
        // The connection looks at the budget whenever the h2 crate pauses, so no waker is needed.
        while !budget.is_spent() {
            ready!(stream.poll_readable(cx))?;
            let take = |bytes: &[u8]| {
                budget.scan(bytes);
                buffer.put_slice(bytes);
            };
            match stream.try_read(room, take) {
                Err(error) if error.kind() == ErrorKind::WouldBlock => {}
                outcome => return Poll::Ready(outcome.map(drop)),
            }
        }
        Poll::Pending
    }
}

impl AsyncWrite for WireIo {
    fn poll_write(
        self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        bytes: &[u8],
    ) -> Poll<io::Result<usize>> {
        self.poll_write_vectored(cx, &[IoSlice::new(bytes)])
    }

    fn poll_write_vectored(
        self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        pieces: &[IoSlice<'_>],
    ) -> Poll<io::Result<usize>> {
        if self.0.unsent.borrow().len() >= FULL {
            ready!(self.0.poll_flush(cx))?;
        }
        let unsent = &mut *self.0.unsent.borrow_mut();
        pieces.iter().for_each(|piece| unsent.extend_from_slice(piece));
        Poll::Ready(Ok(pieces.iter().map(|piece| piece.len()).sum()))
    }

    fn is_write_vectored(&self) -> bool {
        true
    }

    fn poll_flush(self: Pin<&mut Self>, _: &mut Context<'_>) -> Poll<io::Result<()>> {
        Poll::Ready(Ok(()))
    }

    /// The connection closes the stream itself, when it has sent the last bytes.
    fn poll_shutdown(self: Pin<&mut Self>, _: &mut Context<'_>) -> Poll<io::Result<()>> {
        Poll::Ready(Ok(()))
    }
}
