use std::future::poll_fn;
use std::io::{self, ErrorKind};
use std::mem::MaybeUninit;
use std::task::{Context, Poll, ready};

use tokio::io::Interest;
use tokio::net::TcpStream;

use super::Buffer;
use crate::sys;

/// Enough for nearly any head, and for little of a body that could have been spliced.
pub(super) const SHORT_READ: usize = 4 * 1024;

/// What comes after a send.
#[derive(Clone, Copy, PartialEq)]
pub enum Then {
    Pause,
    /// More bytes, or the close, at once. They may share a packet with these.
    More,
}

/// A byte stream that both directions of an exchange can use at once.
///
/// It tells readiness apart from reading, so that a connection holds no buffer while it waits.
pub trait Transport {
    fn poll_readable(&self, cx: &mut Context<'_>) -> Poll<io::Result<()>>;
    fn poll_writable(&self, cx: &mut Context<'_>) -> Poll<io::Result<()>>;

    /// Ready when all that [`Self::try_send`] has taken is in the socket.
    fn poll_flush(&self, _: &mut Context<'_>) -> Poll<io::Result<()>> {
        Poll::Ready(Ok(()))
    }

    /// Reads into the spare capacity of `buffer`.
    fn try_receive(&self, buffer: &mut Vec<u8>) -> io::Result<usize>;

    /// Appends no more than [`SHORT_READ`].
    fn try_receive_short(&self, buffer: &mut Buffer) -> io::Result<usize>;
    fn try_send(&self, first: &[u8], second: &[u8], then: Then) -> io::Result<usize>;

    /// Whether something is known to have arrived. It makes no system call.
    fn is_readable(&self) -> bool;

    /// Whether the peer has neither closed nor sent anything. This makes no system call unless the
    /// runtime has seen one of those.
    fn is_quiet(&self) -> bool;

    /// Tells the peer that nothing more will come. If the socket is full, a flush must follow.
    fn finish(&self);

    /// Makes the close a reset, whenever it comes. Until then the stream can still be used.
    fn reset_on_close(&self);

    /// Whether the peer has reset the connection, or stopped answering. A half-close is neither.
    fn has_failed(&self) -> bool;

    /// The socket, if the stream's bytes are the socket's own and so may be spliced.
    fn socket(&self) -> Option<&TcpStream>;

    async fn wait_readable(&self) -> io::Result<()> {
        poll_fn(|cx| self.poll_readable(cx)).await
    }

    async fn wait_writable(&self) -> io::Result<()> {
        poll_fn(|cx| self.poll_writable(cx)).await
    }

    fn flush(&self) -> impl Future<Output = io::Result<()>> {
        poll_fn(|cx| self.poll_flush(cx))
    }

    /// Appends what arrives next, and gives its length: zero at the end of the stream.
    fn poll_receive(&self, cx: &mut Context<'_>, buffer: &mut Buffer) -> Poll<io::Result<usize>> {
        loop {
            ready!(self.poll_readable(cx))?;
            match self.try_receive_short(buffer) {
                Err(error) if error.kind() == ErrorKind::WouldBlock => {}
                outcome => return Poll::Ready(outcome),
            }
        }
    }

    fn receive(&self, buffer: &mut Buffer) -> impl Future<Output = io::Result<usize>> {
        poll_fn(|cx| self.poll_receive(cx, buffer))
    }

    /// Sends both parts, in one system call if the socket has room.
    fn send(&self, first: &[u8], second: &[u8]) -> impl Future<Output = io::Result<()>> {
        self.send_before(first, second, Then::Pause)
    }

    fn send_before(
        &self,
        mut first: &[u8],
        mut second: &[u8],
        then: Then,
    ) -> impl Future<Output = io::Result<()>> {
        poll_fn(move |cx| {
            while !(first.is_empty() && second.is_empty()) {
                ready!(self.poll_writable(cx))?;
                match self.try_send(first, second, then) {
                    Ok(sent) => {
                        second = &second[sent.saturating_sub(first.len())..];
                        first = first.get(sent..).unwrap_or_default();
                    }
                    Err(error) if error.kind() == ErrorKind::WouldBlock => {}
                    Err(error) => return Poll::Ready(Err(error)),
                }
            }
            self.poll_flush(cx)
        })
    }
}

/// Reads until parsing the head again could give a new result, so that a head sent a byte at a
/// time is not parsed once a byte. False if the stream ends first.
pub async fn receive_line(stream: &impl Transport, bytes: &mut Buffer, limit: usize) -> bool {
    /// Another protocol shows within so many bytes, and may never send a line break.
    const SNIFFED_LEN: usize = 64;
    loop {
        let before = bytes.len();
        let Ok(1..) = stream.receive(bytes).await else { return false };
        if before < SNIFFED_LEN || bytes.len() >= limit || bytes[before..].contains(&b'\n') {
            return true;
        }
    }
}

impl Transport for TcpStream {
    fn poll_readable(&self, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        self.poll_read_ready(cx)
    }

    fn poll_writable(&self, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        self.poll_write_ready(cx)
    }

    fn try_receive(&self, buffer: &mut Vec<u8>) -> io::Result<usize> {
        let room = buffer.capacity() - buffer.len();
        try_read(self, room, || sys::receive(self, buffer))
    }

    fn try_receive_short(&self, buffer: &mut Buffer) -> io::Result<usize> {
        try_read(self, SHORT_READ, || {
            let mut room = [MaybeUninit::uninit(); SHORT_READ];
            let bytes = sys::receive_into(self, &mut room)?;
            buffer.tail().extend_from_slice(bytes);
            Ok(bytes.len())
        })
    }

    fn try_send(&self, first: &[u8], second: &[u8], then: Then) -> io::Result<usize> {
        self.try_io(Interest::WRITABLE, || sys::send(self, first, second, then == Then::More))
    }

    fn is_readable(&self) -> bool {
        self.try_io(Interest::READABLE, || Ok(())).is_ok()
    }

    fn is_quiet(&self) -> bool {
        self.try_read(&mut [0]).is_err_and(|error| error.kind() == ErrorKind::WouldBlock)
    }

    // These two fail only on a connection that is already broken.
    fn finish(&self) {
        let _ = sys::shut_down_writing(self);
    }

    fn reset_on_close(&self) {
        let _ = sys::reset_on_close(self);
    }

    fn has_failed(&self) -> bool {
        !matches!(self.take_error(), Ok(None))
    }

    fn socket(&self) -> Option<&TcpStream> {
        Some(self)
    }
}

/// A read that leaves some of its `room` has emptied the socket. Telling tokio so spares the read
/// that would fail.
fn try_read(
    socket: &TcpStream,
    room: usize,
    read: impl FnOnce() -> io::Result<usize>,
) -> io::Result<usize> {
    let mut all_there_was = None;
    let outcome = socket.try_io(Interest::READABLE, || match read()? {
        len if 0 < len && len < room => {
            all_there_was = Some(len);
            Err(ErrorKind::WouldBlock.into())
        }
        len => Ok(len),
    });
    all_there_was.map_or(outcome, Ok)
}
