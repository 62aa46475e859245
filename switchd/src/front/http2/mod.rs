//! An HTTP/2 connection. The h2 crate speaks the protocol over a [`wire`], and each [`stream`] is a
//! task that hands its request to the proxy, as an HTTP/1 connection does.

mod downstream;
mod frame_budget;
mod head;
mod send_queue;
mod stream;
mod wire;

use std::cell::Cell;
use std::future::poll_fn;
use std::pin::{Pin, pin};
use std::rc::Rc;
use std::task::{Context, Poll, Waker, ready};
use std::time::{Duration, Instant};

use h2::Reason;
use h2::server::Builder;
use tokio::time::sleep;

use self::send_queue::Chunk;
use self::wire::{Wire, WireIo};
use super::Accepted;
use super::accepted::{LINGER, linger};
use super::admission::ClientPermit;
use super::tls::Secured;
use crate::config::{Limits, Serial};
use crate::io::{Phase, Watchdog};
use crate::proxy::Client;
use crate::telemetry::Limit;

/// How much of an upload may wait for its server.
const STREAM_WINDOW: u32 = 128 * 1024;

/// A client that has been sent GOAWAY, and has no stream open, gets this long to confirm it.
const GOAWAY_GRACE: Duration = Duration::from_secs(2);

/// A client acknowledges what it reads, so a close must wait for a slow one to read the last bytes.
const LONGEST_LINGER: Duration = Duration::from_secs(30);

/// What a connection shares with its streams. A write is seen through even if its client has gone,
/// so a stream may keep this for longer than the connection does.
struct Shared {
    accepted: Accepted,
    client: Client,
    wire: Rc<Wire>,
    open_streams: Cell<usize>,
    /// Wakes the connection's task.
    waker: Waker,
    _permit: Option<Box<ClientPermit>>,
}

impl Shared {
    fn note_stream_begun(&self, now: Instant) {
        self.open_streams.update(|count| count + 1);
        // Each stream has its own deadlines, and is shed by itself.
        self.accepted.state.activity.enter(Phase::AwaitingUpstream, now);
    }

    fn note_stream_ended(&self) {
        self.open_streams.update(|count| count - 1);
        if self.open_streams.get() == 0 {
            self.waker.wake_by_ref();
        }
    }
}

struct Connection {
    h2: h2::server::Connection<WireIo, Chunk>,
    shared: Rc<Shared>,
    is_going_away: bool,
}

enum Ending {
    Orderly,
    /// The client is told why, but is not waited for long.
    Flooded,
    Dropped,
}

/// `serial` is that of the config under which the handshake began.
pub async fn serve(accepted: Accepted, secured: Secured, serial: Serial) {
    let Secured { stream, client, permit: _permit } = secured;
    let limits = accepted.listener.config().generation.config.limits.clone();
    let wire = Rc::new(Wire::new(stream, limits.control_frames.0));
    let waker = poll_fn(|cx| Poll::Ready(cx.waker().clone())).await;
    let shared =
        Rc::new(Shared { accepted, client, wire, open_streams: Cell::new(0), waker, _permit });
    let Shared { accepted: Accepted { state, listener, .. }, wire, .. } = &*shared;
    let timer = pin!(sleep(limits.head_timeout));
    let mut watchdog = Watchdog(timer);

    let Some(h2) = read_preface(&shared, &limits, &mut watchdog).await else { return };
    let mut connection = Connection { h2, shared: shared.clone(), is_going_away: false };
    // The client's choice of this connection for a host rests on the old config's certificates.
    let mut outdated = pin!(listener.until_outdated(serial));
    let ending = poll_fn(|cx| connection.poll(cx, outdated.as_mut(), &mut watchdog)).await;
    drop(connection);

    let (flush_time, linger_time) = match ending {
        Ending::Orderly => (limits.stall_timeout, LONGEST_LINGER),
        Ending::Flooded => (LINGER, LINGER),
        Ending::Dropped => return,
    };
    let close = pin!(async {
        state.activity.enter(Phase::Transferring, Instant::now());
        let deadline = state.activity.progress.get() + flush_time;
        let flush = pin!(async {
            poll_fn(|cx| wire.poll_flush(cx)).await?;
            wire.stream.wait_until_sent().await
        });
        watchdog.guard(|| deadline, flush).await;
        linger(&wire.stream, &state.activity, &mut watchdog, linger_time).await
    });
    state.unless_shed(close).await;
}

