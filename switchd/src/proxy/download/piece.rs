//! Some bytes of a download, on their way from a server to the client.

use std::cell::{Cell, RefCell};
use std::collections::VecDeque;
use std::future::poll_fn;
use std::ops::Range;
use std::sync::Arc;
use std::task::Poll;
use std::time::Instant;

use lbl5::http::{BodyTracker, Framing, Representation};
use prometheus::IntGauge;
use tokio::net::TcpStream;

use crate::generation::Generation;
use crate::io::{Activity, Buffer, Chunks, LARGE_BLOCK_LEN, Relay, RelayError, Transport};
use crate::proxy::{Context, ResponseWriter};
use crate::shared_slices::{Leader, SharedSlice};
use crate::telemetry::Limit;

/// A smaller piece counts as this much, so that `read_ahead` bounds connections too.
const LEAST_RESERVATION: u64 = 256 << 10;

pub(super) struct Piece {
    /// The piece's fetches have deadlines of their own.
    pub activity: Activity,
    /// The bytes that have not arrived yet.
    missing: Cell<(u64, u64)>,
    unsent: RefCell<VecDeque<Buffer>>,
    /// Bytes that other downloads have too. They are sent after those in `unsent`.
    shared: Cell<Option<Arc<SharedSlice>>>,
    /// Set while other downloads may wait for this piece, which then keeps all its bytes.
    leader: RefCell<Option<Leader>>,
    /// What the leader's response was, and whether it was a hit.
    source: Cell<Option<(Representation, bool)>>,
    has_turn: Cell<bool>,
    is_sending: Cell<bool>,
    /// Without one, the piece leaves its bytes at the server until its turn.
    reservation: Option<Reservation>,
}

/// A share of `read_ahead`.
pub(super) struct Reservation(IntGauge, i64);

impl Reservation {
    pub fn take(Generation { metrics, config, .. }: &Generation, bytes: u64) -> Option<Self> {
        let reservation = Self(metrics.read_ahead.clone(), bytes.max(LEAST_RESERVATION) as i64);
        metrics.read_ahead.add(reservation.1);
        if metrics.read_ahead.get() > config.limits.read_ahead.into() {
            metrics.limits[Limit::ReadAhead].inc();
            return None;
        }
        Some(reservation)
    }
}

impl Drop for Reservation {
    fn drop(&mut self) {
        self.0.sub(self.1);
    }
}

impl Piece {
    pub fn new(bytes: Range<u64>, reservation: Option<Reservation>) -> Self {
        Self {
            activity: Activity::new(Instant::now()),
            missing: Cell::new((bytes.start, bytes.end)),
            unsent: RefCell::default(),
            shared: Cell::new(None),
            leader: RefCell::new(None),
            source: Cell::new(None),
            has_turn: Cell::new(false),
            is_sending: Cell::new(false),
            reservation,
        }
    }

    pub fn missing(&self) -> Range<u64> {
        let (start, end) = self.missing.get();
        start..end
    }

    /// Gives up any bytes past the file's end.
    pub fn end_at(&self, total: u64) {
        self.missing.update(|(start, end)| (start.min(total), end.min(total)));
    }

    /// Has `text` sent before the piece's own bytes.
    pub fn prepend(&self, text: &[u8]) {
        self.unsent.borrow_mut().push_front(Buffer::copy_of(text));
    }

    pub fn has_turn(&self) -> bool {
        self.has_turn.get() && self.leader.borrow().is_none()
    }

    pub fn lead(&self, leader: Leader) {
        self.leader.replace(Some(leader));
    }

    /// `source` is `None` for a response that may be one person's.
    pub fn note_response(&self, source: Option<(Representation, bool)>) {
        // Bytes of two responses are not shared, since only this download has compared them.
        if source.is_none() || self.source.replace(source).is_some() {
            self.leader.take();
        }
    }

    /// Gives the bytes to any followers, if all have come.
    pub fn stop_leading(&self) {
        let leader =
            self.leader.take().filter(|it| it.has_followers() && self.missing().is_empty());
        if let Some((leader, (version, was_hit))) = leader.zip(self.source.take()) {
            let mut unsent = self.unsent.take();
            let mut bytes = Vec::with_capacity(unsent.iter().map(|it| it.len()).sum());
            unsent.drain(..).for_each(|data| bytes.extend_from_slice(&data));
            let slice = Arc::new(SharedSlice { bytes, version, was_hit });
            self.shared.set(Some(slice.clone()));
            leader.publish(slice);
        }
    }

