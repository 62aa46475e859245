//! One client connection, from its first byte to its close.
//!
//! [`connection`] waits between requests.
//! [`opening`] learns who the client is and whether it speaks HTTP. Then for each request, [`plan`]
//! says where it may go, [`forward`] tries those places in turn, [`connect`] gets a connection to
//! one, and [`exchange`] carries the attempt.

mod connect;
mod connection;
mod exchange;
mod forward;
mod history;
mod invalidate;
mod opening;
mod plan;
mod probe;
mod record;
mod refusal;
mod response;
mod tunnel;

use std::pin::pin;
use std::sync::Arc;
use std::time::{Duration, Instant};

pub use connection::Connection;
use lbl5::http::{HeadError, MaxForwards, RequestHead};
use lbl5::proxy_protocol::ProxyHeader;
pub use refusal::Refusal;
pub use tunnel::TunnelReason;

use self::connection::{Client, Intercepted};
use self::plan::Task;
use self::tunnel::Tunnel;
use crate::access_log::Entry;
use crate::config::Listener;
use crate::io::{Buffer, Transport, Watchdog};
use crate::metrics::Limit;
use crate::seats::{Phase, Seat};
use crate::shared::Shared;
use crate::worker::{Door, Worker};

/// Closing with unread bytes resets the connection, and can take the last response with it. So
/// the client gets this long to stop sending.
const LINGER: Duration = Duration::from_secs(5);

const TEXT: &str = "text/plain";

/// What follows a step.
enum Next {
    Request,
    /// A close that lets the client read all that was sent.
    Close,
    /// A close with nothing to wait for.
    Leave,
    /// A close that the client cannot take for the end of a response.
    Abort,
    Tunnel(Box<Tunnel>),
}

/// A connection at work.
struct Session<'w, C> {
    worker: &'w Worker,
    shared: &'w Arc<Shared>,
    listener: &'w Listener,
    door: &'w Door,
    seat: &'w Seat,
    intercepted: Option<&'w Intercepted>,
    client: &'w mut Client<C>,
    watchdog: Watchdog<'w>,
    /// `None` unless there is an access log.
    entry: Option<Box<Entry>>,
}

impl<C: Transport> Session<'_, C> {
    async fn serve_request(&mut self) -> Next {
        let limits = &self.shared.config.limits;
        let mut now = Instant::now();
        self.seat.enter(Phase::AwaitingClient, now);
        let mut bytes = std::mem::take(&mut self.client.inbox);
        let head = loop {
            match RequestHead::parse(&bytes, limits.head()) {
                Ok(Some(head)) => break head,
                Ok(None) => {}
                Err(error) => return self.reject_head(&bytes, error).await,
            }
            // Another protocol may begin like a request line, and then wait for the server.
            let in_doubt = self.intercepted.is_some() && !bytes.trim_ascii_start().contains(&b'\n');
            let deadline = self.seat.progress.get()
                + if in_doubt { limits.sniff_timeout } else { limits.head_timeout };
            let more = receive_line(&self.client.stream, &mut bytes, limits.head().bytes);
            let arrived = self.watchdog.guard(|| deadline, pin!(more)).await;
            match arrived {
                Some(true) => now = Instant::now(),
                _ if in_doubt => return self.pass_through(&bytes, TunnelReason::NotHttp).await,
                Some(false) => return Next::Close,
                None => {
                    self.shared.metrics.limits[Limit::HeadTimeout].inc();
                    return self.refuse(Refusal::HeadTimeout, None).await;
                }
            }
        };
        self.seat.enter(Phase::AwaitingUpstream, now);
        self.client.inbox = Buffer::copy_of(&bytes[head.len..]);
        self.begin_entry(now);
        self.log(|it| it.note_request(&head));
        let task = self.plan(now, &head).await;
        let outcome = match task {
            Ok(Task::Forward(plan)) => self.forward(now, &head, &plan).await,
            Ok(Task::Connect(addresses)) => self.connect_tunnel(addresses).await,
            Ok(Task::Purge(url)) => Box::pin(self.purge_everywhere(now, &head, url)).await,
            Ok(Task::Answer) => Ok(Box::pin(self.answer_as_last_hop(&head)).await),
            Ok(Task::PassThrough) => Ok(self.pass_through(&bytes, TunnelReason::UnusualHttp).await),
            Err(refusal) => Err(refusal),
        };
        match outcome {
            Ok(next) => next,
            Err(refusal) => self.refuse(refusal, Some(&head)).await,
        }
    }

    /// An intercepted client never agreed to our idea of HTTP. What it sends goes to its origin
    /// untouched, on a connection of its own, unless the doubt is where a body ends.
    async fn reject_head(&mut self, bytes: &[u8], error: HeadError) -> Next {
        count_head_limit(self.shared, error);
        let mentions =
            |name: &[u8]| bytes.windows(name.len()).any(|window| window.eq_ignore_ascii_case(name));
        let (refusal, tunnel) = match error {
            _ if self.intercepted.is_none() && matches!(ProxyHeader::parse(bytes), Ok(Some(_))) => {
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
        match tunnel.filter(|_| self.intercepted.is_some()) {
            Some(reason) => self.pass_through(bytes, reason).await,
            None => self.refuse(refusal, None).await,
        }
    }

    async fn refuse(&mut self, refusal: Refusal, head: Option<&RequestHead<'_>>) -> Next {
        self.shared.metrics.refusals[refusal].inc();
        self.begin_entry(Instant::now());
        self.log(|it| match it.attempts {
            0 => it.reason = refusal.into(),
            _ => it.error = Some(refusal.into()),
        });
        let (status, text) = refusal.status_and_text();
        self.answer(status, (TEXT, format!("lbl5: {text}\n").as_bytes()), head).await
    }

    async fn answer_as_last_hop(&mut self, head: &RequestHead<'_>) -> Next {
        self.log(|it| it.reason = "max_forwards");
        let (media_type, body) = MaxForwards::answer(head.method, head.target, head.fields.iter());
        self.answer("200 OK", (media_type, &body), Some(head)).await
    }

    /// Sends a response of the switch's own, which ends the connection.
    async fn answer(
        &mut self,
        status: &str,
        (media_type, body): (&str, &[u8]),
        request: Option<&RequestHead<'_>>,
    ) -> Next {
        let head = format!(
            "HTTP/1.1 {status}\r\nContent-Type: {media_type}\r\nContent-Length: {}\r\n\
             Cache-Control: no-store\r\nConnection: close\r\n\r\n",
            body.len()
        );
        let body = if request.is_some_and(|request| request.method == "HEAD") { &[] } else { body };
        self.record_own_answer(status, body.len());
        let deadline = Instant::now() + LINGER;
        match self
            .watchdog
            .guard(|| deadline, pin!(self.client.stream.send(head.as_bytes(), body)))
            .await
        {
            Some(Ok(())) => Next::Close,
            _ => Next::Abort,
        }
    }

    async fn end(&mut self, next: Next) -> Next {
        match next {
            Next::Close => self.linger().await,
            Next::Abort => self.client.stream.abort(),
            Next::Tunnel(tunnel) => Box::pin(self.tunnel(*tunnel)).await,
            Next::Request | Next::Leave => {}
        }
        Next::Leave
    }

    async fn linger(&mut self) {
        self.client.stream.finish();
        self.seat.enter(Phase::AwaitingClient, Instant::now());
        let deadline = self.seat.progress.get() + LINGER;
        let discard = async {
            while let Ok(1..) = self.client.stream.receive(&mut Buffer::default()).await {}
        };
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
