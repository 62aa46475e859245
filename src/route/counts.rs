//! Hashed counters that decay over time.

use std::sync::atomic::{AtomicU32, Ordering::Relaxed};

use prefetch_index::prefetch_index;

use crate::url::Key;

pub(super) const COUNTERS: usize = 1 << 18;

/// The length of a period, in the units of [`Counts::age`].
const WHOLE_PERIOD: u32 = 1 << 30;

/// Every count halves once a period. A counter keeps the period of its last use in its high half
/// and catches up when it is next read, so that no request waits for a sweep.
#[derive(Debug)]
pub(super) struct Counts {
    counters: Box<[AtomicU32]>,
    period: AtomicU32,
    progress: AtomicU32,
}

impl Counts {
    pub fn new() -> Self {
        let counters = (0..COUNTERS).map(|_| AtomicU32::new(0)).collect();
        Self { counters, period: AtomicU32::new(0), progress: AtomicU32::new(0) }
    }

    pub fn prefetch(&self, key: Key) {
        prefetch_index(&self.counters, position(key));
    }

    pub fn of(&self, key: Key) -> u16 {
        self.read(key).1
    }

    pub fn add(&self, key: Key) {
        let (period, count) = self.read(key);
        self.counter(key)
            .store(u32::from(period) << 16 | u32::from(count.saturating_add(1)), Relaxed);
    }

    /// Advances time by one event, where `events` of them make a period.
    pub fn age(&self, events: u32) {
        // The period is read first, so that two threads which end it together advance it only once.
        let period = self.period.load(Relaxed);
        let progress = self.progress.load(Relaxed) + WHOLE_PERIOD / events;
        self.progress.store(progress % WHOLE_PERIOD, Relaxed);
        if progress >= WHOLE_PERIOD {
            self.period.store(period.wrapping_add(1), Relaxed);
        }
    }

    fn read(&self, key: Key) -> (u16, u16) {
        let counter = self.counter(key).load(Relaxed);
        let period = self.period.load(Relaxed) as u16;
        let halvings = period.wrapping_sub((counter >> 16) as u16);
        (period, (counter as u16).unbounded_shr(halvings.into()))
    }

    fn counter(&self, key: Key) -> &AtomicU32 {
        &self.counters[position(key)]
    }
}

fn position(key: Key) -> usize {
    key.halves().0 as usize % COUNTERS
}
