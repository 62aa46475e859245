//! The server's side of one client's connection, beneath hyper. It adds what hyper lacks: interim
//! responses, a head timeout that is shorter than the idle timeout, and detection of a reset during
//! a request.

use std::io::{self, ErrorKind, IoSlice};
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll, Waker, ready};
use std::time::Duration;

use bytes::{Buf, BytesMut};
use l5_host::slots::Slot;
use parking_lot::Mutex;
use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};
use tokio::net::TcpStream;
use tokio::time::{Sleep, sleep};
use tokio_io_timeout::TimeoutWriter;

use crate::MAX_HEAD_BYTES;

/// How long a client may stay idle, or leave a response unread.
pub const CLIENT_IDLE_TIMEOUT: Duration = Duration::from_secs(60);

/// How long a head may take, from its first byte or from the start of the connection.
const HEAD_TIMEOUT: Duration = Duration::from_secs(10);

/// A client that only half-closes does so before its response begins. One that closes later has
/// probably gone, which a write would reveal. With nothing to write, the connection is dropped
/// after this long.
const LATE_CLOSE_GRACE: Duration = Duration::from_secs(5);

/// What the connection's requests and its stream share.
pub struct Downstream {
    pub slot: Slot,
    state: Mutex<State>,
}

#[derive(Clone, Copy, PartialEq)]
enum Phase {
    Idle,
    ReadingHead,
    /// The request has no final response yet.
    Handling,
    Responding,
    /// hyper has the whole response, and may not have sent it.
    Flushing,
}

struct State {
    phase: Phase,
    requests: u64,
    speaks_http10: bool,
    /// Interim responses that have yet to be sent.
    interim: BytesMut,
    /// Set while `interim` is partly sent, when nothing else may be written.
    is_sending_interim: bool,
    task: Option<Waker>,
}

/// One request, from its head until hyper has the end of its response.
pub struct ActiveRequest {
    pub client: Arc<Downstream>,
    /// The request's number on the connection.
    pub request: u64,
}

impl Downstream {
    pub fn new(slot: Slot) -> Self {
        let state = State {
            phase: Phase::ReadingHead,
            requests: 0,
            speaks_http10: false,
            interim: BytesMut::new(),
            is_sending_interim: false,
            task: None,
        };
        Self { slot, state: state.into() }
    }

    pub fn begin_request(self: &Arc<Self>, is_http10: bool) -> ActiveRequest {
        self.slot.note_busy();
        let mut state = self.state.lock();
        state.phase = Phase::Handling;
        state.speaks_http10 = is_http10;
        state.requests += 1;
        ActiveRequest { client: self.clone(), request: state.requests }
    }

    pub fn speaks_http10(&self) -> bool {
        self.state.lock().speaks_http10
    }

    /// Queues an interim response, unless the request has its final response or the client speaks
    /// HTTP/1.0.
    pub fn send_interim(&self, request: u64, head: &[u8]) {
        let state = &mut *self.state.lock();
        let is_wanted = state.requests == request && state.phase == Phase::Handling;
        if is_wanted && !state.speaks_http10 && state.interim.len() + head.len() <= MAX_HEAD_BYTES {
            state.interim.extend_from_slice(head);
            state.task.take().into_iter().for_each(Waker::wake);
        }
    }

    /// Arranges for the connection's task to be woken by any later interim response.
    pub fn watch_interim(&self, cx: &Context<'_>) {
        self.state.lock().task = Some(cx.waker().clone());
    }

    /// Ready when the final response may follow the interim ones.
    pub fn poll_final(&self, cx: &Context<'_>) -> Poll<()> {
        let mut state = self.state.lock();
        state.phase = Phase::Responding;
        if state.interim.is_empty() {
            return Poll::Ready(());
        }
        state.task = Some(cx.waker().clone());
        Poll::Pending
    }
}

impl Drop for ActiveRequest {
    fn drop(&mut self) {
        let mut state = self.client.state.lock();
        if state.requests == self.request {
            state.phase = Phase::Flushing;
        }
    }
}

pub struct DownstreamSocket {
    stream: Pin<Box<TimeoutWriter<TcpStream>>>,
    client: Arc<Downstream>,
    /// The timer starts only when a head has to be waited for. It is paired with the previous
    /// request's number.
    head_deadline: Option<(u64, Pin<Box<Sleep>>)>,
    has_half_closed: bool,
    late_close_deadline: Option<Pin<Box<Sleep>>>,
}

