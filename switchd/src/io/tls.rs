//! TLS over a socket, as a [`Transport`].
//!
//! tokio-rustls would not do here: its stream takes `&mut self`, and needs a buffer to wait on.

use std::io::{self, BufRead, ErrorKind, IoSlice, Write};
use std::task::{Context, Poll, ready};

use parking_lot::Mutex;
use rustls::Connection;
use tokio::io::Interest;
use tokio::net::TcpStream;

use super::transport::SHORT_READ;
use super::{Buffer, Then, Transport};
use crate::sys;

pub struct TlsStream {
    socket: TcpStream,
    /// One task has the stream, so this never waits. It lets that task move between threads.
    state: Mutex<State>,
}

struct State {
    session: Connection,
    /// Read from the socket, and not yet given to the session, which takes 4 KiB at a time.
    ciphertext: Buffer,
    plaintext_len: usize,
    /// What a read gives once the plaintext has been taken.
    end: Option<Result<(), ErrorKind>>,
    writing: Writing,
}

#[derive(Clone, Copy, PartialEq)]
enum Writing {
    Open,
    /// The socket is shut down once `close_notify` has left.
    Finishing,
    Finished,
    /// The close is to be a reset, and so must not look like a proper end.
    Aborting,
}

impl TlsStream {
    /// `received` is what has been read from the socket already.
    pub fn new(socket: TcpStream, session: impl Into<Connection>, received: Buffer) -> Self {
        let state = State {
            session: session.into(),
            ciphertext: received,
            plaintext_len: 0,
            end: None,
            writing: Writing::Open,
        };
        Self { socket, state: state.into() }
    }

    /// An error in TLS itself has a [`rustls::Error`] inside.
    pub async fn handshake(&self) -> io::Result<()> {
        loop {
            self.flush().await?;
            if !self.state.lock().session.is_handshaking() {
                return Ok(());
            }
            self.wait_readable().await?;
            let state = &mut *self.state.lock();
            match state.decrypt(&self.socket) {
                Ok(()) if state.end.is_some() && state.session.is_handshaking() => {
                    return Err(ErrorKind::UnexpectedEof.into());
                }
                Err(error) if error.kind() != ErrorKind::WouldBlock => return Err(error),
                _ => {}
            }
        }
    }

    /// The socket takes no more while it has so many bytes that it has not sent.
    pub fn limit_unsent(&self, bytes: u32) {
        // This fails only on a connection that is already broken.
        let _ = sys::limit_unsent(&self.socket, bytes);
    }

    /// Waits until the kernel has sent all that it was given. A reset would destroy the rest.
    pub async fn wait_until_sent(&self) -> io::Result<()> {
        self.limit_unsent(1);
        let check =
            || sys::is_writable(&self.socket).then_some(()).ok_or(ErrorKind::WouldBlock.into());
        self.socket.async_io(Interest::WRITABLE, check).await
    }

    /// Reads what the handshake has settled.
    pub fn with_session<T>(&self, read: impl FnOnce(&Connection) -> T) -> T {
        read(&self.state.lock().session)
    }

    /// Gives `take` up to `limit` bytes, in pieces, and says how many: zero at the end of the stream.
    pub fn try_read(&self, limit: usize, mut take: impl FnMut(&[u8])) -> io::Result<usize> {
        let state = &mut *self.state.lock();
        let mut total = 0;
        while total < limit {
            if state.plaintext_len > 0 {
                let mut reader = state.session.reader();
                let piece = reader.fill_buf()?;
                let len = piece.len().min(limit - total);
                take(&piece[..len]);
                reader.consume(len);
                state.plaintext_len -= len;
                total += len;
                continue;
            }
            let stop = match state.end {
                Some(end) => end,
                None => match state.decrypt(&self.socket) {
                    Ok(()) => continue,
                    Err(error) => Err(error.kind()),
                },
            };
            return if total > 0 { Ok(total) } else { stop.map(|()| 0).map_err(Into::into) };
        }
        Ok(total)
    }
}

impl State {
    fn has_input(&self) -> bool {
        self.plaintext_len > 0 || !self.ciphertext.is_empty() || self.end.is_some()
    }

