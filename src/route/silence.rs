//! Detects a hung cache by its silence, which shows long before its requests time out.

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Duration;

use super::estimate::{Millis, millis};
use crate::url::Key;

/// One or two unanswered objects may only be slow pages that were mistaken for hits.
const OBJECTS_TO_COUNT: u32 = 3;

/// Times are counted from the router's start.
#[derive(Debug, Default)]
pub(super) struct Silence {
    /// A bit for each object that was expected to hit, since the cache last answered any request.
    unanswered: AtomicU64,
    /// When the first unanswered request was sent, in microseconds.
    since: AtomicU64,
}

impl Silence {
    pub fn note_expected_hit(&self, now: Duration, key: Key) {
        let before = self.unanswered.load(Relaxed);
        if before == 0 {
            self.since.store(now.as_micros() as u64, Relaxed);
        }
        self.unanswered.store(before | 1 << (key.halves().0 % 64), Relaxed);
    }

    pub fn end(&self) {
        self.unanswered.store(0, Relaxed);
    }

    /// An abandoned request proves nothing, so only the `awaited` ones count.
    pub fn length(&self, now: Duration, awaited: u32) -> Millis {
        if awaited < OBJECTS_TO_COUNT
            || self.unanswered.load(Relaxed).count_ones() < OBJECTS_TO_COUNT
        {
            return 0.0;
        }
        millis(now.saturating_sub(Duration::from_micros(self.since.load(Relaxed))))
    }
}
