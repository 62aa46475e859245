//! One request and its response, over one upstream connection.
//!
//! The two directions run at once, as they would on a wire. `100 Continue` and an early refusal of
//! an upload need nothing more than that.

use std::cell::{Cell, OnceCell};
use std::pin::pin;
use std::time::Instant;

use lbl5::failover::Failure;
use lbl5::http::{Framing, HeadError, ResponseHead, may_leave_body_unread};

use super::attempt::{Attempt, Body};
use super::download::Interrupted;
use super::miss::{self, ForCache, Redirect};
use super::plan::Keyed;
use super::request::FollowUp;
use super::restate::without;
use super::{Downstream, HeadOptions, ResponseBody};
use crate::io::{Buffer, Phase, Relay, RelayError, Transport, receive_line};
use crate::outcome::{Fault, TunnelReason};
use crate::sys;
use crate::upstream::Upstream;

#[derive(Clone, Copy, PartialEq)]
pub(super) enum Upload {
    Running,
    Done,
    /// The server stopped reading. Its response may say why.
    Refused,
}

pub(super) enum ExchangeError {
    Upstream(Fault),
    ClientGone,
    /// Either end may be the one that stalled.
    Stalled,
    MalformedRequestBody,
}

/// What becomes of the upstream connection after a whole response.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Afterwards {
    Reuse,
    Close,
    Tunnel(TunnelReason),
}

/// A response's head that has been read.
enum Head<H> {
    Interim(H),
    Final(H, Framing, Afterwards),
    /// The client is not to get this response.
    Withheld(Afterwards),
    /// Only the intercepted client can read it, so the bytes pass as they are.
    Unreadable,
}

pub(super) struct Exchange<'a, C, S> {
    pub attempt: &'a Attempt<'a, S>,
    pub downstream: &'a C,
    pub upstream: &'a Upstream<S>,
    /// The upstream connection is this client's alone.
    is_pinned: bool,
    pub upload: Cell<Upload>,
    /// The client may have had a part of the final response, so no other can be sent.
    pub is_responding: Cell<bool>,
    pub body: Cell<Body>,
    /// A close of the connection would not be taken for the body's end.
    is_delimited: Cell<bool>,
    /// The head of a cache's response whose body was still to come.
    kept_head: OnceCell<Box<[u8]>>,
}

impl<'a, C: Downstream, S: Transport> Exchange<'a, C, S> {
    pub fn new(
        attempt: &'a Attempt<'a, S>,
        downstream: &'a C,
        upstream: &'a Upstream<S>,
        is_pinned: bool,
    ) -> Self {
        Self {
            attempt,
            downstream,
            upstream,
            is_pinned,
            upload: Cell::new(Upload::Running),
            is_responding: Cell::new(false),
            body: Cell::new(Body::NoEvidence),
            is_delimited: Cell::new(false),
            kept_head: OnceCell::new(),
        }
    }

    /// What is left of the response after `sent` bytes, if that could come from another server.
    pub fn interrupted(&self, sent: u64) -> Option<Interrupted> {
        Interrupted::of(self.kept_head.get()?, sent)
    }

    pub fn can_resume(&self) -> bool {
        self.attempt.request.part.is_some() || self.interrupted(0).is_some()
    }

    /// Has the body end as cut, once the client has been sent all that has arrived. Dropping the
    /// exchange would leave it unknown how much that is. False if this cannot be done.
    pub fn stop_receiving(&self) -> bool {
        let socket = self.upstream.stream.socket().filter(|_| self.is_delimited.get());
        socket.is_some_and(|socket| sys::shut_down_reading(socket).is_ok())
    }

    /// Sends `head` and the request's body, and relays the response. `body_bytes` counts its body.
    pub async fn run(
        &self,
        head: Buffer,
        received: &mut Buffer,
        body_bytes: &Cell<u64>,
    ) -> Result<Afterwards, ExchangeError> {
        let relay = self.relay();
        let mut upload = pin!(self.downstream.send_request(head, &self.upstream.stream, &relay));
        let mut download = pin!(self.download(received, body_bytes));
        let afterwards = loop {
            tokio::select! {
                biased;
                outcome = &mut upload, if self.upload.get() == Upload::Running => self.end_upload(outcome)?,
                afterwards = &mut download => break afterwards?,
            }
        };
        if self.upload.get() == Upload::Running && afterwards != Afterwards::Close {
            self.end_upload(upload.await)?;
        }
        Ok(match afterwards {
            Afterwards::Reuse if self.upload.get() != Upload::Done => Afterwards::Close,
            _ => afterwards,
        })
    }