    /// Takes one step, which may bring no plaintext yet.
    fn decrypt(&mut self, socket: &TcpStream) -> io::Result<()> {
        let outcome = self.feed_session(socket);
        if let Some(error) = outcome.as_ref().err().filter(|it| it.kind() != ErrorKind::WouldBlock)
        {
            self.end = Some(Err(error.kind()));
            // The session may have an alert that tells the peer why.
            let _ = self.try_flush(socket);
        }
        outcome
    }

    fn feed_session(&mut self, socket: &TcpStream) -> io::Result<()> {
        if self.ciphertext.is_empty() {
            socket.is_readable().then_some(()).ok_or(ErrorKind::WouldBlock)?;
            let received = socket.try_receive(self.ciphertext.tail());
            self.ciphertext.consume(0);
            // Many peers close with no `close_notify`. Browsers take that for the end too.
            if received? == 0 {
                self.end = Some(Ok(()));
                return Ok(());
            }
        }
        let len = self.session.read_tls(&mut &*self.ciphertext)?;
        self.ciphertext.consume(len);
        let progress = self.session.process_new_packets();
        let progress = progress.map_err(|error| io::Error::new(ErrorKind::InvalidData, error))?;
        self.plaintext_len = progress.plaintext_bytes_to_read();
        self.end = progress.peer_has_closed().then_some(Ok(()));
        Ok(())
    }

    fn try_flush(&mut self, socket: &TcpStream) -> io::Result<()> {
        while self.session.wants_write() {
            self.session.write_tls(&mut SocketWriter(socket))?;
        }
        if self.writing == Writing::Finishing {
            self.writing = Writing::Finished;
            socket.finish();
        }
        Ok(())
    }
}

impl Transport for TlsStream {
    fn poll_readable(&self, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        if self.state.lock().has_input() {
            Poll::Ready(Ok(()))
        } else {
            self.socket.poll_readable(cx)
        }
    }

    fn poll_writable(&self, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        self.socket.poll_writable(cx)
    }

    fn poll_flush(&self, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        loop {
            match self.state.lock().try_flush(&self.socket) {
                Err(error) if error.kind() == ErrorKind::WouldBlock => {}
                outcome => return Poll::Ready(outcome),
            }
            ready!(self.socket.poll_writable(cx))?;
        }
    }

    fn try_receive(&self, buffer: &mut Vec<u8>) -> io::Result<usize> {
        self.try_read(buffer.capacity() - buffer.len(), |piece| buffer.extend_from_slice(piece))
    }

    fn try_receive_short(&self, buffer: &mut Buffer) -> io::Result<usize> {
        self.try_read(SHORT_READ, |piece| buffer.tail().extend_from_slice(piece))
    }

    /// Takes new bytes only when the last have left, so the session holds at most its 64 KiB.
    fn try_send(&self, first: &[u8], second: &[u8], _: Then) -> io::Result<usize> {
        let state = &mut *self.state.lock();
        state.try_flush(&self.socket)?;
        state.session.writer().write_vectored(&[first, second].map(IoSlice::new))
    }

    fn is_readable(&self) -> bool {
        self.state.lock().has_input() || self.socket.is_readable()
    }

    fn is_quiet(&self) -> bool {
        self.try_read(1, |_| {}).is_err_and(|error| error.kind() == ErrorKind::WouldBlock)
    }

    fn finish(&self) {
        let state = &mut *self.state.lock();
        if state.writing == Writing::Open {
            state.writing = Writing::Finishing;
            state.session.send_close_notify();
            let _ = state.try_flush(&self.socket);
        }
    }

    fn reset_on_close(&self) {
        self.state.lock().writing = Writing::Aborting;
        self.socket.reset_on_close();
    }

    fn has_failed(&self) -> bool {
        self.socket.has_failed()
    }

    fn socket(&self) -> Option<&TcpStream> {
        None
    }
}

impl Drop for TlsStream {
    fn drop(&mut self) {
        let state = self.state.get_mut();
        if state.writing == Writing::Open && !state.session.is_handshaking() {
            state.session.send_close_notify();
            let _ = state.try_flush(&self.socket);
        }
    }
}

struct SocketWriter<'a>(&'a TcpStream);

impl Write for SocketWriter<'_> {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        self.0.try_write(bytes)
    }

    fn write_vectored(&mut self, records: &[IoSlice<'_>]) -> io::Result<usize> {
        self.0.try_write_vectored(records)
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}
