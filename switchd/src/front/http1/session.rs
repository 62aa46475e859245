//! A connection at work: it reads a request's head, hands the request to the proxy, and does what
//! the outcome calls for.

use std::pin::pin;
use std::sync::Arc;
use std::time::Instant;

use lbl5::http::{Framing, HeadError, RequestHead, Version};
use lbl5::proxy_protocol::ProxyHeader;

use super::downstream::{Http1Downstream, Response, encode_own_head};
use crate::config::Listener;
use crate::front::accepted::{LINGER, linger};
use crate::front::admission::ClientPermit;
use crate::front::tunnel::Tunnel;
use crate::front::{ListenerState, WorkerState};
use crate::generation::Generation;
use crate::io::{Activity, Buffer, Phase, Transport, Watchdog, receive_line};
use crate::outcome::{Refusal, TunnelReason};
use crate::proxy::{Client, Context, Outcome, OwnResponse, TunnelStart, check_not_own};
use crate::telemetry::{Limit, RequestLog};
use crate::upstream::{Addresses, Stream, Upstream};

/// What the connection does next.
pub enum Next {
    Request,
    /// Close, and let the client read all that was sent.
    Close,
    /// Close with nothing to wait for.
    Drop,
    /// Reset, which the client cannot take for the end of a response.
    Abort,
    Tunnel(Box<Tunnel>),
}

/// What lasts from one request to the next.
pub struct Peer<C> {
    pub stream: C,
    pub client: Client,
    /// What the client has sent beyond the current head.
    pub inbox: Buffer,
    /// See [`crate::proxy::Proxy::pinned`].
    pub pinned: Option<Box<Upstream>>,
    pub permit: Option<Box<ClientPermit>>,
}

pub struct Session<'a, C> {
    pub worker: &'a WorkerState,
    pub generation: &'a Arc<Generation>,
    pub listener: &'a Listener,
    pub listener_state: &'a ListenerState,
    pub activity: &'a Activity,
    pub peer: &'a mut Peer<C>,
    pub watchdog: Watchdog<'a>,
    pub log: RequestLog,
}