    fn end_upload(&self, outcome: Result<(), RelayError>) -> Result<(), ExchangeError> {
        self.upload.set(match outcome {
            Ok(()) => Upload::Done,
            Err(RelayError::Sink) => Upload::Refused,
            Err(RelayError::Cut) => return Err(ExchangeError::ClientGone),
            Err(RelayError::Malformed) => return Err(ExchangeError::MalformedRequestBody),
        });
        if !self.is_responding.get() {
            self.attempt.request.context.activity.phase.set(Phase::AwaitingUpstream);
        }
        Ok(())
    }

    async fn download(
        &self,
        received: &mut Buffer,
        body_bytes: &Cell<u64>,
    ) -> Result<Afterwards, ExchangeError> {
        let server = &self.upstream.stream;
        let max_head = self.attempt.generation().config.limits.head().bytes;
        let mut has_heard = false;
        let response = loop {
            match self.read_head(received).map_err(ExchangeError::Upstream)? {
                None if receive_line(server, received, max_head).await => has_heard = true,
                None => {
                    let was_idle = self.upstream.reused && !has_heard && received.is_empty();
                    let fault = if was_idle { Fault::ClosedIdle } else { Fault::Closed };
                    return Err(ExchangeError::Upstream(fault));
                }
                Some(Head::Interim(head)) => {
                    // If this send were given up halfway, no other response could follow it.
                    self.is_responding.set(true);
                    let sent = self.downstream.send_interim(head).await;
                    sent.map_err(|_| ExchangeError::ClientGone)?;
                    self.is_responding.set(false);
                }
                Some(Head::Final(head, framing, afterwards)) => {
                    break Some((head, framing, afterwards));
                }
                Some(Head::Withheld(afterwards)) => return Ok(afterwards),
                Some(Head::Unreadable) => break None,
            }
        };
        self.is_responding.set(true);
        self.attempt.request.context.activity.phase.set(Phase::Transferring);
        let Some((head, framing, afterwards)) = response else {
            return Ok(Afterwards::Tunnel(TunnelReason::UnusualHttp));
        };
        let relay = Relay { sent: Some(body_bytes), ..self.relay() };
        let body = ResponseBody { server, received, framing };
        match self.downstream.send_response(head, body, relay).await {
            Ok(()) => Ok(afterwards),
            Err(RelayError::Cut) => Err(ExchangeError::Upstream(Fault::Cut)),
            Err(RelayError::Malformed) => Err(ExchangeError::Upstream(Fault::Malformed)),
            Err(RelayError::Sink) => Err(ExchangeError::ClientGone),
        }
    }

    /// Takes a head from the start of `received`, if all of it is there.
    fn read_head(&self, received: &mut Buffer) -> Result<Option<Head<C::Head>>, Fault> {
        if received.is_empty() {
            return Ok(None);
        }
        let request = self.attempt.request;
        let generation = self.attempt.generation();
        let limits = generation.config.limits.head();
        let response = match ResponseHead::parse(received, request.head.method, limits) {
            Ok(Some(response)) => response,
            Ok(None) => return Ok(None),
            Err(error) => return self.handle_unreadable(error).map(|()| Some(Head::Unreadable)),
        };
        let now = Instant::now();
        request.context.activity.progress.set(now);
        let via = request.context.listener.via.then_some(&*generation.via);
        let edits = request.plan.edits.as_ref().map(|it| Vec::from_iter(it.response.iter()));
        let fields = edits.as_deref().unwrap_or_default();
        let options = HeadOptions { via, fields, must_close: false };
        let head = if response.is_interim() {
            Head::Interim(self.downstream.encode_head(&response, options))
        } else {
            self.attempt.check(&response, &received[response.len..])?;
            self.body.set(self.attempt.learn(now, &response));
            let is_reusable = self.is_reusable_after(&response);
            let client_needs_upstream = self.is_pinned || self.upload.get() != Upload::Done;
            let afterwards = match (response.status, is_reusable) {
                (101, _) => Afterwards::Tunnel(TunnelReason::Upgrade),
                (_, true) => Afterwards::Reuse,
                (_, false) => Afterwards::Close,
            };
            let (head, body_so_far) = received.split_at(response.len);
            self.is_delimited.set(response.framing != Framing::UntilClose);
            if matches!(response.framing, Framing::Length(len) if len > body_so_far.len() as u64)
                && self.body.get() == Body::FromCache
                && request.part.is_none()
            {
                self.kept_head.get_or_init(|| head.into());
            }
            let options =
                HeadOptions { must_close: client_needs_upstream && !is_reusable, ..options };
            match &request.plan.keyed {
                None => Head::Final(
                    self.downstream.encode_head(&response, options),
                    response.framing,
                    afterwards,
                ),
                Some(keyed) => self.head_under_rule(keyed, &response, options, afterwards)?,
            }
        };
        let len = response.len;
        drop(response);
        received.consume(len);
        Ok(Some(head))
    }

