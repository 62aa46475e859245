//! One HTTP/2 stream's client, as the proxy sees it.

use std::cell::{Cell, RefCell};
use std::io::{self, ErrorKind, Write};
use std::rc::Rc;
use std::task::Context;
use std::time::Instant;

use bytes::Bytes;
use h2::server::SendResponse;
use h2::{Reason, RecvStream, SendStream};
use http::Response;
use lbl5::http::{BodyTracker, Framing, ResponseHead};
use tokio::net::TcpStream;

use super::head;
use super::send_queue::{Chunk, SendQueue};
use super::wire::Wire;
use crate::io::{Buffer, Relay, RelayError, Transport};
use crate::proxy::{Downstream, HeadOptions, OwnResponse, ResponseBody, ResponseWriter, Sending};

/// No window holds interim responses back, so any more than these are dropped.
const MAX_INTERIM_RESPONSES: u8 = 16;

pub(super) struct Http2Downstream<'a> {
    wire: &'a Wire,
    /// How the request's body is framed for the server.
    pub framing: Cell<Framing>,
    body: Cell<Option<RecvStream>>,
    respond: RefCell<SendResponse<Chunk>>,
    /// `Some` once the final head has been sent.
    send: RefCell<Option<SendStream<Chunk>>>,
    pub queue: Rc<SendQueue>,
    interim_responses: Cell<u8>,
    is_reset: Cell<bool>,
}

impl<'a> Http2Downstream<'a> {
    pub fn new(wire: &'a Rc<Wire>, body: RecvStream, respond: SendResponse<Chunk>) -> Self {
        Self {
            wire,
            framing: Framing::NONE.into(),
            body: Some(body).into(),
            respond: respond.into(),
            send: RefCell::new(None),
            queue: SendQueue::new(wire.clone()),
            interim_responses: Cell::new(0),
            is_reset: Cell::new(false),
        }
    }

    /// Whether the stream has been reset, or its connection lost. If not, either will wake the task.
    pub fn poll_failed(&self, cx: &mut Context<'_>) -> bool {
        let reset = match &mut *self.send.borrow_mut() {
            Some(send) => send.poll_reset(cx),
            None => self.respond.borrow_mut().poll_reset(cx),
        };
        self.is_reset.set(reset.is_ready());
        reset.is_ready()
    }

    pub fn reset(&self, reason: Reason) {
        self.respond.borrow_mut().send_reset(reason);
    }

    /// A failure means that the client has gone, which ends the stream anyway.
    pub fn send_own(&self, response: &OwnResponse, body: &[u8]) {
        if self.send_head(head::own_response(response), body.is_empty()).is_ok() && !body.is_empty()
        {
            let _ = self.send_data(Buffer::copy_of(body), true);
        }
    }

    fn send_head(&self, head: Response<()>, is_last: bool) -> Result<(), RelayError> {
        let sent = self.respond.borrow_mut().send_response(head, is_last);
        self.send.replace(Some(sent.map_err(|_| RelayError::Sink)?));
        self.wire.budget.earn();
        Ok(())
    }

    fn send_data(&self, data: Buffer, is_last: bool) -> Result<(), RelayError> {
        self.with_send(|send| send.send_data(self.queue.chunk(data), is_last))
    }

    fn with_send(
        &self,
        act: impl FnOnce(&mut SendStream<Chunk>) -> Result<(), h2::Error>,
    ) -> Result<(), RelayError> {
        self.send.borrow_mut().as_mut().and_then(|send| act(send).ok()).ok_or(RelayError::Sink)
    }

    /// Sends the part of the body that is in `received`, and the trailers if it is the last.
    fn pass_on(
        &self,
        received: &mut Buffer,
        body: &mut BodyTracker,
        trailer_lines: &mut Vec<u8>,
        relay: &Relay<'_>,
    ) -> Result<(), RelayError> {
        let mut data = Buffer::default();
        if received.len() as u64 <= body.data_ahead() {
            body.skip_data(received.len());
            std::mem::swap(&mut data, received);
        } else {
            let keep = |piece: &[u8]| data.tail().extend_from_slice(piece);
            let len = body.scan_with_trailers(received, keep, |byte| trailer_lines.push(byte));
            received.consume(len.map_err(|_| RelayError::Malformed)?);
        }
        relay.note_copied(data.len());
        let trailers = body.is_done().then(|| head::read_trailers(trailer_lines));
        let trailers = trailers.filter(|it| !it.is_empty());
        let is_last = body.is_done() && trailers.is_none();
        if is_last || !data.is_empty() {
            self.send_data(data, is_last)?;
        }
        trailers.map_or(Ok(()), |trailers| self.with_send(|send| send.send_trailers(trailers)))
    }
}