impl<C: Transport> Session<'_, C> {
    pub async fn serve_request(&mut self) -> Next {
        let limits = &self.generation.config.limits;
        let mut now = Instant::now();
        self.activity.enter(Phase::AwaitingClient, now);
        let mut bytes = std::mem::take(&mut self.peer.inbox);
        let head = loop {
            match RequestHead::parse(&bytes, limits.head()) {
                Ok(Some(head)) => break head,
                Ok(None) => {}
                Err(error) => return Box::pin(self.reject_head(&bytes, error)).await,
            }
            // Another protocol may begin like a request line, and then wait for the server.
            let may_be_other = self.is_intercepted() && !bytes.trim_ascii_start().contains(&b'\n');
            let timeout = if may_be_other { limits.sniff_timeout } else { limits.head_timeout };
            let deadline = self.activity.progress.get() + timeout;
            let more = receive_line(&self.peer.stream, &mut bytes, limits.head().bytes);
            let arrived = self.watchdog.guard(|| deadline, pin!(more)).await;
            match arrived {
                Some(true) => now = Instant::now(),
                _ if may_be_other => return self.pass_through(&bytes, TunnelReason::NotHttp).await,
                Some(false) => return Next::Close,
                None => {
                    self.generation.metrics.limits[Limit::HeadTimeout].inc();
                    return self.refuse(Refusal::HeadTimeout, None).await;
                }
            }
        };
        self.activity.enter(Phase::AwaitingUpstream, now);
        self.begin_log(now);
        self.log.note(|it| it.note_request(&head, false));

        let Self { worker, generation, listener, activity, .. } = *self;
        let Peer { stream, client, pinned, .. } = &mut *self.peer;
        let rest = Buffer::copy_of(&bytes[head.len..]);
        let downstream = Http1Downstream::new(&*stream, rest, &head, self.listener_state);
        let context = Context { generation, listener, client, activity, log: &self.log };
        let mut proxy = worker.proxy(context, &downstream, pinned, self.watchdog.reborrow());
        let outcome = proxy.serve(now, &head).await;
        let response;
        (response, self.peer.inbox) = downstream.finish();
        match outcome {
            Outcome::Sent => self.after_response(&head, response),
            // Where the framing shows the cut, the client may keep all that did arrive.
            Outcome::Cut if !response.ends_by_close => Next::Close,
            Outcome::Cut | Outcome::Aborted => Next::Abort,
            Outcome::Refused(refusal) => self.refuse(refusal, Some(&head)).await,
            Outcome::Answered(response) => self.answer(*response, Some(&head)).await,
            Outcome::Tunnel(start) => self.open_tunnel(*start),
            Outcome::PassThrough => self.pass_through(&bytes, TunnelReason::UnusualHttp).await,
        }
    }

    fn after_response(&self, request: &RequestHead<'_>, response: Response) -> Next {
        if response.keeps_alive {
            return Next::Request;
        }
        // A client that asked for the close, and has sent no more, will send no more.
        let has_sent_all = request.framing == Framing::NONE
            && !request.keep_alive()
            && self.peer.inbox.is_empty()
            && !self.peer.stream.is_readable();
        if has_sent_all && response.is_brief { Next::Drop } else { Next::Close }
    }

    /// An intercepted client never agreed to the switch's idea of HTTP. What it sends goes to its
    /// origin untouched, on a connection of its own, unless it is unclear where a body ends.
    async fn reject_head(&mut self, bytes: &[u8], error: HeadError) -> Next {
        self.generation.metrics.count_head_limit(error);
        let mentions =
            |name: &[u8]| bytes.windows(name.len()).any(|window| window.eq_ignore_ascii_case(name));
        let (refusal, tunnel) = match error {
            _ if !self.is_intercepted() && matches!(ProxyHeader::parse(bytes), Ok(Some(_))) => {
                (Refusal::UntrustedProxyHeader, None)
            }
            HeadError::NotHttp => (Refusal::BadHead, Some(TunnelReason::NotHttp)),
            HeadError::TooLarge | HeadError::TooManyFields => {
                (Refusal::HeadTooLarge, Some(TunnelReason::UnusualHttp))
            }
            HeadError::AmbiguousFraming => (Refusal::AmbiguousFraming, None),
            HeadError::RepeatedHost => (Refusal::BadHost, None),
            _ if mentions(b"content-length") || mentions(b"transfer-encoding") => {
                (Refusal::BadHead, None)
            }
            _ => (Refusal::BadHead, Some(TunnelReason::UnusualHttp)),
        };
        match tunnel.filter(|_| self.is_intercepted()) {
            Some(reason) => self.pass_through(bytes, reason).await,
            None => self.refuse(refusal, None).await,
        }
    }

    pub async fn refuse(&mut self, refusal: Refusal, request: Option<&RequestHead<'_>>) -> Next {
        self.begin_log(Instant::now());
        let response = self.context().refuse(refusal);
        self.answer(response, request).await
    }

    /// Sends a response of the switch's own.
    async fn answer(&mut self, response: OwnResponse, request: Option<&RequestHead<'_>>) -> Next {
        // An unread body would be taken for the next request.
        let is_over = |it: &RequestHead<'_>| {
            it.framing == Framing::NONE && it.version == Version::Http11 && it.keep_alive()
        };
        let keeps_alive = response.keeps_connection
            && request.is_some_and(is_over)
            && !self.listener_state.is_closed();
        let head = encode_own_head(&response, keeps_alive);
        let is_head = request.is_some_and(|request| request.method == "HEAD");
        let body: &[u8] = if is_head { &[] } else { &response.body };
        self.context().record_own_response(response.code(), body.len());
        let deadline = Instant::now() + LINGER;
        let send = pin!(self.peer.stream.send(&head, body));
        match self.watchdog.guard(|| deadline, send).await {
            Some(Ok(())) if keeps_alive => Next::Request,
            Some(Ok(())) => Next::Close,
            _ => Next::Abort,
        }
    }

    pub fn open_tunnel(&mut self, mut start: TunnelStart<Stream>) -> Next {
        if start.reason == TunnelReason::Connect {
            start.early = Buffer::copy_of(b"HTTP/1.1 200 Connection established\r\n\r\n");
            self.context().record_own_response(200, 0);
        }
        self.begin_log(Instant::now());
        self.log.note(|it| {
            it.route = "tunnel";
            it.reason = start.reason.into();
            it.note_destination(start.upstream.address);
        });
        Next::Tunnel(Box::new(Tunnel { start, log: std::mem::take(&mut self.log) }))
    }

    /// Lets an intercepted connection go where it was going, starting with the bytes `read`.
    pub async fn pass_through(&mut self, read: &[u8], reason: TunnelReason) -> Next {
        self.peer.inbox = Buffer::copy_of(read);
        self.activity.enter(Phase::AwaitingUpstream, Instant::now());
        let upstream = match self.peer.pinned.take() {
            Some(upstream) => Ok(*upstream),
            None => self.dial_original_destination().await,
        };
        // The client would not understand an HTTP error. A reset is the nearest to a refusal.
        let Ok(upstream) = upstream else { return Next::Abort };
        self.open_tunnel(TunnelStart { upstream, early: Buffer::default(), reason })
    }

    pub async fn dial_original_destination(&self) -> Result<Upstream, Refusal> {
        let Self { worker, generation, .. } = *self;
        let client = &self.peer.client;
        let dial = async {
            check_not_own(generation, client)?;
            let dialled = client.intercepted.as_ref().ok_or(Refusal::NotIntercepted)?.dialled;
            let connector = worker.connector(self.context());
            connector.connect_to_origin(Addresses::One(dialled)).await.map_err(Refusal::of_origin)
        };
        Box::pin(dial).await.inspect_err(|&refusal| generation.metrics.refusals[refusal].inc())
    }

    pub async fn end(&mut self, next: Next) -> Next {
        match next {
            Next::Close => {
                linger(&self.peer.stream, self.activity, &mut self.watchdog, LINGER).await
            }
            Next::Abort => self.peer.stream.reset_on_close(),
            Next::Tunnel(tunnel) => {
                let client = (&self.peer.stream, &mut self.peer.inbox);
                Box::pin(tunnel.run(self.generation, client, self.activity, &mut self.watchdog))
                    .await
            }
            Next::Request | Next::Drop => {}
        }
        Next::Drop
    }

    pub fn is_intercepted(&self) -> bool {
        self.peer.client.intercepted.is_some()
    }

    fn begin_log(&mut self, now: Instant) {
        self.generation.begin_log(&mut self.log, now, self.peer.client.ip());
    }

    fn context(&self) -> Context<'_> {
        let Self { generation, listener, activity, .. } = *self;
        Context { generation, listener, client: &self.peer.client, activity, log: &self.log }
    }
}