impl DownstreamSocket {
    pub fn new(stream: TcpStream, client: Arc<Downstream>) -> Self {
        let mut stream = TimeoutWriter::new(stream);
        stream.set_timeout(Some(CLIENT_IDLE_TIMEOUT));
        Self {
            stream: Box::pin(stream),
            client,
            head_deadline: None,
            has_half_closed: false,
            late_close_deadline: None,
        }
    }

    /// Half-closing is allowed, so hyper does not read during a request and would not notice that
    /// the client has gone.
    fn check_for_disconnect(&mut self, cx: &mut Context<'_>, phase: Phase) -> io::Result<()> {
        let socket = self.stream.get_ref();
        let Poll::Ready(unread) = socket.poll_peek(cx, &mut ReadBuf::new(&mut [0]))? else {
            return Ok(());
        };
        socket.take_error()?.map_or(Ok(()), Err)?;
        self.has_half_closed |= unread == 0 && phase == Phase::Handling;
        if unread == 0 && !self.has_half_closed {
            let start = || Box::pin(sleep(LATE_CLOSE_GRACE));
            if self.late_close_deadline.get_or_insert_with(start).as_mut().poll(cx).is_ready() {
                return Err(ErrorKind::ConnectionAborted.into());
            }
        }
        Ok(())
    }

    pub fn reset_on_close(&self) {
        let _ = self.stream.get_ref().set_zero_linger();
    }

    fn poll_interim(&mut self, cx: &mut Context<'_>, may_begin: bool) -> Poll<io::Result<()>> {
        let state = &mut *self.client.state.lock();
        while !state.interim.is_empty() && (may_begin || state.is_sending_interim) {
            let len = ready!(self.stream.as_mut().poll_write(cx, &state.interim))?;
            state.interim.advance(len);
            state.is_sending_interim = !state.interim.is_empty();
            if state.interim.is_empty() {
                state.task.take().into_iter().for_each(Waker::wake);
            }
        }
        Poll::Ready(Ok(()))
    }
}

impl AsyncRead for DownstreamSocket {
    fn poll_read(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        buffer: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        let Self { stream, client, head_deadline, .. } = &mut *self;
        let outcome = stream.as_mut().poll_read(cx, buffer);
        let mut state = client.state.lock();
        match state.phase {
            Phase::Idle | Phase::Flushing if outcome.is_ready() => state.phase = Phase::ReadingHead,
            Phase::ReadingHead if outcome.is_pending() => {
                head_deadline.take_if(|(after, _)| *after != state.requests);
                let start = || (state.requests, Box::pin(sleep(HEAD_TIMEOUT)));
                ready!(head_deadline.get_or_insert_with(start).1.as_mut().poll(cx));
                return Poll::Ready(Err(ErrorKind::TimedOut.into()));
            }
            _ => {}
        }
        outcome
    }
}

impl AsyncWrite for DownstreamSocket {
    fn poll_write(
        self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        bytes: &[u8],
    ) -> Poll<io::Result<usize>> {
        self.poll_write_vectored(cx, &[IoSlice::new(bytes)])
    }

    fn poll_write_vectored(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        parts: &[IoSlice<'_>],
    ) -> Poll<io::Result<usize>> {
        ready!(self.poll_interim(cx, false))?;
        self.late_close_deadline = None;
        self.stream.as_mut().poll_write_vectored(cx, parts)
    }

    fn is_write_vectored(&self) -> bool {
        true
    }

    /// hyper calls this on each turn, after writing everything that it had. An interim response
    /// sent here therefore cannot land in the middle of another response.
    fn poll_flush(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        ready!(self.poll_interim(cx, true))?;
        let mut state = self.client.state.lock();
        match state.phase {
            phase @ (Phase::Handling | Phase::Responding) => {
                drop(state);
                self.check_for_disconnect(cx, phase)?;
            }
            Phase::Flushing => {
                state.phase = Phase::Idle;
                self.client.slot.note_waiting();
            }
            Phase::Idle | Phase::ReadingHead => self.client.slot.note_waiting(),
        }
        Poll::Ready(Ok(()))
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        self.stream.as_mut().poll_shutdown(cx)
    }
}
