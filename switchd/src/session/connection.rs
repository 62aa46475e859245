//! What lasts from one request to the next. Most connections are idle, so this is kept small: the
//! state of each step is boxed, and lives only as long as the step.

use std::future::poll_fn;
use std::net::{IpAddr, SocketAddr};
use std::pin::{Pin, pin};
use std::rc::Rc;
use std::task::{Context, Poll, ready};
use std::time::Instant;

use arrayvec::ArrayString;
use lbl5::endpoint::Endpoint;
use tokio::sync::OwnedSemaphorePermit;
use tokio::time::{Sleep, sleep_until};

use super::{Next, Session};
use crate::admission::Share;
use crate::io::{Buffer, Transport, Watchdog};
use crate::metrics::Limit;
use crate::seats::{Phase, Seat};
use crate::upstream::Upstream;
use crate::worker::{Door, Worker};

const MAX_IP_LEN: usize = "ffff:ffff:ffff:ffff:ffff:ffff:255.255.255.255".len();

pub struct Connection<C> {
    worker: Rc<Worker>,
    seat: Rc<Seat>,
    door: Rc<Door>,
    intercepted: Option<Box<Intercepted>>,
    client: Client<C>,
    _slot: Option<OwnedSemaphorePermit>,
}

/// The ends of a connection that was going somewhere else.
pub(super) struct Intercepted {
    pub peer: SocketAddr,
    pub dialled: SocketAddr,
    /// The same, for a URL that names no host.
    pub dialled_host: Endpoint,
}

pub(super) struct Client<C> {
    pub stream: C,
    /// The peer's address, or the one that its PROXY header gave.
    pub ip: IpAddr,
    /// The same, written once for all its requests.
    pub ip_text: ArrayString<MAX_IP_LEN>,
    /// What it has sent beyond the current head.
    pub inbox: Buffer,
    /// A connection that the origin has tied to its identity.
    pub private: Option<Box<Upstream>>,
    pub share: Option<Box<Share>>,
}

impl<C: Transport + 'static> Connection<C> {
    pub fn new(
        worker: Rc<Worker>,
        door: Rc<Door>,
        (stream, peer): (C, SocketAddr),
        dialled: Option<SocketAddr>,
        slot: Option<OwnedSemaphorePermit>,
    ) -> Self {
        door.terms().shared.metrics.connections.inc();
        Self {
            seat: worker.seats.take(Instant::now()),
            worker,
            door,
            intercepted: dialled.map(|dialled| {
                Box::new(Intercepted { peer, dialled, dialled_host: dialled.into() })
            }),
            client: Client {
                stream,
                ip: peer.ip(),
                ip_text: ArrayString::new(),
                inbox: Buffer::default(),
                private: None,
                share: None,
            },
            _slot: slot,
        }
    }

    /// Serves it in a task of its own.
    pub fn spawn(mut self) {
        tokio::task::spawn_local(async move {
            let head_timeout = self.door.terms().shared.config.limits.head_timeout;
            let mut timer = pin!(sleep_until((self.seat.progress.get() + head_timeout).into()));
            let mut next = boxed(|| self.step(timer.as_mut(), async |it| it.open().await)).await;
            let mut limit = Limit::HeadTimeout;
            while let Next::Request = next {
                self.seat.enter(Phase::Idle, Instant::now());
                if !poll_fn(|cx| self.poll_request(cx, timer.as_mut(), limit)).await {
                    return;
                }
                next =
                    boxed(|| self.step(timer.as_mut(), async |it| it.serve_request().await)).await;
                limit = Limit::ClientIdle;
            }
            if !matches!(next, Next::Leave) {
                boxed(|| self.step(timer, async |it| it.end(next).await)).await;
            }
        });
    }

    /// Does the work, unless the connection must make room first.
    async fn step(
        &mut self,
        timer: Pin<&mut Sleep>,
        work: impl AsyncFnOnce(&mut Session<'_, C>) -> Next,
    ) -> Next {
        let terms = self.door.terms();
        let seat = &*self.seat;
        let mut session = Session {
            worker: &self.worker,
            shared: &terms.shared,
            listener: &terms.listener,
            door: &self.door,
            seat,
            intercepted: self.intercepted.as_deref(),
            client: &mut self.client,
            watchdog: Watchdog(timer),
            entry: None,
        };
        let mut work = pin!(work(&mut session));
        poll_fn(|cx| {
            if let Poll::Ready(next) = work.as_mut().poll(cx) {
                return Poll::Ready(next);
            }
            ready!(seat.poll_shed(cx));
            let cuts_a_body = matches!(seat.phase.get(), Phase::Transferring | Phase::Tunnelling);
            Poll::Ready(if cuts_a_body { Next::Abort } else { Next::Leave })
        })
        .await
    }

    /// Whether a request begins to arrive within the `limit`.
    fn poll_request(
        &mut self,
        cx: &mut Context<'_>,
        timer: Pin<&mut Sleep>,
        limit: Limit,
    ) -> Poll<bool> {
        let Client { stream, inbox, .. } = &mut self.client;
        // Some clients end a POST with a stray line break, which begins nothing.
        let follows_a_request = matches!(limit, Limit::ClientIdle);
        while inbox.is_empty()
            || (follows_a_request && matches!(**inbox, [b'\r'] | [b'\n'] | [b'\r', b'\n']))
        {
            match stream.poll_receive(cx, inbox) {
                Poll::Ready(Ok(1..)) => continue,
                Poll::Ready(_) => return Poll::Ready(false),
                Poll::Pending if self.seat.poll_shed(cx).is_ready() => return Poll::Ready(false),
                Poll::Pending => {}
            }
            let shared = &self.door.terms().shared;
            let limits = &shared.config.limits;
            let patience = if follows_a_request { limits.client_idle } else { limits.head_timeout };
            ready!(Watchdog(timer).poll_until(cx, self.seat.progress.get() + patience));
            shared.metrics.limits[limit].inc();
            return Poll::Ready(false);
        }
        Poll::Ready(true)
    }
}

/// `Box::pin` would make the future on the stack, and copy kilobytes that hold nothing yet.
fn boxed<F>(make: impl FnOnce() -> F) -> Pin<Box<F>> {
    let room = Box::new_uninit();
    Box::write(room, make()).into()
}

impl<C> Drop for Connection<C> {
    fn drop(&mut self) {
        self.door.terms().shared.metrics.connections.dec();
        self.worker.seats.leave(&self.seat);
    }
}