async fn read_preface(
    Shared { accepted, wire, .. }: &Shared,
    limits: &Limits,
    watchdog: &mut Watchdog<'_>,
) -> Option<h2::server::Connection<WireIo, Chunk>> {
    let streams = limits.streams_per_connection.0 as u32;
    let mut preface = Builder::new()
        .max_concurrent_streams(streams)
        .max_header_list_size(limits.head().bytes as u32)
        .initial_window_size(STREAM_WINDOW)
        // With room for every stream's window, an upload that stalls holds up no other.
        .initial_connection_window_size(STREAM_WINDOW * streams)
        // A browser may cancel all of its requests before the switch has looked at one.
        .max_pending_accept_reset_streams(streams as usize)
        .handshake(WireIo(wire.clone()));
    let deadline = Instant::now() + limits.head_timeout;
    let preface = pin!(poll_fn(|cx| {
        let outcome = Pin::new(&mut preface).poll(cx);
        // A client may wait for the server's settings. A failure shows at the next read.
        let _ = wire.poll_flush(cx);
        outcome.map(Result::ok)
    }));
    accepted.state.unless_shed(pin!(watchdog.guard(|| deadline, preface))).await??
}

impl Connection {
    fn poll(
        &mut self,
        cx: &mut Context<'_>,
        outdated: Pin<&mut impl Future<Output = ()>>,
        watchdog: &mut Watchdog<'_>,
    ) -> Poll<Ending> {
        let shared = self.shared.clone();
        let Shared { accepted: Accepted { state, listener, .. }, wire, .. } = &*shared;
        if !self.is_going_away && outdated.poll(cx).is_ready() {
            self.go_away();
        }
        loop {
            match self.h2.poll_accept(cx) {
                Poll::Ready(Some(Ok((request, respond)))) => {
                    wire.note_stream();
                    stream::spawn(shared.clone(), request, respond);
                    continue;
                }
                Poll::Ready(Some(Err(error)))
                    if error.reason() == Some(Reason::ENHANCE_YOUR_CALM) =>
                {
                    return self.end_flood(cx);
                }
                Poll::Ready(Some(Err(error))) if error.is_io() => {
                    return Poll::Ready(Ending::Dropped);
                }
                Poll::Ready(_) => return Poll::Ready(Ending::Orderly),
                Poll::Pending if wire.budget.is_spent() => return self.end_flood(cx),
                Poll::Pending => {}
            }
            if state.poll_shed(cx).is_ready() {
                self.close_now(cx, Reason::NO_ERROR);
                return Poll::Ready(Ending::Dropped);
            }
            let is_flushed = match wire.poll_flush(cx) {
                Poll::Ready(Err(_)) => return Poll::Ready(Ending::Dropped),
                flushed => flushed.is_ready(),
            };
            if shared.open_streams.get() > 0 {
                return Poll::Pending;
            }
            let generation = &listener.config().generation;
            let limits = &generation.config.limits;
            let (phase, timeout, limit) = match (is_flushed, self.is_going_away) {
                (false, _) => {
                    (Phase::Transferring, limits.stall_timeout, Some(Limit::StallTimeout))
                }
                (true, true) => (Phase::AwaitingClient, GOAWAY_GRACE, None),
                (true, false) => (Phase::Idle, limits.client_idle, Some(Limit::ClientIdle)),
            };
            if state.activity.phase.get() != phase {
                state.activity.enter(phase, Instant::now());
                wire.release_memory();
            }
            ready!(watchdog.poll_until(cx, state.activity.progress.get() + timeout));
            limit.into_iter().for_each(|limit| generation.metrics.limits[limit].inc());
            match phase {
                Phase::Idle => self.go_away(),
                Phase::Transferring => return Poll::Ready(Ending::Dropped),
                _ => {
                    self.close_now(cx, Reason::NO_ERROR);
                    return Poll::Ready(Ending::Orderly);
                }
            }
        }
    }

    /// The streams that the client has begun, or is just beginning, are still served.
    fn go_away(&mut self) {
        self.is_going_away = true;
        self.h2.graceful_shutdown();
    }

    fn end_flood(&mut self, cx: &mut Context<'_>) -> Poll<Ending> {
        let generation = &self.shared.accepted.listener.config().generation;
        generation.metrics.limits[Limit::ControlFrames].inc();
        self.close_now(cx, Reason::ENHANCE_YOUR_CALM);
        Poll::Ready(Ending::Flooded)
    }

    /// The GOAWAY names the last stream that was begun, so the client knows what it may send again.
    fn close_now(&mut self, cx: &mut Context<'_>, reason: Reason) {
        self.h2.abrupt_shutdown(reason);
        let _ = self.h2.poll_closed(cx);
        let _ = self.shared.wire.poll_flush(cx);
    }
}
