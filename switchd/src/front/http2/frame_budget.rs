//! Limits the frames that carry no request and no body: resets, pings, settings, CONTINUATION and
//! the rest. Each costs the client nine bytes, and no window bounds them.

use std::cell::{Cell, RefCell};
use std::time::{Duration, Instant};

use arrayvec::ArrayVec;

const PREFACE_LEN: usize = 24;
const FRAME_HEADER_LEN: usize = 9;
const DATA: u8 = 0;
const HEADERS: u8 = 1;

/// An empty budget is full again after this time.
const REFILL_TIME: Duration = Duration::from_secs(10);

/// A client may rightly answer a frame with two window updates, a ping and a change of priority.
const EARNED_PER_FRAME_SENT: usize = 4;

pub(super) struct FrameBudget {
    limit: usize,
    left: Cell<usize>,
    refilled: Cell<Instant>,
    is_spent: Cell<bool>,
    /// The bytes before the next frame's header.
    to_skip: Cell<usize>,
    header: RefCell<ArrayVec<u8, FRAME_HEADER_LEN>>,
}

impl FrameBudget {
    pub fn new(limit: usize) -> Self {
        Self {
            limit,
            left: limit.into(),
            refilled: Instant::now().into(),
            is_spent: false.into(),
            to_skip: PREFACE_LEN.into(),
            header: RefCell::default(),
        }
    }

    pub fn is_spent(&self) -> bool {
        self.is_spent.get()
    }

    /// Holds another count to the same limit, with no way to earn more.
    pub fn end_unless_within(&self, count: usize) {
        self.is_spent.update(|is_spent| is_spent || count > self.limit);
    }

    /// Notes that the client is sent a part of a response.
    pub fn earn(&self) {
        self.add(EARNED_PER_FRAME_SENT);
    }

    /// Follows the frames through the next bytes that the client has sent.
    pub fn scan(&self, mut bytes: &[u8]) {
        let header = &mut *self.header.borrow_mut();
        while !bytes.is_empty() {
            let skipped = self.to_skip.get().min(bytes.len());
            self.to_skip.update(|len| len - skipped);
            bytes = &bytes[skipped..];
            let (part, rest) = bytes.split_at(header.remaining_capacity().min(bytes.len()));
            header.extend(part.iter().copied());
            bytes = rest;
            if let [high, middle, low, kind, _, _, _, _, _] = header[..] {
                header.clear();
                self.to_skip.set(u32::from_be_bytes([0, high, middle, low]) as usize);
                if !matches!(kind, DATA | HEADERS) {
                    self.spend();
                }
            }
        }
    }

    fn spend(&self) {
        if self.left.get() == 0 {
            let now = Instant::now();
            let rested = now - self.refilled.replace(now);
            self.add((self.limit as f64 * rested.div_duration_f64(REFILL_TIME).min(1.0)) as usize);
        }
        match self.left.get().checked_sub(1) {
            Some(left) => self.left.set(left),
            None => self.is_spent.set(true),
        }
    }

    fn add(&self, frames: usize) {
        self.left.update(|left| (left + frames).min(self.limit));
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const PING: u8 = 6;

    /// Each payload looks like the header of a ping.
    fn frames(kinds: &[u8]) -> Vec<u8> {
        let frame =
            |&kind| [[0, 0, 9, kind, 0, 0, 0, 0, 0], [0, 0, 0, PING, 0, 0, 0, 0, 0]].concat();
        [PING; PREFACE_LEN].into_iter().chain(kinds.iter().flat_map(frame)).collect()
    }

    #[test]
    fn only_control_frames_count_however_the_bytes_arrive() {
        for size in 1..40 {
            let budget = FrameBudget::new(100);
            frames(&[HEADERS, PING, DATA, 9, 0xff])
                .chunks(size)
                .for_each(|piece| budget.scan(piece));
            assert_eq!(budget.left.get(), 97, "{size}");
        }
    }

    #[test]
    fn responses_and_time_restore_the_budget() {
        let budget = FrameBudget::new(4);
        budget.scan(&frames(&[PING; 4]));
        budget.earn();
        budget.scan(&frames(&[PING; 4])[PREFACE_LEN..]);
        budget.refilled.update(|time| time - REFILL_TIME);
        budget.scan(&frames(&[PING; 4])[PREFACE_LEN..]);
        assert!(!budget.is_spent());
        budget.scan(&frames(&[PING; 4])[PREFACE_LEN..]);
        assert!(budget.is_spent());
    }
}
