//! How often each object was asked for lately, in hashed counters.

use std::sync::atomic::{AtomicU32, Ordering::Relaxed};

use crate::url::Key;

const COUNTERS: usize = 1 << 18;

/// The fewest requests between halvings, which a farm without digests gets.
const MIN_PERIOD: u32 = 1024;

/// With more, the requests of unrelated objects that share a counter would add up to heat.
const MAX_PERIOD: u32 = COUNTERS as u32;

const REQUESTS_PER_HEAT: f32 = 8.0;

/// Every count halves once a period. A counter keeps the period of its last use in its high half
/// and catches up when it is next read, so that no request waits for a sweep.
#[derive(Debug)]
pub(super) struct Heat {
    counters: Box<[AtomicU32]>,
    period: AtomicU32,
    requests_in_period: AtomicU32,
    period_len: AtomicU32,
}

impl Heat {
    pub fn new() -> Self {
        Self {
            counters: (0..COUNTERS).map(|_| AtomicU32::new(0)).collect(),
            period: AtomicU32::new(0),
            requests_in_period: AtomicU32::new(0),
            period_len: AtomicU32::new(MIN_PERIOD),
        }
    }

    pub fn set_farm_objects(&self, objects: u64) {
        let len = (objects / 2).clamp(MIN_PERIOD.into(), MAX_PERIOD.into());
        self.period_len.store(len as u32, Relaxed);
    }

    /// 1 for an object that is new, and more the more it is asked for.
    pub fn of(&self, key: Key) -> f32 {
        1.0 + f32::from(self.count(key).1) / REQUESTS_PER_HEAT
    }

    pub fn count_request(&self, key: Key) {
        let (period, count) = self.count(key);
        self.counter(key)
            .store(u32::from(period) << 16 | u32::from(count.saturating_add(1)), Relaxed);
        if self.requests_in_period.fetch_add(1, Relaxed) >= self.period_len.load(Relaxed) {
            self.requests_in_period.store(0, Relaxed);
            self.period.store(u32::from(period) + 1, Relaxed);
        }
    }

    fn count(&self, key: Key) -> (u16, u16) {
        let (counter, period) = (self.counter(key).load(Relaxed), self.period.load(Relaxed) as u16);
        let halvings = period.wrapping_sub((counter >> 16) as u16);
        (period, (counter as u16).unbounded_shr(halvings.into()))
    }

    fn counter(&self, key: Key) -> &AtomicU32 {
        &self.counters[key.halves().0 as usize % COUNTERS]
    }
}
