//! Sends one update. Chunks are paced and windowed, and only lost ones are resent.

use std::collections::VecDeque;
use std::sync::Arc;
use std::time::{Duration, Instant};

use super::message::{ACK_SPAN, Message, Update};
use crate::digest::Digest;

/// The window counts unacknowledged chunks. The largest still fits Linux's default receive buffer.
const MIN_WINDOW: usize = 8;
const MAX_WINDOW: usize = 64;

/// At most one burst is sent in each pause, which is about 9 MB a second.
const BURST: u32 = 8;
const PAUSE: Duration = Duration::from_millis(1);

/// A chunk counts as lost after two round trips and this margin, which covers a delayed
/// acknowledgement.
const RESEND_MARGIN: Duration = Duration::from_millis(50);

#[derive(Debug)]
pub(super) struct Transfer {
    pub update: Update,
    /// What the switch will hold afterwards.
    pub digest: Arc<Digest>,
    bytes: Vec<u8>,
    next_unsent: u32,
    first_missing: u32,
    /// Chunks and when they were last sent, oldest first.
    unacknowledged: VecDeque<(u32, Instant)>,
    window: usize,
    burst_start: Instant,
    burst_left: u32,
}

impl Transfer {
    /// `base` is the digest that the switch holds, with the number of the update that made it.
    pub fn new(
        now: Instant,
        number: u32,
        digest: Arc<Digest>,
        base: Option<(u32, &Digest)>,
    ) -> Self {
        let changes =
            base.and_then(|(base, held)| Some((Some(base), digest.encode_changes(held)?)));
        let (base, bytes) = changes.unwrap_or_else(|| (None, digest.encode()));
        let len = bytes.len().try_into().unwrap_or(u32::MAX);
        Self {
            update: Update { number, base, len, checksum: digest.checksum() },
            digest,
            bytes,
            next_unsent: 0,
            first_missing: 0,
            unacknowledged: VecDeque::new(),
            window: MIN_WINDOW,
            burst_start: now,
            burst_left: BURST,
        }
    }

    pub fn handle_ack(&mut self, first_missing: u32, arrived: &[u8]) {
        // Only "installed" ends a transfer, so one chunk always stays unacknowledged until then.
        if first_missing >= self.update.chunk_count() {
            return;
        }
        let has_arrived = |index: u32| match index.checked_sub(first_missing) {
            None => true,
            Some(bit) => {
                arrived.get(bit as usize / 8).is_some_and(|byte| byte & 1 << (bit % 8) != 0)
            }
        };
        let before = self.unacknowledged.len();
        self.unacknowledged.retain(|&(index, _)| !has_arrived(index));
        self.window = MAX_WINDOW.min(self.window + before - self.unacknowledged.len());
        self.first_missing = self.first_missing.max(first_missing);
    }

    pub fn poll_chunk(&mut self, now: Instant, rtt: Duration) -> Option<Message<'_>> {
        if now < self.next_due(rtt)? {
            return None;
        }
        let index = if self.resend_time(rtt).is_some_and(|time| time <= now) {
            self.window = MIN_WINDOW.max(self.window - 2);
            self.unacknowledged.pop_front()?.0
        } else {
            self.next_unsent += 1;
            self.next_unsent - 1
        };
        self.unacknowledged.push_back((index, now));
        if now >= self.burst_start + PAUSE {
            self.burst_start = now;
            self.burst_left = BURST;
        }
        self.burst_left -= 1;
        let data = &self.bytes[self.update.chunk_range(index)];
        Some(Message::Chunk { update: self.update, index, data })
    }

    /// When [`Self::poll_chunk`] will next have something.
    pub fn next_due(&self, rtt: Duration) -> Option<Instant> {
        let paced = self.burst_start + if self.burst_left == 0 { PAUSE } else { Duration::ZERO };
        let limit = self.update.chunk_count().min(self.first_missing.saturating_add(ACK_SPAN));
        if self.next_unsent < limit && self.unacknowledged.len() < self.window {
            Some(paced)
        } else {
            Some(self.resend_time(rtt)?.max(paced))
        }
    }

    fn resend_time(&self, rtt: Duration) -> Option<Instant> {
        Some(self.unacknowledged.front()?.1 + 2 * rtt + RESEND_MARGIN)
    }
}
