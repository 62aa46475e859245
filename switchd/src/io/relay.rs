use std::cell::Cell;
use std::io::{self, ErrorKind};
use std::time::Instant;

use lbl5::http::BodyTracker;
use prometheus::IntCounter;
use tokio::net::TcpStream;

use super::pipes::Pipe;
use super::transport::SHORT_READ;
use super::{Buffer, PipePool, Then, Transport, batching};
use crate::sys;

/// Less than this is as cheap to copy, and one read may bring the next chunk's size with it.
pub(super) const MIN_SPLICE: u64 = 16 * 1024;

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum RelayError {
    /// The source ended, or failed, before the body did.
    Cut,
    /// The source's chunks break the grammar.
    Malformed,
    /// The sink takes no more.
    Sink,
}

/// What becomes of a chunked body's own lines.
#[derive(Clone, Copy, PartialEq)]
pub enum Chunks {
    Keep,
    Decode,
}

pub struct RelayCounters {
    pub spliced_bytes: IntCounter,
    pub copied_bytes: IntCounter,
    /// Times that a body was copied because no pipe was free.
    pub pipe_shortages: IntCounter,
}

/// Moves bodies from one stream to another.
pub struct Relay<'a> {
    pub pipes: &'a PipePool,
    pub counters: &'a RelayCounters,
    /// When bytes last moved.
    pub progress: &'a Cell<Instant>,
    /// Whether the sink is closed as soon as the body has been sent.
    pub closes_after: bool,
    /// Counts the body's bytes.
    pub sent: Option<&'a Cell<u64>>,
}

impl Relay<'_> {
    /// Sends `head`, then the body that begins in `inbox` and goes on in `source`.
    /// Whatever was read past the body's end is left in `inbox`.
    pub async fn run(
        &self,
        mut head: Buffer,
        (source, inbox): (&impl Transport, &mut Buffer),
        sink: &impl Transport,
        mut body: BodyTracker,
        chunks: Chunks,
    ) -> Result<(), RelayError> {
        // A rest that will be copied anyway should share the head's packet.
        let rest = body.data_ahead().saturating_sub(inbox.len() as u64);
        if !body.is_done() && rest < MIN_SPLICE && source.is_readable() {
            // An end or a failure shows again at the next read.
            let _ = source.try_receive(inbox.tail());
        }
        let mut has_met_urgent_byte = false;
        loop {
            let len = body.scan(inbox, |data| {
                if chunks == Chunks::Decode {
                    head.tail().extend_from_slice(data);
                }
            });
            let len = len.map_err(|_| RelayError::Malformed)?;
            let mut verbatim = if chunks == Chunks::Keep { &inbox[..len] } else { &[] };
            // So little is cheaper to copy than to send as a second part.
            if !head.is_empty() && (1..=SHORT_READ).contains(&verbatim.len()) {
                head.tail().extend_from_slice(std::mem::take(&mut verbatim));
            }
            // The pipe is filled first, so that it is known whether more can share the packet.
            let piped = self.fill_pipe(source, sink, &mut body);
            let has_more = match &piped {
                Some(piped) => !piped.pipe.is_empty(),
                None => self.closes_after && body.is_done(),
            };
            let then = if has_more { Then::More } else { Then::Pause };
            sink.send_before(&head, verbatim, then).await.map_err(|_| RelayError::Sink)?;
            head = Buffer::default();
            inbox.consume(len);
            self.note_copied(len);
            let arrived = match piped {
                Some(piped) => self.drain(piped).await?,
                None if body.is_done() => return Ok(()),
                None if source.is_readable() => {
                    source.try_receive(inbox.tail_for(body.data_ahead()))
                }
                None => Err(ErrorKind::WouldBlock.into()),
            };
            let has_stopped = arrived
                .as_ref()
                .map_or_else(|it| it.kind() == ErrorKind::WouldBlock, |&len| len == 0);
            let arrived = match source.socket() {
                Some(socket) if has_stopped => {
                    read_past_urgent_byte(socket, inbox, &mut has_met_urgent_byte)
                        .unwrap_or(arrived)
                }
                _ => arrived,
            };
            match arrived {
                Ok(0) if body.ends_at_close() => return Ok(()),
                Ok(1..) => self.progress.set(Instant::now()),
                Err(error) if error.kind() == ErrorKind::WouldBlock => {
                    inbox.consume(0);
                    source.wait_readable().await.map_err(|_| RelayError::Cut)?;
                }
                Ok(0) | Err(_) => return Err(RelayError::Cut),
            }
        }
    }

    /// `None` if what comes next is to be copied, or has not come.
    fn fill_pipe<'s>(
        &'s self,
        source: &impl Transport,
        sink: &'s impl Transport,
        body: &mut BodyTracker,
    ) -> Option<Piped<'s>> {
        if body.data_ahead() < MIN_SPLICE || !self.pipes.is_enabled() || !source.is_readable() {
            return None;
        }
        let from = source.socket()?;
        let to = sink.socket()?;
        let Some(mut pipe) = self.pipes.borrow() else {
            self.counters.pipe_shortages.inc();
            return None;
        };
        let filled = pipe.try_fill(from, body.data_ahead()).inspect(|&len| body.skip_data(len));
        Some(Piped { pipe, to, filled })
    }

    /// The inner result is the source's, as a read would give it.
    async fn drain(&self, mut piped: Piped<'_>) -> Result<io::Result<usize>, RelayError> {
        while !piped.pipe.is_empty() {
            match piped.to.wait_writable().await.and_then(|()| piped.pipe.try_drain(piped.to)) {
                Ok(()) => self.progress.set(Instant::now()),
                Err(error) if error.kind() == ErrorKind::WouldBlock => batching::note_backlog(),
                Err(_) => return Err(RelayError::Sink),
            }
        }
        Ok(piped.filled.inspect(|&len| self.count(&self.counters.spliced_bytes, len)))
    }

    /// Counts bytes that a caller has copied by itself.
    pub fn note_copied(&self, len: usize) {
        self.count(&self.counters.copied_bytes, len);
    }

    fn count(&self, counter: &IntCounter, len: usize) {
        if len > 0 {
            counter.inc_by(len as u64);
            self.sent.inspect(|sent| sent.update(|sum| sum + len as u64));
        }
    }
}

/// A splice stops at a TCP urgent byte as if the stream had paused or ended, and so does a read. No
/// event follows for the bytes behind it, so they are read until the socket is truly empty.
fn read_past_urgent_byte(
    socket: &TcpStream,
    inbox: &mut Buffer,
    has_met_one: &mut bool,
) -> Option<io::Result<usize>> {
    (*has_met_one || sys::has_urgent_byte(socket)).then(|| {
        let outcome = sys::receive(socket, inbox.tail());
        *has_met_one = outcome.is_ok();
        outcome
    })
}

/// A pipe that has been filled from the source, and is to be drained into the sink.
struct Piped<'a> {
    pipe: Pipe<'a>,
    to: &'a TcpStream,
    filled: io::Result<usize>,
}