    #[inline(never)]
    fn head_under_rule(
        &self,
        keyed: &Keyed<'_>,
        response: &ResponseHead<'_>,
        options: HeadOptions<'_>,
        afterwards: Afterwards,
    ) -> Result<Head<C::Head>, Fault> {
        let request = self.attempt.request;
        let is_parent = request.context.listener.is_parent();
        let unread = if response.framing == Framing::NONE { afterwards } else { Afterwards::Close };
        // A client can follow a redirect by itself, but not in the middle of a download.
        if (is_parent || (request.part.is_some() && self.attempt.cache.is_none()))
            && let Some(redirect) = Redirect::of(keyed, request.head, response)
        {
            request.follow_up.set(Some(FollowUp::Redirect(redirect).into()));
            return Ok(Head::Withheld(unread));
        }
        if !is_parent {
            let mark = self
                .attempt
                .cache_index()
                .map(|it| self.attempt.generation().config.caches[it].hit_mark);
            let may_be_stored = mark.is_some_and(|mark| mark.read(&response.fields) != Some(false));
            let mut fields = options.fields.to_vec();
            fields.extend(
                (may_be_stored && keyed.rule.shares_more()).then_some(without("Set-Cookie")),
            );
            let head =
                self.downstream.encode_head(response, HeadOptions { fields: &fields, ..options });
            return Ok(Head::Final(head, response.framing, afterwards));
        }
        let (head, afterwards) = match miss::for_cache(keyed, request.plan.url, response) {
            ForCache::Response(head) => (head, afterwards),
            ForCache::HeadAlone(head) => (head, unread),
        };
        let head = head.parse(request.head.method).ok_or(Fault::Malformed)?;
        Ok(Head::Final(self.downstream.encode_head(&head, options), head.framing, afterwards))
    }

    /// An intercepted client may understand its origin where the switch does not, as with Shoutcast.
    #[cold]
    fn handle_unreadable(&self, error: HeadError) -> Result<(), Fault> {
        let request = self.attempt.request;
        let generation = self.attempt.generation();
        generation.metrics.count_head_limit(error);
        // These limits are the switch's own, so they say nothing about a cache.
        if matches!(error, HeadError::TooLarge | HeadError::TooManyFields) {
            self.attempt.gives_up(Failure::Declined);
        }
        if self.attempt.cache.is_some() || request.context.listener.interception().is_none() {
            return Err(Fault::Malformed);
        }
        // The bytes may be the tail of another client's response.
        if self.upstream.reused && !self.is_pinned {
            return Err(Fault::ClosedIdle);
        }
        if !request.head.is_safe() {
            generation.invalidate_after_write(Instant::now(), request.plan.url, None);
        }
        Ok(())
    }

    fn is_reusable_after(&self, response: &ResponseHead<'_>) -> bool {
        let request = self.attempt.request.head;
        // After a refusal the rest of an upload may never come, or never be read. NTLM is the
        // exception: its 401 is a step in signing in this very connection.
        let is_upload_abandoned = match self.upload.get() {
            Upload::Running => response.status >= 300 && !self.is_pinned,
            upload => upload == Upload::Refused,
        };
        let body_may_be_unread = request.framing != Framing::NONE
            && may_leave_body_unread(request.method, response.status);
        response.keep_alive() && !is_upload_abandoned && (self.is_pinned || !body_may_be_unread)
    }

    fn relay(&self) -> Relay<'a> {
        self.attempt.generation().relay(self.attempt.request.context.activity)
    }
}
