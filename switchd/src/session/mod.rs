//! One client connection, from its first head to its close.
//!
//! [`plan`] says where a request may go, [`forward`] tries those places in turn, and [`exchange`]
//! carries one attempt.

mod exchange;
mod forward;
mod plan;
mod refusal;
mod tunnel;

use std::net::{IpAddr, SocketAddr};
use std::pin::pin;
use std::time::{Duration, Instant};

use lbl5::http::{HeadError, RequestHead};
pub use refusal::Refusal;

use crate::config::Listener;
use crate::io::{Buffer, Transport, Watchdog};
use crate::metrics::Limit;
use crate::switch::Shared;
use crate::upstream::Upstream;
use crate::worker::Worker;

/// Closing with unread bytes resets the connection, and can take the last response with it. So
/// the client gets this long to stop sending.
const LINGER: Duration = Duration::from_secs(5);

/// What follows a request.
enum Next {
    Request,
    /// A close that lets the client read all that was sent.
    Close,
    /// A close that the client cannot take for the end of a response.
    Abort,
    /// Bytes both ways, starting with those that the upstream has sent already.
    Tunnel(Upstream, Buffer),
}

struct Session<'w, C> {
    worker: &'w Worker,
    shared: &'w Shared,
    listener: &'w Listener,
    client: C,
    peer: IpAddr,
    /// The peer's address as `X-Forwarded-For` gives it.
    peer_text: Option<String>,
    /// What the client has sent beyond the current head.
    inbox: Buffer,
    watchdog: Watchdog,
    /// A connection that the origin has tied to this client's identity.
    private: Option<Upstream>,
}

pub async fn serve(worker: &Worker, listener: usize, client: impl Transport, peer: SocketAddr) {
    let shared = &*worker.shared;
    let listener = &shared.config.listeners[listener];
    let peer = peer.ip().to_canonical();
    let mut session = Session {
        worker,
        shared,
        listener,
        client,
        peer,
        peer_text: listener.forwarded_for.then(|| peer.to_string()),
        inbox: Buffer::default(),
        watchdog: Watchdog::new(Instant::now() + shared.config.limits.head_timeout),
        private: None,
    };
    session.run().await;
}

impl<C: Transport> Session<'_, C> {
    async fn run(&mut self) {
        let limits = &self.shared.config.limits;
        let mut patience = (limits.head_timeout, Limit::HeadTimeout);
        while self.await_request(patience).await {
            let _busy = self.worker.busy();
            // Boxed, so that an idle connection does not carry the state of an exchange.
            match Box::pin(self.serve_request()).await {
                Next::Request => patience = (limits.client_idle, Limit::ClientIdle),
                Next::Close => return self.linger().await,
                Next::Abort => return self.client.abort(),
                Next::Tunnel(upstream, early) => {
                    return Box::pin(self.tunnel(upstream, early)).await;
                }
            }
        }
    }

    /// Whether a request has begun to arrive.
    async fn await_request(&mut self, (patience, limit): (Duration, Limit)) -> bool {
        if !self.inbox.is_empty() {
            return true;
        }
        let deadline = Instant::now() + patience;
        let arrived =
            self.watchdog.guard(|| deadline, pin!(self.client.receive(&mut self.inbox))).await;
        if arrived.is_none() {
            self.shared.metrics.limits[limit].inc();
        }
        matches!(arrived, Some(Ok(1..)))
    }

    async fn serve_request(&mut self) -> Next {
        let limits = &self.shared.config.limits;
        let mut now = Instant::now();
        let deadline = now + limits.head_timeout;
        let mut bytes = std::mem::take(&mut self.inbox);
        let head = loop {
            match RequestHead::parse(&bytes, limits.head()) {
                Ok(Some(head)) => break head,
                Ok(None) => {}
                Err(error) => return self.refuse(self.note_bad_head(error), None).await,
            }
            let more = receive_line(&self.client, &mut bytes, limits.head().bytes);
            let arrived = self.watchdog.guard(|| deadline, pin!(more)).await;
            match arrived {
                Some(true) => now = Instant::now(),
                Some(false) => return Next::Close,
                None => {
                    self.shared.metrics.limits[Limit::HeadTimeout].inc();
                    return self.refuse(Refusal::HeadTimeout, None).await;
                }
            }
        };
        self.inbox = Buffer::copy_of(&bytes[head.len..]);
        let plan = self.plan(now, &head).await;
        let outcome = match plan {
            Ok(plan) => self.forward(now, &head, &plan).await,
            Err(refusal) => Err(refusal),
        };
        match outcome {
            Ok(next) => next,
            Err(refusal) => self.refuse(refusal, Some(&head)).await,
        }
    }

    fn note_bad_head(&self, error: HeadError) -> Refusal {
        count_head_limit(self.shared, error);
        match error {
            HeadError::TooLarge | HeadError::TooManyFields => Refusal::HeadTooLarge,
            HeadError::AmbiguousFraming => Refusal::AmbiguousFraming,
            HeadError::RepeatedHost => Refusal::BadHost,
            _ => Refusal::BadHead,
        }
    }

    async fn refuse(&mut self, refusal: Refusal, head: Option<&RequestHead<'_>>) -> Next {
        self.shared.metrics.refusals[refusal].inc();
        let response = refusal.response(head.is_some_and(|head| head.method == "HEAD"));
        let deadline = Instant::now() + LINGER;
        match self
            .watchdog
            .guard(|| deadline, pin!(self.client.send(response.as_bytes(), &[])))
            .await
        {
            Some(Ok(())) => Next::Close,
            _ => Next::Abort,
        }
    }

    async fn linger(&mut self) {
        self.client.finish();
        let deadline = Instant::now() + LINGER;
        let discard =
            async { while let Ok(1..) = self.client.receive(&mut Buffer::default()).await {} };
        self.watchdog.guard(|| deadline, pin!(discard)).await;
    }
}

/// Reads until parsing the head again could give a new result, so that a head sent a byte at a
/// time is not parsed once a byte. False if the stream ends first.
async fn receive_line(stream: &impl Transport, bytes: &mut Buffer, limit: usize) -> bool {
    /// Another protocol shows within so many bytes, and may never send a line break.
    const TELLING_PREFIX: usize = 64;
    loop {
        let before = bytes.len();
        let Ok(1..) = stream.receive(bytes).await else { return false };
        if before < TELLING_PREFIX || bytes.len() >= limit || bytes[before..].contains(&b'\n') {
            return true;
        }
    }
}

fn count_head_limit(shared: &Shared, error: HeadError) {
    match error {
        HeadError::TooLarge => shared.metrics.limits[Limit::HeadSize].inc(),
        HeadError::TooManyFields => shared.metrics.limits[Limit::HeadFields].inc(),
        _ => {}
    }
}
