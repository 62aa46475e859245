//! An HTTP/1 connection, from its first byte to its close.
//!
//! Most connections are idle, so [`Connection`] is kept small. The work on one request is done by a
//! [`Session`], whose state is boxed and lives only as long as that work.

mod downstream;
mod opening;
mod session;

use std::future::poll_fn;
use std::net::SocketAddr;
use std::pin::{Pin, pin};
use std::task::{Context, Poll, ready};
use std::time::Instant;

use tokio::net::TcpStream;
use tokio::time::{Sleep, sleep_until};

pub use self::downstream::encode_own_head;
use self::session::{Next, Peer, Session};
use super::Accepted;
use super::tls::Secured;
use crate::io::{Buffer, Phase, TlsStream, Transport, Watchdog};
use crate::proxy::Client;
use crate::telemetry::{Limit, RequestLog};

pub struct Connection<C> {
    accepted: Accepted,
    peer: Peer<C>,
}

impl Connection<TcpStream> {
    /// `dialled` is where an intercepted connection was going.
    pub fn plain(
        accepted: Accepted,
        stream: TcpStream,
        address: SocketAddr,
        dialled: Option<SocketAddr>,
    ) -> Self {
        let client = Client::new(address, dialled);
        Self {
            accepted,
            peer: Peer { stream, client, inbox: Buffer::default(), pinned: None, permit: None },
        }
    }
}

impl Connection<TlsStream> {
    pub fn secured(accepted: Accepted, Secured { stream, client, permit }: Secured) -> Self {
        Self {
            accepted,
            peer: Peer { stream, client, inbox: Buffer::default(), pinned: None, permit },
        }
    }
}

impl<C: Transport + 'static> Connection<C> {
    #[expect(clippy::manual_async_fn, reason = "an async fn would hold two copies of `self`")]
    pub fn run(mut self) -> impl Future<Output = ()> {
        async move {
            let head_timeout =
                self.accepted.listener.config().generation.config.limits.head_timeout;
            let first_deadline = self.accepted.state.activity.progress.get() + head_timeout;
            let mut timer = pin!(sleep_until(first_deadline.into()));
            // A client of TLS has been admitted before its handshake.
            let mut next = Next::Request;
            if self.peer.client.tls.is_none() {
                next =
                    boxed(|| self.step(timer.as_mut(), async |it| opening::open(it).await)).await;
            }
            let mut limit = Limit::HeadTimeout;
            while let Next::Request = next {
                self.accepted.state.activity.enter(Phase::Idle, Instant::now());
                if !poll_fn(|cx| self.poll_request(cx, timer.as_mut(), limit)).await {
                    return;
                }
                next =
                    boxed(|| self.step(timer.as_mut(), async |it| it.serve_request().await)).await;
                limit = Limit::ClientIdle;
            }
            if !matches!(next, Next::Drop) {
                boxed(|| self.step(timer, async |it| it.end(next).await)).await;
            }
        }
    }

    /// Does the work under the config in force, unless the connection is shed first.
    async fn step(
        &mut self,
        timer: Pin<&mut Sleep>,
        work: impl AsyncFnOnce(&mut Session<'_, C>) -> Next,
    ) -> Next {
        let Accepted { worker, listener, state, .. } = &self.accepted;
        let config = listener.config();
        let mut session = Session {
            worker,
            generation: &config.generation,
            listener: &config.listener,
            listener_state: listener,
            activity: &state.activity,
            peer: &mut self.peer,
            watchdog: Watchdog(timer),
            log: RequestLog::default(),
        };
        let mut work = pin!(work(&mut session));
        poll_fn(|cx| {
            if let Poll::Ready(next) = work.as_mut().poll(cx) {
                return Poll::Ready(next);
            }
            ready!(state.poll_shed(cx));
            let cuts_a_body =
                matches!(state.activity.phase.get(), Phase::Transferring | Phase::Tunnelling);
            Poll::Ready(if cuts_a_body { Next::Abort } else { Next::Drop })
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
        let Peer { stream, inbox, .. } = &mut self.peer;
        let Accepted { listener, state, .. } = &self.accepted;
        let follows_a_request = limit == Limit::ClientIdle;
        // Some clients end a POST with a stray line break, which begins no request.
        while inbox.is_empty()
            || (follows_a_request && matches!(**inbox, [b'\r'] | [b'\n'] | [b'\r', b'\n']))
        {
            match stream.poll_receive(cx, inbox) {
                Poll::Ready(Ok(1..)) => continue,
                Poll::Ready(_) => return Poll::Ready(false),
                Poll::Pending if state.poll_shed(cx).is_ready() => return Poll::Ready(false),
                Poll::Pending => {}
            }
            let generation = &listener.config().generation;
            let limits = &generation.config.limits;
            let timeout = if follows_a_request { limits.client_idle } else { limits.head_timeout };
            ready!(Watchdog(timer).poll_until(cx, state.activity.progress.get() + timeout));
            generation.metrics.limits[limit].inc();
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
