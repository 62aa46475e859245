//! One HTTP/1 request's client, as the proxy sees it. Bodies are spliced where both ends are sockets.

use std::cell::Cell;
use std::io;
use std::task::Context;

use lbl5::http::{
    BodyTracker, Framing, Persistence, RequestHead, ResponseEdits, ResponseHead, Version,
};
use tokio::net::TcpStream;

use crate::front::ListenerState;
use crate::io::{Buffer, Chunks, Relay, RelayError, Transport};
use crate::proxy::{Downstream, HeadOptions, OwnResponse, ResponseBody, ResponseWriter, Sending};

/// Less than the ten packets that TCP sends before any acknowledgement.
const FIRST_FLIGHT: u64 = 12 * 1024;

pub struct Http1Downstream<'a, C> {
    stream: &'a C,
    request: &'a RequestHead<'a>,
    listener: &'a ListenerState,
    /// What the client has sent beyond the head.
    inbox: Cell<Buffer>,
    has_sent_request: Cell<bool>,
    response: Cell<Response>,
}

/// How the final response was framed for the client.
#[derive(Clone, Copy, Default)]
pub struct Response {
    pub keeps_alive: bool,
    /// Only the close tells the client where the body ends.
    pub ends_by_close: bool,
    /// The response leaves in one flight of packets, so no later reset can cut it.
    pub is_brief: bool,
    is_upgrade: bool,
}

impl<'a, C> Http1Downstream<'a, C> {
    pub fn new(
        stream: &'a C,
        inbox: Buffer,
        request: &'a RequestHead<'a>,
        listener: &'a ListenerState,
    ) -> Self {
        Self {
            stream,
            request,
            listener,
            inbox: inbox.into(),
            has_sent_request: false.into(),
            response: Cell::default(),
        }
    }

    /// Also gives back what the client has sent beyond this request.
    pub fn finish(&self) -> (Response, Buffer) {
        let mut response = self.response.get();
        // The rest of an unread body would be taken for the next request.
        response.keeps_alive &= self.has_sent_request.get();
        (response, self.inbox.take())
    }
}

impl<C: Transport> Downstream for Http1Downstream<'_, C> {
    type Head = Buffer;

    async fn send_request(
        &self,
        head: Buffer,
        server: &impl Transport,
        relay: &Relay<'_>,
    ) -> Result<(), RelayError> {
        self.has_sent_request.set(false);
        let framing = self.request.framing;
        if framing == Framing::NONE {
            server.send(&head, &[]).await.map_err(|_| RelayError::Sink)?;
        } else {
            let mut inbox = self.inbox.take();
            let source = (self.stream, &mut inbox);
            let outcome =
                relay.run(head, source, server, BodyTracker::new(framing), Chunks::Keep).await;
            self.inbox.set(inbox);
            outcome?;
        }
        self.has_sent_request.set(true);
        Ok(())
    }

    fn encode_head(&self, response: &ResponseHead<'_>, options: HeadOptions<'_>) -> Buffer {
        let version = self.request.version;
        let is_decoded = response.framing == Framing::Chunked && version == Version::Http10;
        let ends_by_close = is_decoded || response.framing == Framing::UntilClose;
        let keeps_alive = response.is_interim()
            || (self.request.keep_alive()
                && !ends_by_close
                && !options.must_close
                && !self.listener.is_closed());
        let fits = |len: u64| len.saturating_add(response.len as u64) <= FIRST_FLIGHT;
        self.response.set(Response {
            keeps_alive,
            ends_by_close,
            is_brief: matches!(response.framing, Framing::Length(len) if fits(len)),
            is_upgrade: response.status == 101,
        });
        let persistence = if keeps_alive { Persistence::KeepAlive } else { Persistence::Close };
        let mut edits = ResponseEdits::new(version, persistence);
        edits.via = options.via;
        edits.fields = options.fields;
        let mut head = Buffer::default();
        response.forward(&edits, head.tail());
        head
    }

    async fn send_interim(&self, head: Buffer) -> io::Result<()> {
        match self.request.version {
            Version::Http10 => Ok(()),
            Version::Http11 => self.stream.send(&head, &[]).await,
        }
    }

    async fn send_response(
        &self,
        head: Buffer,
        ResponseBody { server, received, framing }: ResponseBody<'_, impl Transport>,
        mut relay: Relay<'_>,
    ) -> Result<(), RelayError> {
        let response = self.response.get();
        relay.closes_after =
            !response.keeps_alive && !response.is_upgrade && self.has_sent_request.get();
        let chunks = match self.request.version {
            Version::Http10 => Chunks::Decode,
            Version::Http11 => Chunks::Keep,
        };
        relay.run(head, (server, received), self.stream, BodyTracker::new(framing), chunks).await
    }

    fn has_failed(&self) -> bool {
        self.stream.has_failed()
    }
}

impl<C: Transport> ResponseWriter for Http1Downstream<'_, C> {
    fn write_head(&self, response: &ResponseHead<'_>, options: HeadOptions<'_>) -> Sending<'_> {
        // Only a request with no body gets such a response.
        self.has_sent_request.set(true);
        self.write(self.encode_head(response, options))
    }

    fn write(&self, data: Buffer) -> Sending<'_> {
        Box::pin(async move { self.stream.send(&data, &[]).await.map_err(|_| RelayError::Sink) })
    }

    fn end(&self) -> Result<(), RelayError> {
        Ok(())
    }

    fn socket(&self) -> Option<&TcpStream> {
        self.stream.socket()
    }

    fn is_backed_up(&self, cx: &mut Context<'_>) -> bool {
        self.stream.poll_writable(cx).is_pending() || self.stream.poll_flush(cx).is_pending()
    }

    fn is_gone(&self) -> bool {
        self.has_failed()
    }
}

pub fn encode_own_head(response: &OwnResponse, keeps_alive: bool) -> Vec<u8> {
    let mut head = format!("HTTP/1.1 {}\r\n", response.status).into_bytes();
    for (name, value) in &response.fields {
        head.extend([name.as_bytes(), b": ", value, b"\r\n"].concat());
    }
    let close = if keeps_alive { "" } else { "Connection: close\r\n" };
    head.extend(format!("Content-Length: {}\r\n{close}\r\n", response.body.len()).bytes());
    head
}