    /// Takes all of its bytes from another download. False if they are not just those.
    pub fn try_fill(&self, slice: Arc<SharedSlice>) -> bool {
        let missing = self.missing();
        let fits = slice.bytes.len() as u64 == missing.end - missing.start;
        if fits {
            self.advance(slice.bytes.len() as u64);
            self.shared.set(Some(slice));
        }
        fits
    }

    pub fn may_read(&self) -> bool {
        self.has_turn() || self.reservation.is_some()
    }

    /// Whether a send to the client has begun, and has not ended in order.
    pub fn is_sending(&self) -> bool {
        self.is_sending.get()
    }

    pub fn begin_turn(&self, now: Instant) {
        self.has_turn.set(true);
        self.leader.borrow_mut().take_if(|it| !it.has_followers());
        self.activity.progress.set(now);
    }

    /// It needs no waker: whoever begins the turn then polls the piece.
    pub async fn turn(&self) {
        poll_fn(|_| if self.has_turn() { Poll::Ready(()) } else { Poll::Pending }).await
    }

    /// Keeps what is missing of `data`, which begins at `offset` in the file.
    pub fn keep(&self, offset: u64, data: &[u8]) {
        let Range { start, end } = self.missing();
        let [from, to] =
            [start, end].map(|it| it.saturating_sub(offset).min(data.len() as u64) as usize);
        let mut rest = &data[from..to];
        self.advance(rest.len() as u64);
        let mut unsent = self.unsent.borrow_mut();
        while !rest.is_empty() {
            match unsent.back_mut().map(|last| last.fill_from(rest)) {
                Some(taken @ 1..) => rest = &rest[taken..],
                _ => unsent.push_back(Buffer::large()),
            }
        }
    }

    /// Takes `data` without a copy, if it is all missing here and would waste no memory.
    pub fn try_take(&self, offset: u64, data: &mut Buffer) -> bool {
        let missing = self.missing();
        let is_wanted = offset == missing.start && data.len() as u64 <= missing.end - missing.start;
        let takes = is_wanted && (self.has_turn() || data.len() == LARGE_BLOCK_LEN);
        if takes {
            self.advance(data.len() as u64);
            self.unsent.borrow_mut().push_back(std::mem::take(data));
        }
        takes
    }

    /// Sends what has arrived.
    pub async fn flush(
        &self,
        context: Context<'_>,
        client: &dyn ResponseWriter,
    ) -> Result<(), RelayError> {
        let shared = self.shared.take();
        let mut shared =
            shared.iter().flat_map(|it| it.bytes.chunks(LARGE_BLOCK_LEN)).map(|bytes| {
                let mut data = Buffer::large();
                data.fill_from(bytes);
                data
            });
        let mut next = || self.unsent.borrow_mut().pop_front().or_else(|| shared.next());
        while let Some(data) = next() {
            let len = data.len();
            self.is_sending.set(true);
            client.write(data).await?;
            self.is_sending.set(false);
            self.activity.progress.set(Instant::now());
            let sent = context.log.entry().map(|entry| &entry.bytes);
            Relay { sent, ..context.generation.relay(&self.activity) }.note_copied(len);
        }
        Ok(())
    }

    /// Splices the next `len` missing bytes, which are the next that `server` has.
    pub async fn splice(
        &self,
        context: Context<'_>,
        server: (&impl Transport, &mut Buffer),
        client: &TcpStream,
        len: u64,
    ) -> Result<(), RelayError> {
        let sent = Cell::new(0);
        let relay = Relay { sent: Some(&sent), ..context.generation.relay(&self.activity) };
        let body = BodyTracker::new(Framing::Length(len));
        self.is_sending.set(true);
        let result = relay.run(Buffer::default(), server, client, body, Chunks::Keep).await;
        self.is_sending.set(result == Err(RelayError::Sink));
        self.advance(sent.get());
        context.log.entry().inspect(|entry| entry.bytes.update(|bytes| bytes + sent.get()));
        result
    }

    fn advance(&self, len: u64) {
        self.missing.update(|(start, end)| (start + len, end));
    }
}