impl Downstream for Http2Downstream<'_> {
    type Head = Response<()>;

    async fn send_request(
        &self,
        head: Buffer,
        server: &impl Transport,
        relay: &Relay<'_>,
    ) -> Result<(), RelayError> {
        server.send(&head, &[]).await.map_err(|_| RelayError::Sink)?;
        drop(head);
        match self.framing.get() {
            Framing::NONE => Ok(()),
            framing => {
                let body = self.body.take().ok_or(RelayError::Cut)?;
                Box::pin(upload(body, framing, server, relay)).await
            }
        }
    }

    fn encode_head(&self, response: &ResponseHead<'_>, options: HeadOptions<'_>) -> Response<()> {
        head::response(response, options)
    }

    async fn send_interim(&self, head: Response<()>) -> io::Result<()> {
        if self.interim_responses.get() >= MAX_INTERIM_RESPONSES {
            return Ok(());
        }
        self.interim_responses.update(|count| count + 1);
        self.respond.borrow_mut().send_informational(head).map_err(io::Error::other)
    }

    async fn send_response(
        &self,
        head: Response<()>,
        ResponseBody { server, received, framing }: ResponseBody<'_, impl Transport>,
        relay: Relay<'_>,
    ) -> Result<(), RelayError> {
        let mut body = BodyTracker::new(framing);
        let mut trailer_lines = Vec::new();
        self.send_head(head, body.is_done())?;
        while !body.is_done() {
            if !received.is_empty() {
                self.pass_on(received, &mut body, &mut trailer_lines, &relay)?;
                continue;
            }
            // One chunk is read while another is sent. The server waits for a client that is slower.
            self.queue.until_at_most(1).await;
            server.wait_readable().await.map_err(|_| RelayError::Cut)?;
            match server.try_receive(received.tail_for(body.data_ahead())) {
                Ok(1..) => relay.progress.set(Instant::now()),
                Ok(0) if body.ends_at_close() => return self.send_data(Buffer::default(), true),
                Err(error) if error.kind() == ErrorKind::WouldBlock => received.consume(0),
                Ok(0) | Err(_) => return Err(RelayError::Cut),
            }
        }
        Ok(())
    }

    fn has_failed(&self) -> bool {
        self.is_reset.get()
    }
}

impl ResponseWriter for Http2Downstream<'_> {
    fn write_head(&self, response: &ResponseHead<'_>, options: HeadOptions<'_>) -> Sending<'_> {
        Box::pin(std::future::ready(self.send_head(head::response(response, options), false)))
    }

    fn write(&self, data: Buffer) -> Sending<'_> {
        Box::pin(async move {
            self.queue.until_at_most(1).await;
            self.send_data(data, false)
        })
    }

    fn end(&self) -> Result<(), RelayError> {
        self.send_data(Buffer::default(), true)
    }

    fn socket(&self) -> Option<&TcpStream> {
        None
    }

    fn is_backed_up(&self, _: &mut Context<'_>) -> bool {
        self.queue.len() > 1
    }

    fn is_gone(&self) -> bool {
        self.has_failed()
    }
}

/// The client's window opens only as the server takes the bytes.
async fn upload(
    mut body: RecvStream,
    framing: Framing,
    server: &impl Transport,
    relay: &Relay<'_>,
) -> Result<(), RelayError> {
    let mut left = if let Framing::Length(len) = framing { Some(len) } else { None };
    while let Some(data) = next_data(&mut body).await? {
        let mut chunk = Buffer::default();
        let bytes: &[u8] = match &mut left {
            Some(left) => {
                *left = left.checked_sub(data.len() as u64).ok_or(RelayError::Malformed)?;
                // The server must not have a whole request while the stream may yet prove longer.
                if *left == 0 && next_data(&mut body).await?.is_some() {
                    return Err(RelayError::Malformed);
                }
                &data
            }
            None => {
                let _ = write!(chunk.tail(), "{:x}\r\n", data.len());
                [&data, &b"\r\n"[..]]
                    .iter()
                    .for_each(|piece| chunk.tail().extend_from_slice(piece));
                &chunk
            }
        };
        server.send(bytes, &[]).await.map_err(|_| RelayError::Sink)?;
        relay.note_copied(data.len());
        relay.progress.set(Instant::now());
        // This fails only on a stream that has ended.
        let _ = body.flow_control().release_capacity(data.len());
    }
    match left {
        Some(0) => Ok(()),
        Some(_) => Err(RelayError::Malformed),
        None => {
            let trailers = body.trailers().await.map_err(|_| RelayError::Cut)?;
            let mut last = Buffer::default();
            head::write_trailers(&trailers.unwrap_or_default(), last.tail());
            server.send(&last, &[]).await.map_err(|_| RelayError::Sink)
        }
    }
}

/// An empty frame is passed over, since an empty chunk would end the body.
async fn next_data(body: &mut RecvStream) -> Result<Option<Bytes>, RelayError> {
    loop {
        match body.data().await.transpose().map_err(|_| RelayError::Cut)? {
            Some(data) if data.is_empty() => {}
            data => return Ok(data),
        }
    }
}
