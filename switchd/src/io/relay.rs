use std::cell::Cell;
use std::io::{self, ErrorKind};
use std::time::Instant;

use lbl5::http::BodyTracker;
use tokio::net::TcpStream;

use super::pipes::Pipe;
use super::{Buffer, PipePool, Transport};
use crate::metrics::{Limit, Metrics, Path};

/// Less than this is as cheap to copy, and one read may bring the next chunk's size with it.
const MIN_SPLICE: u64 = 16 * 1024;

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

/// Moves bodies from one stream to another.
pub struct Relay<'a> {
    pub pipes: &'a PipePool,
    pub metrics: &'a Metrics,
    /// When bytes last moved.
    pub progress: &'a Cell<Instant>,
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
        loop {
            self.flush(std::mem::take(&mut head), inbox, sink, &mut body, chunks).await?;
            if body.is_done() {
                return Ok(());
            }
            source.wait_readable().await.map_err(|_| RelayError::Cut)?;
            let arrived = match (source.socket(), sink.socket()) {
                (Some(from), Some(to)) if let Some(pipe) = self.pipe_for(&body) => {
                    self.splice(from, pipe, to, &mut body).await?
                }
                _ => source.try_receive(inbox.tail()),
            };
            match arrived {
                Ok(0) if body.ends_at_close() => return Ok(()),
                Ok(1..) => self.progress.set(Instant::now()),
                Err(error) if error.kind() == ErrorKind::WouldBlock => {}
                Ok(0) | Err(_) => return Err(RelayError::Cut),
            }
        }
    }

    async fn flush(
        &self,
        mut head: Buffer,
        inbox: &mut Buffer,
        sink: &impl Transport,
        body: &mut BodyTracker,
        chunks: Chunks,
    ) -> Result<(), RelayError> {
        let scanned = body.scan(inbox, |data| {
            if chunks == Chunks::Decode {
                head.tail().extend_from_slice(data);
            }
        });
        let len = scanned.map_err(|_| RelayError::Malformed)?;
        let verbatim = if chunks == Chunks::Keep { &inbox[..len] } else { &[] };
        sink.send(&head, verbatim).await.map_err(|_| RelayError::Sink)?;
        inbox.consume(len);
        if len > 0 {
            self.metrics.body_bytes[Path::Copied].inc_by(len as u64);
        }
        Ok(())
    }

    fn pipe_for(&self, body: &BodyTracker) -> Option<Pipe<'_>> {
        if body.data_ahead() < MIN_SPLICE || !self.pipes.is_enabled() {
            return None;
        }
        let pipe = self.pipes.borrow();
        if pipe.is_none() {
            self.metrics.limits[Limit::Pipes].inc();
        }
        pipe
    }

    /// Moves one pipeful. The inner result is the source's, as a read would give it.
    async fn splice(
        &self,
        from: &TcpStream,
        mut pipe: Pipe<'_>,
        to: &TcpStream,
        body: &mut BodyTracker,
    ) -> Result<io::Result<usize>, RelayError> {
        let filled = pipe.try_fill(from, body.data_ahead());
        while !pipe.is_empty() {
            match to.wait_writable().await.and_then(|()| pipe.try_drain(to)) {
                Ok(()) => self.progress.set(Instant::now()),
                Err(error) if error.kind() == ErrorKind::WouldBlock => {}
                Err(_) => return Err(RelayError::Sink),
            }
        }
        Ok(filled.inspect(|&len| {
            body.skip_data(len);
            self.metrics.body_bytes[Path::Spliced].inc_by(len as u64);
        }))
    }
}
